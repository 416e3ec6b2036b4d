import { type Check, count, invalid } from '../options/check.js'
import { type Duration, duration } from '../options/duration.js'

/** Options of the stores that also coordinate processes (Redis and SQLite). */
export interface FleetOptions {
  /**
   * How long a process keeps trusting its memory tier without hearing from the store. It is also
   * the longest that a write waits for a dead process. Use the same value in every process, and at
   * least `'100ms'`. Default `'1s'`.
   */
  lease?: Duration
  /**
   * How many invalidated tags and patterns may be queued while the store is down. Beyond this, they
   * are replaced by wider patterns, or else by one invalidation of everything. Default 10,000.
   */
  queuedInvalidations?: number
}

const lease: Check<number> = (value, name) => {
  const ms = duration(value, name)
  if (ms >= 100) return ms
  throw invalid(name, value, "Use '100ms' or more, and several round trips to the store.")
}

export const FLEET_CHECKS = { lease, queuedInvalidations: count }
export const FLEET_DEFAULTS = { lease: 1000, queuedInvalidations: 10_000 }
