import type { IncomingHttpHeaders } from 'node:http'
import { deltaMs, parseDirectives } from './directives.js'

/** A client's `Cache-Control` (RFC 9111 5.2.1), in milliseconds. */
export interface RequestDirectives {
  readonly noStore: boolean
  readonly noCache: boolean
  readonly onlyIfCached: boolean
  readonly maxAge: number | undefined
  readonly minFresh: number | undefined
  readonly maxStale: number | undefined
}

export function requestDirectivesOf(request: IncomingHttpHeaders): RequestDirectives | undefined {
  const header = request['cache-control']
  if (header === undefined && request.pragma === undefined) return undefined
  const directives = parseDirectives(header)
  const maxAge = deltaMs(directives.get('max-age'))
  const maxStale = directives.get('max-stale')
  return {
    noStore: directives.has('no-store'),
    noCache: maxAge === 0 || parseDirectives(header ?? request.pragma).has('no-cache'),
    onlyIfCached: directives.has('only-if-cached'),
    maxAge,
    minFresh: deltaMs(directives.get('min-fresh')),
    maxStale: maxStale === '' ? Infinity : deltaMs(maxStale),
  }
}

/**
 * True if the request's directives reject a response of this `age` with `left` ms of freshness
 * remaining (negative once stale).
 */
export function declines(
  { maxAge, minFresh, maxStale }: RequestDirectives,
  age: number,
  left: number,
) {
  if (maxAge !== undefined && age > maxAge) return true
  if (minFresh !== undefined && left < minFresh) return true
  if (left > 0) return false
  return maxStale === undefined ? maxAge !== undefined : -left > maxStale
}
