import type { Engine } from '../engine/engine.js'
import type { Entry } from '../entry/entry.js'
import type { Slot } from '../eviction/queue.js'

/**
 * Maps the single argument of a wrapped function directly to its slot in the local tier. Building
 * and hashing an id would take longer than the rest of a hit.
 */
export class ArgumentIndex {
  readonly #slots = new Map<unknown, Slot<Entry>>()

  constructor(private readonly engine: Engine) {}

  slotFor(argument: unknown): Slot<Entry> | undefined {
    // A Map treats -0 and 0 as the same key, but they have different ids.
    return Object.is(argument, -0) ? undefined : this.#slots.get(argument)
  }

  /**
   * Indexes an argument after a hit. The local tier removes it again when the entry leaves memory.
   */
  learn(argument: unknown, id: string): void {
    const isPlain =
      typeof argument === 'number'
        ? !Object.is(argument, -0)
        : typeof argument === 'string' && argument.length <= id.length
    const slot = isPlain ? this.engine.entries.local?.map.slotOf(id) : undefined
    if (!slot || slot.value.indexRef) return
    slot.value.indexRef = [this.#slots, argument]
    this.#slots.set(argument, slot)
  }
}
