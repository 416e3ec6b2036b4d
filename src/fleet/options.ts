import { type Check, count, invalid } from '../options/check.js'
import { type Duration, duration } from '../options/duration.js'

/** The options of a store that processes coordinate through. */
export interface FleetOptions {
  /** How long a process trusts its memory without word from the store. Default `'1s'`. */
  lease?: Duration
  /** Tags and patterns that may wait for the store before they widen to everything. Default 10,000. */
  queuedInvalidations?: number
}

const lease: Check<number> = (value, name) => {
  const ms = duration(value, name)
  if (ms >= 100) return ms
  throw invalid(name, value, "Use '100ms' or more, and several round trips to the store.")
}

export const FLEET_CHECKS = { lease, queuedInvalidations: count }
export const FLEET_DEFAULTS = { lease: 1000, queuedInvalidations: 10_000 }
