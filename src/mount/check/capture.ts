import { ranAt, type Sample } from '../../checking/sample.js'
import { ownedCopy } from '../../entry/bytes.js'
import type { Reason } from '../../entry/reasons.js'
import type { BodyForm, Interruption } from '../../exchange/exchange.js'
import type { Manner } from '../../exchange/manner.js'
import { combined, type Fields } from '../../http/fields.js'
import { hasBody, type Head, HeadCopy, snapshot } from '../../http/head.js'
import { changedFields, storedFields } from '../../http/stored-fields.js'
import type { RunScope } from '../../dependencies/scope.js'
import { HeaderWrites } from '../../wire/header-writes.js'
import { BodyBuffer } from '../fill/body-buffer.js'
import { sampleOf } from '../fill/samples.js'
import type { RequestContext } from '../request/context.js'
import type { NestedObserver } from '../request/nesting.js'
import type { RequestTelemetry } from '../request/telemetry.js'

/** A handler's whole response. The heads are copies. */
export interface Captured {
  /** As the handler left it. */
  readonly head: Head
  /** As it was sent, after the outer layers. */
  readonly final: Head
  readonly body: Buffer
  readonly form: BodyForm
  readonly manner: Manner
  readonly sample: Sample
}

export interface CaptureListener {
  readonly scope?: RunScope
  /** Gets a copy of the handler's head, and says whether the body is needed. */
  inspected(head: Head): boolean
  /** Gets the real head, on its way out. */
  opened?(head: Head): void
  /** The handler is done, though outer layers may not be. */
  handled?(): void
  /** It is called once, with the reason if there is no whole response. */
  ended(result: Captured | Reason): void
}

// These answer one request's validators or range, or say that it came at a bad moment.
const INCOMPARABLE_STATUSES = [206, 304, 408, 412, 416, 429]

/** Copies a response as it passes, and changes nothing about it. */
export class Capture implements NestedObserver {
  readonly isPassive = true
  readonly telemetry: RequestTelemetry
  /** The headers that earlier layers had set when the handler began. */
  readonly before: Fields
  readonly writes: HeaderWrites
  #listener: CaptureListener | undefined
  #isDetached = false
  #wantsBody = false
  #opened: Pick<Captured, 'head' | 'form' | 'manner'> | undefined
  #final: Head | undefined
  #body: Buffer | BodyBuffer | undefined
  #baseline: Fields = {}
  #setsCookie = false
  #ran: Sample['ran'] = [0, 0]
  readonly #startedAt: number

  constructor(
    private readonly ctx: RequestContext,
    private readonly given: CaptureListener,
  ) {
    const { head, outgoing, response } = ctx.exchange
    this.telemetry = ctx.telemetry
    this.before = snapshot(head)
    this.writes = new HeaderWrites(outgoing, response)
    this.#listener = given
    this.#startedAt = ctx.mount.engine.clock.monotonic()
  }

  get scope(): RunScope | undefined {
    return this.given.scope
  }

  get wantsBody(): boolean {
    return this.#wantsBody && this.#listener !== undefined
  }

  get capturing(): boolean {
    return this.#body instanceof BodyBuffer
  }

  inspect(head: Head): void {
    if (!this.#listener) return
    const { exchange } = this.ctx
    this.#baseline = this.writes.baseline(this.before, head)
    const own = changedFields(head.fields(), this.#baseline)
    this.#setsCookie = own['set-cookie'] !== undefined || exchange.hasPendingCookie()
    this.#wantsBody = this.#listener.inspected(new HeadCopy(head))
  }

  open(head: Head, whole: Buffer | undefined, form: BodyForm, manner: Manner): undefined {
    if (this.#isDetached) return
    this.#opened = { head: new HeadCopy(head), form, manner }
    this.given.opened?.(head)
    const refusal = this.#refusal(head, whole)
    if (refusal) return this.#end(refusal)
    if (whole || !hasBody(head.status)) this.#complete(ownedCopy(whole ? [whole] : []))
    else this.#body = new BodyBuffer(this.ctx.mount)
  }

  review(): void {}

  recover(): undefined {
    this.#end('incomplete')
  }

  seal(head: Head): void {
    if (!this.#listener) return
    this.#final = new HeadCopy(head)
    this.#endIfReady()
  }

  chunk(bytes: Buffer): void {
    const overflow = this.#body instanceof BodyBuffer && this.#body.add(bytes)
    if (overflow) this.#end(overflow)
  }

  end(): void {
    if (this.#body instanceof BodyBuffer) this.#complete(this.#body.take())
  }

  lose(how: Interruption): void {
    if (how === 'trailers') this.#end(how)
    else this.#end(how.startsWith('client') ? 'client-left' : 'incomplete')
  }

  handOver(): void {
    this.#isDetached = true
    this.#end('inner-mount')
  }

  #refusal(head: Head, whole: Buffer | undefined): Reason | undefined {
    const { exchange, mount } = this.ctx
    if (exchange.incoming.method === 'HEAD') return 'head'
    if (!this.wantsBody || INCOMPARABLE_STATUSES.includes(head.status)) return 'status'
    if (/^\s*text\/event-stream/i.test(combined(head.get('content-type')) ?? ''))
      return 'event-stream'
    const length = whole?.length ?? Number(head.get('content-length'))
    return length > mount.limits.bodyBytes ? 'too-large' : undefined
  }

  #complete(body: Buffer): void {
    const { clock } = this.ctx.mount.engine
    this.#body = body
    this.#ran = ranAt(clock, clock.now(), clock.monotonic() - this.#startedAt)
    this.#listener?.handled?.()
    this.#endIfReady()
  }

  #endIfReady(): void {
    const [opened, final, body] = [this.#opened, this.#final, this.#body]
    if (!opened || !final || !Buffer.isBuffer(body)) return
    const { head } = opened
    const promised = hasBody(head.status) ? head.get('content-length') : undefined
    if (Number(promised ?? body.length) !== body.length) return this.#end('incomplete')
    const fields = storedFields(
      head.fields(),
      head.names(),
      this.#baseline,
      this.ctx.rule.omitHeaders,
    )
    // No entry has a cookie, so a hit would not set this one.
    const set = this.#setsCookie ? [...fields.set, ['set-cookie', 'yes'] as const] : fields.set
    this.#end({
      ...opened,
      final,
      body,
      sample: sampleOf(head.status, { ...fields, set }, body, this.#ran),
    })
  }

  #end(result: Captured | Reason): undefined {
    const listener = this.#listener
    if (this.#body instanceof BodyBuffer) this.#body.drop()
    this.#listener = this.#body = undefined
    listener?.ended(result)
  }
}
