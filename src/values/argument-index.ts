import type { Engine } from '../engine/engine.js'
import type { Entry } from '../entry/entry.js'
import type { Slot } from '../eviction/queue.js'

/**
 * Where a function's values are in memory, by their one argument. Making and hashing an id would
 * take longer than all the rest of a hit.
 */
export class ArgumentIndex {
  readonly #slots = new Map<unknown, Slot<Entry>>()

  constructor(private readonly engine: Engine) {}

  slotFor(argument: unknown): Slot<Entry> | undefined {
    // A Map takes -0 for 0.
    return Object.is(argument, -0) ? undefined : this.#slots.get(argument)
  }

  /** After a hit. It is forgotten when the entry leaves memory. */
  learn(argument: unknown, id: string): void {
    const isPlain =
      typeof argument === 'number'
        ? !Object.is(argument, -0)
        : typeof argument === 'string' && argument.length <= id.length
    const slot = isPlain ? this.engine.local?.map.slotOf(id) : undefined
    if (!slot || slot.value.indexRef) return
    slot.value.indexRef = [this.#slots, argument]
    this.#slots.set(argument, slot)
  }
}
