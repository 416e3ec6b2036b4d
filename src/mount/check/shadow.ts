import { checkerOf, type Requester } from '../../checking/checker.js'
import type { RunScope } from '../../dependencies/scope.js'
import { ASKED_FOR } from '../../engine/departures.js'
import type { ReadVersion } from '../../entry/entry.js'
import type { Reason } from '../../entry/reasons.js'
import { type Disposition, HIT, shadowStatus, unstored } from '../../http/cache-status.js'
import { combined, type Fields } from '../../http/fields.js'
import type { Head } from '../../http/head.js'
import { isFailure } from '../../rules/rule.js'
import { within } from '../../telemetry/span.js'
import type { HandlerHead } from '../../wire/header-writes.js'
import { type Cacheability, judgeBody, judgeHead } from '../fill/judge.js'
import { PendingEntry } from '../fill/pending-entry.js'
import { ResponseCommit } from '../fill/response-commit.js'
import { RunInputs } from '../fill/run-inputs.js'
import { cachedResponse, requesterOf, subjectOf } from '../fill/samples.js'
import { isForced, type RequestContext } from '../match/context.js'
import {
  causeOf,
  findAgain,
  findLocal,
  findRemote,
  flightKeyOf,
  type LookupResult,
  usabilityOf,
} from '../read/find.js'
import { setStatus } from '../respond/headers.js'
import type { ResponseEntry } from '../stored/response-entry.js'
import { Capture, type Captured, type CaptureListener } from './capture.js'

const MISS = { result: 'miss', forward: 'uri-miss' } as const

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
  readonly #commit: ResponseCommit
  readonly #inputs: RunInputs
  #found: LookupResult
  /** Set until the remote tiers have answered. */
  #reading: Promise<void> | undefined
  #verdict: Cacheability | Reason = 'status'
  #baseline: Fields = {}
  #status = 0
  #lateRefusal: Reason | undefined
  #made: ResponseEntry | undefined

  constructor(private readonly ctx: RequestContext) {
    const { engine, shadowLeaders } = ctx.mount
    this.#began = checkerOf(engine).tick()
    // A closed socket no longer tells its address, and later middleware may change the user.
    this.#requester = requesterOf(ctx)
    this.#arrivedAt = engine.now()
    this.#readVersion = ctx.state.readVersionFor(engine)
    this.#isForced = isForced(ctx)
    const found = (this.#found = findLocal(ctx))
    this.#flightKey = flightKeyOf(ctx, found, ctx.vary)
    const wouldHit = this.#served(found) === HIT
    this.#leads = !wouldHit && !shadowLeaders.has(this.#flightKey)
    if (this.#leads) shadowLeaders.add(this.#flightKey)

    // Hide the entry, so that a shadow run cannot evict it. A live rule would have made no run.
    const blank = { ...found, entry: undefined }
    this.#commit = new ResponseCommit(
      ctx,
      blank,
      this.#readVersion,
      this.#flightKey,
      undefined,
      undefined,
    )
    if (!wouldHit && engine.entries.remote?.usable) this.#reading = this.#readRemote()
    ctx.telemetry.beginHandler()
    this.#inputs = new RunInputs(ctx)
    this.scope = this.#inputs.scope
    this.capture = new Capture(ctx, this)
  }

  inspected(head: HandlerHead): boolean {
    this.#status = head.status
    this.#baseline = head.baseline
    this.#verdict = judgeHead(this.ctx, this.#inputs, head, 'if-stored')
    if (typeof this.#verdict !== 'string') return true
    return (
      !isFailure(this.ctx.rule, head.status) &&
      (this.#reading !== undefined || this.#served(this.#found) === HIT)
    )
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
  #served(found: LookupResult): Disposition | undefined {
    const use = this.#isForced ? undefined : usabilityOf(this.ctx, found, this.#arrivedAt)
    if (!use || use === 'declined') return undefined
    return use === 'fresh' ? HIT : { result: 'stale', reason: use }
  }

  /** A live miss hides validators and ranges from the handler, so these statuses would not occur. */
  #headRefusal(): Reason | undefined {
    const verdict = this.#verdict
    if (typeof verdict !== 'string' || this.#status === 0) return undefined
    return verdict === 'status' && [206, 304].includes(this.#status) ? undefined : verdict
  }

  #account(result: Captured | Reason): void {
    const { ctx } = this
    const { shadowLeaders } = ctx.mount
    if (this.#leads) shadowLeaders.delete(this.#flightKey)
    const served = result === 'inner-mount' ? undefined : this.#served(this.#found)
    const cause = served ? undefined : this.#isForced ? ASKED_FOR : causeOf(ctx, this.#found)
    let disposition = served
    if (served === HIT) this.#compare(this.#found, result)
    else if (typeof result === 'string') {
      const reason = this.#headRefusal() ?? (result === 'status' ? undefined : result)
      disposition ??= reason ? unstored('uri-miss', reason) : MISS
    } else if (served) this.#store(result)
    else disposition = this.#leads ? this.#store(result) : this.#follow(result)
    if (isFailure(ctx.rule, this.#status)) this.#commit.fail(String(this.#status))
    else this.#commit.abandon()
    disposition ??= MISS
    if (disposition.result === 'miss') disposition = { ...disposition, cause }
    ctx.telemetry.end(disposition, ctx, served ? this.#found.entry : this.#made)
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
    if (typeof result === 'string' || !entry || isFailure(ctx.rule, this.#status))
      return checker.count(subject, 'skipped')
    const run = {
      began: this.#began,
      readVersion: this.#readVersion,
      ...this.#requester,
      sample: result.sample,
    }
    checker.compare(subject, cachedResponse(ctx, key, entry), run)
  }

  #store({ head, final, body, form, sendFlags }: Captured): Disposition {
    const [cacheability, baseline, inputs] = [this.#verdict, this.#baseline, this.#inputs]
    if (typeof cacheability === 'string') return unstored('uri-miss', cacheability)
    const given = { status: head.status, fields: head.fields() }
    const refusal =
      this.#lateRefusal ?? judgeBody(this.ctx, inputs, body, given, cacheability.nonces)
    if (refusal) return unstored('uri-miss', refusal)
    const response = { cacheability, baseline, body, form, sendFlags, renewed: undefined }
    const pending = new PendingEntry(this.#commit, inputs, head, response)
    // An outer layer may have answered the client's validators.
    if (final.status === 304) final.status = head.status
    const unsealed = pending.seal(final)
    const { entry, reason } = unsealed
      ? { entry: undefined, reason: unsealed }
      : pending.store(body)
    this.#made = entry
    return reason ? unstored('uri-miss', reason) : MISS
  }
}
