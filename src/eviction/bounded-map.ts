import { Lru } from './lru.js'
import { type EvictionOrder, QueueNode } from './queue.js'

/** Is notified of changes to a map's nodes, and may override the map's eviction order. */
export interface MapObserver<Value> {
  added(node: QueueNode<Value>): void
  read(node: QueueNode<Value>): void
  removed(node: QueueNode<Value>): void
  isInvalid(node: QueueNode<Value>): boolean
  victim(): QueueNode<Value> | undefined
}

type Change = 'added' | 'grown' | 'removed' | 'evicted'

/**
 * A map bounded by total bytes and by entry count. By default it evicts the least recently used.
 */
export class BoundedMap<Value> {
  bytes = 0
  observer: MapObserver<Value> | undefined
  /** Called for every change except `clear`. */
  onChange: ((change: Change, value: Value, bytes: number) => void) | undefined
  readonly #nodes = new Map<string, QueueNode<Value>>()
  #order: EvictionOrder
  #cursor: Iterator<QueueNode<Value>, unknown> | undefined

  constructor(
    readonly maxEntries: number,
    readonly maxBytes = Infinity,
    private readonly Kind: new () => EvictionOrder = Lru,
  ) {
    this.#order = new Kind()
  }

  get size(): number {
    return this.#nodes.size
  }

  get(key: string): Value | undefined {
    const node = this.#nodes.get(key)
    return node && this.read(node)
  }

  /** Looks up a node without counting as a use for eviction. `entries` does not count either. */
  nodeOf(key: string): QueueNode<Value> | undefined {
    return this.#nodes.get(key)
  }

  /** Reads a node's value and counts it as a use. The node must still be in the map. */
  read(node: QueueNode<Value>): Value | undefined {
    if (this.observer?.isInvalid(node)) return void this.#drop(node, 'removed')
    this.#order.read(node)
    this.observer?.read(node)
    return node.value
  }

  /** A copy of the keys. V8 makes it in one step, so it is quick even for a large map. */
  keys(): string[] {
    return [...this.#nodes.keys()]
  }

  *entries(): Generator<[key: string, value: Value]> {
    for (const { key, value } of this.#nodes.values()) yield [key, value]
  }

  set(key: string, value: Value, bytes = 0): void {
    if (bytes > this.maxBytes) return this.delete(key)
    let node = this.#nodes.get(key)
    if (node) {
      // Reuse the node, so that the key keeps the eviction rank it has earned.
      this.#uncount(node, 'removed')
      node.value = value
      node.bytes = bytes
      this.#order.read(node)
    } else {
      this.#makeRoom(1, bytes)
      this.#nodes.set(key, (node = new QueueNode(key, value, bytes)))
      this.#order.added(node)
    }
    this.bytes += bytes
    this.observer?.added(node)
    this.onChange?.('added', value, bytes)
    if (this.bytes > this.maxBytes) this.#makeRoom(0, 0)
  }

  /**
   * Adds `bytes` to a value's recorded size. Returns false if the value is no longer in the map, or
   * would exceed `maxBytes` on its own.
   */
  grow(key: string, value: Value, bytes: number): boolean {
    const node = this.#nodes.get(key)
    if (node?.value !== value || node.bytes + bytes > this.maxBytes) return false
    node.bytes += bytes
    this.bytes += bytes
    this.onChange?.('grown', value, bytes)
    this.#makeRoom(0, 0)
    return node.queue !== undefined
  }

  delete(key: string): void {
    const node = this.#nodes.get(key)
    if (node) this.#drop(node, 'removed')
  }

  clear(): void {
    if (this.observer) for (const node of this.#nodes.values()) this.observer.removed(node)
    this.#nodes.clear()
    this.#order = new this.Kind()
    this.#cursor = undefined
    this.bytes = 0
  }

  /**
   * Visits the next `count` values and drops those that `keep` rejects. Each call resumes where the
   * last one stopped, and wraps around at the end. `keep` is given `now`, to spare it the clock.
   */
  sweep(count: number, keep: (value: Value, now?: number) => boolean, now?: number): void {
    const nodes = this.#nodes
    for (let left = Math.min(count, nodes.size); left > 0 && nodes.size > 0;) {
      const { done, value: node } = (this.#cursor ??= nodes.values()).next()
      if (done) {
        this.#cursor = undefined
        continue
      }
      if (!keep(node.value, now) || this.observer?.isInvalid(node)) this.#drop(node, 'removed')
      left--
    }
  }

  #makeRoom(count: number, bytes: number): void {
    while (this.#nodes.size + count > this.maxEntries || this.bytes + bytes > this.maxBytes) {
      const node = this.observer?.victim() ?? (this.#order.victim() as QueueNode<Value> | undefined)
      if (!node) return
      this.#drop(node, 'evicted')
    }
  }

  #drop(node: QueueNode<Value>, why: 'removed' | 'evicted'): void {
    this.#nodes.delete(node.key)
    this.#order.removed(node, why === 'evicted')
    this.#uncount(node, why)
  }

  #uncount(node: QueueNode<Value>, why: 'removed' | 'evicted'): void {
    this.bytes -= node.bytes
    this.observer?.removed(node)
    this.onChange?.(why, node.value, node.bytes)
  }
}
