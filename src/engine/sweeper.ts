import { setImmediate } from 'node:timers'
import type { Entry } from '../entry/entry.js'
import type { BoundedMap } from '../eviction/bounded-map.js'

/** A step is one tag or glob that the log examines. This many take a few milliseconds. */
const STEPS_IN_A_TURN = 25_000
/** Visiting an entry, and perhaps dropping it, takes about as long as this many steps. */
const STEPS_FOR_AN_ENTRY = 25

/**
 * Checks the entries in memory against the invalidation log, and drops the dead ones. It does a
 * limited amount in each turn of the event loop. No read depends on it: each checks its own entry.
 */
export class Sweeper {
  #entriesOwed = 0
  #stepsLeft = STEPS_IN_A_TURN
  #isScheduled = false
  #waiting: (() => void)[] = []

  constructor(
    private readonly map: BoundedMap<Entry>,
    private readonly isLive: (entry: Entry) => boolean,
    private readonly log: { readonly steps: number },
  ) {}

  /** Checks `count` more entries: at once as far as this turn allows, and the rest later. */
  sweep(count: number): void {
    // Two rounds reach every entry, even if new ones are added in the meantime.
    const owed = this.#entriesOwed + Math.min(count, this.map.size)
    this.#entriesOwed = Math.min(owed, 2 * this.map.size)
    this.#work()
  }

  /** Resolves once every entry that is in memory now has been checked. */
  sweepAll(): Promise<void> {
    return new Promise((resolve) => {
      this.#waiting.push(resolve)
      this.#entriesOwed = 2 * this.map.size
      this.#work()
    })
  }

  stop(): void {
    this.#entriesOwed = 0
  }

  #work(): void {
    const { map, log } = this
    while (this.#entriesOwed > 0 && this.#stepsLeft > 0 && map.size > 0) {
      const before = log.steps
      this.#entriesOwed--
      map.sweep(1, this.isLive)
      this.#stepsLeft -= STEPS_FOR_AN_ENTRY + log.steps - before
    }
    if (map.size === 0) this.#entriesOwed = 0
    if (this.#entriesOwed === 0) for (const resolve of this.#waiting.splice(0)) resolve()
    if (this.#isScheduled || this.#stepsLeft === STEPS_IN_A_TURN) return
    this.#isScheduled = true
    setImmediate(() => {
      this.#isScheduled = false
      this.#stepsLeft = STEPS_IN_A_TURN
      this.#work()
    })
  }
}
