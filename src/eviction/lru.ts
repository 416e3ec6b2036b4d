import { type EvictionOrder, Queue, type Slot } from './queue.js'

/** Evicts the least recently used slot. */
export class Lru implements EvictionOrder {
  readonly #queue = new Queue()

  added(slot: Slot): void {
    this.#queue.push(slot)
  }

  read(slot: Slot): void {
    if (slot !== this.#queue.newest) this.#queue.push(slot)
  }

  removed(slot: Slot): void {
    this.#queue.remove(slot)
  }

  victim(): Slot | undefined {
    return this.#queue.oldest
  }
}
