import { ranAt, type Sample } from '../../checking/sample.js'
import type { RunScope } from '../../dependencies/scope.js'
import type { Reason } from '../../entry/reasons.js'
import type { Fields } from '../../http/fields.js'
import { hasBody, type Head, HeadList } from '../../http/head.js'
import { changedFields, storedFields } from '../../http/stored-fields.js'
import type { BodyForm, SendFlags } from '../../wire/deliver.js'
import { type HandlerHead, HeaderWrites } from '../../wire/header-writes.js'
import { type Interruption, Recorder, type ResponseListener } from '../../wire/recorder.js'
import { isEventStream } from '../fill/judge.js'
import { sampleOf } from '../fill/samples.js'
import type { RequestContext } from '../match/context.js'
import { isCompared, type RequestTelemetry } from '../report/telemetry.js'
import type { Follower } from '../request-state.js'

/** A handler's whole response. The heads are copies. */
export interface Captured {
  /** As the handler left it. */
  readonly head: Head
  /** As it was sent, after the outer layers. */
  readonly final: Head
  readonly body: Buffer
  readonly form: BodyForm
  readonly sendFlags: SendFlags
  readonly sample: Sample
}

export interface CaptureListener {
  readonly scope?: RunScope
  /** Says whether the body is needed. */
  inspected(head: HandlerHead): boolean
  /** Gets the real head, on its way out. */
  opened?(head: Head): void
  /** The handler is done, though outer layers may not be. */
  handled?(): void
  /** It is called once, with the reason if there is no whole response. */
  ended(result: Captured | Reason): void
}

// These answer one request's validators or range, or say that it came at a bad moment.
const INCOMPARABLE_STATUSES = [206, 304, 408, 412, 416, 429]

/** Keeps a copy of a response, for shadow mode or a verification, and changes nothing about it. */
export class Capture implements Follower, ResponseListener {
  readonly isPassive = true
  readonly recorder: Recorder
  readonly telemetry: RequestTelemetry
  readonly #writes: HeaderWrites
  readonly #startedAt: number
  #hasEnded = false
  #isDetached = false
  #wantsBody = false
  #baseline: Fields = {}
  #setsCookie = false
  #opened: Pick<Captured, 'head' | 'form' | 'sendFlags'> | undefined
  #final: Head | undefined
  #whole: { readonly body: Buffer; readonly ran: Sample['ran'] } | undefined

  constructor(
    private readonly ctx: RequestContext,
    private readonly listener: CaptureListener,
  ) {
    this.telemetry = ctx.telemetry
    this.#writes = new HeaderWrites(ctx.exchange, false)
    this.recorder = new Recorder(ctx.exchange, this, ctx.mount.streams)
    this.#startedAt = ctx.mount.engine.clock.monotonic()
  }

  get scope(): RunScope | undefined {
    return this.listener.scope
  }

  inspect(head: Head): boolean {
    if (this.#hasEnded) return false
    const handlerHead = this.#writes.finish(head)
    this.#baseline = handlerHead.baseline
    const own = changedFields(handlerHead.fields, this.#baseline)
    this.#setsCookie = own['set-cookie'] !== undefined || this.ctx.exchange.hasPendingCookie()
    this.#wantsBody = this.listener.inspected(handlerHead)
    return this.#wantsBody || isCompared(head.status)
  }

  open(head: Head, whole: Buffer | undefined, form: BodyForm, sendFlags: SendFlags): void {
    if (this.#isDetached) return
    this.#opened = { head: HeadList.copyOf(head), form, sendFlags }
    this.telemetry.answered(head, whole)
    this.listener.opened?.(head)
    const refusal = this.#refusal(head, whole)
    if (refusal ?? this.#hasEnded) this.#end(refusal ?? 'status')
    else if (whole ?? !hasBody(head.status)) this.streamEnded(whole ?? Buffer.alloc(0))
    else this.recorder.recordStream()
  }

  recover(): void {
    this.#end('incomplete')
  }

  seal(head: Head): void {
    if (this.#hasEnded) return
    this.#final = HeadList.copyOf(head)
    this.#endIfReady()
  }

  streamEnded(body: Buffer): void {
    const { clock } = this.ctx.mount.engine
    this.#whole = { body, ran: ranAt(clock, clock.now(), clock.monotonic() - this.#startedAt) }
    this.listener.handled?.()
    this.#endIfReady()
  }

  abort(how: Interruption): void {
    if (how === 'client' || how === 'client-unnoticed') this.#end('client-left')
    else this.#end(how === 'broken' || how === 'source-failed' ? 'incomplete' : how)
  }

  handOver(): void {
    this.#isDetached = true
    this.#end('inner-mount')
  }

  #refusal(head: Head, whole: Buffer | undefined): Reason | undefined {
    const { exchange, mount } = this.ctx
    if (exchange.incoming.method === 'HEAD') return 'head'
    if (!this.#wantsBody || INCOMPARABLE_STATUSES.includes(head.status)) return 'status'
    if (isEventStream(head.get('content-type'))) return 'event-stream'
    const length = whole?.length ?? Number(head.get('content-length'))
    return length > mount.limits.bodyBytes ? 'too-large' : undefined
  }

  #endIfReady(): void {
    const [opened, final] = [this.#opened, this.#final]
    if (!opened || !final || !this.#whole) return
    const { head } = opened
    const { body, ran } = this.#whole
    const promised = hasBody(head.status) ? head.get('content-length') : undefined
    if (Number(promised ?? body.length) !== body.length) return this.#end('incomplete')
    const all = head.fields()
    const fields = storedFields(all, head.names(all), this.#baseline, this.ctx.rule.omitHeaders)
    // No entry has a cookie, so a hit would not set this one.
    const set = this.#setsCookie ? [...fields.set, ['set-cookie', 'yes'] as const] : fields.set
    const sample = sampleOf(head.status, { ...fields, set }, body, ran)
    this.#end({ ...opened, final, body, sample })
  }

  #end(result: Captured | Reason): void {
    if (this.#hasEnded) return
    this.#hasEnded = true
    this.#whole = undefined
    this.recorder.dropStream()
    this.listener.ended(result)
  }
}
