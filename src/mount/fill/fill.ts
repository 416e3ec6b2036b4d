import { ownedCopy } from '../../entry/bytes.js'
import { joinTagSets } from '../../entry/invalidation.js'
import type { Reason, StaleReason } from '../../entry/reasons.js'
import type {
  BodyForm,
  Interruption,
  ResponseBody,
  ResponseObserver,
} from '../../exchange/exchange.js'
import { cacheStatus, type Disposition, type Forward, unstored } from '../../http/cache-status.js'
import { combined, type Fields } from '../../http/fields.js'
import { hasBody, type Head, restore, snapshot } from '../../http/head.js'
import { mentionsNonce, noncesIn } from '../../http/nonce.js'
import { exposeTags, stripTags } from '../../http/tag-fields.js'
import { addVary, joinNames, varyNames } from '../../http/vary.js'
import type { RequestContext } from '../request/context.js'
import type { RequestTelemetry } from '../request/telemetry.js'
import {
  applyConditionalOrRange,
  BY_ENCODING,
  clientControl,
  setStatus,
  writeCachedHeaders,
} from '../respond/headers.js'
import type { ResponseEntry } from '../stored/response-entry.js'
import { BodyBuffer } from './body-buffer.js'
import { bodyRefusal, type Cacheability, checkCacheable } from './cacheability.js'
import { EntryBuilder, validatorsOf } from './entry-builder.js'
import type { HandlerRun } from './handler-run.js'
import { HeaderSnapshot } from './header-snapshot.js'
import { renewHead, swapValidators } from './revalidation.js'

export interface FillOptions {
  readonly forward: Forward
  /** The stale copy that may stand in for a failed run, if there still is one. */
  fallback(): ResponseEntry | undefined
  /** The entry whose validators the handler is asked with. */
  readonly revalidating?: ResponseEntry | undefined
}

/** Follows one handler run, from its head to its last byte, and settles its duty. */
export class Fill implements ResponseObserver {
  readonly telemetry: RequestTelemetry
  /** `settled`: the duty is done with, though the response may go on. */
  #state: 'running' | 'drafted' | 'settled' = 'running'
  #verdict: Cacheability | Reason | undefined
  #builder: EntryBuilder | undefined
  #bodyBuffer: BodyBuffer | undefined
  #body: Buffer | undefined
  #renewed: ResponseEntry | undefined
  #vary: readonly string[] = []
  #nonces: readonly string[] = []
  #sent: HeaderSnapshot | undefined
  #draftStatus = 200
  #upstream: string | undefined
  #sealed = false
  #clientLeft = false
  /** Nothing more that the handler does is this mount's business. */
  #aside = false
  readonly #ctx: RequestContext
  readonly #before: Fields
  #restoreValidators: (() => void) | undefined

  constructor(
    private readonly handlerRun: HandlerRun,
    private readonly options: FillOptions,
  ) {
    const ctx = (this.#ctx = handlerRun.ctx)
    this.#before = snapshot(ctx.exchange.head)
    this.telemetry = ctx.telemetry
    const span = this.telemetry.beginHandler()
    if (handlerRun.run ?? options.revalidating) {
      this.#restoreValidators = swapValidators(ctx.exchange.incoming.headers, options.revalidating)
    }
    handlerRun.run?.flight.lead(span)
    if (handlerRun.run) handlerRun.run.timeouts = this
  }

  get capturing(): boolean {
    return this.#bodyBuffer !== undefined
  }

  inspect(head: Head): boolean {
    if (this.#aside) return false
    this.#restoreValidators?.()
    const { revalidating } = this.options
    if (revalidating && head.status === 304) {
      renewHead(head, revalidating, this.#before)
      this.#renewed = revalidating
    }
    const verdict = checkCacheable(this.#ctx, head.status, head.fields(), this.#before)
    const unwanted = typeof verdict !== 'string' && head.status >= 500 && !this.#wantsError(verdict)
    this.#verdict = unwanted ? 'status' : verdict
    return typeof this.#verdict !== 'string'
  }

  open(head: Head, whole: Buffer | undefined, form: BodyForm): ResponseBody | undefined {
    if (this.#aside) return undefined
    const { rule } = this.#ctx
    const { status } = head
    const stale = status >= 500 ? this.options.fallback() : undefined
    if (stale) {
      this.#settle(String(status), () => this.handlerRun.fail())
      return this.#serveStale(head, stale, 'stale-if-error', status)
    }

    this.#upstream = combined(head.get('cache-status'))
    addVary(head, rule.vary)
    if (!rule.exposeTags) stripTags(head)
    const body = this.#renewed?.body ?? (hasBody(status) ? whole : Buffer.alloc(0))
    const verdict = this.#verdict ?? 'status'
    const refusal =
      typeof verdict === 'string' ? verdict : this.#bodyRefusal(head, verdict, body, form)
    if (refusal) this.#refuse(head, refusal)
    else this.#begin(head, verdict as Cacheability, body, this.#renewed?.meta.form ?? form)

    // A 304 would pair this request's nonce with the body that the client has from another.
    const tailorable = refusal !== 'csp-nonce' && !(refusal && noncesIn(head.fields()).length > 0)
    const responseBody = tailorable
      ? applyConditionalOrRange(this.#ctx, head, validatorsOf(head), this.#body, form)
      : undefined
    if (this.#sent) this.#sent.status = head.status
    return responseBody ?? (this.#renewed && { body, form: this.#renewed.meta.form })
  }

  review(head: Head): void {
    const reason = this.#lateRefusal(head)
    if (!reason) return
    this.#sent?.retract(head)
    this.#refuse(head, reason)
  }

  seal(head: Head, touched: boolean): void {
    const reason = touched && this.#lateRefusal(head)
    if (reason) return this.#giveUp(reason, head.status)
    if (this.#state !== 'drafted') return
    if (touched) {
      // An outer layer that compresses does so again on each hit, so its `Vary` splits nothing.
      const late = varyNames(head.get('vary')).filter((name) => name !== 'accept-encoding')
      this.#vary = joinNames(this.#vary, late)
      this.#nonces = noncesIn(head.fields())
    }
    this.#sealed = true
    this.#complete()
  }

  chunk(bytes: Buffer): void {
    const overflow = this.#bodyBuffer?.add(bytes)
    if (overflow) this.#giveUp(overflow, this.#draftStatus)
  }

  end(): void {
    if (!this.#bodyBuffer) return
    this.#body = this.#bodyBuffer.take()
    this.#bodyBuffer = undefined
    const promised = this.#builder?.length
    if (promised !== undefined && promised !== this.#body.length) this.lose('broken')
    this.#complete()
  }

  lose(how: Interruption): void {
    if (how === 'broken') return this.#giveUp('incomplete', 200)
    if (how === 'trailers') return this.#giveUp(how, this.#draftStatus)
    // Its handler may yet finish for the waiters, but there is nobody to answer.
    this.telemetry.end(
      { result: 'miss', forward: this.options.forward, reason: 'client-left' },
      this.#ctx,
    )
    if (how === 'client' || this.#bodyBuffer)
      return this.#settle(undefined, () => this.handlerRun.abandon())
    this.#clientLeft = true
    if (this.#state !== 'settled') this.handlerRun.abandonSoon()
  }

  /** A mount further in takes the request over. */
  handOver(): void {
    this.#restoreValidators?.()
    this.#giveUp('inner-mount', 200)
    this.#aside = true
  }

  #wantsError(cacheability: Cacheability): boolean {
    if (this.options.fallback()) return false
    return cacheability.storable || (this.handlerRun.run?.flight.onLastTry ?? false)
  }

  #bodyRefusal(head: Head, cacheability: Cacheability, body: Buffer | undefined, form: BodyForm) {
    // A handler that saw its client leave may have stopped early, and only a whole body shows not.
    const cutShort = this.#clientLeft && !body?.length && hasBody(head.status)
    if (this.#state === 'settled' || cutShort) return 'incomplete'
    return body && bodyRefusal(this.#ctx, head, cacheability, body, form)
  }

  #begin(head: Head, cacheability: Cacheability, body: Buffer | undefined, form: BodyForm): void {
    const { rule, mount, hasCacheControl } = this.#ctx
    if (rule.exposeTags) exposeTags(head, cacheability.tags)
    let tagSet = this.handlerRun.tagSetWith(cacheability.tags)
    // A handler that answers 304 early may not get as far as giving its tags.
    if (this.#renewed) tagSet = joinTagSets(tagSet, this.#renewed)
    const builder = new EntryBuilder(
      this.#ctx,
      head,
      this.#before,
      form,
      cacheability,
      tagSet,
      mount.engine.now(),
      body,
    )
    this.#builder = builder
    this.#draftStatus = head.status
    this.#state = 'drafted'
    this.#nonces = cacheability.nonces
    this.#vary = joinNames(this.#ctx.vary, varyNames(head.get('vary')))
    // Only now, since this one is neither stored nor splits the entry.
    if (builder.encodable) addVary(head, BY_ENCODING)
    if (cacheability.askAlways) this.handlerRun.release()

    if (body) this.#body = this.#renewed ? body : ownedCopy([body])
    else this.#bodyBuffer = new BodyBuffer(mount)
    if (!body && this.handlerRun.run) this.handlerRun.run.streaming = true
    const silent =
      cacheability.storable && !hasCacheControl && head.get('cache-control') === undefined
    this.#sent = new HeaderSnapshot(head, rule, {
      etag: body && builder.ensureEtag(body),
      control: silent ? clientControl(rule, Math.floor(cacheability.age / 1000)) : undefined,
    })

    const { forward } = this.options
    const reason = this.#whyNotStored(builder, builder.length)
    // A stream of unknown length may yet prove too large, so nothing is claimed for it.
    const stored = builder.length !== undefined
    this.#setCacheStatus(head, {
      result: 'miss',
      forward,
      reason,
      stored,
      renewed: this.#renewed !== undefined,
    })
  }

  #whyNotStored(
    { cacheability, tagSet }: EntryBuilder,
    bytes: number | undefined,
  ): Reason | undefined {
    if (!cacheability.storable) return 'status'
    return (
      this.handlerRun.whyNotStored(tagSet, this.#vary, bytes) ??
      (cacheability.askAlways ? 'no-cache' : undefined)
    )
  }

  #lateRefusal(head: Head): Reason | undefined {
    return this.#state === 'drafted' && !this.#sealed ? this.#sent?.refusal(head) : undefined
  }

  #complete(): void {
    const builder = this.#builder
    const body = this.#body
    if (!builder || !body || !this.#sealed) return
    if (mentionsNonce(body, this.#nonces)) return this.#giveUp('csp-nonce', this.#draftStatus)
    if (this.#state === 'settled') return
    const { handlerRun, telemetry } = this
    const entry = builder.finish(body, handlerRun.readVersion, telemetry.source())
    const failed = this.#draftStatus >= 500
    const reason = this.#whyNotStored(builder, body.length)
    this.#settle(failed ? String(this.#draftStatus) : undefined, () => {
      if (failed) handlerRun.run?.flight.fallBack('error')
      handlerRun.complete(entry, this.#vary, builder.cacheability.storable)
    })
    telemetry.end({ result: 'miss', forward: this.options.forward, reason }, this.#ctx, entry)
  }

  #refuse(head: Head, reason: Reason): void {
    this.#setCacheStatus(head, unstored(this.options.forward, reason))
    this.#giveUp(reason, head.status)
  }

  /** Gives up on sharing the response. */
  #giveUp(reason: Reason, status: number): void {
    const left = reason === 'incomplete' && this.#clientLeft
    const failure =
      status >= 500 ? String(status) : reason === 'incomplete' && !left ? reason : undefined
    this.#settle(failure, () => {
      if (left) this.handlerRun.abandon()
      else if (failure) this.handlerRun.fail()
      else this.handlerRun.refuse(reason, status)
    })
    this.telemetry.end(unstored(this.options.forward, reason), this.#ctx)
  }

  #settle(failure: string | undefined, action: () => void): void {
    if (this.#state === 'settled') return
    this.#state = 'settled'
    this.#bodyBuffer?.drop()
    this.#bodyBuffer = undefined
    this.telemetry.endHandler(this.handlerRun.run?.flight.waiting ?? 0, failure, action)
  }

  timedOut(): void {
    if (this.#verdict !== undefined || this.#aside || this.#clientLeft) return
    const stale = this.options.fallback()
    const { exchange, mount } = this.#ctx
    if (!stale || exchange.outgoing.headersSent) return
    mount.hints.markSlow(this.handlerRun.flightKey)
    this.#restoreValidators?.()
    this.#settle('timeout', () => {})
    exchange.send(this.#serveStale(exchange.head, stale, 'handler-timeout'))
  }

  #serveStale(head: Head, stale: ResponseEntry, reason: StaleReason, status?: number) {
    this.#aside = true
    restore(head, this.#before)
    return writeCachedHeaders(this.#ctx, head, stale, {
      result: 'stale',
      reason,
      forward: 'stale',
      status,
    })
  }

  #setCacheStatus(head: Head, disposition: Disposition): void {
    setStatus(head, this.#upstream, cacheStatus(disposition))
  }
}
