import type { IncomingHttpHeaders } from 'node:http'
import { unescape } from 'node:querystring'
import { digest } from '../entry/digest.js'
import { type Cookie, cookiesIn } from '../http/cookies.js'
import { looksLikeCredential } from '../http/credentials.js'
import { combined } from '../http/fields.js'
import type { Rule } from '../rules/rule.js'
import { isTrackingCookie } from '../rules/tracking.js'
import { hasString } from './data.js'
import { isCredential } from './identity.js'

/** A credential header, or a cookie, whose name then begins with `cookie:`. */
export type Credential = readonly [name: string, value: string, isSessionCookie?: true]

export const NO_CREDENTIAL: readonly Credential[] = []

// A shorter value is a setting, such as a theme, and is likely to be in a page by chance.
const SHORTEST_SECRET = 16
const MOST_SECRETS = 16

/** The cookies that an app may have set, as opposed to those of analytics scripts. */
export function appCookies(rule: Rule, header: string | undefined): Cookie[] {
  return cookiesIn(header).filter(
    ({ name }) => !isTrackingCookie(name) && !rule.ignoreCookies?.(name),
  )
}

/** What a request shows of who sent it, in an order that does not depend on the client's. */
export function credentialValues(rule: Rule, headers: IncomingHttpHeaders): readonly Credential[] {
  let found: Credential[] | undefined
  for (const name in headers) {
    if (!isCredential(rule, name)) continue
    if (name !== 'cookie') (found ??= []).push([name, combined(headers[name]) ?? ''])
    else
      for (const { name, value = '' } of appCookies(rule, headers.cookie)) {
        if (rule.isIgnoredCookie?.(name)) continue
        const input = `cookie:${name}`
        ;(found ??= []).push(rule.sessionCookies ? [input, value, true] : [input, value])
      }
  }
  return found?.sort(([a], [b]) => (a < b ? -1 : Number(a > b))) ?? NO_CREDENTIAL
}

/** Something that differs between two people: a user's id, or else the request's credentials. */
export function personOf(rule: Rule, request: unknown, headers: IncomingHttpHeaders): unknown {
  const { id } = (request as { user?: { id?: unknown } }).user ?? {}
  return typeof id === 'string' || typeof id === 'number' ? id : credentialValues(rule, headers)
}

const isNamedLikeSession = (name: string) =>
  /sid$|sess/i.test(name) || looksLikeCredential(name.toLowerCase())

/** The credentials that could be a token. Any header or session cookie could, however short. */
export function tokensIn(credentials: readonly Credential[]): Credential[] {
  return credentials
    .filter(
      ([name, value, isSessionCookie]) =>
        isSessionCookie === true ||
        !name.startsWith('cookie:') ||
        value.length >= SHORTEST_SECRET ||
        isNamedLikeSession(name),
    )
    .slice(0, MOST_SECRETS)
}

/** The texts that would give a credential away if a body held them. */
export function secretsIn(credentials: readonly Credential[]): string[] {
  return tokensIn(credentials).flatMap(([, value]) => {
    // A scheme such as `Bearer`, a cookie's escapes and its signature are not repeated with it.
    const parts = value.split(/%[\da-f]{2}|[^\w-]/i)
    // Every JWT begins alike, and one user's tokens may differ only in their signatures.
    const candidates = JWT.test(value) ? parts.slice(-1) : parts
    return candidates.filter((part) => part.length >= SHORTEST_SECRET).slice(0, 2)
  })
}

/** True if an input with this text holds the token, as `req.token` may after a layer has copied it. */
export function holdsToken(text: string, token: Credential): boolean {
  const [, value] = token
  // A short token could be a part of any text by chance, so it counts only as a whole string.
  const holds = (one: string) =>
    one.length >= SHORTEST_SECRET ? text.includes(one) : one !== '' && hasString(text, one)
  const withoutScheme = value.slice(value.lastIndexOf(' ') + 1)
  return [value, withoutScheme, unescape(value), ...secretsIn([token])].some(holds)
}

/** The tags of the entries that were made by checking these credentials. */
export const credentialTags = (credentials: readonly Credential[]) =>
  tokensIn(credentials).map(([, value]) => `credential:${digest(value)}`)

const JWT = /\beyJ[\w-]+\.(eyJ[\w-]+)\./

/** When the first JWT among these expires, in wall time. It can only shorten a life, so it needs no check. */
export function expiryIn(credentials: readonly Credential[]): number {
  let earliest = Infinity
  for (const [, value] of tokensIn(credentials)) {
    const claims = JWT.exec(value)?.[1]
    if (claims === undefined) continue
    const exp = /"exp"\s*:\s*(\d+)/.exec(Buffer.from(claims, 'base64url').toString())?.[1]
    if (exp !== undefined) earliest = Math.min(earliest, Number(exp) * 1000)
  }
  return earliest
}
