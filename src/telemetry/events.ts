import type { Health } from '../engine/health.js'
import type { Reason, StaleReason } from '../http/cache-status.js'

export type StoreOperation =
  'get' | 'set' | 'delete' | 'clear' | 'check' | 'commit' | 'append' | 'lock' | 'unlock'

interface Routed {
  /** A route template, never a URL. Undefined where none is known. */
  readonly route: string | undefined
}

interface Timed {
  /** Undefined where sampling left it out. */
  readonly durationMs: number | undefined
}

interface Tiered {
  readonly tier: string
}

interface Failed {
  readonly error: unknown
  /** The error's code or class. */
  readonly errorType: string
}

interface Answered extends Routed, Timed {
  readonly reason: Reason | StaleReason | undefined
  /** Where the entry was found. */
  readonly tier: string | undefined
  readonly notModified: boolean
  /** What the run that made the entry took. */
  readonly savedMs: number
}

/** The fields of each kind of event. */
export interface EventFields {
  'cache.hit': Answered
  'cache.stale': Answered
  'cache.miss': Answered
  'cache.collapsed': Answered
  'cache.bypass': Answered
  /** `errorType` is the status of a run that failed, `incomplete` or `timeout`. */
  'cache.run': Routed & Timed & { readonly errorType: string | undefined }
  'cache.wait': Routed & Timed
  'cache.timeout': Routed
  'cache.refresh': Routed & Timed & { readonly succeeded: boolean }
  'cache.set': Routed & { readonly bytes: number }
  'cache.delete': Routed
  'cache.evict': Routed & Tiered
  'cache.invalidate': Routed & Timed & { readonly soft: boolean; readonly confirmed: boolean }
  'store.call': Tiered & Timed & { readonly operation: StoreOperation }
  'store.error': Tiered & Failed & { readonly operation: string }
  'callback.error': Failed & { readonly callback: string }
  'breaker.open': Tiered & Failed
  'breaker.close': Tiered
  'invalidation.lost': Tiered
}

/** The event that counts a request or a call, by its result. */
export const RESULT_EVENTS = {
  hit: 'cache.hit',
  stale: 'cache.stale',
  miss: 'cache.miss',
  collapsed: 'cache.collapsed',
  bypass: 'cache.bypass',
} as const

export type EventType = keyof EventFields

/** Something that happened in a cache. None holds a key, tag, URL or user id. */
export type CacheEvent<Type extends EventType = EventType> = {
  [One in Type]: {
    readonly type: One
    /** The cache's name. */
    readonly cache: string
    /** On the cache's monotonic clock. */
    readonly at: number
  } & EventFields[One]
}[Type]

export interface Usage extends Routed, Tiered {
  readonly entries: number
  readonly bytes: number
}

/** What a collector may read of a cache at any time. */
export interface CacheGauges {
  readonly name: string
  monotonic(): number
  health(): Health
  /** What memory holds, by route. Other stores do not tell. */
  usage(): Usage[]
}

/** Gets every event of the caches that it is given to. What it throws fails no request. */
export interface Collector {
  record(event: CacheEvent): void
  /** A cache has started. */
  attach?(cache: CacheGauges): void
  /** A cache has closed. */
  detach?(cache: CacheGauges): void | Promise<void>
}
