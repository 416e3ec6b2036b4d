import type { Clock } from './clock.js'

// A smaller difference between the two clocks is the delay between reading one and the other.
const TOLERANCE_MS = 50

// A test may hold its wall clock still while its monotonic clock is the real one.
const LONGEST_LAG_MS = 1000

/**
 * The wall clock has moved `jump` milliseconds more than the monotonic one. Returns how much of that
 * counts as elapsed time. `wentBack` is true if it now shows an earlier time than before.
 */
export type JumpJudge = (jump: number, wentBack: boolean) => number

/** A test moves its clock forward to age entries, and need not move `monotonic` with it. */
const judgeInjected: JumpJudge = (jump, wentBack) =>
  wentBack || jump <= -LONGEST_LAG_MS ? 0 : jump

/**
 * A clock whose `now` starts at the wall time and then follows elapsed time, so that setting the
 * wall clock changes no entry's age. Compare dates that come from outside with `wall` instead.
 */
export class SteadyClock implements Clock {
  #offset = 0
  #wall: number
  #now: number
  /** The wall clock minus the monotonic one. It changes only when the wall clock jumps. */
  #lead: number

  /** Leave `judge` out for a clock that the user passed in. */
  constructor(
    private readonly source: Clock,
    private readonly judge?: JumpJudge,
  ) {
    this.#now = this.#wall = source.now()
    this.#lead = this.#wall - source.monotonic()
  }

  now(): number {
    const wall = this.source.now()
    // A hit asks several times, so the system's monotonic clock is read once a millisecond at most.
    return wall === this.#wall && this.judge ? this.#now : this.#moveTo(wall)
  }

  wall(): number {
    return this.source.now()
  }

  /** The wall time minus `now`. It is zero until the wall clock is set. */
  get skew(): number {
    this.now()
    return 0 - this.#offset
  }

  monotonic(): number {
    return this.source.monotonic()
  }

  after(ms: number, callback: () => void): () => void {
    return this.source.after(ms, callback)
  }

  #moveTo(wall: number): number {
    const lead = wall - this.source.monotonic()
    const jump = lead - this.#lead
    if (Math.abs(jump) > TOLERANCE_MS) {
      this.#lead = lead
      this.#offset -= Math.round(jump - (this.judge ?? judgeInjected)(jump, wall < this.#wall))
    }
    this.#wall = wall
    return (this.#now = Math.max(this.#now, wall + this.#offset))
  }
}
