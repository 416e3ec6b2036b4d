import { type EvictionOrder, Queue, type Slot } from './queue.js'

const SMALL_SHARE = 0.1
const MOST_USES = 3
/** A search for a victim passes over at most this many slots that are in use. */
const MOST_SPARED = 4096

/** FNV-1a, truncated to a small integer. A collision only lets a new key stay cached longer. */
function fingerprintOf(slot: Slot): number {
  if (slot.fingerprint >= 0) return slot.fingerprint
  const { key } = slot
  let hash = 0x811c9dc5
  for (let at = 0; at < key.length; at++) hash = Math.imul(hash ^ key.charCodeAt(at), 0x01000193)
  return (slot.fingerprint = hash >>> 2)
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

  added(slot: Slot): void {
    const isBack =
      this.#ghosts.size + this.#olderGhosts.size > 0 &&
      (this.#ghosts.delete(fingerprintOf(slot)) || this.#olderGhosts.delete(slot.fingerprint))
    ;(isBack ? this.#main : this.#small).push(slot)
  }

  read(slot: Slot): void {
    if (slot.uses < MOST_USES) slot.uses++
  }

  removed(slot: Slot, evicted: boolean): void {
    if (evicted && slot.queue === this.#small) this.#remember(slot)
    slot.queue?.remove(slot)
  }

  /**
   * Each iteration uses up at least one recorded read, so the loop takes amortized constant time.
   * If every slot is in use, one call could still go round them all, so the search has a limit.
   */
  victim(): Slot | undefined {
    const small = this.#small
    const main = this.#main
    for (let spared = 0; ; spared++) {
      const fromSmall = small.size >= (small.size + main.size) * SMALL_SHARE
      const slot = (fromSmall ? small : main).oldest
      if (!slot || slot.uses === 0 || spared === MOST_SPARED) return slot
      slot.uses = fromSmall ? 0 : slot.uses - 1
      main.push(slot)
    }
  }

  #remember(slot: Slot): void {
    if (this.#ghosts.size > (this.#small.size + this.#main.size) / 2) {
      this.#olderGhosts = this.#ghosts
      this.#ghosts = new Set()
    }
    this.#ghosts.add(fingerprintOf(slot))
  }
}
