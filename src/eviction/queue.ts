/** A value's place in a bounded map. */
export class Slot<Value = unknown> {
  older: Slot | undefined = undefined
  newer: Slot | undefined = undefined
  queue: Queue | undefined = undefined
  /** Recent reads, for an order that counts them. */
  uses = 0
  /** What policies are shown of it. */
  view: object | undefined = undefined

  constructor(
    readonly key: string,
    public value: Value,
    public bytes: number,
  ) {}
}

/** Decides which slot goes when a map is full. Each step takes constant time. */
export interface EvictionOrder {
  added(slot: Slot): void
  read(slot: Slot): void
  removed(slot: Slot, evicted: boolean): void
  victim(): Slot | undefined
}

/** Slots from the oldest to the newest. */
export class Queue {
  oldest: Slot | undefined = undefined
  newest: Slot | undefined = undefined
  size = 0

  /** Moves the slot here from wherever it is. */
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
    // Or a dead slot in the old generation would keep all that came after it alive.
    slot.older = slot.newer = slot.queue = undefined
    this.size--
  }
}
