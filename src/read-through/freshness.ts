import type { Engine } from '../engine/engine.js'
import type { Entry } from '../entry/entry.js'
import type { StaleReason } from '../entry/reasons.js'
import type { Environment } from './environment.js'

/** Why an entry may be served without waiting for its source. */
export type Usability = 'fresh' | StaleReason

/** False if this process may have missed an invalidation since the entry was read. */
export function isTrusted(engine: Engine, entry: Entry): boolean {
  return entry.readVersion.at >= engine.invalidations.trustedSince()
}

/** Decides whether a live entry is served at once. Undefined means that the caller has to wait. */
export function freshnessDecision(
  { engine, hints }: Environment,
  entry: Entry,
  key: string | undefined,
  now: number,
): Usability | undefined {
  if (!isTrusted(engine, entry)) return undefined
  const staleFor = now - entry.staleAt
  if (staleFor < 0) return 'fresh'
  if (staleFor < entry.staleWhileRevalidate) return 'stale-while-revalidate'
  if (staleFor >= entry.staleIfError || key === undefined) return undefined
  // One caller has already met the failure or the timeout and got this copy, so the next need not.
  return hints.isSlow(key) ? 'handler-timeout' : hints.isFailing(key) ? 'stale-if-error' : undefined
}

/**
 * True if serving the entry should start a refresh. `initialAge` is the age that it arrived with,
 * which is no part of its lifetime here.
 */
export function isDueForRefresh(
  { staleAt, createdAt }: Entry,
  refreshAhead: ((lifetime: number) => number) | undefined,
  now: number,
  initialAge = 0,
): boolean {
  return staleAt - now <= (refreshAhead?.(Math.max(0, staleAt - createdAt - initialAge)) ?? 0)
}

/** Ask this at the moment of use, because an invalidation since the look-up rules the copy out. */
export function canServeOnError(engine: Engine, entry: Entry): boolean {
  const now = engine.now()
  return (
    entry.staleIfError > 0 &&
    engine.entries.isLive(entry, now) &&
    now < entry.staleAt + entry.staleIfError
  )
}
