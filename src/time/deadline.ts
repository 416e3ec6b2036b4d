import type { Clock } from './clock.js'

const SLICES = 10

/** Waits that are in their first slice, and the one timer that ends it for all of them. */
interface Cohort {
  readonly dueAt: number
  readonly members: Set<() => void>
  readonly cancel: () => void
}

const cohorts = new WeakMap<Clock, Cohort>()

/**
 * Calls back after `ms` at the latest, and perhaps sooner. Nearly every wait ends within its first
 * slice, so concurrent waits share that timer. Returns a function that cancels the call.
 */
function within(clock: Clock, now: number, ms: number, callback: () => void): () => void {
  let cohort = cohorts.get(clock)
  if (!cohort || cohort.members.size === 0 || cohort.dueAt > now + ms) {
    const members = new Set<() => void>()
    const cancel = clock.after(ms, () => {
      const due = [...members]
      members.clear()
      for (const member of due) member()
    })
    cohorts.set(clock, (cohort = { dueAt: now + ms, members, cancel }))
  }
  const { members, cancel } = cohort
  members.add(callback)
  return () => {
    if (members.delete(callback) && members.size === 0) cancel()
  }
}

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
      const endSlice = () => {
        this.#charge(began)
        if (this.spent) pollOnce()
        else cancel = this.clock.after(this.#nextSlice(), endSlice)
      }
      // The reply may already be in the socket, so the event loop has to poll for it first.
      const pollOnce = () => {
        const immediate = setImmediate(giveUp)
        cancel = () => clearImmediate(immediate)
      }
      if (this.spent) pollOnce()
      else cancel = within(this.clock, began, this.#nextSlice(), endSlice)
      Promise.resolve(work).then(
        (value) => finish() && resolve(value),
        (error: Error) => finish() && reject(error),
      )
    })
  }

  #nextSlice(): number {
    return Math.ceil(Math.min(this.#left, this.#slice))
  }

  /** Takes the time since the last charge off the budget, for a wait that started at `began`. */
  #charge(began: number): void {
    const now = this.clock.monotonic()
    if (now - began < Math.min(this.freeMs, this.#left)) return
    this.#left -= Math.min(now - Math.max(began, this.#chargedUntil), this.#slice * 1.25)
    this.#chargedUntil = now
  }
}
