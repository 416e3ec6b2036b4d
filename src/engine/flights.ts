import type { ReadVersion } from '../entry/entry.js'
import type { Fleet } from '../fleet/fleet.js'
import type { LockRequest } from '../fleet/locks.js'
import { Flight, type FlightOptions, type Waiter } from '../flight/flight.js'
import type { Clock } from '../time/clock.js'
import type { Entries } from './entries.js'
import type { Invalidations } from './invalidations.js'

/** The flights that are under way in this process, and their locks in the fleet. */
export class Flights {
  readonly #flights = new Map<string, Flight<unknown>>()
  readonly #waitingRequests = new Set<Waiter<never>>()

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
  countRequest(waiter: Waiter<never>): () => void {
    this.#waitingRequests.add(waiter)
    return () => this.#waitingRequests.delete(waiter)
  }

  /** Returns the flight for `key`, unless an invalidation before `arrival` has made it useless. */
  find<Result>(key: string, arrival: ReadVersion): Flight<Result> | undefined {
    const flight = this.#flights.get(key)
    if (!flight) return undefined
    const { tagSet, readVersion } = flight.options
    if (readVersion.at < arrival.trustedSince) return undefined
    return this.invalidations.invalidatedAt(tagSet, readVersion) > arrival.position
      ? (flight as Flight<Result>)
      : undefined
  }

  /** Newcomers join this flight from now on. An earlier one keeps the waiters that it has. */
  open<Result>(key: string, options: FlightOptions): Flight<Result> {
    const flight = new Flight<unknown>(key, options, this.clock)
    this.#flights.set(key, flight)
    flight.onEnd(() => {
      if (this.#flights.get(key) === flight) this.#flights.delete(key)
    })
    return flight as Flight<Result>
  }

  wasInvalidated({ options }: Flight<unknown>): boolean {
    return this.invalidations.invalidatedAt(options.tagSet, options.readVersion) !== Infinity
  }

  /** True if there are other processes to share a run with, and they can be reached. */
  get canContend(): boolean {
    return this.fleet !== undefined && this.entries.remote?.usable === true
  }

  /** Starts the flight's run once it has the fleet's lock, unless another process does the work. */
  contend(flight: Flight<unknown>, request: LockRequest): void {
    void this.fleet?.locks.contend(flight, request)
  }

  /** A lock that elects one process for as long as it keeps renewing. Undefined with no fleet. */
  leaderLock(key: string) {
    return this.fleet?.locks.leaderLock(key)
  }

  /** Resolves when the background refreshes that are under way have ended. */
  async drain(): Promise<void> {
    const refreshes = [...this.#flights.values()].filter((flight) => flight.options.background)
    await Promise.all(refreshes.map((flight) => new Promise((resolve) => flight.onEnd(resolve))))
  }
}
