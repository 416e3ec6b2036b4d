import { type EvictionOrder, Queue, type Slot } from './queue.js'

const SMALL_SHARE = 0.1
const MOST_USES = 3

/** FNV-1a, cut to a small integer. A collision only lets a newcomer stay longer. */
function fingerprint(key: string): number {
  let hash = 0x811c9dc5
  for (let at = 0; at < key.length; at++) hash = Math.imul(hash ^ key.charCodeAt(at), 0x01000193)
  return hash >>> 2
}

/**
 * S3-FIFO (Yang and others, SOSP 2023). Newcomers go through a small queue, and only those that are
 * read there, or that come back soon after, reach the main one. So a scan evicts little but itself.
 */
export class S3Fifo implements EvictionOrder {
  readonly #small = new Queue()
  readonly #main = new Queue()
  /** Who left the small queue unread, in two generations, so that forgetting is one step. */
  #ghosts = new Set<number>()
  #olderGhosts = new Set<number>()

  added(slot: Slot): void {
    const print = this.#ghosts.size + this.#olderGhosts.size > 0 ? fingerprint(slot.key) : -1
    const isBack = this.#ghosts.delete(print) || this.#olderGhosts.delete(print)
    ;(isBack ? this.#main : this.#small).push(slot)
  }

  read(slot: Slot): void {
    if (slot.uses < MOST_USES) slot.uses++
  }

  removed(slot: Slot, evicted: boolean): void {
    if (evicted && slot.queue === this.#small) this.#remember(slot.key)
    slot.queue?.remove(slot)
  }

  /** Each turn of the loop spends a read, so it is constant on average. */
  victim(): Slot | undefined {
    const small = this.#small
    const main = this.#main
    for (;;) {
      const fromSmall = small.size >= (small.size + main.size) * SMALL_SHARE
      const slot = (fromSmall ? small : main).oldest
      if (!slot || slot.uses === 0) return slot
      slot.uses = fromSmall ? 0 : slot.uses - 1
      main.push(slot)
    }
  }

  #remember(key: string): void {
    if (this.#ghosts.size > (this.#small.size + this.#main.size) / 2) {
      this.#olderGhosts = this.#ghosts
      this.#ghosts = new Set()
    }
    this.#ghosts.add(fingerprint(key))
  }
}
