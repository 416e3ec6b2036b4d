/** One value in a `BoundedMap`, and its node in an eviction queue. */
export class Slot<Value = unknown> {
  older: Slot | undefined = undefined
  newer: Slot | undefined = undefined
  queue: Queue | undefined = undefined
  /** The number of recent reads, for eviction orders that count them. */
  uses = 0
  /** A hash of the key, for eviction orders that remember evicted keys, or -1 until it is needed. */
  fingerprint = -1
  /** The `PolicyEntry` that the user's eviction policies see for this slot. */
  view: object | undefined = undefined

  constructor(
    readonly key: string,
    public value: Value,
    public bytes: number,
  ) {}
}

/** Decides which slot to evict when a map is full. Each operation takes amortized constant time. */
export interface EvictionOrder {
  added(slot: Slot): void
  read(slot: Slot): void
  removed(slot: Slot, evicted: boolean): void
  victim(): Slot | undefined
}

/** A doubly linked list of slots, from oldest to newest. */
export class Queue {
  oldest: Slot | undefined = undefined
  newest: Slot | undefined = undefined
  size = 0

  /** Appends the slot, first removing it from any queue it is in. */
  push(slot: Slot): void {
    slot.queue?.remove(slot)
    slot.queue = this
    slot.older = this.newest
    if (this.newest) this.newest.newer = slot
    else this.oldest = slot
    this.newest = slot
    this.size++
  }

  remove(slot: Slot): void {
    const { older, newer } = slot
    if (older) older.newer = newer
    else this.oldest = newer
    if (newer) newer.older = older
    else this.newest = older
    // Clear the links. A dead slot in V8's old generation would otherwise keep every later slot
    // alive until the next full collection.
    slot.older = slot.newer = slot.queue = undefined
    this.size--
  }
}
