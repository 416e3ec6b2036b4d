import { type Requester, checkerOf } from '../../checking/checker.js'
import type { RunScope } from '../../dependencies/scope.js'
import type { ReadVersion } from '../../entry/entry.js'
import type { Reason } from '../../entry/reasons.js'
import { type Disposition, HIT, shadowStatus, unstored } from '../../http/cache-status.js'
import { credentialsRefusal } from '../../http/credentials.js'
import { combined } from '../../http/fields.js'
import type { Head } from '../../http/head.js'
import { stripTags } from '../../http/tag-fields.js'
import { addVary, joinNames, variantOf } from '../../http/vary.js'
import { within } from '../../telemetry/span.js'
import { findAgain, findLocal, findRemote, type LookupResult } from '../fill/find.js'
import { usabilityOf } from '../fill/freshness.js'
import { HandlerRun } from '../fill/handler-run.js'
import { Judge } from '../fill/judge.js'
import { PendingEntry } from '../fill/pending-entry.js'
import { RunInputs } from '../fill/run-inputs.js'
import { requesterOf, cachedResponse, subjectOf } from '../fill/samples.js'
import { type Inspected, UNINSPECTED } from '../fill/state.js'
import { isForced, type RequestContext } from '../request/context.js'
import { arrivalAt } from '../request/nesting.js'
import { setStatus } from '../respond/headers.js'
import { Capture, type Captured, type CaptureListener } from './capture.js'

const MISS: Disposition = { result: 'miss', forward: 'uri-miss' }

/**
 * One request in shadow mode. Its handler starts at once, while the look-up goes on beside it. When
 * both are done, the response is compared with the entry that would have been served, or stored.
 */
export class Shadow implements CaptureListener {
  readonly capture: Capture
  readonly scope: RunScope
  readonly #began: number
  readonly #requester: Requester
  readonly #arrivedAt: number
  readonly #readVersion: ReadVersion
  readonly #isForced: boolean
  readonly #flightKey: string
  /** False if a live request would have waited for a run that is under way. */
  readonly #leads: boolean
  readonly #run: HandlerRun
  readonly #inputs: RunInputs
  readonly #judge: Judge
  #found: LookupResult
  /** Set until the remote tiers have answered. */
  #reading: Promise<void> | undefined
  #inspected: Inspected = UNINSPECTED
  #status = 0
  #lateRefusal: Reason | undefined

  constructor(private readonly ctx: RequestContext) {
    const { engine, shadowLeaders } = ctx.mount
    this.#began = checkerOf(engine).tick()
    // A closed socket no longer tells its address, and later middleware may change the user.
    this.#requester = requesterOf(ctx)
    this.#arrivedAt = engine.now()
    this.#readVersion = arrivalAt(engine, ctx.exchange.incoming)
    this.#isForced = isForced(ctx)
    const found = (this.#found = findLocal(ctx))
    const names = joinNames(found.variantIndex?.meta.names ?? [], ctx.vary)
    this.#flightKey = ctx.key + variantOf(names, ctx.headers)
    const wouldHit = this.#served(found) === HIT
    this.#leads = !wouldHit && !shadowLeaders.has(this.#flightKey)
    if (this.#leads) shadowLeaders.add(this.#flightKey)

    // Without an entry, the run removes none. A live rule would have served it and seen no run.
    const blank = { ...found, entry: undefined }
    this.#run = new HandlerRun(ctx, blank, this.#readVersion, this.#flightKey, undefined, undefined)
    if (!wouldHit && engine.entries.remote?.usable) this.#reading = this.#readRemote()
    ctx.telemetry.beginHandler()
    this.#inputs = new RunInputs(ctx)
    this.scope = this.#inputs.scope
    const { writes, before } = (this.capture = new Capture(ctx, this))
    this.#judge = new Judge(this.#run, { fallback: () => undefined }, this.#inputs, writes, before)
  }

  inspected(head: Head): boolean {
    this.#status = head.status
    this.#inspected = this.#judge.ofHead(head)
    if (typeof this.#inspected.verdict !== 'string') return true
    return head.status < 500 && (this.#reading !== undefined || this.#served(this.#found) === HIT)
  }

  opened(head: Head): void {
    const served = this.#served(this.#found)?.result
    const detail = served ?? (this.#reading ? undefined : (this.#headRefusal() ?? 'miss'))
    setStatus(head, combined(head.get('cache-status')), shadowStatus(detail))
  }

  handled(): void {
    this.#lateRefusal = this.#inputs.refusal()
    this.#inputs.stop()
    this.ctx.telemetry.stopHandlerClock()
  }

  ended(result: Captured | Reason): void {
    this.#inputs.stop()
    this.ctx.telemetry.stopHandlerClock()
    const account = () => within(this.ctx.telemetry.span, () => this.#account(result))
    if (this.#reading) void this.#reading.then(account)
    else account()
  }

  async #readRemote(): Promise<void> {
    const { ctx } = this
    const { engine } = ctx.mount
    const deadline = engine.deadline()
    if (engine.invalidations.leaseExpired) await engine.invalidations.catchUp(deadline)
    const remote = await deadline.race(findRemote(ctx), () => undefined)
    if (remote?.entry) this.#found = remote
    this.#reading = undefined
  }

  /** How a live rule would have answered from this look-up, if it could have. */
  #served({ entry, key }: LookupResult): Disposition | undefined {
    const { ctx } = this
    if (!entry || this.#isForced || credentialsRefusal(ctx.credentials, entry.meta.admits))
      return undefined
    const use = usabilityOf(ctx, entry, key, this.#arrivedAt)
    if (!use || use === 'declined') return undefined
    return use === 'fresh' ? HIT : { result: 'stale', reason: use }
  }

  /** A live miss hides validators and ranges from the handler, so these statuses would not occur. */
  #headRefusal(): Reason | undefined {
    const { verdict } = this.#inspected
    if (typeof verdict !== 'string' || this.#status === 0) return undefined
    return verdict === 'status' && [206, 304].includes(this.#status) ? undefined : verdict
  }

  #account(result: Captured | Reason): void {
    const { ctx } = this
    const { shadowLeaders } = ctx.mount
    if (this.#leads) shadowLeaders.delete(this.#flightKey)
    const served = result === 'inner-mount' ? undefined : this.#served(this.#found)
    let disposition = served
    if (served === HIT) this.#compare(this.#found, result)
    else if (typeof result === 'string') {
      const reason = this.#headRefusal() ?? (result === 'status' ? undefined : result)
      disposition ??= reason ? unstored('uri-miss', reason) : MISS
    } else if (served) this.#store(result)
    else disposition = this.#leads ? this.#store(result) : this.#follow(result)
    if (this.#status >= 500) this.#run.fail(String(this.#status))
    else this.#run.abandon()
    ctx.telemetry.end(disposition ?? MISS, ctx, served && this.#found.entry)
  }

  /** A live request would have been given the leader's response, if that was shareable. */
  #follow(captured: Captured): Disposition {
    const collapsed = { result: 'collapsed', forward: 'uri-miss' } as const
    const found = findAgain(this.ctx, undefined)
    if (this.#served(found) === HIT) return (this.#compare(found, captured), collapsed)
    if (!this.ctx.mount.shadowLeaders.has(this.#flightKey)) return this.#store(captured)
    const reason = this.#headRefusal() ?? this.#lateRefusal
    return reason ? unstored('uri-miss', reason) : collapsed
  }

  #compare({ entry, key }: LookupResult, result: Captured | Reason): void {
    const { ctx } = this
    const checker = checkerOf(ctx.mount.engine)
    const subject = subjectOf(ctx, 'shadow', entry)
    if (typeof result === 'string' || !entry || this.#status >= 500)
      return checker.count(subject, 'skipped')
    const run = {
      began: this.#began,
      readVersion: this.#readVersion,
      ...this.#requester,
      sample: result.sample,
    }
    checker.compare(subject, cachedResponse(ctx, key, entry), run)
  }

  #store({ head, final, body, form, manner }: Captured): Disposition {
    const { rule } = this.ctx
    const { verdict, baseline } = this.#inspected
    const cacheability =
      typeof verdict === 'string'
        ? verdict
        : (this.#lateRefusal ?? this.#judge.ofBody(head, verdict, body))
    if (typeof cacheability === 'string') return unstored('uri-miss', cacheability)
    addVary(head, rule.vary)
    if (!rule.exposeTags) stripTags(head)
    const response = { cacheability, baseline, body, form, manner, renewed: undefined }
    const pending = new PendingEntry(this.#run, this.#inputs, head, response)
    pending.remember(head)
    // An outer layer may have answered the client's validators.
    if (final.status === 304) final.status = head.status
    const reason = pending.seal(final) ?? pending.commit(body).reason
    return reason ? unstored('uri-miss', reason) : MISS
  }
}
