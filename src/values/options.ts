import type { Duration } from '../options/duration.js'

/** Turns values into bytes and back. Both functions are synchronous. */
export interface Serializer {
  /** Stored with each value, so that no other serializer is given its bytes. */
  readonly name: string
  serialize(value: unknown): Uint8Array | string
  deserialize(bytes: Buffer): unknown
}

/** What `createCache({ values })` can set for all values. */
export interface ValueDefaults {
  /** Default `'1h'`. */
  ttl?: Duration
  /** How long after expiry a value is given at once while it is reloaded. Default 0. */
  staleWhileRevalidate?: Duration
  /** How long after expiry a value stands in for a failing or slow loader. Default 0. */
  staleIfError?: Duration
  /** Shortens each lifetime at random, by up to this fraction or duration. Default 0. */
  jitter?: number | Exclude<Duration, 0>
  /** A hit in this last fraction or duration of the lifetime starts a reload. Default 0. */
  refreshAhead?: number | Exclude<Duration, 0>
  /** A load that takes longer is aborted, and its callers get a `TimeoutError`. Default: none. */
  loadTimeout?: Duration
  /** Default `'json'`. */
  serializer?: 'json' | 'v8' | Serializer
  /** Gives each caller a copy that it may change, in place of one frozen value. Default `false`. */
  copy?: boolean
  /** A value that is larger once serialized is not stored. Default 8 MiB. */
  maxBytes?: number
}

export type TagList = string | readonly (string | null | undefined)[] | null | undefined

export interface GetOptions extends Pick<ValueDefaults, 'serializer' | 'copy'> {
  /** For this call, a value that is older does not count, whatever its lifetime. */
  maxAge?: Duration
  /** What it is counted under in statistics and spans, in place of a route. Default `'values'`. */
  name?: string
}

export interface ValueOptions<Value = unknown> extends Omit<ValueDefaults, 'ttl'>, GetOptions {
  /** A duration, or a function of the value. Default `'1h'`. */
  ttl?: Duration | ((value: Value) => Duration)
  /** Each hit starts the `ttl` anew. */
  sliding?: boolean
  /** It is never given after this moment, not even as a stale value. */
  expiresAt?: Date | ((value: Value) => Date)
  /** It belongs to one user, so the dashboard and search leave it out. */
  private?: boolean
  /** What it can be invalidated by. */
  tags?: readonly string[]
  /** More tags, which only the value tells. */
  tagsFrom?: (value: Value) => TagList
}

export type SetOptions<Value = unknown> = Omit<
  ValueOptions<Value>,
  'maxAge' | 'loadTimeout' | 'refreshAhead' | 'copy'
>

export interface WrapOptions<Args extends unknown[], Value> extends Omit<
  ValueOptions<Value>,
  'tags' | 'name'
> {
  /** In statistics, spans and default keys. Default: the function's own. */
  name?: string
  /** A template such as `'user:{id}'` or `'user:{0}'`, or a function. Default: all the arguments. */
  key?: string | ((...args: Args) => string)
  /** Templates, or a function of the arguments. */
  tags?: readonly string[] | ((...args: Args) => TagList)
}

export type WrapSyncOptions<Args extends unknown[], Value> = Omit<
  WrapOptions<Args, Value>,
  'staleWhileRevalidate' | 'refreshAhead' | 'loadTimeout'
>

export type MirrorOptions = Omit<GetOptions, 'maxAge'>

export interface ScheduleOptions<Value = unknown>
  extends
    MirrorOptions,
    Pick<ValueOptions<Value>, 'tags' | 'tagsFrom' | 'loadTimeout' | 'maxBytes'> {
  /** From the end of one load to the start of the next. */
  every: Exclude<Duration, 0>
}

/** The signal fires at `loadTimeout`, or once another run has served this one's callers. */
export type Loader<Value> = (signal: AbortSignal) => Value | PromiseLike<Value>
