import type { Clock } from './clock.js'
import { SteadyClock } from './steady-clock.js'

// A smaller difference between the two clocks is the delay between reading one and the other.
const TOLERANCE_MS = 50

export const wallTimeOf = (clock: Clock) =>
  clock instanceof SteadyClock ? clock.wall() : clock.now()

/**
 * Notices that this process was frozen, or that its machine was suspended. The monotonic clock may
 * stand still through that, so a step forward of the wall clock counts as a pause too.
 */
export class Pauses {
  #monotonic: number
  #wall: number
  #wokeAt = -Infinity
  #hidden = 0
  #hiddenAt = -Infinity

  /** `note` must be called more often than every `shortest` milliseconds. */
  constructor(
    private readonly clock: Clock,
    private readonly shortest: number,
  ) {
    this.#monotonic = clock.monotonic()
    this.#wall = wallTimeOf(clock)
  }

  note(): void {
    const [monotonic, wall] = [this.clock.monotonic(), wallTimeOf(this.clock)]
    const gap = monotonic - this.#monotonic
    const hidden = wall - this.#wall - gap
    if (gap + Math.max(0, hidden) > this.shortest) this.#wokeAt = monotonic
    if (hidden > TOLERANCE_MS) {
      this.#hidden += hidden
      this.#hiddenAt = monotonic
    }
    this.#monotonic = monotonic
    this.#wall = wall
  }

  /** How many milliseconds ago the last pause ended. */
  get awakeFor(): number {
    this.note()
    return this.#monotonic - this.#wokeAt
  }

  /** How much the monotonic clock has advanced in the last `ms` of real time, at least. */
  monotonicSpan(ms: number): number {
    this.note()
    return Math.min(ms, Math.max(this.#monotonic - this.#hiddenAt, ms - this.#hidden))
  }

  /** Call this when nothing depends on earlier pauses any more. */
  forgetHidden(): void {
    this.#hidden = 0
  }
}
