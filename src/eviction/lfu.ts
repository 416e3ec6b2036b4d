import { type EvictionOrder, Queue, type QueueNode } from './queue.js'

// Use counts are capped, which bounds the search for the lowest count.
const MOST_USES = 63

/** Evicts the least frequently used node. Ties go to the least recently used. */
export class Lfu implements EvictionOrder {
  readonly #byUses = Array.from({ length: MOST_USES + 1 }, () => new Queue())

  added(node: QueueNode): void {
    this.#byUses[0]?.push(node)
  }

  read(node: QueueNode): void {
    node.uses = Math.min(node.uses + 1, MOST_USES)
    this.#byUses[node.uses]?.push(node)
  }

  removed(node: QueueNode): void {
    node.queue?.remove(node)
  }

  victim(): QueueNode | undefined {
    return this.#byUses.find(({ size }) => size > 0)?.oldest
  }
}
