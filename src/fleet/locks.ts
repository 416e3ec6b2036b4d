import { setImmediate } from 'node:timers'
import type { FlightEnd, Flight } from '../flight/flight.js'
import type { LockRequest } from '../flight/lock-request.js'
import type { Tier } from '../store/tier.js'
import {
  type Coordinator,
  LOCK_MS,
  RENEW_MS,
  type Unlock,
  type UnlockNotice,
} from './coordinator.js'

// If a lock's holder dies, another process takes over within LOCK_MS + POLL_MS.
const POLL_MS = 250

interface LockHost {
  storedName(key: string): string
  wasInvalidated(flight: Flight<unknown>): boolean
}

interface HeldLock {
  readonly flight: Flight<unknown>
  /** Cleared on release. A map's old tables would keep the whole request until a full collection. */
  request: LockRequest | undefined
  release(ending: FlightEnd, isPutAside?: true): Promise<unknown>
  /** Set while its release waits for nothing but the flight's entry to be written. */
  waiting?: Unlock & { done(): void }
}

const DROPPED: FlightEnd = { kind: 'dropped' }

/**
 * Distributed locks, so that only one process runs the handler for a key. They are only an
 * optimization: if the store cannot provide a lock, the handler runs anyway.
 */
export class Locks {
  readonly #held = new Map<string, HeldLock>()
  readonly #listeners = new Map<string, Set<(report?: UnlockNotice) => void>>()
  /** The owners of the locks that a look-up has just taken, and no flight holds yet. */
  readonly #claims = new Map<string, string>()
  #isSweepDue = false
  #lockCount = 0

  constructor(
    private readonly coordinator: Coordinator,
    private readonly tier: Tier,
    private readonly member: string,
    private readonly host: LockHost,
  ) {}

  get size(): number {
    return this.#held.size
  }

  get releasing(): Promise<unknown>[] {
    const ended = [...this.#held.values()].filter(({ flight }) => flight.ended)
    return ended.map((held) => held.release(DROPPED))
  }

  /** Undefined if this process has that lock already. */
  ownerForClaim(name: string): string | undefined {
    if (this.#held.has(name) || this.#claims.has(name)) return undefined
    return `${this.member}:${++this.#lockCount} ${this.tier.reporter.tracing.active()?.ref ?? ''}`
  }

  /** A look-up found nothing and took the lock. Its flight begins in this turn or not at all. */
  claimed(name: string, owner: string, sentAt: number): void {
    // After a slow reply, the lock could run out before its first renewal.
    if (this.coordinator.clock.monotonic() - sentAt > RENEW_MS) return this.#giveBack(name, owner)
    this.#claims.set(name, owner)
    if (this.#isSweepDue) return
    this.#isSweepDue = true
    setImmediate(() => {
      this.#isSweepDue = false
      for (const claim of this.#claims) this.#giveBack(...claim)
      this.#claims.clear()
    })
  }

  /** The release that only waits for `write`, so that both can be sent as one. Call `done` if so. */
  releaseAfter(name: string, write: unknown): HeldLock['waiting'] {
    const held = this.#held.get(name)
    return held?.flight.written === write ? held?.waiting : undefined
  }

  /** Gives a flight the lock that its look-up took, if there is one. It then needs no recheck. */
  adopt(flight: Flight<unknown>, request: LockRequest): boolean {
    const name = this.#claims.size > 0 ? this.host.storedName(flight.key) : ''
    const owner = this.#claims.get(name)
    if (owner === undefined) return false
    this.#claims.delete(name)
    this.#hold(name, owner, flight, request)
    return true
  }

  /**
   * Competes for the lock, then starts the flight's run unless another process's run has made it
   * unnecessary.
   */
  async contend(flight: Flight<unknown>, request: LockRequest): Promise<void> {
    const name = this.host.storedName(flight.key)
    // Subscribe first. Otherwise the holder could finish between our failed attempt and our wait.
    const news = this.#listen(name, flight)
    const attempt = this.#attempts(name, flight, request)

    const { deadline } = request
    const tryLock = async () => {
      const { left } = deadline
      const taken = await deadline.race(attempt(), () => undefined)
      // The request had to wait for the other process's run in any case, so this time was not lost.
      if (taken === false) deadline.extend(left - deadline.left)
      return taken
    }

    let taken = await tryLock()
    if (taken === false) request.lost?.()
    while (taken === false && !flight.ended) {
      const notice = await news.next()
      const { ending, leader } = (notice?.isPutAside ? undefined : notice) ?? {}
      if (leader) flight.lead(leader)
      if (ending?.kind === 'landed') await deadline.race(request.recheck(true), () => false)
      if (ending && !flight.running) flight.follow(ending)
      if (!flight.ended) taken = await tryLock()
    }
    news.stop()
    // The previous holder may have stored the entry between our cache lookup and getting the lock.
    const needless =
      taken && !flight.running && (await deadline.race(request.recheck(false), () => false))
    if (needless) flight.follow({ kind: 'landed' })
    else flight.ensureRun()
  }

  /**
   * Gives up a flight's lock while its run waits for a slot, since another process may have one free.
   * The result takes the lock again, or ends the flight if another process has done or begun its work.
   */
  releaseWhileQueued(flight: Flight<unknown>): (() => Promise<void>) | undefined {
    const name = this.host.storedName(flight.key)
    const held = this.#held.get(name)
    const request = held?.request
    if (held?.flight !== flight || !request) return undefined
    void held.release(DROPPED, true)
    const isNeedless = async () =>
      (await this.#attempts(name, flight, request)()) === false || request.recheck(false)
    return async () => {
      const { deadline } = request
      if (flight.ended || deadline.spent) return
      if (await deadline.race(isNeedless(), () => false)) flight.dissolve()
    }
  }

  /** A lock for leader election. A process keeps it by calling `claim` every `RENEW_MS`. */
  leaderLock(key: string) {
    const { coordinator, tier } = this
    const [name, owner] = [
      this.host.storedName(`post ${key}`),
      `${this.member}:${++this.#lockCount}`,
    ]
    // Skip tracing here: each renewal would start a new trace, twice a second.
    const quietly = async <T>(work: () => Promise<T>) =>
      tier.state === 'closed' ? tier.breaker.run(work).catch(() => undefined) : undefined
    return {
      /** Resolves to true if this process holds the lock, and also if the store is unreachable. */
      claim: async () =>
        ((await quietly(() => coordinator.lock(name, owner, LOCK_MS))) ?? owner) === owner,
      resign: () => quietly(() => coordinator.unlock(name, owner, { ending: DROPPED })),
    }
  }

  unlocked(name: string, report: UnlockNotice): void {
    for (const listener of this.#listeners.get(name) ?? []) listener(report)
  }

  /**
   * Releases the locks of invalidated runs. No other process could use their results, so none
   * should wait for them.
   */
  releaseInvalidated(): void {
    for (const held of this.#held.values()) {
      if (this.host.wasInvalidated(held.flight)) void held.release(DROPPED)
    }
  }

  async close(): Promise<void> {
    await Promise.all(Array.from(this.#held.values(), (held) => held.release(DROPPED)))
  }

  /** The result tries for the lock once. It resolves to undefined if the store cannot tell. */
  #attempts(name: string, flight: Flight<unknown>, request: LockRequest) {
    const owner = `${this.member}:${++this.#lockCount} ${request.span ?? ''}`
    return async () => {
      // An earlier local flight may still hold the lock, though it has ended or this one replaced
      // it.
      await this.#held.get(name)?.release(DROPPED)
      const holder = await this.#lock(name, owner)
      if (holder === undefined) return undefined
      if (holder === owner) this.#hold(name, owner, flight, request)
      else if (!flight.running) flight.awaitElsewhere(holder.split(' ')[1])
      return holder === owner
    }
  }

  #giveBack(name: string, owner: string): void {
    const notice = { ending: DROPPED, isPutAside: true } as const
    void this.tier.call('unlock', () => this.coordinator.unlock(name, owner, notice))
  }

  #lock(name: string, owner: string): Promise<string | undefined> {
    return this.tier.call('lock', () => this.coordinator.lock(name, owner, LOCK_MS))
  }

  #hold(name: string, owner: string, flight: Flight<unknown>, request: LockRequest): void {
    let released: Promise<unknown> | undefined
    let renewal: Promise<unknown> | undefined
    const renewLater = () =>
      this.coordinator.clock.after(RENEW_MS, () => {
        renewal = this.#lock(name, owner)
        cancel = renewLater()
      })
    let cancel = renewLater()
    const unlock = async (ending: FlightEnd, isPutAside?: true) => {
      cancel()
      held.request = undefined
      const notice = { ending, leader: flight.leader, isPutAside }
      let isDone = false
      if (!renewal) held.waiting = { owner, notice, done: () => void (isDone = true) }
      // Wait for the write, so that woken processes find the entry. Wait for a pending renewal too,
      // so that it cannot take the lock again after the release.
      await (renewal ? Promise.all([flight.written, renewal]) : flight.written)
      if (!isDone)
        await this.tier.call('unlock', () => this.coordinator.unlock(name, owner, notice))
      if (this.#held.get(name) === held) this.#held.delete(name)
    }
    const held: HeldLock = { flight, request, release: (...how) => (released ??= unlock(...how)) }
    this.#held.set(name, held)
    if (flight.ended || this.host.wasInvalidated(flight)) void held.release(DROPPED)
    else flight.onEnd((ending) => void held.release(ending))
  }

  /**
   * Subscribes to a lock's release. `next` resolves to the holder's notice, or to undefined when it
   * is time to try the lock again.
   */
  #listen(name: string, flight: Flight<unknown>) {
    let heard: UnlockNotice | undefined
    let wake = () => {}
    const listener = (report?: UnlockNotice) => {
      if (!heard || heard.isPutAside) heard = report ?? heard
      wake()
    }
    const listeners = this.#listeners.get(name) ?? new Set()
    this.#listeners.set(name, listeners.add(listener))
    flight.onEnd(() => listener())
    return {
      next: async () => {
        let cancel = () => {}
        if (!heard) {
          await new Promise<void>((resolve) => {
            wake = resolve
            cancel = this.coordinator.clock.after(POLL_MS, resolve)
          })
        }
        cancel()
        const notice = heard
        if (notice?.isPutAside) heard = undefined
        return notice
      },
      stop: () => {
        listeners.delete(listener)
        if (listeners.size === 0) this.#listeners.delete(name)
      },
    }
  }
}
