export { createCache } from './cache.js'
export type { CacheOptions } from './cache-options.js'
export type { Cache, InvalidateOptions } from './cache.js'
export type { InvalidateResult } from './entry/invalidation.js'
export type { MaxConcurrentRuns } from './flight/run-limit.js'
export type { Clock } from './time/clock.js'
export type { Health, TierHealth } from './telemetry/health.js'
export { doNotStore, isRefresh } from './mount/request-state.js'
export type { Duration } from './options/duration.js'
export type { Limits } from './rules/options.js'
export { trackingCookies, trackingParams } from './rules/tracking.js'
export { statsCollector, type StatsCollector } from './telemetry/stats/collector.js'
export type { Latency } from './telemetry/stats/histogram.js'
export type { Stats, StatsOptions } from './telemetry/stats/statistics.js'
export type { Counts } from './telemetry/stats/tally.js'
export { memoryStore, type MemoryStoreOptions } from './store/memory-store.js'
export type { EvictionPolicy, PolicyEntry } from './store/policies.js'
export { prefixRouter, type StoreRouter } from './store/router.js'
export type { Store, TierOptions } from './store/store.js'
export type { CacheEvent, CacheGauges, Collector } from './telemetry/events.js'
export type { Logger } from './telemetry/log.js'
export type { SetResult } from './values/api.js'
export type { Mirror } from './values/mirror.js'
export type {
  GetOptions,
  Loader,
  MirrorOptions,
  ScheduleOptions,
  Serializer,
  SetOptions,
  ValueDefaults,
  ValueOptions,
  WrapOptions,
  WrapSyncOptions,
} from './values/options.js'
export type { Wrapped } from './values/wrap.js'
export type { CdnOptions } from './cdn/options.js'
