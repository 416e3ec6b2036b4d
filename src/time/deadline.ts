import type { Clock } from './clock.js'

const SLICES = 10

/**
 * A budget of time for waiting on stores. It is spent in slices, and a slice that a busy event loop
 * stretched counts little more than any other: a stall in this process is not a slow store.
 */
export class Deadline {
  #left: number
  readonly #slice: number

  constructor(
    private readonly clock: Clock,
    ms: number,
  ) {
    this.#left = ms
    this.#slice = ms / SLICES
  }

  get spent(): boolean {
    return this.#left <= 0
  }

  /** Settles as `work` does, or with `instead()` once the budget is spent. */
  race<T, U>(work: Promise<T>, instead: () => U): Promise<T | U> {
    let cancel = () => {}
    let since = this.clock.monotonic()
    const spend = () => {
      const now = this.clock.monotonic()
      this.#left -= Math.min(now - since, this.#slice * 1.25)
      since = now
    }
    const timeout = new Promise<void>((resolve) => {
      const wait = () => {
        if (this.spent) {
          // A reply may be in the socket already: let the loop read it first.
          const immediate = setImmediate(resolve)
          cancel = () => clearImmediate(immediate)
          return
        }
        cancel = this.clock.after(Math.ceil(Math.min(this.#left, this.#slice)), () => {
          spend()
          wait()
        })
      }
      wait()
    })
    return Promise.race([work, timeout.then(instead)]).finally(() => {
      cancel()
      spend()
    })
  }
}
