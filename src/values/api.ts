import type { InvalidateResult } from '../entry/invalidation.js'
import { text } from '../options/check.js'
import type { Stats, StatsOptions } from '../telemetry/stats/statistics.js'
import { contextOf, idOf } from './context.js'
import type { Mirror } from './mirror.js'
import type {
  GetOptions,
  Loader,
  MirrorOptions,
  ScheduleOptions,
  SetOptions,
  ValueOptions,
  WrapOptions,
  WrapSyncOptions,
} from './options.js'
import { mirror, schedule } from './schedule.js'
import type { Values } from './values.js'
import { wrap, type Wrapped } from './wrap.js'

export interface SetResult extends InvalidateResult {
  /**
   * False if the value was `undefined` or exceeded a limit. The old value is removed either way.
   */
  stored: boolean
}

type Stored<Value> = Exclude<Awaited<Value>, undefined>

/** The cache's methods for caching values and function results. */
export interface ValueCache {
  /** Returns the cached value if it is fresh, and otherwise `undefined`. */
  get<Value = unknown>(key: string, options?: GetOptions): Promise<Value | undefined>
  /** Returns whether a fresh value is cached. It does not extend a sliding lifetime. */
  has(key: string, options?: GetOptions): Promise<boolean>
  /** Stores a value, and invalidates the previous one in every process. */
  set<Value>(key: string, value: Value, options?: SetOptions<Stored<Value>>): Promise<SetResult>
  /** Removes a value in every process. */
  delete(key: string): Promise<InvalidateResult>
  /**
   * Returns the cached value, or calls `load` and caches its result. Concurrent calls for one key
   * share a single load. Errors and `undefined` are not cached.
   */
  getOrSet<Value>(
    key: string,
    load: Loader<Value>,
    options?: ValueOptions<Stored<Value>>,
  ): Promise<Value>

  /**
   * Returns a version of `fn` that caches its results by argument. `fn` is called without `this`,
   * so bind a method first.
   *
   * @example
   * const user = cache.wrap(findUser, { ttl: '5m', key: 'user:{0}', tags: ['users'] })
   */
  wrap<Fn extends (...args: never[]) => Promise<unknown>>(
    fn: Fn,
    options?: WrapOptions<Parameters<Fn>, Stored<ReturnType<Fn>>>,
  ): Fn & Wrapped<Parameters<Fn>>
  wrap<Args extends unknown[], Result>(
    fn: (...args: Args) => Result,
    options?: WrapOptions<Args, Stored<Result>>,
  ): ((...args: Args) => Promise<Awaited<Result>>) & Wrapped<Args>
  /** Like `wrap`, for a synchronous function. It uses only this process's memory store. */
  wrapSync<Fn extends (...args: never[]) => unknown>(
    fn: Fn,
    options?: WrapSyncOptions<Parameters<Fn>, Stored<ReturnType<Fn>>>,
  ): Fn & Wrapped<Parameters<Fn>>

  /**
   * Reloads a value on an interval, and returns a mirror that reads it synchronously. Among
   * processes that share a Redis or SQLite store, only one at a time runs the loader.
   */
  schedule<Value>(
    key: string,
    load: Loader<Value>,
    options: ScheduleOptions<Stored<Value>>,
  ): Mirror<Stored<Value>>
  /** Keeps a local, synchronously readable copy of a value that is scheduled elsewhere. */
  mirror<Value = unknown>(key: string, options?: MirrorOptions): Mirror<Value>
}

export function valueCacheOf(values: Values, stats: (options?: StatsOptions) => Stats): ValueCache {
  const methods: Record<keyof ValueCache, (a: unknown, b: unknown, c: unknown) => unknown> = {
    get: (key, options) => values.get(key, options),
    has: (key, options) => values.has(key, options),
    set: (key, value, options) => values.set(key, value, options),
    delete: async (key) =>
      values.delete(contextOf(values, idOf(text(key, 'the key')), values.defaults)),
    getOrSet: (key, load, options) => values.getOrSet(key, load, options),
    wrap: (fn, options) => wrap(values, stats, 'wrap', fn, options),
    wrapSync: (fn, options) => wrap(values, stats, 'wrapSync', fn, options),
    schedule: (key, load, options) => schedule(values, key, load, options),
    mirror: (key, options) => mirror(values, key, options),
  }
  return methods as ValueCache
}
