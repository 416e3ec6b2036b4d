import { type EvictionOrder, Queue, type Slot } from './queue.js'

// Use counts are capped, which bounds the search for the lowest count.
const MOST_USES = 63

/** Evicts the least frequently used slot. Ties go to the least recently used. */
export class Lfu implements EvictionOrder {
  readonly #byUses = Array.from({ length: MOST_USES + 1 }, () => new Queue())

  added(slot: Slot): void {
    this.#byUses[0]?.push(slot)
  }

  read(slot: Slot): void {
    slot.uses = Math.min(slot.uses + 1, MOST_USES)
    this.#byUses[slot.uses]?.push(slot)
  }

  removed(slot: Slot): void {
    slot.queue?.remove(slot)
  }

  victim(): Slot | undefined {
    return this.#byUses.find(({ size }) => size > 0)?.oldest
  }
}
