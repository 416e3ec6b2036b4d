import {
  ANY_CREDENTIALS,
  AUTHORIZATION,
  type CredentialKinds,
  NO_CREDENTIALS,
} from './credentials.js'
import { parseDate } from './date.js'
import { deltaMs, type Directives, parseDirectives, parseTargeted } from './directives.js'
import { combined, type Fields, members } from './fields.js'

/**
 * The caching policy in a handler's headers, as a shared cache reads it (RFC 9111, 9213 and 5861).
 * Durations are in milliseconds.
 */
export interface Freshness {
  readonly directives: Directives
  /** Undefined if the handler set no lifetime. */
  readonly lifetime: number | undefined
  readonly age: number
  /** For both stale windows, undefined means that the rule's setting applies. */
  readonly staleWhileRevalidate: number | undefined
  readonly staleIfError: number | undefined
  /** Bit flags for the credentials that a request may carry and still get this response. */
  readonly admits: CredentialKinds
  /** The kinds of credentials that the request which made the response may have had. */
  readonly fills: CredentialKinds
}

const UNSTATED: Freshness = {
  directives: parseDirectives(undefined),
  lifetime: undefined,
  age: 0,
  staleWhileRevalidate: undefined,
  staleIfError: undefined,
  admits: NO_CREDENTIALS,
  fills: NO_CREDENTIALS,
}
const UNSTATED_PER_USER = { ...UNSTATED, admits: ANY_CREDENTIALS, fills: ANY_CREDENTIALS }

export function freshnessOf(fields: Fields, now: number, perUser: boolean): Freshness {
  const stated =
    fields['cache-control'] ?? fields['cdn-cache-control'] ?? fields.expires ?? fields.age
  if (stated === undefined) return perUser ? UNSTATED_PER_USER : UNSTATED
  const targeted = parseTargeted(fields['cdn-cache-control'])
  const directives = targeted ?? parseDirectives(fields['cache-control'])
  const sharedAge = deltaMs(directives.get('s-maxage'))
  const lifetime = directives.has('no-cache')
    ? 0
    : (sharedAge ??
      deltaMs(directives.get('max-age')) ??
      (targeted ? undefined : expiresIn(fields, now)))

  const neverStale = ['no-cache', 'must-revalidate', 'proxy-revalidate'].some((name) =>
    directives.has(name),
  )
  const ruleWindowsBarred = lifetime === 0 || sharedAge !== undefined
  const window = (name: string) =>
    neverStale ? 0 : (deltaMs(directives.get(name)) ?? (ruleWindowsBarred ? 0 : undefined))

  let [admits, fills] = [NO_CREDENTIALS, NO_CREDENTIALS]
  if (perUser || (lifetime && targeted)) admits = fills = ANY_CREDENTIALS
  else if (lifetime && sharedAge) {
    // RFC 9111 3.5 lets `s-maxage` lift `Authorization`, and says nothing of cookies.
    admits = ANY_CREDENTIALS
    if (!isFromNext(fields)) fills = AUTHORIZATION
  } else if (lifetime && directives.has('public') && !isFromFileSender(fields))
    admits = fills = AUTHORIZATION

  return {
    directives,
    lifetime,
    age: fields.age === undefined ? 0 : (deltaMs(members(fields.age)[0]) ?? 0),
    staleWhileRevalidate: window('stale-while-revalidate'),
    staleIfError: window('stale-if-error'),
    admits,
    fills,
  }
}

/** Next.js sends `s-maxage` on every prerendered page, even one that its middleware guards. */
function isFromNext(fields: Fields): boolean {
  return (
    fields['x-powered-by'] === 'Next.js' ||
    Object.keys(fields).some((name) => name.startsWith('x-nextjs-'))
  )
}

/** `res.sendFile`, `express.static` and @fastify/static put `public` before any `maxAge`. */
function isFromFileSender(fields: Fields): boolean {
  return (
    /^public, max-age=\d+(?:, immutable)?$/.test(combined(fields['cache-control']) ?? '') &&
    ((fields['accept-ranges'] ?? fields['last-modified']) !== undefined ||
      /^W\/"[\da-f]+-[\da-f]+"$/.test(combined(fields.etag) ?? ''))
  )
}

function expiresIn(fields: Fields, now: number): number | undefined {
  if (fields.expires === undefined) return undefined
  // A malformed date means "already expired" (RFC 9111 5.3).
  const expires = parseDate(combined(fields.expires)) ?? 0
  return Math.max(0, expires - (parseDate(combined(fields.date)) ?? now))
}

/** Returns the directive that forbids storing the response, if there is one. */
export function directivesRefusal(directives: Directives, perUser: boolean) {
  if (directives.has('no-store')) return 'no-store'
  return directives.has('private') && !perUser ? 'private' : undefined
}
