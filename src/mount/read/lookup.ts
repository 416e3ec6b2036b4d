import type { ReadVersion } from '../../entry/entry.js'
import type { Flight, Run, Waiter } from '../../flight/flight.js'
import { sharesTraits, type Traits } from '../../flight/traits.js'
import {
  cacheStatus,
  CLIENT_LEFT,
  type Disposition,
  type Forward,
  HIT,
} from '../../http/cache-status.js'
import { credentialsRefusal } from '../../http/credentials.js'
import { joinNames, variantOf } from '../../http/vary.js'
import { isDueForRefresh } from '../../read-through/freshness.js'
import { type FallbackReason, ReadThrough } from '../../read-through/read-through.js'
import type { Span } from '../../telemetry/span.js'
import type { Deadline } from '../../time/deadline.js'
import { Fill } from '../fill/fill.js'
import { HandlerRun } from '../fill/handler-run.js'
import { revalidatable } from '../fill/revalidation.js'
import { findAgain, findLocal, findRemote, type LookupResult } from '../fill/variant-index.js'
import { openFlight, type RequestContext } from '../request/context.js'
import { FAILED } from '../request/mount.js'
import { arrivalAt, arrive, deadlineOf } from '../request/nesting.js'
import { proceed } from '../request/proceed.js'
import { traitsOf } from '../request/traits.js'
import { Bypass } from '../respond/bypass.js'
import { isGone, serve } from '../respond/serve.js'
import type { FlightResult, ResponseEntry } from '../stored/response-entry.js'
import { usabilityOf } from './freshness.js'
import { Refresh } from './refresh.js'

/** Takes one HTTP request through the cache. `ReadThrough` holds the steps that values share. */
export class Lookup extends ReadThrough<LookupResult, FlightResult> {
  #forward: Forward = 'uri-miss'
  #readVersion: ReadVersion | undefined
  /** The headers that the entry is known to vary by. A flight for another variant can add some. */
  #vary: readonly string[]

  constructor(private readonly ctx: RequestContext) {
    super(ctx.mount)
    this.#vary = ctx.vary
  }

  start(): void {
    const { mount, exchange } = this.ctx
    if (mount.engine.invalidations.leaseExpired)
      arrive(mount.engine, exchange.incoming, () => this.isGone() || this.#begin())
    else this.#begin()
  }

  #begin(): void {
    if (this.#isForced()) this.#force()
    else this.lookUp()
  }

  protected get readVersion(): ReadVersion {
    return (this.#readVersion ??= arrivalAt(this.env.engine, this.ctx.exchange.incoming))
  }

  protected get deadline(): Deadline {
    return deadlineOf(this.env.engine, this.ctx.exchange.incoming)
  }

  protected get span(): Span | undefined {
    return this.ctx.telemetry.span
  }

  protected findLocal(remote?: { readonly found: LookupResult | undefined }): LookupResult {
    const { ctx } = this
    ctx.telemetry.foundIn(remote?.found?.entry?.tier ?? this.env.engine.entries.tiers[0]?.name)
    if (!remote) return findLocal(ctx)
    return remote.found?.entry ? remote.found : findAgain(ctx, remote.found)
  }

  protected findRemote(skipCoalescing: boolean): Promise<LookupResult> {
    return findRemote(this.ctx, skipCoalescing)
  }

  protected serveFound(): boolean {
    const { ctx, found } = this
    const { entry } = found
    const now = this.env.engine.now()
    const use = entry && this.isAllowed(entry) && usabilityOf(ctx, entry, found.key, now)
    if (!entry || !use || use === 'declined') {
      const missed = found.variantIndex ? 'vary-miss' : 'uri-miss'
      this.#forward = use ? 'request' : entry ? 'stale' : missed
      return false
    }
    if (isDueForRefresh(entry, ctx.rule.refreshAhead, now)) Refresh.start(ctx, found)
    if (use !== 'fresh') serve(ctx, entry, { result: 'stale', reason: use }, now)
    else serve(ctx, entry, this.waitedElsewhere ? this.#collapsed() : HIT, now)
    return true
  }

  protected makesRunNeedless(found: LookupResult, flightKey: string): boolean {
    const { entry, key, variantIndex } = found
    const use = entry && usabilityOf(this.ctx, entry, key, this.env.engine.now())
    return (use !== undefined && use !== 'declined') || this.flightKey(variantIndex) !== flightKey
  }

  protected isAllowed(entry: ResponseEntry): boolean {
    return credentialsRefusal(this.ctx.credentials, entry.meta.admits) === undefined
  }

  protected flightKey(variantIndex = this.found.variantIndex): string {
    const names = joinNames(variantIndex?.meta.names ?? [], this.#vary)
    return this.ctx.key + variantOf(names, this.ctx.headers)
  }

  protected roleOnMiss(key: string) {
    const { ctx } = this
    if (ctx.directives?.onlyIfCached) {
      this.#refuseUncached()
      return 'answered'
    }
    const { entry } = this.found
    if ((entry && !this.isAllowed(entry)) || this.env.hints.isUnshareable(key, traitsOf(ctx)))
      return 'alone'
    // A HEAD has no body to give to others.
    return ctx.exchange.incoming.method === 'HEAD' ? 'join-only' : 'join-or-lead'
  }

  protected openFlight(key: string): Flight<FlightResult> {
    return openFlight(this.ctx, key, this.readVersion)
  }

  /** Even for a request that runs alone, a shareable response is stored. */
  protected runSource(run?: Run<FlightResult>): void {
    const { ctx, readVersion } = this
    const { entry } = this.found
    const found = entry && !this.isAllowed(entry) ? { ...this.found, entry: undefined } : this.found
    const forward = found.entry || this.#forward !== 'stale' ? this.#forward : 'uri-miss'
    const handlerRun = new HandlerRun(ctx, found, readVersion, this.flightKey(), run)
    const revalidating = forward === 'stale' ? revalidatable(ctx, found.entry) : undefined
    const fallback = () => this.fallback()
    proceed(ctx.exchange, new Fill(handlerRun, { forward, revalidating, fallback }))
  }

  protected serveResult({ entry, names, variant }: FlightResult): boolean {
    const { ctx } = this
    this.#vary = joinNames(this.#vary, names)
    if (variantOf(names, ctx.headers) !== variant) return false
    if (this.isAllowed(entry)) serve(ctx, entry, this.#collapsed())
    else this.runSource()
    return true
  }

  protected serveStale(entry: ResponseEntry, reason: FallbackReason): boolean {
    serve(this.ctx, entry, { result: 'stale', reason, forward: 'stale' })
    return true
  }

  protected sharesFate(traits: Traits, elsewhere: boolean): boolean {
    // The leader left this hint only in its own process.
    if (elsewhere) this.env.hints.markUnshareable(this.flightKey(), traits)
    return sharesTraits(traitsOf(this.ctx), traits)
  }

  protected route(result: FlightResult | undefined): string | undefined {
    return this.ctx.telemetry.route(result?.entry)
  }

  protected override isGone(): boolean {
    return isGone(this.ctx)
  }

  protected override isCrowded(): boolean {
    return this.env.engine.flights.waitingRequests >= this.ctx.mount.limits.waiters
  }

  protected override turnAway(): void {
    const { exchange, rule, telemetry } = this.ctx
    proceed(exchange, new Bypass(rule, 'too-many-waiters', telemetry))
  }

  protected override watchWait(waiter: Waiter<FlightResult>, leave: () => void): () => void {
    const { exchange, telemetry } = this.ctx
    const uncount = this.env.engine.flights.countRequest(waiter)
    const closed = () => {
      leave()
      telemetry.end(CLIENT_LEFT, this.ctx)
    }
    exchange.outgoing.once('close', closed)
    return () => {
      uncount()
      exchange.outgoing.off('close', closed)
    }
  }

  #collapsed(): Disposition {
    return { result: 'collapsed', forward: this.#forward }
  }

  #isForced(): boolean {
    const { rule, mount, exchange, directives } = this.ctx
    if (directives?.noCache) return !directives.onlyIfCached
    const forced = rule.forceRefresh && mount.call(rule.forceRefresh, exchange.request)
    return forced !== FAILED && Boolean(forced)
  }

  /** Runs the handler whatever is stored, and makes its response replace every process's copy. */
  #force(): void {
    const { engine } = this.env
    this.found = findLocal(this.ctx)
    this.#forward = 'request'
    if (this.ctx.exchange.incoming.method === 'HEAD') return this.runSource()
    const key = this.flightKey()
    engine.flights.find(key, this.readVersion)?.supersede()
    const flight = this.openFlight(key)
    flight.onEnd(() => engine.announceReplaced(key, flight.written))
    this.runSource(flight.launch(this.readVersion))
  }

  /** Answers `only-if-cached` when nothing usable is stored (RFC 9111 5.2.1.7). */
  #refuseUncached(): void {
    const { exchange } = this.ctx
    exchange.head.status = 504
    const disposition = { result: 'bypass', reason: 'only-if-cached' } as const
    exchange.head.set('Cache-Status', cacheStatus(disposition))
    this.ctx.telemetry.end(disposition, this.ctx)
    exchange.send({ body: Buffer.alloc(0), form: 'text' })
  }
}
