import { type EvictionOrder, Queue, type QueueNode } from './queue.js'

/** Evicts the least recently used node. */
export class Lru implements EvictionOrder {
  readonly #queue = new Queue()

  added(node: QueueNode): void {
    this.#queue.push(node)
  }

  read(node: QueueNode): void {
    if (node !== this.#queue.newest) this.#queue.push(node)
  }

  removed(node: QueueNode): void {
    this.#queue.remove(node)
  }

  victim(): QueueNode | undefined {
    return this.#queue.oldest
  }
}
