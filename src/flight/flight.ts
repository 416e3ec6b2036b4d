import type { ReadVersion } from '../entry/entry.js'
import type { TagSet } from '../entry/invalidation.js'
import type { Clock } from '../time/clock.js'
import type { RunLimit } from './run-limit.js'
import { NO_TRAITS, type Traits } from './traits.js'

/** What a waiter is told, and what it does next. */
export type Outcome<Result> =
  /** Use the result if it suits this waiter, and otherwise look again. */
  | { kind: 'landed'; result: Result }
  /** The flight produced nothing that this waiter may have, so look again. */
  | { kind: 'again'; elsewhere?: boolean }
  /** Run the handler for all the others. */
  | { kind: 'lead'; attempt: Attempt<Result> }
  /** Serve the stale copy. */
  | { kind: 'fall-back'; cause: 'error' | 'timeout' }
  /** The leader's result is not shareable. Waiters that have all its `traits` run alone. */
  | { kind: 'released'; traits: Traits; elsewhere?: boolean }
  /** The run got no slot in `limit`. */
  | { kind: 'shed'; limit: RunLimit }

export interface Waiter<Result> {
  readonly readVersion: ReadVersion
  hasFallback(): boolean
  /** This is called once, in the middle of the leader's work, so it must only schedule its own. */
  wake(outcome: Outcome<Result>): void
}

/** How a flight ended. `dropped` means that its run lost its client and nobody could take over. */
export type FlightEnd =
  { kind: 'landed' | 'failed' | 'dropped' } | { kind: 'released'; traits: Traits }

export interface FlightOptions {
  /** The tags known before the handler runs. */
  readonly tagSet: TagSet
  readonly readVersion: ReadVersion
  readonly timeout: number
  /** True for a background refresh, which `close()` waits for. */
  readonly background?: boolean
}

/**
 * This is an object and not a function. V8 allocates a function that is assigned to a property in
 * the old generation, where it would keep its whole request alive until a full collection.
 */
export interface TimeoutListener {
  timedOut(): void
}

const NONE: readonly never[] = []

const plus = <T>(list: readonly T[], item: T) => (list.length === 0 ? [item] : [...list, item])

/** One run of a handler. A flight has several when its leader fails, leaves or is slow. */
export class Attempt<Result> {
  #streaming = false
  #timeouts: TimeoutListener | undefined

  constructor(
    readonly flight: Flight<Result>,
    readonly readVersion: ReadVersion,
  ) {}

  /** True once its body is being sent. From then on, a second run would be no quicker. */
  get streaming(): boolean {
    return this.#streaming
  }

  markStreaming(): void {
    this.#streaming = true
  }

  onTimeout(listener: TimeoutListener): void {
    this.#timeouts = listener
  }

  timedOut(): void {
    this.#timeouts?.timedOut()
  }
}

/** The requests that wait for one entry, and the runs that work for them. */
export class Flight<Result> {
  /** Every run of the flight sees what was written before this. */
  readVersion: ReadVersion
  #superseded = false
  #result: Result | undefined
  #written: Promise<unknown> | undefined
  #leader: string | undefined
  #hadLeader = false
  // Most flights have one of each and no waiter. So these lists are replaced and never changed, which
  // spares them the room that V8 reserves in a list that grows.
  #timeouts: readonly TimeoutListener[] = NONE
  #onEnd: readonly ((ending: FlightEnd) => void)[] = NONE
  #attempts: readonly Attempt<Result>[] = NONE
  #waiters: Set<Waiter<Result>> | undefined
  #failures = 0
  #ended = false
  /** Its run streams slowly, and it goes on only for the callers that have a stale copy. */
  #isForFallbacks = false
  #elsewhere: 'no' | 'awaited' | 'overdue' = 'no'
  #cancelTimer: () => void

  constructor(
    readonly key: string,
    readonly options: FlightOptions,
    private readonly clock: Clock,
  ) {
    this.readVersion = options.readVersion
    this.#cancelTimer = clock.after(options.timeout, () => this.#overdue())
  }

  /** True if a newer result exists, so that whatever its runs still give must not be stored. */
  get superseded(): boolean {
    return this.#superseded
  }

  get result(): Result | undefined {
    return this.#result
  }

  /** Settles when its result has reached the remote tiers. */
  get written(): Promise<unknown> | undefined {
    return this.#written
  }

  /** The span of the run that its waiters depend on, here or in another process. */
  get leader(): string | undefined {
    return this.#leader
  }

  /** True once a run has begun, here or in another process. */
  get hadLeader(): boolean {
    return this.#hadLeader
  }

  get ended(): boolean {
    return this.#ended
  }

  get waiting(): number {
    return this.#waiters?.size ?? 0
  }

  get running(): boolean {
    return this.#attempts.length > 0
  }

  /** A run has failed already, so the next failure is final. */
  get onLastTry(): boolean {
    return this.#failures > 0
  }

  onEnd(listener: (ending: FlightEnd) => void): void {
    this.#onEnd = plus(this.#onEnd, listener)
  }

  onTimeout(listener: TimeoutListener): void {
    this.#timeouts = plus(this.#timeouts, listener)
  }

  supersede(): void {
    this.#superseded = true
  }

  /** Waiters in other processes wake when the lock is released, and must find the change then. */
  holdLockUntil(written: Promise<unknown> | undefined): void {
    this.#written = written ?? this.#written
  }

  join(waiter: Waiter<Result>): void {
    ;(this.#waiters ??= new Set()).add(waiter)
  }

  leave(waiter: Waiter<Result>): void {
    this.#waiters?.delete(waiter)
  }

  /** Takes the newest waiter's read version. Call it before the first run. */
  catchUpWithWaiters(): void {
    this.readVersion = this.#latestFirst()[0]?.readVersion ?? this.readVersion
  }

  launch(readVersion: ReadVersion): Attempt<Result> {
    const attempt = new Attempt(this, readVersion)
    this.#attempts = plus(this.#attempts, attempt)
    return attempt
  }

  lead(span: string | undefined): void {
    this.#hadLeader = true
    this.#leader = span
  }

  /** Starts a run for the waiters unless one is under way. */
  ensureRun(): void {
    if (!this.#ended && this.#attempts.length === 0) this.#promote('dropped')
  }

  /** Waiters that arrived at or after `invalidatedAt` may not have the result. */
  complete(result: Result, invalidatedAt: number): void {
    this.#superseded = true
    this.#result ??= result
    this.#hand({ kind: 'landed' }, result, invalidatedAt)
  }

  release(traits: Traits): void {
    this.#end({ kind: 'released', traits }, () => ({ kind: 'released', traits }))
  }

  /**
   * Sends the waiters on to runs of their own, except those with a stale copy, which could no longer
   * stand in once their own head had left. If the leader has such a copy, so will later callers here
   * and elsewhere, and the flight goes on for them. So does a refresh, since others count on its end.
   */
  stopWaiting(leaderHasFallback: boolean): void {
    const leaving = this.#latestFirst().filter((waiter) => !waiter.hasFallback())
    this.#isForFallbacks = leaderHasFallback || leaving.length < this.waiting
    if (!this.#isForFallbacks && !this.options.background) return this.release(NO_TRAITS)
    for (const waiter of leaving) {
      this.leave(waiter)
      waiter.wake({ kind: 'released', traits: NO_TRAITS })
    }
  }

  /** Turns the waiters away, unless the flight has another run. */
  shed(attempt: Attempt<Result>, limit: RunLimit): void {
    this.#drop(attempt)
    if (this.#attempts.length === 0) this.#end({ kind: 'dropped' }, () => ({ kind: 'shed', limit }))
  }

  /** Another process is running the handler. */
  awaitElsewhere(leader: string | undefined): void {
    this.lead(leader)
    if (this.#elsewhere === 'no') this.#elsewhere = 'awaited'
  }

  /** Ends as the run in another process did. The waiters then look up what that run stored. */
  follow(ending: FlightEnd): void {
    if (ending.kind === 'failed') this.fallBack('error')
    const outcome = ending.kind === 'released' ? ending : ({ kind: 'again' } as const)
    this.#end(ending, () => ({ ...outcome, elsewhere: true }))
  }

  /** Ends with no result, so that every waiter looks again. */
  dissolve(): void {
    this.#end({ kind: 'dropped' }, () => ({ kind: 'again' }))
  }

  /** Wakes the waiters that have a stale copy, so that they serve it. */
  fallBack(cause: 'error' | 'timeout'): void {
    for (const waiter of this.#waiters ?? NONE) {
      if (!waiter.hasFallback()) continue
      this.leave(waiter)
      waiter.wake({ kind: 'fall-back', cause })
    }
  }

  /** The first failure is retried once. After the second, the waiters are released. */
  fail(attempt: Attempt<Result>, traits: Traits): void {
    this.#drop(attempt)
    this.fallBack('error')
    if (this.#ended) return
    if (this.#failures++ === 0) return this.#promote('failed')
    if (this.#attempts.length === 0)
      this.#end({ kind: 'failed' }, () => ({ kind: 'released', traits }))
  }

  /** Ends with a final failure. Waiters that have no stale copy get that failure too. */
  giveUp(result: Result, invalidatedAt: number): void {
    this.fallBack('error')
    this.#hand({ kind: 'failed' }, result, invalidatedAt)
  }

  /** The run may never finish, through no fault of the handler. If it does, it still counts. */
  abandon(attempt: Attempt<Result>): void {
    if (this.#drop(attempt)) this.ensureRun()
  }

  #hand(ending: FlightEnd, result: Result, invalidatedAt: number): void {
    this.#end(ending, (waiter) =>
      waiter.readVersion.position < invalidatedAt ? { kind: 'landed', result } : { kind: 'again' },
    )
  }

  #drop(attempt: Attempt<Result>): boolean {
    if (!this.#attempts.includes(attempt)) return false
    this.#attempts = this.#attempts.filter((one) => one !== attempt)
    return true
  }

  #overdue(): void {
    for (const listener of this.#timeouts) listener.timedOut()
    const attempts = this.#attempts
    for (const attempt of attempts) attempt.timedOut()
    this.fallBack('timeout')
    if (this.#ended) return
    if (this.#elsewhere === 'awaited' && attempts.length === 0) {
      // The lock's holder now starts a second run or gives the lock up. It gets one timeout for that.
      this.#elsewhere = 'overdue'
      return this.restartTimer()
    }
    if (attempts.some((attempt) => attempt.streaming)) {
      // Waiters in other processes serve their stale copy only if they are told of a failure.
      const released = { kind: 'released', traits: NO_TRAITS } as const
      return this.#end(this.#isForFallbacks ? { kind: 'failed' } : released, () => released)
    }
    this.#attempts = NONE
    this.#promote('failed')
  }

  #promote(ifNobody: 'failed' | 'dropped'): void {
    // The latest arrival has seen every invalidation that the others have, so all can use its result.
    const [next] = this.#latestFirst()
    if (!next) return this.#end({ kind: ifNobody }, () => ({ kind: 'again' }))
    this.leave(next)
    this.restartTimer()
    next.wake({ kind: 'lead', attempt: this.launch(next.readVersion) })
  }

  restartTimer(): void {
    if (this.#ended) return
    this.#cancelTimer()
    this.#cancelTimer = this.clock.after(this.options.timeout, () => this.#overdue())
  }

  #latestFirst(): Waiter<Result>[] {
    return [...(this.#waiters ?? NONE)].sort(
      ({ readVersion: a }, { readVersion: b }) =>
        b.position - a.position || b.trustedSince - a.trustedSince || 0,
    )
  }

  #end(ending: FlightEnd, outcomeFor: (waiter: Waiter<Result>) => Outcome<Result>): void {
    if (this.#ended) return
    this.#ended = true
    this.#cancelTimer()
    if (this.#waiters) for (const waiter of this.#latestFirst()) waiter.wake(outcomeFor(waiter))
    const listeners = this.#onEnd
    this.#waiters = undefined
    this.#attempts = this.#timeouts = this.#onEnd = NONE
    for (const listener of listeners) listener(ending)
  }
}
