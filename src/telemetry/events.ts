import type { Cause } from '../entry/invalidation.js'
import type { Reason, StaleReason } from '../entry/reasons.js'
import type { Health } from './health.js'

export type StoreOperation =
  'get' | 'set' | 'delete' | 'clear' | 'check' | 'commit' | 'append' | 'lock' | 'unlock'

interface Routed {
  /** The route template, never a URL. Undefined if the route is not known. */
  readonly route: string | undefined
}

interface Timed {
  /** Undefined if the operation was not timed, for example because of sampling. */
  readonly durationMs: number | undefined
}

interface Tiered {
  readonly tier: string
}

interface Failed {
  readonly error: unknown
  /** The error's code, or else its class name. */
  readonly errorType: string
}

interface Answered extends Routed, Timed {
  readonly reason: Reason | StaleReason | undefined
  /** The tier in which the entry was found. */
  readonly tier: string | undefined
  readonly notModified: boolean
  /** How long the handler took to produce the entry, which is the time this request saved. */
  readonly savedMs: number
}

/** How a comparison came about: from a rule in shadow mode, or from a sampled hit. */
export type CheckMode = 'shadow' | 'verify'

export const MISMATCH_KINDS = ['caller', 'stale', 'unstable'] as const
export type MismatchKind = (typeof MISMATCH_KINDS)[number]

export const CHECK_OUTCOMES = ['matched', 'mismatched', 'discarded', 'skipped'] as const
export type CheckOutcome = (typeof CHECK_OUTCOMES)[number]

interface Invalidated extends Routed, Timed {
  readonly soft: boolean
  readonly confirmed: boolean
  readonly cause: Cause
  /** True if it covers every entry. */
  readonly all: boolean
  /** These three are present only where `tracing.include` has `tags`, `keys` and `urls`. */
  readonly tags?: readonly string[] | undefined
  readonly keys?: readonly string[] | undefined
  readonly paths?: readonly string[] | undefined
}

interface Mismatched extends Routed {
  readonly kind: MismatchKind
  readonly mode: CheckMode
  /** What differs: `status`, `header:<name>`, a JSON path or `body`. It never holds a value. */
  readonly differences: readonly string[]
  /** False if the runs seen so far would fit another kind too. */
  readonly certain: boolean
  /** True for the first of its kind on its route, and then once a minute at most. */
  readonly first: boolean
}

/** The fields of each kind of event. */
export interface EventFields {
  'cache.hit': Answered
  'cache.stale': Answered
  'cache.miss': Answered
  'cache.collapsed': Answered
  'cache.bypass': Answered
  /** For a failed run, `errorType` is the response status, `incomplete` or `timeout`. */
  'cache.run': Routed & Timed & { readonly errorType: string | undefined }
  'cache.wait': Routed & Timed
  'cache.timeout': Routed
  'cache.refresh': Routed & Timed & { readonly succeeded: boolean }
  'cache.set': Routed & { readonly bytes: number }
  'cache.delete': Routed
  'cache.evict': Routed & Tiered
  'cache.invalidate': Invalidated
  /** One call of `cdn.purge`, with the number of its keys. */
  'cache.purge': Timed & {
    readonly keys: number
    readonly all: boolean
    readonly succeeded: boolean
  }
  /** What a live rule would have done with a request that shadow mode passed on. */
  'cache.shadow': Routed & {
    readonly result: keyof typeof RESULT_EVENTS
    readonly reason: Reason | StaleReason | undefined
    readonly wouldSaveMs: number
  }
  'cache.check': Routed & { readonly mode: CheckMode; readonly outcome: CheckOutcome }
  'cache.mismatch': Mismatched
  'store.call': Tiered & Timed & { readonly operation: StoreOperation }
  'store.error': Tiered & Failed & { readonly operation: string }
  'callback.error': Failed & { readonly callback: string }
  'config.warning': { readonly message: string }
  'breaker.open': Tiered & Failed
  'breaker.close': Tiered
  'invalidation.lost': Tiered
}

/** Maps the result of a request or call to the event that counts it. */
export const RESULT_EVENTS = {
  hit: 'cache.hit',
  stale: 'cache.stale',
  miss: 'cache.miss',
  collapsed: 'cache.collapsed',
  bypass: 'cache.bypass',
} as const

export type EventType = keyof EventFields

/** An event emitted by a cache. It has no key, tag, URL or user id that `tracing.include` omits. */
export type CacheEvent<Type extends EventType = EventType> = {
  [One in Type]: {
    readonly type: One
    /** The cache's name. */
    readonly cache: string
    /** When the event happened, on the cache's monotonic clock. */
    readonly at: number
  } & EventFields[One]
}[Type]

export interface Usage extends Routed, Tiered {
  readonly entries: number
  readonly bytes: number
}

/** The live state of a cache, which a collector may read at any time. */
export interface CacheGauges {
  readonly name: string
  monotonic(): number
  health(): Health
  /** Memory usage by route. Stores other than memory do not report their usage. */
  usage(): Usage[]
}

/**
 * Receives every event from the caches it is passed to. An error it throws never fails a request.
 */
export interface Collector {
  record(event: CacheEvent): void
  /** Called when a cache that uses this collector is created. */
  attach?(cache: CacheGauges): void
  /** Called when such a cache closes. */
  detach?(cache: CacheGauges): void | Promise<void>
}
