import { type EvictionOrder, Queue, type QueueNode } from './queue.js'

const SMALL_SHARE = 0.1
const MOST_USES = 3
/** A search for a victim passes over at most this many nodes that are in use. */
const MOST_SPARED = 4096

/** FNV-1a, truncated to a small integer. A collision only lets a new key stay cached longer. */
function fingerprintOf(node: QueueNode): number {
  if (node.fingerprint >= 0) return node.fingerprint
  const { key } = node
  let hash = 0x811c9dc5
  for (let at = 0; at < key.length; at++) hash = Math.imul(hash ^ key.charCodeAt(at), 0x01000193)
  return (node.fingerprint = hash >>> 2)
}

/**
 * S3-FIFO (Yang and others, SOSP 2023). New keys enter a small queue. They reach the main queue
 * only if they are read there, or are added again soon after eviction. A scan of one-off keys
 * therefore evicts little except its own keys.
 */
export class S3Fifo implements EvictionOrder {
  readonly #small = new Queue()
  readonly #main = new Queue()
  /**
   * Fingerprints of keys evicted unread from the small queue. They are kept in two generations, so
   * that the older half can be forgotten in one step.
   */
  #ghosts = new Set<number>()
  #olderGhosts = new Set<number>()

  added(node: QueueNode): void {
    const isBack =
      this.#ghosts.size + this.#olderGhosts.size > 0 &&
      (this.#ghosts.delete(fingerprintOf(node)) || this.#olderGhosts.delete(node.fingerprint))
    ;(isBack ? this.#main : this.#small).push(node)
  }

  read(node: QueueNode): void {
    if (node.uses < MOST_USES) node.uses++
  }

  removed(node: QueueNode, evicted: boolean): void {
    if (evicted && node.queue === this.#small) this.#remember(node)
    node.queue?.remove(node)
  }

  /**
   * Each iteration uses up at least one recorded read, so the loop takes amortized constant time.
   * If every node is in use, one call could still go round them all, so the search has a limit.
   */
  victim(): QueueNode | undefined {
    const small = this.#small
    const main = this.#main
    for (let spared = 0; ; spared++) {
      const fromSmall = small.size >= (small.size + main.size) * SMALL_SHARE
      const node = (fromSmall ? small : main).oldest
      if (!node || node.uses === 0 || spared === MOST_SPARED) return node
      node.uses = fromSmall ? 0 : node.uses - 1
      main.push(node)
    }
  }

  #remember(node: QueueNode): void {
    if (this.#ghosts.size > (this.#small.size + this.#main.size) / 2) {
      this.#olderGhosts = this.#ghosts
      this.#ghosts = new Set()
    }
    this.#ghosts.add(fingerprintOf(node))
  }
}
