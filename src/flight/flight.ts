import type { Clock } from '../time/clock.js'
import type { ReadVersion } from '../entry/entry.js'
import type { TagSet } from '../entry/invalidation.js'

/** A waiter that has waited this often in vain runs alone. */
export const MAX_WAITS = 6
/** Past this, processes would only take turns at runs whose results do not reach the others. */
export const MAX_WAITS_ELSEWHERE = 2

/** What a waiter is told, and what it does next. */
export type Outcome<Result> =
  /** Use the result if it suits; else look again. */
  | { kind: 'landed'; result: Result }
  /** Nothing that this waiter may have came of it: look again. */
  | { kind: 'again'; elsewhere?: boolean }
  /** Run the handler for all the others. */
  | { kind: 'lead'; run: Run<Result> }
  /** Serve the stale copy. */
  | { kind: 'fall-back'; cause: 'error' | 'timeout' }
  /** What the leader got is not for others. Waiters with all its `traits` run alone. */
  | { kind: 'released'; traits: number; elsewhere?: boolean }

export interface Waiter<Result> {
  readonly readVersion: ReadVersion
  hasFallback(): boolean
  /** Called once, in the middle of the leader's work, so it must only schedule its own. */
  wake(outcome: Outcome<Result>): void
}

/** How a flight ended. `dropped`: its run lost its client, and nobody was left to take over. */
export type FlightEnd =
  { kind: 'landed' | 'failed' | 'dropped' } | { kind: 'released'; traits: number }

export interface FlightOptions {
  /** The tags known before the handler runs. */
  readonly tagSet: TagSet
  readonly readVersion: ReadVersion
  readonly timeout: number
  /** A refresh, which `close()` waits for. */
  readonly background?: boolean
}

/**
 * Not a function: V8 makes one that is assigned to a property in the old generation, where it would
 * keep its whole request alive until a full collection.
 */
export interface TimeoutListener {
  timedOut(): void
}

/** One run of a handler. A flight has several when its leader fails, leaves or is slow. */
export class Run<Result> {
  /** Its body is under way, so a second run would be no quicker. */
  streaming = false
  timeouts: TimeoutListener | undefined

  constructor(
    readonly flight: Flight<Result>,
    readonly readVersion: ReadVersion,
  ) {}
}

/** The requests that wait for one entry, and the runs that work for them. */
export class Flight<Result> {
  /** A newer result exists, so whatever its runs still give must not be stored. */
  superseded = false
  result: Result | undefined
  /** Settles when its result has reached the far tiers. */
  written: Promise<unknown> | undefined
  /** The span of the run that its waiters depend on, here or in another process. */
  leader: string | undefined
  /** A run has begun, here or in another process. */
  hadLeader = false
  timeouts: TimeoutListener | undefined
  readonly #onEnd: ((ending: FlightEnd) => void)[] = []
  readonly #waiters = new Set<Waiter<Result>>()
  readonly #runs: Run<Result>[] = []
  #failures = 0
  #ended = false
  #elsewhere: 'no' | 'awaited' | 'overdue' = 'no'
  #cancelTimer: () => void

  constructor(
    readonly key: string,
    readonly options: FlightOptions,
    private readonly clock: Clock,
  ) {
    this.#cancelTimer = clock.after(options.timeout, () => this.#overdue())
  }

  get ended(): boolean {
    return this.#ended
  }

  get waiting(): number {
    return this.#waiters.size
  }

  get running(): boolean {
    return this.#runs.length > 0
  }

  /** A run has failed already, so the next failure is final. */
  get onLastTry(): boolean {
    return this.#failures > 0
  }

  onEnd(listener: (ending: FlightEnd) => void): void {
    this.#onEnd.push(listener)
  }

  join(waiter: Waiter<Result>): void {
    this.#waiters.add(waiter)
  }

  leave(waiter: Waiter<Result>): void {
    this.#waiters.delete(waiter)
  }

  launch(readVersion: ReadVersion): Run<Result> {
    const run = new Run(this, readVersion)
    this.#runs.push(run)
    return run
  }

  lead(span: string | undefined): void {
    this.hadLeader = true
    this.leader = span
  }

  /** Starts a run for the waiters unless one is under way. */
  ensureRun(): void {
    if (!this.#ended && this.#runs.length === 0) this.#promote('dropped')
  }

  /** Waiters that arrived at or after `invalidatedAt` may not have the result. */
  complete(result: Result, invalidatedAt: number): void {
    this.superseded = true
    this.result ??= result
    this.#hand({ kind: 'landed' }, result, invalidatedAt)
  }

  release(traits: number): void {
    this.#end({ kind: 'released', traits }, () => ({ kind: 'released', traits }))
  }

  /** Another process is running the handler. */
  awaitElsewhere(leader: string | undefined): void {
    this.lead(leader)
    if (this.#elsewhere === 'no') this.#elsewhere = 'awaited'
  }

  /** Ends as the run in another process did. Whatever that stored, the waiters look up. */
  follow(ending: FlightEnd): void {
    if (ending.kind === 'failed') this.fallBack('error')
    const outcome = ending.kind === 'released' ? ending : ({ kind: 'again' } as const)
    this.#end(ending, () => ({ ...outcome, elsewhere: true }))
  }

  /** Sends off those who have a stale copy. */
  fallBack(cause: 'error' | 'timeout'): void {
    for (const waiter of this.#waiters) {
      if (!waiter.hasFallback()) continue
      this.#waiters.delete(waiter)
      waiter.wake({ kind: 'fall-back', cause })
    }
  }

  /** The first failure is retried once. After the second, the waiters are released. */
  fail(run: Run<Result>, traits: number): void {
    this.#drop(run)
    this.fallBack('error')
    if (this.#ended) return
    if (this.#failures++ === 0) return this.#promote('failed')
    if (this.#runs.length === 0) this.#end({ kind: 'failed' }, () => ({ kind: 'released', traits }))
  }

  /** Ends with a failure that is final, which those who have no stale copy share. */
  giveUp(result: Result, invalidatedAt: number): void {
    this.fallBack('error')
    this.#hand({ kind: 'failed' }, result, invalidatedAt)
  }

  /** The run may never finish, through no fault of the handler. It can still land. */
  abandon(run: Run<Result>): void {
    if (this.#drop(run)) this.ensureRun()
  }

  #hand(ending: FlightEnd, result: Result, invalidatedAt: number): void {
    this.#end(ending, (waiter) =>
      waiter.readVersion.position < invalidatedAt ? { kind: 'landed', result } : { kind: 'again' },
    )
  }

  #drop(run: Run<Result>): boolean {
    const at = this.#runs.indexOf(run)
    return at >= 0 && this.#runs.splice(at, 1).length > 0
  }

  #overdue(): void {
    this.timeouts?.timedOut()
    const runs = [...this.#runs]
    for (const run of runs) run.timeouts?.timedOut()
    this.fallBack('timeout')
    if (this.#ended) return
    if (this.#elsewhere === 'awaited' && runs.length === 0) {
      // The holder starts the one more run, or gives the lock up. It gets one timeout for that.
      this.#elsewhere = 'overdue'
      return this.#restartTimer()
    }
    if (runs.some((run) => run.streaming)) return this.release(0)
    this.#runs.length = 0
    this.#promote('failed')
  }

  #promote(ifNobody: 'failed' | 'dropped'): void {
    // The latest arrival has seen every invalidation that the others have, so all can use its result.
    const [next] = this.#latestFirst()
    if (!next) return this.#end({ kind: ifNobody }, () => ({ kind: 'again' }))
    this.#waiters.delete(next)
    this.#restartTimer()
    next.wake({ kind: 'lead', run: this.launch(next.readVersion) })
  }

  #restartTimer(): void {
    this.#cancelTimer()
    this.#cancelTimer = this.clock.after(this.options.timeout, () => this.#overdue())
  }

  #latestFirst(): Waiter<Result>[] {
    return [...this.#waiters].sort((a, b) => b.readVersion.position - a.readVersion.position)
  }

  #end(ending: FlightEnd, outcomeFor: (waiter: Waiter<Result>) => Outcome<Result>): void {
    if (this.#ended) return
    this.#ended = true
    this.#cancelTimer()
    if (this.#waiters.size > 0) {
      for (const waiter of this.#latestFirst()) waiter.wake(outcomeFor(waiter))
      this.#waiters.clear()
    }
    this.#runs.length = 0
    this.timeouts = undefined
    for (const listener of this.#onEnd.splice(0)) listener(ending)
  }
}
