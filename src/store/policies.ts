import { systemClock } from '../time/system-clock.js'
import type { Entry } from '../entry/entry.js'
import { nameOf, namesIn } from '../entry/invalidation.js'
import type { MapObserver } from '../eviction/bounded-map.js'
import type { QueueNode } from '../eviction/queue.js'

/** An entry in memory, as a policy sees it. The object is the same from `added` to `removed`. */
export interface PolicyEntry {
  /** The entry's key, or else its path. Undefined unless the store is the first tier (L1). */
  readonly name: string | undefined
  readonly tags: readonly string[]
  /** The entry's size at the time it was added. */
  readonly bytes: number
  /** When the entry was added. This and `readAt` are in milliseconds since 1970. */
  readonly addedAt: number
  readonly readAt: number
}

/**
 * Custom hooks that control what a memory store keeps. All are optional. An error thrown by a hook
 * is reported and never fails a request.
 */
export interface EvictionPolicy {
  added?(entry: PolicyEntry): void
  read?(entry: PolicyEntry): void
  /** Called when an entry is evicted, expired, invalidated, replaced or cleared. */
  removed?(entry: PolicyEntry): void
  /** Called before each read and during sweeps. Return true, or throw, to drop the entry. */
  isInvalid?(entry: PolicyEntry, now: number): boolean
  /**
   * Called while the store is over its limits. Return the entry to evict, or `undefined` to leave
   * the choice to the next policy and finally to the built-in order.
   */
  victim?(): PolicyEntry | undefined
}

type Held = QueueNode<Entry | Buffer>
type View = PolicyEntry & { readAt: number }

/** Adapts the user's eviction policies to a `BoundedMap`, and combines their answers. */
export class Policies implements MapObserver<Entry | Buffer> {
  clock = systemClock
  onError: (error: unknown) => void = () => {}
  readonly #slots = new Map<PolicyEntry | undefined, Held>()

  constructor(private readonly policies: readonly EvictionPolicy[]) {}

  added(slot: Held): void {
    const entry = Buffer.isBuffer(slot.value) ? undefined : slot.value
    const now = this.clock.wall()
    const view: View = {
      name: entry && nameOf(entry)?.slice(1),
      tags: entry ? namesIn(entry.tags, 't') : [],
      bytes: slot.bytes,
      addedAt: now,
      readAt: now,
    }
    this.#slots.set((slot.view = view), slot)
    this.#tell('added', view)
  }

  read({ view }: Held): void {
    ;(view as View).readAt = this.clock.wall()
    this.#tell('read', view as View)
  }

  removed({ view }: Held): void {
    this.#slots.delete(view as View)
    this.#tell('removed', view as View)
  }

  isInvalid({ view }: Held): boolean {
    const now = this.clock.wall()
    return this.policies.some((policy) =>
      this.#guard(() => policy.isInvalid?.(view as View, now), true),
    )
  }

  victim(): Held | undefined {
    for (const policy of this.policies) {
      const slot = this.#slots.get(this.#guard(() => policy.victim?.(), undefined))
      if (slot) return slot
    }
    return undefined
  }

  #tell(what: 'added' | 'read' | 'removed', view: View): void {
    for (const policy of this.policies) this.#guard(() => policy[what]?.(view), undefined)
  }

  #guard<T>(call: () => T, ifThrown: T): T {
    try {
      return call()
    } catch (error) {
      this.onError(error)
      return ifThrown
    }
  }
}
