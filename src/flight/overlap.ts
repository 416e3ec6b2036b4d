import type { Flight } from './flight.js'

/**
 * The flights of one key, while there is more than one. Each write makes the run under way useless
 * to later callers, so with no bound a stream of writes would start a run for each.
 */
export class Overlap {
  /** A flight leaves this when it ends or passes its timeout. */
  readonly running = new Set<Flight<unknown>>()
  readonly held = new Map<Flight<unknown>, () => void>()

  constructor(
    private readonly allowed: () => number,
    private readonly emptied: () => void,
  ) {}

  add(flight: Flight<unknown>): void {
    if (this.running.has(flight) || this.held.has(flight)) return
    this.running.add(flight)
    flight.onEnd(() => this.#remove(flight))
    flight.onTimeout({
      timedOut: () => {
        // Those who wait behind a slow run fare as its own waiters do.
        if (this.running.has(flight)) for (const one of this.held.keys()) one.fallBack('timeout')
        this.#remove(flight)
      },
    })
  }

  /** True if `flight` is one too many. `start` is then called when it may begin. */
  hold(flight: Flight<unknown>, start: () => void): boolean {
    if (this.running.size <= this.allowed()) return false
    this.running.delete(flight)
    this.held.set(flight, start)
    return true
  }

  #remove(flight: Flight<unknown>): void {
    if (this.held.delete(flight)) flight.catchUpWithWaiters()
    else if (!this.running.delete(flight)) return
    for (const [next, start] of this.held) {
      if (this.running.size >= this.allowed()) break
      this.held.delete(next)
      this.running.add(next)
      next.catchUpWithWaiters()
      start()
    }
    if (this.running.size + this.held.size === 0) this.emptied()
  }
}
