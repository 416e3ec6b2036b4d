import { setImmediate as nextTurn } from 'node:timers/promises'
import { inSlices, type Sliced } from '../time/slices.js'
import { differencesOf, type Sample } from './sample.js'

/** The bodies that may wait for their turn. A single pair may be larger. */
const MAX_WAITING_BYTES = 64 * 2 ** 20
const MAX_WAITING = 256

type Differences = Map<string, string> | undefined

/** A serializer may give data whose getters throw, and no caller is waiting to catch that. */
function* differencesIfReadable(cached: Sample, real: Sample): Sliced<Differences> {
  try {
    return yield* differencesOf(cached, real)
  } catch {
    return undefined
  }
}

/** Compares small answers at once. Large ones take turns, so only one slice runs in each turn. */
export class Comparisons {
  /** How many comparisons are under way or waiting. */
  size = 0
  #bytes = 0
  #last: Promise<void> = Promise.resolve()

  /** `done` gets the differences, or nothing if too much is waiting or the data cannot be read. */
  run(cached: Sample, real: Sample, done: (found: Differences) => void): void {
    const work = differencesIfReadable(cached, real)
    const first = work.next()
    if (first.done) return done(first.value)
    const bytes = cached.body.length + real.body.length
    const isFull = this.size >= MAX_WAITING || this.#bytes + bytes > MAX_WAITING_BYTES
    if (this.size > 0 && isFull) return done(undefined)
    this.size++
    this.#bytes += bytes
    this.#last = this.#last.then(async () => {
      await nextTurn()
      const found = await inSlices(work)
      this.size--
      this.#bytes -= bytes
      done(found)
    })
  }

  /** Resolves when the comparisons that have been asked for so far have ended. */
  drain(): Promise<void> {
    return this.#last
  }
}
