import type { ReadVersion } from '../entry/entry.js'
import type { Fleet } from '../fleet/fleet.js'
import { Flight, type FlightOptions } from '../flight/flight.js'
import type { LockRequest } from '../flight/lock-request.js'
import { Overlap } from '../flight/overlap.js'
import type { Clock } from '../time/clock.js'
import type { Entries } from './entries.js'
import type { Invalidations } from './invalidations.js'

// A run that a write overtook, and the one that replaces it.
const RUNS_FOR_A_KEY = 2

/** The flights that are under way in this process, and their locks in the fleet. */
export class Flights {
  readonly #flights = new Map<string, Flight<unknown>>()
  readonly #overlaps = new Map<string, Overlap>()
  /** It also has the refreshes that a newer flight has replaced in `#flights`. */
  readonly #refreshes = new Set<Flight<unknown>>()
  readonly #waitingRequests = new Set<object>()

  constructor(
    private readonly entries: Entries,
    private readonly invalidations: Invalidations,
    private readonly fleet: Fleet | undefined,
    private readonly clock: Clock,
  ) {}

  get size(): number {
    return this.#flights.size
  }

  /** How many HTTP requests wait on a flight. Each holds a socket, so `limits.waiters` caps them. */
  get waitingRequests(): number {
    return this.#waitingRequests.size
  }

  /** Counts a waiter as an HTTP request until the returned function is called. */
  countRequest(waiter: object): () => void {
    this.#waitingRequests.add(waiter)
    return () => this.#waitingRequests.delete(waiter)
  }

  /** Returns the flight for `key`, unless an invalidation before `arrival` has made it useless. */
  find<Result>(key: string, arrival: ReadVersion): Flight<Result> | undefined {
    const flight = this.#flights.get(key)
    if (!flight) return undefined
    if (this.isHeld(flight)) return flight as Flight<Result>
    const { readVersion, options } = flight
    if (readVersion.at < arrival.trustedSince) return undefined
    return this.invalidations.invalidatedAt(options.tagSet, readVersion) > arrival.position
      ? (flight as Flight<Result>)
      : undefined
  }

  /** Newcomers join this flight from now on. An earlier one keeps the waiters that it has. */
  open<Result>(key: string, options: FlightOptions): Flight<Result> {
    const flight = new Flight<unknown>(key, options, this.clock)
    const earlier = this.#flights.get(key)
    if (earlier) this.#overlapOf(key).add(earlier)
    this.#overlaps.get(key)?.add(flight)
    this.#flights.set(key, flight)
    if (options.background) this.#refreshes.add(flight)
    flight.onEnd(() => {
      if (options.background) this.#refreshes.delete(flight)
      if (this.#flights.get(key) === flight) this.#flights.delete(key)
    })
    return flight as Flight<Result>
  }

  /** True if the key has too many runs already. `start` is then called when one of them ends. */
  hold(flight: Flight<unknown>, start: () => void): boolean {
    return this.#overlaps.get(flight.key)?.hold(flight, start) ?? false
  }

  isHeld(flight: Flight<unknown>): boolean {
    return this.#overlaps.get(flight.key)?.held.has(flight) ?? false
  }

  /** The flight, and those that it has to wait for. */
  withThoseAhead(flight: Flight<unknown>): Flight<unknown>[] {
    const overlap = this.#overlaps.get(flight.key)
    return overlap?.held.has(flight) ? [flight, ...overlap.running] : [flight]
  }

  /** True if a run for the key has taken so long that a process which is cut off cannot trust it. */
  hasOutlasted(key: string, { trustedSince }: ReadVersion): boolean {
    if (trustedSince === -Infinity) return false
    const flights = this.#overlaps.get(key)?.running ?? [this.#flights.get(key)]
    return [...flights].some((flight) => flight && flight.readVersion.at < trustedSince)
  }

  wasInvalidated({ options, readVersion }: Flight<unknown>): boolean {
    return this.invalidations.invalidatedAt(options.tagSet, readVersion) !== Infinity
  }

  /** True if there are other processes to share a run with, and they can be reached. */
  get canContend(): boolean {
    return this.fleet !== undefined && this.entries.remote?.usable === true
  }

  /** Starts the flight's run once it has the fleet's lock, unless another process does the work. */
  contend(flight: Flight<unknown>, request: LockRequest): void {
    void this.fleet?.locks.contend(flight, request)
  }

  /** See `Locks.adopt`. */
  adoptLock(flight: Flight<unknown>, request: LockRequest): boolean {
    return this.fleet?.locks.adopt(flight, request) ?? false
  }

  /** See `Locks.releaseWhileQueued`. */
  releaseLockWhileQueued(flight: Flight<unknown>): (() => Promise<void>) | undefined {
    return this.fleet?.locks.releaseWhileQueued(flight)
  }

  /** A lock that elects one process for as long as it keeps renewing. Undefined with no fleet. */
  leaderLock(key: string) {
    return this.fleet?.locks.leaderLock(key)
  }

  /** Resolves when the background refreshes that are under way have ended. */
  async drain(): Promise<void> {
    const refreshes = [...this.#refreshes]
    await Promise.all(refreshes.map((flight) => new Promise((resolve) => flight.onEnd(resolve))))
  }

  #overlapOf(key: string): Overlap {
    const overlap =
      this.#overlaps.get(key) ??
      new Overlap(
        // Without the fleet's lock every process makes its own runs, so each makes fewer.
        () => (this.invalidations.isCutOff ? 1 : RUNS_FOR_A_KEY),
        () => this.#overlaps.delete(key),
      )
    this.#overlaps.set(key, overlap)
    return overlap
  }
}
