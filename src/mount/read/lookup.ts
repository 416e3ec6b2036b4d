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
import { findAgain, findFar, findNear, type LookupResult } from '../fill/variant-index.js'
import { waitOn } from './wait.js'

/** One request's way through the cache: look-up, decision, flight, and the answer. */
export class Lookup {
  #found!: LookupResult
  #forward: Forward = 'uri-miss'
  #stamp: ReadVersion | undefined
  /** What the entry is known to vary by. A flight for another variant can teach more. */
  #vary: readonly string[]
  #waits = 0
  #waitsElsewhere = 0

  constructor(private readonly ask: RequestContext) {
    this.#vary = ask.vary
  }

  /** The whole way of a hit in memory is synchronous. */
  start(): void {
    const { site, exchange } = this.ask
    if (site.engine.isBehind)
      arrive(site.engine, exchange.incoming, () => isGone(this.ask) || this.#begin())
    else this.#begin()
  }

  #begin(): void {
    if (this.#isForced()) this.#force()
    else this.#look()
  }

  #look(): void {
    const { ask } = this
    ask.journey.tier = ask.site.engine.tiers[0]?.name
    if (this.#answer(findNear(ask))) return
    if (ask.site.engine.far?.usable) void this.#lookFar()
    else this.#fly()
  }

  async #lookFar(): Promise<void> {
    const { ask } = this
    const patience = deadlineOf(ask.site.engine, ask.exchange.incoming)
    const found = patience.spent ? undefined : await patience.race(findFar(ask), () => undefined)
    if (isGone(this.ask)) return
    ask.journey.tier = found?.entry?.tier ?? ask.journey.tier
    if (!this.#answer(found?.entry ? found : findAgain(ask, found))) this.#fly()
  }

  /** Serves what was found, if that can be done without waiting for the handler. */
  #answer(found: LookupResult): boolean {
    const { ask } = this
    const { entry } = (this.#found = found)
    const now = ask.site.engine.now()
    const use = entry && this.#mayHave(entry) && useOf(ask, entry, found.key, now)
    if (!entry || !use || use === 'declined') {
      const missed = found.directory ? 'vary-miss' : 'uri-miss'
      this.#forward = use ? 'request' : entry ? 'stale' : missed
      return false
    }
    if (isDueForRefresh(ask, entry, now)) Refresh.start(ask, found)
    const collapsed = use === HIT && this.#waitsElsewhere > 0
    serve(ask, entry, collapsed ? { result: 'collapsed', forward: this.#forward } : use, now)
    return true
  }

  /** Joins the run that is under way, or leads one, or runs alone where nothing would be shared. */
  #fly(): void {
    const { ask } = this
    const { engine, marks } = ask.site
    if (ask.demands?.onlyIfCached) return this.#refuseUncached()
    const key = this.#flightKey()
    const { entry } = this.#found
    const barred = entry !== undefined && !this.#mayHave(entry)
    if (barred || this.#waits >= MAX_WAITS || marks.isUnshareable(key, traitsOf(ask)))
      return this.#run()

    const flight = engine.flightFor<FlightResult>(key, this.stamp)
    if (flight) return this.#wait(flight)
    // A HEAD has no body to give others.
    if (ask.exchange.incoming.method === 'HEAD') return this.#run()
    this.#lead(openFlight(this.ask, key, this.stamp))
  }

  /** In a fleet, the flight first has to win the lock, and its leader waits like any other. */
  #lead(flight: Flight<FlightResult>): void {
    const { site, exchange } = this.ask
    const { fleet, far, waiters } = site.engine
    const patience = fleet && far?.usable && deadlineOf(site.engine, exchange.incoming)
    const alone = this.#waitsElsewhere >= MAX_WAITS_ELSEWHERE || waiters >= site.limits.waiters
    if (!fleet || !patience || patience.spent || alone) return this.#run(flight.launch(this.stamp))
    this.#wait(flight)
    const recheck = () => this.#recheck(flight.key)
    void fleet.locks.contend(flight, { patience, recheck, span: this.ask.journey.span?.ref })
  }

  async #recheck(flightKey: string): Promise<boolean> {
    const { entry, key, directory } = await findFar(this.ask, true)
    const use = entry && useOf(this.ask, entry, key, this.ask.site.engine.now())
    return (use !== undefined && use !== 'declined') || this.#flightKey(directory) !== flightKey
  }

  #wait(flight: Flight<FlightResult>): void {
    const { site, exchange, rule, journey } = this.ask
    if (site.engine.waiters >= site.limits.waiters)
      return proceed(exchange, new Bypass(rule, 'too-many-waiters', journey))
    if (isGone(this.ask)) return
    this.#waits++
    waitOn(flight, this.ask, this, (outcome) => this.#proceedFrom(outcome))
  }

  #proceedFrom(outcome: Outcome<FlightResult>): void {
    const { ask } = this
    if (isGone(this.ask))
      return outcome.kind === 'lead' ? outcome.run.flight.abandon(outcome.run) : undefined
    switch (outcome.kind) {
      case 'lead':
        return this.#run(outcome.run)
      case 'landed': {
        const { entry, names, variant } = outcome.result
        this.#vary = joinNames(this.#vary, names)
        if (variantOf(names, ask.headers) !== variant) break
        if (!this.#mayHave(entry)) return this.#run()
        return serve(ask, entry, { result: 'collapsed', forward: this.#forward })
      }
      case 'fall-back': {
        const stale = this.#fallback()
        if (!stale) break
        const reason = outcome.cause === 'error' ? 'stale-if-error' : 'handler-timeout'
        return serve(ask, stale, { result: 'stale', reason, forward: 'stale' })
      }
      case 'again':
        if (outcome.elsewhere) this.#waitsElsewhere++
        break
      case 'released':
        if (outcome.elsewhere) ask.site.marks.markUnshareable(this.#flightKey(), outcome.traits)
        if (sharesTraits(traitsOf(ask), outcome.traits)) return this.#run()
    }
    this.#look()
  }

  /** Runs the handler, for a flight or alone. Either way a shareable response is stored. */
  #run(run?: Run<FlightResult>): void {
    const { ask, stamp } = this
    const { entry } = this.#found
    const found =
      entry && !this.#mayHave(entry) ? { ...this.#found, entry: undefined } : this.#found
    const forward = found.entry || this.#forward !== 'stale' ? this.#forward : 'uri-miss'
    const duty = new HandlerRun(ask, found, stamp, this.#flightKey(), run)
    const revalidating = forward === 'stale' ? revalidatable(ask, found.entry) : undefined
    proceed(
      ask.exchange,
      new Fill(duty, { forward, revalidating, fallback: () => this.#fallback() }),
    )
  }

  #isForced(): boolean {
    const { rule, site, exchange, demands } = this.ask
    if (demands?.noCache) return !demands.onlyIfCached
    const forced = rule.forceRefresh && site.call(rule.forceRefresh, exchange.request)
    return forced !== FAILED && Boolean(forced)
  }

  #force(): void {
    this.#found = findNear(this.ask)
    this.#forward = 'request'
    if (this.ask.exchange.incoming.method === 'HEAD') return this.#run()
    const key = this.#flightKey()
    const earlier = this.ask.site.engine.flightFor(key, this.stamp)
    if (earlier) earlier.superseded = true
    const flight = openFlight(this.ask, key, this.stamp)
    flight.onEnd(
      () => void flight.written?.then(() => this.ask.site.engine.fleet?.announceReplaced(key)),
    )
    this.#run(flight.launch(this.stamp))
  }

  /** RFC 9111 5.2.1.7 */
  #refuseUncached(): void {
    const { exchange } = this.ask
    exchange.head.status = 504
    const disposition = { result: 'bypass', reason: 'only-if-cached' } as const
    exchange.head.set('Cache-Status', cacheStatus(disposition))
    this.ask.journey.end(disposition, this.ask)
    exchange.send({ body: Buffer.alloc(0), form: 'text' })
  }

  get stamp(): ReadVersion {
    return (this.#stamp ??= arrivalAt(this.ask.site.engine, this.ask.exchange.incoming))
  }

  hasFallback(): boolean {
    return this.#fallback() !== undefined
  }

  /** Asked at the moment of use: an invalidation since the look-up rules the copy out. */
  #fallback(): ResponseEntry | undefined {
    const { engine } = this.ask.site
    const { entry } = this.#found
    if (!entry || entry.staleIfError === 0 || !this.#mayHave(entry) || !engine.isLive(entry))
      return undefined
    return engine.now() < entry.staleAt + entry.staleIfError ? entry : undefined
  }

  #mayHave(entry: ResponseEntry): boolean {
    return credentialsRefusal(this.ask.credentials, entry.meta.admits) === undefined
  }

  #flightKey(directory = this.#found.directory): string {
    const names = joinNames(directory?.meta.names ?? [], this.#vary)
    return this.ask.key + variantOf(names, this.ask.headers)
  }
}
