import { servableUntil } from '../../entry/entry.js'
import { type Disposition, HIT } from '../../http/cache-status.js'
import { declines } from '../../http/request-directives.js'
import type { RequestContext } from '../request/context.js'
import type { ResponseEntry } from '../stored/response-entry.js'

/** How an entry can be served without waiting for the handler, if it can. */
export function useOf(
  { mount, directives }: RequestContext,
  entry: ResponseEntry,
  key: string,
  now: number,
): Disposition | 'declined' | undefined {
  // One that had no lifetime is not fresh even to a clock that is behind its maker's.
  if (entry.meta.askAlways || entry.readVersion.at < mount.engine.trustedSince()) return undefined
  const staleFor = now - entry.staleAt
  if (directives && declines(directives, now - entry.createdAt, -staleFor)) return 'declined'
  if (staleFor < 0) return HIT
  if (now >= servableUntil(entry)) return undefined
  if (staleFor < entry.staleWhileRevalidate)
    return { result: 'stale', reason: 'stale-while-revalidate' }
  if (directives?.maxStale !== undefined) return { result: 'stale', reason: 'max-stale' }
  const slow = staleFor < entry.staleIfError && mount.hints.isSlow(key)
  return slow ? { result: 'stale', reason: 'handler-timeout' } : undefined
}

export function isDueForRefresh(
  { rule }: RequestContext,
  { staleAt, createdAt }: ResponseEntry,
  now: number,
): boolean {
  return staleAt - now <= (rule.refreshAhead?.(staleAt - createdAt) ?? 0)
}
