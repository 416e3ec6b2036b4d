import type { Engine } from '../engine/engine.js'
import { freshnessDecision, type Usability } from '../read-through/freshness.js'
import type { ValueEnv } from './context.js'
import type { ValueEntry } from './pack.js'
import type { ValueRule } from './rule.js'

// The remote tiers are told of a sliding expiry once it has moved by this share of the lifetime.
const SLIDE_STEP = 0.1

/** The expiry that the remote tiers have for a sliding entry. */
const written = new WeakMap<ValueEntry, number>()

/** False once the caller's `maxAge` or the value's `expiresAt` has passed, or for another's value. */
export function suits({ createdAt, meta }: ValueEntry, rule: ValueRule, now: number): boolean {
  // In another process, another function may have this one's name.
  if (meta.author !== rule.author && meta.author !== undefined && rule.author !== undefined)
    return false
  return (
    now - createdAt < rule.maxAge && (meta.endsIn === undefined || now - createdAt < meta.endsIn)
  )
}

/** True if time changes nothing about a hit under this rule until the entry turns stale. */
export function onlyExpires({ meta }: ValueEntry, { maxAge, refreshAhead }: ValueRule): boolean {
  return (
    maxAge === Infinity && !refreshAhead && meta.endsIn === undefined && meta.slide === undefined
  )
}

/** Adds the values' own rules to `freshnessDecision`. Leave out `id` if only a fresh value will do. */
export function usabilityOf(
  env: ValueEnv,
  entry: ValueEntry,
  rule: ValueRule,
  now: number,
  id?: string,
): Usability | undefined {
  return suits(entry, rule, now) ? freshnessDecision(env, entry, id, now) : undefined
}

/** Restarts the lifetime of a sliding entry. With `id`, the remote tiers are updated too. */
export function slide(engine: Engine, entry: ValueEntry, now: number, id?: string): void {
  const { slide, endsIn = Infinity } = entry.meta
  if (slide === undefined || entry.softened) return
  const before = entry.staleAt
  entry.staleAt = Math.min(now + slide, entry.createdAt + endsIn)
  if (!engine.entries.remote || engine.closing || id === undefined) return
  const known = written.get(entry) ?? before
  const isDue = entry.staleAt - known > slide * SLIDE_STEP
  written.set(entry, isDue ? entry.staleAt : known)
  if (isDue) void engine.entries.remote.write(id, entry)
}
