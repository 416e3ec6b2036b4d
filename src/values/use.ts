import type { Engine } from '../engine/engine.js'
import type { ValueEntry } from './pack.js'
import type { ValueRule } from './rule.js'

// Far tiers hear of a sliding expiry once it has moved by this share of the lifetime.
const SLIDE_STEP = 0.1

/** The expiry that the far tiers have for a sliding entry. */
const written = new WeakMap<ValueEntry, number>()

function isYoungEnough({ createdAt, meta }: ValueEntry, rule: ValueRule, now: number): boolean {
  return (
    now - createdAt < rule.maxAge && (meta.endsIn === undefined || now - createdAt < meta.endsIn)
  )
}

/** How a live entry may be given without waiting for a load, if at all. */
export function useOf(
  engine: Engine,
  entry: ValueEntry,
  rule: ValueRule,
  now: number,
): 'hit' | 'stale' | undefined {
  if (entry.readVersion.at < engine.trustedSince() || !isYoungEnough(entry, rule, now))
    return undefined
  if (now < entry.staleAt) return 'hit'
  return now < entry.staleAt + entry.staleWhileRevalidate ? 'stale' : undefined
}

/** Asked at the moment of use: an invalidation since the look-up rules the entry out. */
export function canStandIn(engine: Engine, entry: ValueEntry, rule: ValueRule): boolean {
  const now = engine.now()
  return (
    entry.staleIfError > 0 &&
    engine.isLive(entry) &&
    isYoungEnough(entry, rule, now) &&
    now < entry.staleAt + entry.staleIfError
  )
}

export function isDueForReload(
  { createdAt, staleAt }: ValueEntry,
  rule: ValueRule,
  now: number,
): boolean {
  return now >= staleAt - (rule.refreshAhead?.(staleAt - createdAt) ?? 0)
}

/** Starts the lifetime of a sliding entry anew. With `id`, the far tiers follow. */
export function slide(engine: Engine, entry: ValueEntry, now: number, id?: string): void {
  const { slide, endsIn = Infinity } = entry.meta
  if (slide === undefined || entry.softened) return
  const before = entry.staleAt
  entry.staleAt = Math.min(now + slide, entry.createdAt + endsIn)
  if (!engine.remote || engine.closing || id === undefined) return
  const known = written.get(entry) ?? before
  const isDue = entry.staleAt - known > slide * SLIDE_STEP
  written.set(entry, isDue ? entry.staleAt : known)
  if (isDue) void engine.remote.write(id, entry)
}
