import { combined, type Fields } from './fields.js'

const POLICIES = ['content-security-policy', 'content-security-policy-report-only']

const NONE: readonly string[] = []

export function noncesIn(fields: Fields): readonly string[] {
  if (
    (fields['content-security-policy'] ?? fields['content-security-policy-report-only']) ===
    undefined
  )
    return NONE
  return POLICIES.flatMap((name) => {
    const policy = combined(fields[name])
    if (policy === undefined) return []
    return Array.from(policy.matchAll(/'nonce-([^'\s]+)'/gi), (match) => match[1] ?? '')
  })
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
