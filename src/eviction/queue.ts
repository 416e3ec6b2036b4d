/** One value in a `BoundedMap`, and its node in an eviction queue. */
export class QueueNode<Value = unknown> {
  older: QueueNode | undefined = undefined
  newer: QueueNode | undefined = undefined
  queue: Queue | undefined = undefined
  /** The number of recent reads, for eviction orders that count them. */
  uses = 0
  /** A hash of the key, for eviction orders that remember evicted keys, or -1 until it is needed. */
  fingerprint = -1
  /** The `PolicyEntry` that the user's eviction policies see for this node. */
  view: object | undefined = undefined

  constructor(
    readonly key: string,
    public value: Value,
    public bytes: number,
  ) {}
}

/** Decides which node to evict when a map is full. Each operation takes amortized constant time. */
export interface EvictionOrder {
  added(node: QueueNode): void
  read(node: QueueNode): void
  removed(node: QueueNode, evicted: boolean): void
  victim(): QueueNode | undefined
}

/** A doubly linked list of nodes, from oldest to newest. */
export class Queue {
  oldest: QueueNode | undefined = undefined
  newest: QueueNode | undefined = undefined
  size = 0

  /** Appends the node, first removing it from any queue it is in. */
  push(node: QueueNode): void {
    node.queue?.remove(node)
    node.queue = this
    node.older = this.newest
    if (this.newest) this.newest.newer = node
    else this.oldest = node
    this.newest = node
    this.size++
  }

  remove(node: QueueNode): void {
    const { older, newer } = node
    if (older) older.newer = newer
    else this.oldest = newer
    if (newer) newer.older = older
    else this.newest = older
    // Clear the links. A dead node in V8's old generation would otherwise keep every later node
    // alive until the next full collection.
    node.older = node.newer = node.queue = undefined
    this.size--
  }
}
