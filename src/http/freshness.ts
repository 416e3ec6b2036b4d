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
}

export function freshnessOf(fields: Fields, now: number, perUser: boolean): Freshness {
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

  let admits = NO_CREDENTIALS
  if (perUser || (lifetime && (targeted || sharedAge))) admits = ANY_CREDENTIALS
  else if (lifetime && directives.has('public')) admits = AUTHORIZATION

  return {
    directives,
    lifetime,
    age: fields.age === undefined ? 0 : (deltaMs(members(fields.age)[0]) ?? 0),
    staleWhileRevalidate: window('stale-while-revalidate'),
    staleIfError: window('stale-if-error'),
    admits,
  }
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
