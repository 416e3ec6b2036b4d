import type { Clock } from './clock.js'

const SLICES = 10

/**
 * A time budget for waiting on stores. The budget is spent in slices, and a slice that a blocked
 * event loop stretched counts only a little more than a normal one. A stall in this process is
 * therefore not mistaken for a slow store. Waits that overlap are charged once.
 */
export class Deadline {
  #left: number
  #chargedUntil = -Infinity
  readonly #slice: number

  /** A wait that is shorter than `freeMs` costs nothing. */
  constructor(
    private readonly clock: Clock,
    ms: number,
    private readonly freeMs = 0,
  ) {
    this.#left = ms
    this.#slice = ms / SLICES
  }

  get left(): number {
    return this.#left
  }

  get spent(): boolean {
    return this.#left <= 0
  }

  extend(ms: number): void {
    this.#left += ms
  }

  /** Settles with `work`, or with the result of `instead()` if the budget runs out first. */
  race<T, U>(work: Promise<T>, instead: () => U): Promise<T | U> {
    const began = this.clock.monotonic()
    return new Promise((resolve, reject) => {
      let cancel: () => void
      let isOver = false
      /** True for the first caller only, which then settles the promise. */
      const finish = () => {
        if (isOver) return false
        isOver = true
        cancel()
        this.#charge(began)
        return true
      }
      const giveUp = () => finish() && resolve(Promise.resolve().then(instead))
      const wait = () => {
        if (this.spent) {
          // The reply may already be in the socket, so let the event loop poll for it first.
          const immediate = setImmediate(giveUp)
          cancel = () => clearImmediate(immediate)
          return
        }
        cancel = this.clock.after(Math.ceil(Math.min(this.#left, this.#slice)), () => {
          this.#charge(began)
          wait()
        })
      }
      wait()
      Promise.resolve(work).then(
        (value) => finish() && resolve(value),
        (error: Error) => finish() && reject(error),
      )
    })
  }

  /** Takes the time since the last charge off the budget, for a wait that started at `began`. */
  #charge(began: number): void {
    const now = this.clock.monotonic()
    if (now - began < Math.min(this.freeMs, this.#left)) return
    this.#left -= Math.min(now - Math.max(began, this.#chargedUntil), this.#slice * 1.25)
    this.#chargedUntil = now
  }
}
