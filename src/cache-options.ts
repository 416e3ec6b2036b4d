import type { Clock } from './time/clock.js'
import { count, fields, oneOf, withMethods } from './options/check.js'
import { type Duration, positiveDuration } from './options/duration.js'
import { checkTierSpecs } from './engine/topology.js'
import type { StoreRouter } from './store/router.js'
import type { Store } from './store/store.js'
import { TELEMETRY_CHECKS, type TelemetryOptions } from './telemetry/options.js'
import type { ValueDefaults } from './values/options.js'
import { checkDefaults } from './values/rule.js'

export interface CacheOptions extends TelemetryOptions {
  /** One store, or a list with the nearest first. Default: `memoryStore()`. */
  store?: Store | StoreRouter | readonly (Store | StoreRouter)[]
  /**
   * `'eventual'` allows a shared store without Redis. An invalidation then leaves other processes'
   * memory as it is. Default `'strict'`.
   */
  consistency?: 'strict' | 'eventual'
  /** Defaults for `set`, `getOrSet` and `wrap`. */
  values?: ValueDefaults
  /** The circuit breaker round each store. */
  breaker?: {
    /** For one operation, and for all that one request waits on. Default `'250ms'`. */
    timeout?: Duration
    /** Failures in a row that open it. Default 5. */
    threshold?: number
    /** The longest pause between probes. Default `'10s'`. */
    maxBackoff?: Duration
  }
  clock?: Clock
}

export const DEFAULT_BREAKER = { timeout: 250, threshold: 5, maxBackoff: 10_000 }

export const checkCacheOptions = fields({
  store: checkTierSpecs,
  consistency: oneOf('strict', 'eventual'),
  values: checkDefaults,
  breaker: fields({ timeout: positiveDuration, threshold: count, maxBackoff: positiveDuration }),
  ...TELEMETRY_CHECKS,
  clock: withMethods<Clock>(['now', 'monotonic', 'after'], 'a clock'),
})
