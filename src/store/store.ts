import type { Duration } from '../options/duration.js'

/** How a cache uses a store as one of its tiers. */
export interface TierOptions {
  /** Names the tier in health reports, statistics and logs. */
  readonly name?: string
  /** The store is asked to keep nothing for longer, whatever an entry's own lifetime. */
  readonly maxTtl?: Duration
  /** Smaller entries skip this tier. */
  readonly minEntryBytes?: number
  /** Larger entries skip this tier. */
  readonly maxEntryBytes?: number
  /** For one operation, in place of `breaker.timeout`. */
  readonly timeout?: Duration
}

/**
 * Where entries are kept: bytes under short keys. The cache does the encoding, the expiry, the
 * invalidation and the timeouts, so a store may lose anything at any time.
 */
export interface Store extends TierOptions {
  readonly name: string
  /** Other processes use it too, so the cache needs a way to tell them of invalidations. */
  readonly shared?: boolean
  /** The bytes last set under `key`, or undefined. */
  get(key: string): Promise<Uint8Array | undefined>
  /** Keys are at most 64 characters of `A-Z a-z 0-9 _ -`. After `ttlMs` the bytes are of no use. */
  set(key: string, bytes: Uint8Array, ttlMs: number): Promise<void>
  delete(key: string): Promise<void>
  /** Removes this store's entries and nothing else. */
  clear(): Promise<void>
  /** All its keys, a page at a time. Without this, its entries cannot be listed. */
  keys?(): AsyncIterable<readonly string[]>
  /** Releases what the store opened. */
  close?(): Promise<void>
}

/** Gives the first bytes of entries and their whole sizes, so that a listing moves no bodies. */
export type HeadReader = (key: string, length: number) => Promise<{ start: Buffer; size: number }>

export const HEAD_READER = Symbol('herdless.headReader')
