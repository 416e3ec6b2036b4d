import { combined, type Fields } from './fields.js'
import { remembered } from './remembered.js'

const NONE: readonly string[] = []

const noncesOf = remembered((policy): readonly string[] =>
  Array.from(policy.matchAll(/'nonce-([^'\s]+)'/gi), (match) => match[1] ?? ''),
)

export function noncesIn(fields: Fields): readonly string[] {
  const enforced = combined(fields['content-security-policy'])
  const reported = combined(fields['content-security-policy-report-only'])
  const nonces = enforced === undefined ? NONE : noncesOf(enforced)
  return reported === undefined ? nonces : [...nonces, ...noncesOf(reported)]
}

/**
 * True if searching the body could miss a CSP nonce: HTML and XML may contain it in escaped form,
 * and compression hides it.
 */
export function mayHideNonce(fields: Fields): boolean {
  const type = combined(fields['content-type'])
  return type === undefined || /html|xml/i.test(type) || fields['content-encoding'] !== undefined
}

export function mentionsNonce(body: Buffer, nonces: readonly string[]): boolean {
  return nonces.some((nonce) => {
    // Search for the nonce's longest alphanumeric run, which escaping leaves unchanged.
    const longest = nonce.split(/[^a-z\d]/i).reduce((a, b) => (b.length > a.length ? b : a))
    return body.includes(longest)
  })
}
