import { AsyncResource } from 'node:async_hooks'
import type { ReadKind } from '../engine/remote-tiers.js'
import { type Entry, isNewer, type ReadVersion, servableUntil } from '../entry/entry.js'
import { LockRequest } from '../flight/lock-request.js'
import type { Attempt, Flight, Outcome, Waiter } from '../flight/flight.js'
import type { RunLimit } from '../flight/run-limit.js'
import type { RunPermit } from '../flight/run-permit.js'
import { sharesTraits, type Traits } from '../flight/traits.js'
import type { Span } from '../telemetry/span.js'
import type { Deadline } from '../time/deadline.js'
import { admit, noteWaiter } from './admission.js'
import type { Environment } from './environment.js'
import { canServeOnError, type Usability } from './freshness.js'
import { timeWait } from './telemetry.js'

/** A caller that has waited this often in vain runs the source alone. */
const MAX_WAITS = 6
/** Past this, processes would only take turns at runs whose results do not reach the others. */
const MAX_WAITS_ELSEWHERE = 2

export type FallbackReason = 'stale-if-error' | 'handler-timeout' | 'too-many-runs'

interface WithEntry {
  readonly entry?: Entry | undefined
}

/** What a caller does about the result of a look-up. `key` names a flight. */
export type Decision =
  | { readonly kind: 'serve'; readonly use: Usability; readonly now: number }
  /** Renew a stale entry in the foreground, while other callers are served it. */
  | { readonly kind: 'renew'; readonly key: string }
  | { readonly kind: 'join-or-lead' | 'join-only' | 'run-alone'; readonly key: string }
  /** The caller wants only what is cached. */
  | { readonly kind: 'give-up'; readonly key?: undefined }

/** What a caller is answered with, unless it runs the source itself. */
export type Answer<Found extends WithEntry, Result> =
  | Extract<Decision, { kind: 'serve' | 'give-up' }>
  /** The result of a run that the caller waited for. */
  | { readonly kind: 'shared'; readonly result: Result }
  | {
      readonly kind: 'fallback'
      readonly entry: NonNullable<Found['entry']>
      readonly reason: FallbackReason
    }
  | { readonly kind: 'too-many-runs'; readonly limit: RunLimit }

/** The part of a read-through that differs between a response and a value. */
export interface Source<Found extends WithEntry, Result extends WithEntry> {
  readonly readVersion: ReadVersion
  /** What is left of this caller's time for stores. */
  readonly deadline: Deadline
  /** The caller's span, which the span of a wait goes under. */
  readonly span: Span | undefined
  /** The limits of `maxConcurrentRuns` that apply, and how long a run may take. */
  readonly limits: readonly RunLimit[]
  readonly timeout: number
  readonly client?: Client
  /** Looks in memory. `remote` is given after a remote read, in which a run here may have ended. */
  find(remote?: { readonly found: Found | undefined }): Found
  findRemote(kind: ReadKind): Promise<Found>
  decide(found: Found, mayRenew: boolean): Decision
  /** Returns false if the answer does not suit this caller, which then looks again. */
  answer(answer: Answer<Found, Result>): boolean
  openFlight(key: string): Flight<Result>
  /** Runs the handler or the loader, for a flight or alone, and answers the caller. */
  run(attempt: Attempt<Result> | undefined, permit: RunPermit | undefined): void
  /** The route or name that a wait is counted under. */
  route(result: Result | undefined): string | undefined
  /** False if an entry that was found may no longer stand in for a failing source. */
  suits?(entry: NonNullable<Found['entry']>): boolean
}

/** A caller at the other end of a connection, which can leave, and costs a socket while it waits. */
export interface Client {
  /** What about the caller could make its own result unshareable. */
  readonly traits: Traits
  isGone(): boolean
  /** True if no more callers may wait. One that would have to is given to `turnAway`. */
  isCrowded(): boolean
  turnAway(): void
  /** Calls `leave` if the client leaves, until the returned function is called. */
  watchWait(waiter: object, leave: () => void): () => void
}

/**
 * One caller's way through the cache, for responses and values alike. It uses callbacks and not
 * promises, because a hit in memory has to be answered in the same tick.
 */
export class ReadThrough<Found extends WithEntry, Result extends WithEntry> {
  /** The result of the latest look-up. */
  found!: Found
  /** The key of the flight that the latest miss belongs to. */
  flightKey = ''
  /** This caller renews a stale entry in the foreground. */
  isRenewing = false
  #waits = 0
  #waitsElsewhere = 0
  /** What another process stored while this caller waited, so that it is not fetched twice. */
  #fetched: Found | undefined

  constructor(
    private readonly env: Environment,
    private readonly source: Source<Found, Result>,
  ) {}

  /** Takes the caller from look-up to answer. After each wait, it starts again from the top. */
  lookUp(remote?: { readonly found: Found | undefined }): void {
    const { source } = this
    const { entries, flights } = this.env.engine

    // Look in memory, and serve what may be served at once.
    this.found = source.find(remote)
    const decision = source.decide(this.found, !this.isRenewing)
    if (decision.kind === 'serve') return void source.answer(decision)
    if (decision.kind === 'renew') return this.#renew(decision.key)

    // Ask the remote tiers. A caller that would lead a run claims its lock on the same trip.
    if (!remote && entries.remote?.usable)
      return void this.#readRemote(decision.kind === 'join-or-lead' ? 'claim' : 'look-up')

    // It is a miss. Some callers can use no run but their own.
    if (decision.kind === 'give-up') return void source.answer(decision)
    const key = (this.flightKey = decision.key)
    if (decision.kind === 'run-alone' || this.#waits >= MAX_WAITS) return this.run()

    // The coordinator is down and runs outlast `offlineTtl`, so serve stale.
    const { readVersion } = source
    if (flights.hasOutlasted(key, readVersion) && this.serveFallback('stale-if-error')) return

    // Lead a flight for the entry, or wait for the one that is under way.
    const flight = flights.find<Result>(key, readVersion)
    if (!flight)
      return decision.kind === 'join-only' ? this.run() : this.#lead(source.openFlight(key))
    this.waitFor(flight)
    // A newcomer's flight must not keep this caller waiting for other processes yet again.
    if (this.#waitsElsewhere >= MAX_WAITS_ELSEWHERE && !flights.isHeld(flight)) flight.ensureRun()
  }

  #afterWait(outcome: Outcome<Result>): void {
    const { source } = this
    const { client } = source
    if (client?.isGone()) {
      if (outcome.kind === 'lead') outcome.attempt.flight.abandon(outcome.attempt)
      return
    }
    switch (outcome.kind) {
      case 'lead':
        return this.run(outcome.attempt)
      case 'landed':
        if (source.answer({ kind: 'shared', result: outcome.result })) return
        break
      case 'fall-back':
        if (this.serveFallback(outcome.cause === 'error' ? 'stale-if-error' : 'handler-timeout'))
          return
        break
      case 'shed':
        return this.#refuse(outcome.limit)
      case 'released':
        // The leader left this hint only in its own process.
        if (client && outcome.elsewhere)
          this.env.hints.markUnshareable(this.flightKey, outcome.traits)
        // The leader's result was not shareable. Waiting again helps only a caller that differs.
        if (!client || sharesTraits(client.traits, outcome.traits)) return this.run()
        break
      case 'again':
        if (outcome.elsewhere) this.#waitsElsewhere++
    }
    this.lookUp()
  }

  /** True if the entry in hand was made by another process while this caller waited. */
  get waitedElsewhere(): boolean {
    return this.#waitsElsewhere > 0
  }

  /** The stale copy that may stand in for a failing or slow source, if there still is one. */
  fallback(): NonNullable<Found['entry']> | undefined {
    const { entry } = this.found
    const { engine } = this.env
    if (!entry || this.source.suits?.(entry) === false) return undefined
    // A failed foreground refresh gets the stale copy too.
    if (this.isRenewing && engine.entries.isLive(entry) && engine.now() < servableUntil(entry))
      return entry
    return canServeOnError(engine, entry) ? entry : undefined
  }

  serveFallback(reason: FallbackReason): boolean {
    const entry = this.fallback()
    return entry !== undefined && this.source.answer({ kind: 'fallback', entry, reason })
  }

  /** Runs the source once `maxConcurrentRuns` permits it. */
  run(attempt?: Attempt<Result>): void {
    const { source } = this
    const { limits } = source
    if (limits.length === 0) return source.run(attempt, undefined)
    let unwatch: (() => void) | undefined = undefined
    const withdraw = admit(this.env.engine, {
      limits,
      timeout: source.timeout,
      kind: this.isRenewing && this.fallback() ? 'stand-by' : 'request',
      flight: attempt?.flight,
      span: source.span,
      admitted: (permit, waited) => {
        unwatch?.()
        if (!waited || !attempt?.flight.ended) return source.run(attempt, permit)
        permit?.release()
        this.lookUp()
      },
      refused: (limit) => {
        unwatch?.()
        attempt?.flight.shed(attempt, limit)
        this.#refuse(limit)
      },
    })
    if (!withdraw) return
    unwatch = source.client?.watchWait(withdraw, () => {
      unwatch?.()
      withdraw()
      attempt?.flight.abandon(attempt)
    })
  }

  /** Returns a function that ends the wait early, and has the caller look again. */
  waitFor(flight: Flight<Result>): (() => void) | undefined {
    const { source } = this
    const { client, limits } = source
    if (client?.isCrowded()) return void client.turnAway()
    if (client?.isGone()) return undefined
    let waiting = true
    this.#waits++
    // If this caller is made the leader, its source must run in its own async context.
    const context = new AsyncResource('herdless.waiter')
    const report = timeWait(this.env.engine.reporter, flight, source.span)
    const leave = (outcome?: Outcome<Result>) => {
      waiting = false
      unwatch?.()
      unnote?.()
      flight.leave(waiter)
      report(outcome, source.route(outcome?.kind === 'landed' ? outcome.result : undefined))
    }
    const waiter: Waiter<Result> = {
      readVersion: source.readVersion,
      hasFallback: () => this.fallback() !== undefined,
      wake: (outcome) => {
        leave(outcome)
        context.runInAsyncScope(() => queueMicrotask(() => this.#afterWait(outcome)))
      },
    }
    const unwatch = client?.watchWait(waiter, leave)
    const unnote = limits.length > 0 ? noteWaiter(this.env.engine, flight, limits) : undefined
    flight.join(waiter)
    return () => void (waiting && waiter.wake({ kind: 'again' }))
  }

  async #readRemote(kind: ReadKind): Promise<void> {
    const { source } = this
    const { deadline } = source
    let found = this.#fetched
    this.#fetched = undefined
    if (!deadline.spent) found ??= await deadline.race(source.findRemote(kind), () => undefined)
    if (!source.client?.isGone()) this.lookUp({ found })
  }

  #renew(key: string): void {
    this.isRenewing = true
    const flight = this.source.openFlight((this.flightKey = key))
    flight.onEnd(({ kind }) => kind === 'landed' || this.env.hints.backOff(key))
    this.#lead(flight)
  }

  /**
   * In a fleet, the flight first has to win the lock. If another process has it, the caller waits
   * like any other, or looks again because it has a stale copy to serve. It also waits if the key
   * has too many runs already, and then whoever came last makes the run for all.
   */
  #lead(flight: Flight<Result>): void {
    const { source } = this
    const { flights } = this.env.engine
    const contends = () =>
      flights.canContend && !source.deadline.spent && this.#waitsElsewhere < MAX_WAITS_ELSEWHERE
    const start = () => {
      if (!contends()) return flight.ensureRun()
      flights.contend(flight, this.#lockRequest(flight, looksAgain ? stopWaiting : undefined))
    }
    const looksAgain = this.isRenewing && this.#waits === 0
    const isCrowded = source.client?.isCrowded()
    const isHeld = !isCrowded && flights.hold(flight, start)
    if (
      !isHeld &&
      (isCrowded || !contends() || flights.adoptLock(flight, this.#lockRequest(flight)))
    )
      return this.run(flight.launch(source.readVersion))
    const stopWaiting = this.waitFor(flight)
    if (!isHeld) start()
  }

  #lockRequest(flight: Flight<Result>, lost?: () => void): LockRequest {
    const { deadline, span } = this.source
    return new LockRequest(deadline, span?.ref, this.#isFilledElsewhere.bind(this, flight), lost)
  }

  /** True if what another process has stored meanwhile spares this flight its run. */
  async #isFilledElsewhere(flight: Flight<Result>, isHandover: boolean): Promise<boolean> {
    const found = await this.source.findRemote(isHandover ? 'handover' : 'recheck')
    const stale = this.isRenewing ? this.found.entry : undefined
    const decision = stale ? undefined : this.source.decide(found, false)
    const isFilled = decision
      ? decision.kind === 'serve' || decision.key !== flight.key
      : isNewer(found.entry, stale)
    if (isFilled && found.entry) this.#fetched = found
    return isFilled
  }

  #refuse(limit: RunLimit): void {
    if (!this.serveFallback('too-many-runs')) this.source.answer({ kind: 'too-many-runs', limit })
  }
}
