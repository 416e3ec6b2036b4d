import { digest } from '../entry/digest.js'
import type { FlightEnd, Flight } from '../flight/flight.js'
import type { Deadline } from '../time/deadline.js'
import type { Tier } from '../store/tier.js'
import type { Coordinator, UnlockNotice } from './coordinator.js'

// A dead holder is replaced within TTL_MS + POLL_MS.
const TTL_MS = 1500
export const RENEW_MS = 500
const POLL_MS = 250

/** What a flight needs in order to compete with other processes for the right to run. */
export interface LockRequest {
  /** What is left of its first request's time for stores. */
  readonly deadline: Deadline
  /** What waiters elsewhere can link to before its run has begun. */
  readonly span: string | undefined
  /** Reads the far tiers anew, and says whether they make the run needless. */
  recheck(): Promise<boolean>
}

interface HeldLock {
  readonly flight: Flight<unknown>
  release(ending: FlightEnd): Promise<unknown>
}

const DROPPED: FlightEnd = { kind: 'dropped' }

/** One run for the fleet. A lock only saves work: without one, the handler runs all the same. */
export class Locks {
  readonly #held = new Map<string, HeldLock>()
  readonly #listeners = new Map<string, Set<(report?: UnlockNotice) => void>>()
  #lockCount = 0

  constructor(
    private readonly coordinator: Coordinator,
    private readonly tier: Tier,
    private readonly member: string,
    private readonly wasInvalidated: (flight: Flight<unknown>) => boolean,
  ) {}

  get size(): number {
    return this.#held.size
  }

  /** Starts the flight's run, unless another process's run makes that needless. */
  async contend(flight: Flight<unknown>, request: LockRequest): Promise<void> {
    const name = digest(flight.key)
    const owner = `${this.member}:${++this.#lockCount} ${request.span ?? ''}`
    // Listening starts first, or the holder could finish between the refusal and the wait.
    const news = this.#listen(name, flight)
    const attempt = async () => {
      // An earlier flight here is done, or was given up for this one.
      await this.#held.get(name)?.release(DROPPED)
      const holder = await this.#lock(name, owner)
      if (holder === undefined) return undefined
      if (holder === owner) this.#hold(name, owner, flight)
      else if (!flight.running) flight.awaitElsewhere(holder.split(' ')[1])
      return holder === owner
    }

    let { deadline } = request
    let taken = await deadline.race(attempt(), () => undefined)
    while (taken === false && !flight.ended) {
      const { ending, leader } = (await news.next()) ?? {}
      if (leader) flight.lead(leader)
      deadline = this.tier.deadline()
      if (ending?.kind === 'landed') await deadline.race(request.recheck(), () => false)
      if (ending && !flight.running) flight.follow(ending)
      if (!flight.ended) taken = await deadline.race(attempt(), () => undefined)
    }
    news.stop()
    // The last holder may have stored the entry between the look-up and the lock.
    const needless =
      taken && !flight.running && (await deadline.race(request.recheck(), () => false))
    if (needless) flight.follow({ kind: 'landed' })
    else flight.ensureRun()
  }

  /** A lock that stays with a process for as long as it asks again every `RENEW_MS`. */
  leaderLock(key: string) {
    const { coordinator, tier } = this
    const [name, owner] = [digest(`post ${key}`), `${this.member}:${++this.#lockCount}`]
    // With no span, which would be a trace of its own twice a second.
    const quietly = async <T>(work: () => Promise<T>) =>
      tier.state === 'closed' ? tier.breaker.run(work).catch(() => undefined) : undefined
    return {
      /** Also true if the store cannot be asked. */
      claim: async () =>
        ((await quietly(() => coordinator.lock(name, owner, TTL_MS))) ?? owner) === owner,
      resign: () => quietly(() => coordinator.unlock(name, owner, { ending: DROPPED })),
    }
  }

  unlocked(name: string, report: UnlockNotice): void {
    for (const listener of this.#listeners.get(name) ?? []) listener(report)
  }

  /** Nobody elsewhere could use what these runs give, so nobody should wait for them. */
  releaseInvalidated(): void {
    for (const held of this.#held.values()) {
      if (this.wasInvalidated(held.flight)) void held.release(DROPPED)
    }
  }

  async close(): Promise<void> {
    await Promise.all(Array.from(this.#held.values(), (held) => held.release(DROPPED)))
  }

  #lock(name: string, owner: string): Promise<string | undefined> {
    return this.tier.call('lock', () => this.coordinator.lock(name, owner, TTL_MS))
  }

  #hold(name: string, owner: string, flight: Flight<unknown>): void {
    let released: Promise<unknown> | undefined
    let renewal: Promise<unknown> | undefined
    const renewLater = () =>
      this.coordinator.clock.after(RENEW_MS, () => {
        renewal = this.#lock(name, owner)
        cancel = renewLater()
      })
    let cancel = renewLater()
    const unlock = async (ending: FlightEnd) => {
      cancel()
      // Those who are woken must find the entry, and a late renewal must not take the lock again.
      await Promise.all([flight.written, renewal])
      const report = { ending, leader: flight.leader }
      await this.tier.call('unlock', () => this.coordinator.unlock(name, owner, report))
      if (this.#held.get(name) === held) this.#held.delete(name)
    }
    const held: HeldLock = { flight, release: (ending) => (released ??= unlock(ending)) }
    this.#held.set(name, held)
    if (flight.ended || this.wasInvalidated(flight)) void held.release(DROPPED)
    else flight.onEnd((ending) => void held.release(ending))
  }

  /** `next` gives how the holder's run ended, or nothing when it is time to ask again. */
  #listen(name: string, flight: Flight<unknown>) {
    let heard: UnlockNotice | undefined
    let wake = () => {}
    const listener = (report?: UnlockNotice) => {
      heard ??= report
      wake()
    }
    const listeners = this.#listeners.get(name) ?? new Set()
    this.#listeners.set(name, listeners.add(listener))
    flight.onEnd(() => listener())
    return {
      next: async () => {
        if (heard) return heard
        let cancel = () => {}
        await new Promise<void>((resolve) => {
          wake = resolve
          cancel = this.coordinator.clock.after(POLL_MS, resolve)
        })
        cancel()
        return heard
      },
      stop: () => {
        listeners.delete(listener)
        if (listeners.size === 0) this.#listeners.delete(name)
      },
    }
  }
}
