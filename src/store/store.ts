import type { Duration } from '../options/duration.js'

/** How a cache uses a store as one of its tiers. */
export interface TierOptions {
  /** The tier's name in health reports, statistics and logs. Default: set by each kind of store. */
  readonly name?: string
  /**
   * The longest that this tier keeps an entry, even if its lifetime is longer. Default: no limit.
   */
  readonly maxTtl?: Duration
  /** Entries smaller than this many bytes are not stored in this tier. Default: no minimum. */
  readonly minEntryBytes?: number
  /**
   * Entries larger than this many bytes are not stored in this tier. Default: no limit, unless the
   * store sets its own.
   */
  readonly maxEntryBytes?: number
  /**
   * The timeout of one operation on this store. Default: the cache's `breaker.timeout`, unless the
   * store sets its own.
   */
  readonly timeout?: Duration
}

/**
 * A storage backend that maps short keys to bytes. The cache handles encoding, expiry, invalidation
 * and timeouts, so a store may drop any entry at any time.
 */
export interface Store extends TierOptions {
  readonly name: string
  /**
   * Set to `true` if other processes use the same store. The cache then requires either Redis, to
   * broadcast invalidations, or `consistency: 'eventual'`. Default `false`.
   *
   * Warning: if a shared store omits this, other processes keep serving invalidated entries.
   */
  readonly shared?: boolean
  /** Returns the bytes last set under `key`, or `undefined`. */
  get(key: string): Promise<Uint8Array | undefined>
  /**
   * Stores `bytes`, which are no longer needed after `ttlMs`. Keys are at most 64 characters from
   * `A-Z a-z 0-9 _ -`.
   */
  set(key: string, bytes: Uint8Array, ttlMs: number): Promise<void>
  delete(key: string): Promise<void>
  /** Removes this store's entries and nothing else. */
  clear(): Promise<void>
  /** Yields all keys, a page at a time. Without it, this store's entries cannot be listed. */
  keys?(): AsyncIterable<readonly string[]>
  /** Releases the connections and other resources that the store opened. */
  close?(): Promise<void>
}

/** Reads an entry's first bytes and total size, so that a listing need not transfer bodies. */
export type HeadReader = (key: string, length: number) => Promise<{ start: Buffer; size: number }>

export const HEAD_READER = Symbol('herdless.headReader')
