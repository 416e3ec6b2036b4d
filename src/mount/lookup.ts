import { ASKED_FOR } from '../engine/departures.js'
import type { ReadKind } from '../engine/remote-tiers.js'
import type { ReadVersion } from '../entry/entry.js'
import type { MissCause, Reason } from '../entry/reasons.js'
import type { Attempt, Flight } from '../flight/flight.js'
import type { RunLimit } from '../flight/run-limit.js'
import type { RunPermit } from '../flight/run-permit.js'
import type { Traits } from '../flight/traits.js'
import { CLIENT_LEFT, type Forward, HIT } from '../http/cache-status.js'
import { NO_CREDENTIALS } from '../http/credentials.js'
import { joinNames } from '../http/vary.js'
import { limitsOf } from '../read-through/admission.js'
import { canServeOnError, isDueForRefresh, type Usability } from '../read-through/freshness.js'
import {
  type Answer,
  type Client,
  type Decision,
  ReadThrough,
  type Source,
} from '../read-through/read-through.js'
import { needsRefresh } from '../read-through/refresh.js'
import { isSampled } from '../read-through/verification.js'
import type { Span } from '../telemetry/span.js'
import type { Deadline } from '../time/deadline.js'
import { verifyHit } from './check/verify.js'
import { Fill } from './fill/fill.js'
import { ResponseCommit, traitsOf } from './fill/response-commit.js'
import { isForced, openFlight, type RequestContext, variantFor } from './match/context.js'
import { strippedUrl } from './match/dropped-query.js'
import { mayReplay } from './read/copy.js'
import {
  admits,
  causeOf,
  findAgain,
  findLocal,
  findRemote,
  flightKeyOf,
  isOwn,
  knowsFields,
  type LookupResult,
  mayReplace,
  suits,
  usabilityOf,
} from './read/find.js'
import { Refresh } from './refresh.js'
import { validatorsOf } from './respond/cdn.js'
import { matchedValidator } from './respond/headers.js'
import { Bypass, proceed } from './respond/proceed.js'
import { isGone, refuseUncached, refuseUnderLoad, serve } from './respond/serve.js'
import type { FlightResult, ResponseEntry } from './stored/response-entry.js'

/** What `ReadThrough` needs in order to take one HTTP request through the cache. */
export class Lookup implements Source<LookupResult, FlightResult>, Client {
  readonly client: Client = this
  readonly span: Span | undefined
  readonly limits: readonly RunLimit[]
  readonly timeout: number
  readonly #trip: ReadThrough<LookupResult, FlightResult>
  /** The headers that the entry is known to vary by. A flight for another variant can add some. */
  #vary: readonly string[]
  /** Why the latest look-up was no hit. */
  #forward: Forward = 'uri-miss'
  /** A copy of this request, without its dropped parameters, has been sent to fill the entry. */
  #sentCopy = false
  #readVersion: ReadVersion | undefined

  constructor(private readonly ctx: RequestContext) {
    this.span = ctx.telemetry.span
    this.limits = limitsOf(ctx.mount.engine, ctx.rule.maxConcurrentRuns)
    this.timeout = ctx.rule.handlerTimeout
    this.#trip = new ReadThrough(ctx.mount, this)
    this.#vary = ctx.vary
  }

  start(isCaughtUp = false): void {
    const { state, mount } = this.ctx
    const { engine } = mount
    const behind = !isCaughtUp && engine.invalidations.leaseExpired && state.catchUp(engine)
    if (behind) void behind.then(() => this.isGone() || this.start(true))
    else if (isForced(this.ctx)) this.#force()
    else this.#trip.lookUp()
  }

  find(remote?: { readonly found: LookupResult | undefined }): LookupResult {
    const { ctx } = this
    ctx.telemetry.foundIn(remote?.found?.entry?.tier)
    if (!remote) return findLocal(ctx)
    return remote.found?.entry ? remote.found : findAgain(ctx, remote.found)
  }

  findRemote(kind: ReadKind): Promise<LookupResult> {
    return findRemote(this.ctx, kind)
  }

  decide(found: LookupResult, mayRenew: boolean): Decision {
    const { ctx } = this
    const { mount, directives } = ctx
    const { entry } = found
    const now = entry ? mount.engine.now() : 0
    const use = usabilityOf(ctx, found, now)
    if (entry && use && use !== 'declined') {
      const renews =
        this.#needsRefresh(entry, found.key, now) &&
        mayRenew &&
        !directives?.onlyIfCached &&
        !this.#refreshesByCopy(use, found.key) &&
        this.#canFill(entry)
      return renews ? { kind: 'renew', key: found.key } : { kind: 'serve', use, now }
    }

    const missed = found.variantIndex ? 'vary-miss' : 'uri-miss'
    this.#forward = use ? 'request' : entry ? 'stale' : found.isBarred ? 'uri-miss' : missed
    if (directives?.onlyIfCached) return { kind: 'give-up' }
    const key = flightKeyOf(ctx, found, this.#vary)
    // Credentials make a response private unless an earlier one showed otherwise, so a request
    // that has them would only wait for another user's run in vain.
    const isPrivate = !entry && ctx.credentials !== NO_CREDENTIALS
    if (isPrivate || mount.hints.isUnshareable(key, this) || this.#expectsSlowStream(key, entry))
      return { kind: 'run-alone', key }
    return { kind: this.#canFill(entry) ? 'join-or-lead' : 'join-only', key }
  }

  answer(answer: Answer<LookupResult, FlightResult>): boolean {
    const { ctx } = this
    if (answer.kind === 'serve') this.#serve(answer.use, answer.now)
    else if (answer.kind === 'shared') return this.#share(answer.result)
    else if (answer.kind === 'fallback')
      serve(ctx, answer.entry, { result: 'stale', reason: answer.reason, forward: 'stale' })
    else if (answer.kind === 'give-up') refuseUncached(ctx)
    else refuseUnderLoad(ctx, answer.limit)
    return true
  }

  /** Even for a request that runs alone, a shareable response is stored. */
  run(attempt: Attempt<FlightResult> | undefined, permit: RunPermit | undefined): void {
    const { ctx } = this
    const trip = this.#trip
    const { found, flightKey } = trip
    if (attempt && !this.#sentCopy && strippedUrl(ctx) !== undefined && mayReplay(ctx)) {
      // The request itself stays whole, so it can still run if the copy's response is not shareable.
      this.#sentCopy = true
      Refresh.fill(ctx, found, attempt, permit)
      return void trip.waitFor(attempt.flight)
    }
    const commit = new ResponseCommit(ctx, found, this.readVersion, flightKey, attempt, permit)
    const fill = new Fill(commit, this.#why, this.#cause, this)
    if (permit) permit.run(() => proceed(ctx.exchange, ctx.state, fill))
    else proceed(ctx.exchange, ctx.state, fill)
  }

  fallback(): ResponseEntry | undefined {
    return this.#trip.fallback()
  }

  fetchWhole(): void {
    const { ctx } = this
    const { found } = this.#trip
    if (mayReplay(ctx) && needsRefresh(ctx.mount, found.key)) Refresh.start(ctx, found)
  }

  openFlight(key: string): Flight<FlightResult> {
    return openFlight(this.ctx, key, this.readVersion)
  }

  route(result: FlightResult | undefined): string | undefined {
    return this.ctx.telemetry.route(result?.entry)
  }

  get readVersion(): ReadVersion {
    return (this.#readVersion ??= this.ctx.state.readVersionFor(this.ctx.mount.engine))
  }

  get deadline(): Deadline {
    return this.ctx.state.deadlineFor(this.ctx.mount.engine)
  }

  get traits(): Traits {
    return traitsOf(this.ctx)
  }

  isGone(): boolean {
    return isGone(this.ctx)
  }

  isCrowded(): boolean {
    const { engine, limits } = this.ctx.mount
    return engine.flights.waitingRequests >= limits.waiters
  }

  turnAway(reason: Reason = 'too-many-waiters'): void {
    const { mount, exchange, state, rule, telemetry } = this.ctx
    proceed(exchange, state, new Bypass(mount, exchange, rule, reason, telemetry))
  }

  watchWait(waiter: object, leave: () => void): () => void {
    const { exchange, telemetry, mount } = this.ctx
    const uncount = mount.engine.flights.countRequest(waiter)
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

  get #why(): Forward {
    return this.#trip.isRenewing && this.#trip.found.entry ? 'stale' : this.#forward
  }

  get #cause(): MissCause {
    return this.#forward === 'request' ? ASKED_FOR : causeOf(this.ctx, this.#trip.found)
  }

  #serve(use: Usability, now: number): void {
    const { ctx } = this
    const { found, waitedElsewhere } = this.#trip
    const entry = found.entry as ResponseEntry
    if (this.#isTooMuch(entry)) return this.turnAway('capture-limit')
    if (this.#needsRefresh(entry, found.key, now) && this.#refreshesByCopy(use, found.key))
      Refresh.start(ctx, found)
    if (use !== 'fresh') return serve(ctx, entry, { result: 'stale', reason: use }, now)
    if (!found.isBorrowed && isSampled(ctx.rule.verify)) verifyHit(ctx, found, entry)
    serve(ctx, entry, waitedElsewhere ? { result: 'collapsed', forward: this.#why } : HIT, now)
  }

  /** Serves the leader's response. False if it is for another owner or variant. */
  #share({ entry, names, variant, stored }: FlightResult): boolean {
    const { ctx } = this
    if (!suits(ctx, entry)) {
      // Another copy would only get the same redirect, which lacks this caller's parameters.
      if (!isOwn(ctx, entry) || strippedUrl(ctx) === undefined) return false
      this.#trip.run()
      return true
    }
    this.#vary = joinNames(this.#vary, names)
    if (variantFor(ctx, names) !== variant || !knowsFields(ctx, entry)) return false
    const forward = this.#why
    if (!admits(ctx, entry)) this.#trip.run()
    else if (this.#isTooMuch(entry)) this.turnAway('capture-limit')
    else if (this.#sentCopy)
      serve(ctx, entry, { result: 'miss', forward, stored, cause: this.#cause })
    else serve(ctx, entry, { result: 'collapsed', forward })
    return true
  }

  /** True if slow clients hold so much memory that the handler had better stream this body. */
  #isTooMuch(entry: ResponseEntry): boolean {
    const { ctx } = this
    if (ctx.mount.downloads.hasRoomFor(entry) || ctx.method === 'HEAD') return false
    return (
      !ctx.directives?.onlyIfCached &&
      !matchedValidator(ctx, entry.meta.status, validatorsOf(ctx, entry))
    )
  }

  #needsRefresh(entry: ResponseEntry, key: string, now: number): boolean {
    const { mount, rule } = this.ctx
    if (this.#trip.found.isBorrowed) return false
    const isDue = isDueForRefresh(entry, rule.refreshAhead, now, entry.meta.initialAge)
    return isDue && needsRefresh(mount, key)
  }

  /**
   * A request tries a failing source itself, so that it gets the new response if there is one. But if
   * the source fails in the middle of its body, the stale copy could not stand in for that try.
   */
  #refreshesByCopy(use: Usability, key: string): boolean {
    const { ctx } = this
    return (use !== 'stale-if-error' || ctx.mount.hints.breaksOff(key)) && mayReplay(ctx)
  }

  /** A request with a stale copy waits even for a slow stream, which may turn out to have stalled. */
  #expectsSlowStream(key: string, entry: ResponseEntry | undefined): boolean {
    const { hints, slowStreams, engine } = this.ctx.mount
    const isSlow = hints.isStreaming(key) || slowStreams.has(this.ctx)
    return isSlow && !(entry && canServeOnError(engine, entry))
  }

  #canFill(entry: ResponseEntry | undefined): boolean {
    const { ctx } = this
    // A HEAD has no body to give to others.
    if (ctx.method === 'HEAD' || (entry && !mayReplace(ctx, entry))) return false
    return strippedUrl(ctx) === undefined || mayReplay(ctx)
  }

  /** Runs the handler whatever is stored, and makes its response replace every process's copy. */
  #force(): void {
    const { ctx } = this
    const { engine } = ctx.mount
    const trip = this.#trip
    trip.found = findLocal(ctx)
    const key = (trip.flightKey = flightKeyOf(ctx, trip.found, this.#vary))
    this.#forward = 'request'
    if (ctx.method === 'HEAD') return trip.run()
    engine.flights.find(key, this.readVersion)?.supersede()
    const flight = this.openFlight(key)
    flight.onEnd(() => engine.announceReplaced(key, flight.written))
    trip.run(flight.launch(this.readVersion))
  }
}
