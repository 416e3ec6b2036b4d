import type { TagSet } from './invalidation.js'

/** The moment at which a run, or a read of a far tier, began. */
export interface ReadVersion {
  /** In the order of this process's ledger. */
  readonly position: number
  /** On the monotonic clock. */
  readonly at: number
  /** What began before this time may have been invalidated without this process hearing of it. */
  readonly trustedSince: number
}

/** The run that made an entry, for statistics and traces. */
export interface Provenance {
  readonly route: string | undefined
  readonly costMs: number
  readonly span: string | undefined
}

/**
 * Anything that the engine stores. It knows nothing of HTTP: `meta` is JSON that belongs to
 * whoever made the entry. Times are wall milliseconds.
 */
export interface Entry<Meta = unknown> extends TagSet {
  readonly meta: Meta
  /** About how long `meta` is as text. */
  readonly metaLength: number
  readonly body: Buffer
  /** Its age counts from here. */
  readonly createdAt: number
  staleAt: number
  /** Stale because of a soft invalidation, so its validators cannot be relied on. */
  softened: boolean
  readonly staleWhileRevalidate: number
  readonly staleIfError: number
  /** How long it is kept once stale so that its maker can be asked whether it is still right. */
  readonly revalidateFor: number
  readonly readVersion: ReadVersion
  readonly source: Provenance
  /** The far tier that it was read from, if it was. */
  tier: string | undefined
  /** Its key in the near tier, once it is there. */
  localKey: string | undefined
  /** What its owner has derived from it. It is not stored. */
  derived: unknown
  /** An index that lists it for as long as it is in the near tier, and its key there. */
  indexRef: readonly [index: Map<unknown, unknown>, key: unknown] | undefined
  /** No hard invalidation up to this position of the ledger covers it. */
  checkedTo: number
}

type Content<Meta> = Omit<Entry<Meta>, 'checkedTo' | 'tier' | 'localKey' | 'derived' | 'indexRef'>

/** Every entry is made here, so that all have one shape. */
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

/** The end of its last stale window. */
export function servableUntil(entry: Entry): number {
  return entry.staleAt + Math.max(entry.staleWhileRevalidate, entry.staleIfError)
}

/** When an entry is of no more use, which can be long after it turns stale. */
export function expiryOf(entry: Entry): number {
  return Math.max(servableUntil(entry), entry.staleAt + entry.revalidateFor)
}

/** The lifetime to give a store, which takes only whole, positive milliseconds. */
export function ttlOf(entry: Entry, now: number): number {
  return Math.max(1, Math.ceil(expiryOf(entry) - now))
}

/** Whether `entry` makes a refresh of `than` needless. */
export function isNewer(entry: Entry | undefined, than: Entry | undefined): boolean {
  return (
    entry !== undefined && than !== undefined && !entry.softened && entry.createdAt > than.createdAt
  )
}

export function soften(entry: Entry, at: number): void {
  entry.staleAt = Math.min(entry.staleAt, at)
  entry.softened = true
}

// What V8 spends on the objects, arrays and buffer of an entry; `npm run bench -- memory` checks it.
const ENTRY_OVERHEAD = 1300
const STRING_OVERHEAD = 48

export function bytesOf(key: string, entry: Entry): number {
  let bytes = ENTRY_OVERHEAD + entry.body.length + 2 * (key.length + entry.metaLength)
  for (const tag of entry.tags) bytes += STRING_OVERHEAD + 2 * tag.length
  for (const name of entry.names) bytes += STRING_OVERHEAD + 2 * name.length
  return bytes
}

/** A copy outside Node's shared pool, where a small buffer would pin a whole slab. */
export function ownedCopy(chunks: readonly Uint8Array[]): Buffer {
  const copy = Buffer.allocUnsafeSlow(chunks.reduce((sum, chunk) => sum + chunk.length, 0))
  let at = 0
  for (const chunk of chunks) {
    copy.set(chunk, at)
    at += chunk.length
  }
  return copy
}
