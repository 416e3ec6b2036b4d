import type { ReadVersion } from '../../entry/entry.js'
import {
  type Flight,
  MAX_WAITS,
  MAX_WAITS_ELSEWHERE,
  type Outcome,
  type Run,
} from '../../flight/flight.js'
import { cacheStatus, type Forward, HIT } from '../../http/cache-status.js'
import { credentialsRefusal } from '../../http/credentials.js'
import { joinNames, variantOf } from '../../http/vary.js'
import { type RequestContext, openFlight, traitsOf } from '../request/context.js'
import { Bypass } from '../respond/bypass.js'
import { HandlerRun } from '../fill/handler-run.js'
import { Fill } from '../fill/fill.js'
import { sharesTraits } from '../../flight/key-hints.js'
import { arrivalAt, arrive, deadlineOf } from '../request/nesting.js'
import { proceed } from '../request/proceed.js'
import { Refresh } from './refresh.js'
import { revalidatable } from '../fill/revalidation.js'
import { isGone, serve } from '../respond/serve.js'
import { FAILED } from '../request/mount.js'
import type { FlightResult, ResponseEntry } from '../stored/response-entry.js'
import { isDueForRefresh, useOf } from './freshness.js'
import { findAgain, findRemote, findLocal, type LookupResult } from '../fill/variant-index.js'
import { waitOn } from './wait.js'

/** One request's way through the cache: look-up, decision, flight, and the answer. */
export class Lookup {
  #found!: LookupResult
  #forward: Forward = 'uri-miss'
  #readVersion: ReadVersion | undefined
  /** What the entry is known to vary by. A flight for another variant can teach more. */
  #vary: readonly string[]
  #waits = 0
  #waitsElsewhere = 0

  constructor(private readonly ctx: RequestContext) {
    this.#vary = ctx.vary
  }

  /** The whole way of a hit in memory is synchronous. */
  start(): void {
    const { mount, exchange } = this.ctx
    if (mount.engine.leaseExpired)
      arrive(mount.engine, exchange.incoming, () => isGone(this.ctx) || this.#begin())
    else this.#begin()
  }

  #begin(): void {
    if (this.#isForced()) this.#force()
    else this.#look()
  }

  #look(): void {
    const { ctx } = this
    ctx.telemetry.tier = ctx.mount.engine.tiers[0]?.name
    if (this.#answer(findLocal(ctx))) return
    if (ctx.mount.engine.remote?.usable) void this.#lookFar()
    else this.#fly()
  }

  async #lookFar(): Promise<void> {
    const { ctx } = this
    const deadline = deadlineOf(ctx.mount.engine, ctx.exchange.incoming)
    const found = deadline.spent ? undefined : await deadline.race(findRemote(ctx), () => undefined)
    if (isGone(this.ctx)) return
    ctx.telemetry.tier = found?.entry?.tier ?? ctx.telemetry.tier
    if (!this.#answer(found?.entry ? found : findAgain(ctx, found))) this.#fly()
  }

  /** Serves what was found, if that can be done without waiting for the handler. */
  #answer(found: LookupResult): boolean {
    const { ctx } = this
    const { entry } = (this.#found = found)
    const now = ctx.mount.engine.now()
    const use = entry && this.#mayHave(entry) && useOf(ctx, entry, found.key, now)
    if (!entry || !use || use === 'declined') {
      const missed = found.variantIndex ? 'vary-miss' : 'uri-miss'
      this.#forward = use ? 'request' : entry ? 'stale' : missed
      return false
    }
    if (isDueForRefresh(ctx, entry, now)) Refresh.start(ctx, found)
    const collapsed = use === HIT && this.#waitsElsewhere > 0
    serve(ctx, entry, collapsed ? { result: 'collapsed', forward: this.#forward } : use, now)
    return true
  }

  /** Joins the run that is under way, or leads one, or runs alone where nothing would be shared. */
  #fly(): void {
    const { ctx } = this
    const { engine, hints } = ctx.mount
    if (ctx.directives?.onlyIfCached) return this.#refuseUncached()
    const key = this.#flightKey()
    const { entry } = this.#found
    const barred = entry !== undefined && !this.#mayHave(entry)
    if (barred || this.#waits >= MAX_WAITS || hints.isUnshareable(key, traitsOf(ctx)))
      return this.#run()

    const flight = engine.flightFor<FlightResult>(key, this.readVersion)
    if (flight) return this.#wait(flight)
    // A HEAD has no body to give others.
    if (ctx.exchange.incoming.method === 'HEAD') return this.#run()
    this.#lead(openFlight(this.ctx, key, this.readVersion))
  }

  /** In a fleet, the flight first has to win the lock, and its leader waits like any other. */
  #lead(flight: Flight<FlightResult>): void {
    const { mount, exchange } = this.ctx
    const { fleet, remote, waiters } = mount.engine
    const deadline = fleet && remote?.usable && deadlineOf(mount.engine, exchange.incoming)
    const alone = this.#waitsElsewhere >= MAX_WAITS_ELSEWHERE || waiters >= mount.limits.waiters
    if (!fleet || !deadline || deadline.spent || alone)
      return this.#run(flight.launch(this.readVersion))
    this.#wait(flight)
    const recheck = () => this.#recheck(flight.key)
    void fleet.locks.contend(flight, { deadline, recheck, span: this.ctx.telemetry.span?.ref })
  }

  async #recheck(flightKey: string): Promise<boolean> {
    const { entry, key, variantIndex } = await findRemote(this.ctx, true)
    const use = entry && useOf(this.ctx, entry, key, this.ctx.mount.engine.now())
    return (use !== undefined && use !== 'declined') || this.#flightKey(variantIndex) !== flightKey
  }

  #wait(flight: Flight<FlightResult>): void {
    const { mount, exchange, rule, telemetry } = this.ctx
    if (mount.engine.waiters >= mount.limits.waiters)
      return proceed(exchange, new Bypass(rule, 'too-many-waiters', telemetry))
    if (isGone(this.ctx)) return
    this.#waits++
    waitOn(flight, this.ctx, this, (outcome) => this.#proceedFrom(outcome))
  }

  #proceedFrom(outcome: Outcome<FlightResult>): void {
    const { ctx } = this
    if (isGone(this.ctx))
      return outcome.kind === 'lead' ? outcome.run.flight.abandon(outcome.run) : undefined
    switch (outcome.kind) {
      case 'lead':
        return this.#run(outcome.run)
      case 'landed': {
        const { entry, names, variant } = outcome.result
        this.#vary = joinNames(this.#vary, names)
        if (variantOf(names, ctx.headers) !== variant) break
        if (!this.#mayHave(entry)) return this.#run()
        return serve(ctx, entry, { result: 'collapsed', forward: this.#forward })
      }
      case 'fall-back': {
        const stale = this.#fallback()
        if (!stale) break
        const reason = outcome.cause === 'error' ? 'stale-if-error' : 'handler-timeout'
        return serve(ctx, stale, { result: 'stale', reason, forward: 'stale' })
      }
      case 'again':
        if (outcome.elsewhere) this.#waitsElsewhere++
        break
      case 'released':
        if (outcome.elsewhere) ctx.mount.hints.markUnshareable(this.#flightKey(), outcome.traits)
        if (sharesTraits(traitsOf(ctx), outcome.traits)) return this.#run()
    }
    this.#look()
  }

  /** Runs the handler, for a flight or alone. Either way a shareable response is stored. */
  #run(run?: Run<FlightResult>): void {
    const { ctx, readVersion } = this
    const { entry } = this.#found
    const found =
      entry && !this.#mayHave(entry) ? { ...this.#found, entry: undefined } : this.#found
    const forward = found.entry || this.#forward !== 'stale' ? this.#forward : 'uri-miss'
    const handlerRun = new HandlerRun(ctx, found, readVersion, this.#flightKey(), run)
    const revalidating = forward === 'stale' ? revalidatable(ctx, found.entry) : undefined
    proceed(
      ctx.exchange,
      new Fill(handlerRun, { forward, revalidating, fallback: () => this.#fallback() }),
    )
  }

  #isForced(): boolean {
    const { rule, mount, exchange, directives } = this.ctx
    if (directives?.noCache) return !directives.onlyIfCached
    const forced = rule.forceRefresh && mount.call(rule.forceRefresh, exchange.request)
    return forced !== FAILED && Boolean(forced)
  }

  #force(): void {
    this.#found = findLocal(this.ctx)
    this.#forward = 'request'
    if (this.ctx.exchange.incoming.method === 'HEAD') return this.#run()
    const key = this.#flightKey()
    const earlier = this.ctx.mount.engine.flightFor(key, this.readVersion)
    if (earlier) earlier.superseded = true
    const flight = openFlight(this.ctx, key, this.readVersion)
    flight.onEnd(
      () => void flight.written?.then(() => this.ctx.mount.engine.fleet?.announceReplaced(key)),
    )
    this.#run(flight.launch(this.readVersion))
  }

  /** RFC 9111 5.2.1.7 */
  #refuseUncached(): void {
    const { exchange } = this.ctx
    exchange.head.status = 504
    const disposition = { result: 'bypass', reason: 'only-if-cached' } as const
    exchange.head.set('Cache-Status', cacheStatus(disposition))
    this.ctx.telemetry.end(disposition, this.ctx)
    exchange.send({ body: Buffer.alloc(0), form: 'text' })
  }

  get readVersion(): ReadVersion {
    return (this.#readVersion ??= arrivalAt(this.ctx.mount.engine, this.ctx.exchange.incoming))
  }

  hasFallback(): boolean {
    return this.#fallback() !== undefined
  }

  /** Asked at the moment of use: an invalidation since the look-up rules the copy out. */
  #fallback(): ResponseEntry | undefined {
    const { engine } = this.ctx.mount
    const { entry } = this.#found
    if (!entry || entry.staleIfError === 0 || !this.#mayHave(entry) || !engine.isLive(entry))
      return undefined
    return engine.now() < entry.staleAt + entry.staleIfError ? entry : undefined
  }

  #mayHave(entry: ResponseEntry): boolean {
    return credentialsRefusal(this.ctx.credentials, entry.meta.admits) === undefined
  }

  #flightKey(variantIndex = this.#found.variantIndex): string {
    const names = joinNames(variantIndex?.meta.names ?? [], this.#vary)
    return this.ctx.key + variantOf(names, this.ctx.headers)
  }
}
