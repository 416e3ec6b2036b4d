import type { IncomingHttpHeaders } from 'node:http'
import type { Reason } from '../entry/reasons.js'
import { cookiesIn } from './cookies.js'
import { remembered } from './remembered.js'

declare const brand: unique symbol

/**
 * Bit flags for the kinds of credentials. A request carries a set of them, and an entry records the
 * set that it may be served to. The bit values are stored format.
 */
export type CredentialKinds = number & { readonly [brand]: 'credentials' }

export const NO_CREDENTIALS = 0 as CredentialKinds
export const AUTHORIZATION = 1 as CredentialKinds
export const COOKIE = 2 as CredentialKinds
export const OTHER_HEADER = 4 as CredentialKinds
export const SIGNED_IN = 8 as CredentialKinds
export const ANY_CREDENTIALS = 15 as CredentialKinds

export const joinKinds = (a: CredentialKinds, b: CredentialKinds) => (a | b) as CredentialKinds

export const DEFAULT_CREDENTIALS: readonly string[] = ['authorization', 'cookie', 'x-api-key']

// This is tried on a name without its punctuation. `author` and `authority` are other words.
const LOOKALIKE =
  /token|auth(?!or(?!i[sz]))|(?:api|access|subscription)key|secret|passw|credential|session|jwt|bearer|oidc|principal|clientcert|sslclient/

/** True if a header's name suggests a credential. The defaults are left to the rule's own list. */
export const looksLikeCredential = remembered(
  (name) => !DEFAULT_CREDENTIALS.includes(name) && LOOKALIKE.test(name.replace(/[^a-z]/g, '')),
)

export function credentialsIn(
  request: IncomingHttpHeaders,
  names: readonly string[],
  isIgnoredCookie: ((name: string) => boolean) | undefined,
): CredentialKinds {
  let found = 0
  for (const name of names) {
    const value = request[name]
    if (value === undefined) continue
    if (name === 'authorization') found |= AUTHORIZATION
    else if (name !== 'cookie') found |= OTHER_HEADER
    else if (!isIgnoredCookie || cookiesIn(String(value)).some((one) => !isIgnoredCookie(one.name)))
      found |= COOKIE
  }
  return found as CredentialKinds
}

/**
 * Returns why a request with the `shown` credentials may not use an entry that allows the
 * `admitted` ones, or undefined if it may.
 */
export function credentialsRefusal(
  shown: CredentialKinds,
  admitted: CredentialKinds,
): Reason | undefined {
  // If `Authorization` is allowed, the `req.user` derived from it is not an extra credential.
  if (shown === (AUTHORIZATION | SIGNED_IN) && admitted & AUTHORIZATION) return undefined
  const barred = shown & ~admitted
  if (barred === 0) return undefined
  if (barred & AUTHORIZATION) return 'authorization'
  if (barred & COOKIE) return 'cookie'
  return barred & OTHER_HEADER ? 'credential-header' : 'signed-in'
}
