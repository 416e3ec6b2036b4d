import { type CdnOptions, checkCdn } from './cdn/options.js'
import type { Clock } from './time/clock.js'
import { boolean, count, fields, invalid, oneOf, text, withMethods } from './options/check.js'
import { type Duration, duration, positiveDuration } from './options/duration.js'
import { checkTierSpecs } from './engine/topology.js'
import { type MaxConcurrentRuns, runLimit } from './flight/run-limit.js'
import type { StoreRouter } from './store/router.js'
import type { Store } from './store/store.js'
import { TELEMETRY_CHECKS, type TelemetryOptions } from './telemetry/options.js'
import type { ValueDefaults } from './values/options.js'
import { checkDefaults } from './values/rule.js'

/** Options of `createCache()`. */
export interface CacheOptions extends TelemetryOptions {
  /**
   * With `false`, every request reaches its handler and every call its loader, and no store is
   * used. Options are still checked. Default `true`.
   */
  enabled?: boolean
  /** One store, or a list of tiers with the fastest (L1) first. Default `memoryStore()`. */
  store?: Store | StoreRouter | readonly (Store | StoreRouter)[]
  /**
   * With `'strict'`, `createCache()` rejects a shared store unless a Redis store is there to
   * broadcast invalidations. `'eventual'` allows one without Redis. Default `'strict'`.
   *
   * Warning: without Redis, an invalidation does not reach other processes' memory. They serve the
   * old data until it expires, so give their `memoryStore` a short `maxTtl`.
   */
  consistency?: 'strict' | 'eventual'
  /**
   * Names this release of the app, for example by its commit. Entries and locks belong to one
   * version, and invalidations reach all of them. Default: none, so all releases share entries.
   */
  version?: string | undefined
  /**
   * Bounds the handler and loader runs that this process has under way, across all keys. A caller
   * that gets no slot in time is given a stale-if-error copy, or else a 503. Default: no bound.
   */
  maxConcurrentRuns?: MaxConcurrentRuns
  /** Default options for `set`, `getOrSet` and `wrap`. See {@link ValueDefaults}. */
  values?: ValueDefaults
  /**
   * Gives a response or value the tags, remaining lifetime and privacy of the cached values that it
   * used. Default `true`.
   *
   * Warning: with `false`, invalidating a value leaves whatever was built from it in the cache.
   */
  observeValues?: boolean
  /**
   * How far a read replica can be behind. An entry whose run began within this time of an
   * invalidation that covers it expires when the time is up, with no stale window. Default 0.
   */
  replicaLag?: Duration
  /** Purges a CDN of the responses under `cdnTtl` after each invalidation. Default: none. */
  cdn?: CdnOptions
  /** Settings of each store's circuit breaker, which stops calls to a failing store. */
  breaker?: {
    /**
     * The timeout of one store operation, and also the total time that one request may spend
     * waiting for stores. Default `'250ms'`.
     */
    timeout?: Duration
    /** How many consecutive failures open the breaker. Default 5. */
    threshold?: number
    /** The longest pause between checks of whether the store has recovered. Default `'10s'`. */
    maxBackoff?: Duration
  }
  /** The source of time. Pass a fake one to test without waiting. Default: the system clock. */
  clock?: Clock
}

export const DEFAULT_BREAKER = { timeout: 250, threshold: 5, maxBackoff: 10_000 }

export const checkCacheOptions = fields({
  enabled: boolean,
  store: checkTierSpecs,
  consistency: oneOf('strict', 'eventual'),
  version: (value: unknown, name: string) => {
    // YAML would turn 1.10 into 1.1, so a number is not taken for the text that it looks like.
    if (typeof value === 'number') throw invalid(name, value, 'Put it in quotes.')
    return text(value, name)
  },
  maxConcurrentRuns: runLimit,
  values: checkDefaults,
  observeValues: boolean,
  replicaLag: duration,
  cdn: checkCdn,
  breaker: fields({ timeout: positiveDuration, threshold: count, maxBackoff: positiveDuration }),
  ...TELEMETRY_CHECKS,
  clock: withMethods<Clock>(['now', 'monotonic', 'after'], 'a clock'),
})
