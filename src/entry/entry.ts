// This file and src/values/freeze.ts rely on the sizes of V8's objects and strings. If they change,
// `maxBytes` drifts from real use, which the memory benchmark shows.
import type { TagSet } from './invalidation.js'

/**
 * Records when a handler run or a remote read began, so that later invalidations still apply to its
 * result.
 */
export interface ReadVersion {
  /** The position of this process's invalidation log at that moment. */
  readonly position: number
  /** The time on the monotonic clock. */
  readonly at: number
  /** Work that began before this time may have been invalidated without this process being told. */
  readonly trustedSince: number
}

/** Describes the handler or loader run that produced an entry, for statistics and traces. */
export interface Provenance {
  readonly route: string | undefined
  readonly costMs: number
  readonly span: string | undefined
}

/**
 * Anything that the engine stores. The engine knows nothing about HTTP: `meta` is JSON that only
 * the entry's creator interprets. Times are milliseconds on the cache's `SteadyClock`.
 */
export interface Entry<Meta = unknown> extends TagSet {
  readonly meta: Meta
  /** The approximate length of `meta` as text, for memory accounting. */
  readonly metaLength: number
  readonly body: Buffer
  /** The entry's age is measured from this time. */
  readonly createdAt: number
  staleAt: number
  /** True if a soft invalidation made the entry stale, so its validators cannot be relied on. */
  softened: boolean
  staleWhileRevalidate: number
  staleIfError: number
  /** How long the entry is kept after it turns stale, so that it can be revalidated. */
  readonly revalidateFor: number
  readonly readVersion: ReadVersion
  readonly source: Provenance
  /** The name of the remote tier that the entry was read from, if any. */
  tier: string | undefined
  /** The entry's key in the local tier, once it has been stored there. */
  localKey: string | undefined
  /** Data computed from the body: compressed copies or a decoded value. It is never serialized. */
  derived: unknown
  /**
   * The index that points to this entry and its key there, so that it can be removed from the index
   * when it leaves the local tier.
   */
  indexRef: readonly [index: { delete(key: unknown): unknown }, key: unknown] | undefined
  /** The entry has been checked against the invalidation log up to this position. */
  checkedTo: number
}

type Content<Meta> = Omit<Entry<Meta>, 'checkedTo' | 'tier' | 'localKey' | 'derived' | 'indexRef'>

/** Creates an entry. All entries are built here so that they share one V8 object shape. */
export function makeEntry<Meta>(content: Content<Meta>): Entry<Meta> {
  return {
    tags: content.tags,
    names: content.names,
    meta: content.meta,
    metaLength: content.metaLength,
    body: content.body,
    createdAt: content.createdAt,
    staleAt: content.staleAt,
    softened: content.softened,
    staleWhileRevalidate: content.staleWhileRevalidate,
    staleIfError: content.staleIfError,
    revalidateFor: content.revalidateFor,
    readVersion: content.readVersion,
    source: content.source,
    checkedTo: content.readVersion.position,
    tier: undefined,
    localKey: undefined,
    derived: undefined,
    indexRef: undefined,
  }
}

export type Times = Pick<
  Entry,
  'staleAt' | 'staleWhileRevalidate' | 'staleIfError' | 'revalidateFor'
>

/** The time at which the entry's last stale window ends. */
export function servableUntil(entry: Times): number {
  return entry.staleAt + Math.max(entry.staleWhileRevalidate, entry.staleIfError)
}

/** The time after which the entry is useless. This can be long after it turns stale. */
export function expiryOf(entry: Times): number {
  return Math.max(servableUntil(entry), entry.staleAt + entry.revalidateFor)
}

/** The TTL to pass to a store. Stores accept only whole, positive milliseconds. */
export function ttlOf(entry: Entry, now: number): number {
  return Math.max(1, Math.ceil(expiryOf(entry) - now))
}

/** True if `entry` is newer than `than` and not soft-invalidated, so `than` needs no refresh. */
export function isNewer(entry: Entry | undefined, than: Entry | undefined): boolean {
  return (
    entry !== undefined && than !== undefined && !entry.softened && entry.createdAt > than.createdAt
  )
}

export function soften(entry: Entry, at: number): void {
  entry.staleAt = Math.min(entry.staleAt, at)
  entry.softened = true
}

/** Leaves the entry good for nothing but standing in for a source that fails. */
export function demote(entry: Entry, at: number): void {
  soften(entry, at)
  entry.staleWhileRevalidate = 0
}

// The bytes V8 spends on an entry's objects, arrays and buffer. `npm run bench -- memory` checks
// this estimate.
const ENTRY_OVERHEAD = 1300
const STRING_OVERHEAD = 48

export function bytesOf(key: string, entry: Entry): number {
  let bytes = ENTRY_OVERHEAD + entry.body.length + 2 * (key.length + entry.metaLength)
  for (const tag of entry.tags) bytes += STRING_OVERHEAD + 2 * tag.length
  for (const name of entry.names) bytes += STRING_OVERHEAD + 2 * name.length
  return bytes
}
