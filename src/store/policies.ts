import { systemClock } from '../time/clock.js'
import type { Entry } from '../entry/entry.js'
import { nameOf, namesIn } from '../entry/invalidation.js'
import type { MapObserver } from '../eviction/bounded-map.js'
import type { Slot } from '../eviction/queue.js'

/** One entry in memory. It is the same object from `added` to `removed`. */
export interface PolicyEntry {
  /** Its key, or else its path. Undefined unless the store is the nearest tier. */
  readonly name: string | undefined
  readonly tags: readonly string[]
  /** When it was added. */
  readonly bytes: number
  /** Both are in milliseconds since 1970. */
  readonly addedAt: number
  readonly readAt: number
}

/** Your own say in what memory keeps. What it throws is reported, and fails no request. */
export interface EvictionPolicy {
  added?(entry: PolicyEntry): void
  read?(entry: PolicyEntry): void
  /** For whatever reason: evicted, expired, invalidated, replaced or cleared. */
  removed?(entry: PolicyEntry): void
  /** Asked before each read. If any policy gives true, the entry is dropped. */
  isInvalid?(entry: PolicyEntry, now: number): boolean
  /** Asked while the store is too full. `undefined` leaves the choice to the next policy. */
  victim?(): PolicyEntry | undefined
}

type Held = Slot<Entry | Buffer>
type View = PolicyEntry & { readAt: number }

/** Shows a map's slots to policies, and combines their answers. */
export class Policies implements MapObserver<Entry | Buffer> {
  clock = systemClock
  onError: (error: unknown) => void = () => {}
  readonly #slots = new Map<PolicyEntry | undefined, Held>()

  constructor(private readonly policies: readonly EvictionPolicy[]) {}

  added(slot: Held): void {
    const entry = Buffer.isBuffer(slot.value) ? undefined : slot.value
    const now = this.clock.now()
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
    ;(view as View).readAt = this.clock.now()
    this.#tell('read', view as View)
  }

  removed({ view }: Held): void {
    this.#slots.delete(view as View)
    this.#tell('removed', view as View)
  }

  isInvalid({ view }: Held): boolean {
    const now = this.clock.now()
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
