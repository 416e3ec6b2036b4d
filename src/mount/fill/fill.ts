import { ownedCopy } from '../../entry/bytes.js'
import { joinTagSets } from '../../entry/invalidation.js'
import type { Reason, StaleReason } from '../../entry/reasons.js'
import type { BodyForm, Interruption, ResponseBody } from '../../exchange/exchange.js'
import { cacheStatus, type Forward, unstored } from '../../http/cache-status.js'
import { combined, type Fields } from '../../http/fields.js'
import { hasBody, type Head, restore, snapshot } from '../../http/head.js'
import { mentionsNonce, noncesIn } from '../../http/nonce.js'
import { exposeTags, stripTags } from '../../http/tag-fields.js'
import { addVary, joinNames, varyNames } from '../../http/vary.js'
import type { RequestContext } from '../request/context.js'
import type { NestedObserver } from '../request/nesting.js'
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
import { RunInputs } from './run-inputs.js'
import { DETACHED, DONE, type FillState, RUNNING, type Storing, UNINSPECTED } from './state.js'

export interface FillOptions {
  readonly forward: Forward
  /** Returns the stale copy that may stand in for a failed run, if there still is one. */
  fallback(): ResponseEntry | undefined
  /** The entry whose validators the handler is asked with. */
  readonly revalidating?: ResponseEntry | undefined
}

/** Follows a handler's response from its head to its last byte, and builds an entry from it. */
export class Fill implements NestedObserver {
  readonly telemetry: RequestTelemetry
  #state = RUNNING
  readonly #ctx: RequestContext
  /** The headers that earlier layers had set when the handler began. */
  readonly #before: Fields
  readonly #inputs: RunInputs
  readonly #restoreValidators: (() => void) | undefined

  constructor(
    private readonly handlerRun: HandlerRun,
    private readonly options: FillOptions,
  ) {
    const { ctx, run } = handlerRun
    this.#ctx = ctx
    this.#before = snapshot(ctx.exchange.head)
    this.telemetry = ctx.telemetry
    const span = this.telemetry.beginHandler()
    if (run ?? options.revalidating)
      this.#restoreValidators = swapValidators(ctx.exchange.incoming.headers, options.revalidating)
    this.#inputs = new RunInputs(ctx)
    run?.flight.lead(span)
    run?.onTimeout(this)
  }

  get capturing(): boolean {
    return this.#state.phase === 'storing' && this.#state.body instanceof BodyBuffer
  }

  inspect(head: Head): boolean {
    if (this.#state.phase === 'detached') return false
    this.#restoreValidators?.()
    const renewed = head.status === 304 ? this.options.revalidating : undefined
    if (renewed) renewHead(head, renewed, this.#before)
    const judged = checkCacheable(this.#ctx, head.status, head.fields(), this.#before)
    const unwanted = typeof judged !== 'string' && head.status >= 500 && !this.#wantsError(judged)
    const verdict = unwanted
      ? 'status'
      : typeof judged === 'string'
        ? judged
        : (this.#inputs.refusal() ?? judged)
    this.#enter({ phase: 'inspected', verdict, renewed })
    return typeof verdict !== 'string'
  }

  open(head: Head, whole: Buffer | undefined, form: BodyForm): ResponseBody | undefined {
    if (this.#state.phase === 'detached') return undefined
    const { verdict, renewed } = this.#state.phase === 'inspected' ? this.#state : UNINSPECTED
    const { rule } = this.#ctx
    const { status } = head
    const stale = status >= 500 ? this.options.fallback() : undefined
    if (stale) {
      this.handlerRun.fail(String(status))
      return this.#serveStale(head, stale, 'stale-if-error', status)
    }

    const upstream = combined(head.get('cache-status'))
    addVary(head, rule.vary)
    if (!rule.exposeTags) stripTags(head)
    const body = renewed?.body ?? (hasBody(status) ? whole : Buffer.alloc(0))
    const outcome =
      typeof verdict === 'string'
        ? verdict
        : (this.#bodyRefusal(head, verdict, body, form) ?? verdict)
    if (typeof outcome === 'string') {
      this.#refuse(head, upstream, outcome)
      // A 304 would pair this request's nonce with the body that the client has from another.
      const hasNonce = outcome === 'csp-nonce' || noncesIn(head.fields()).length > 0
      const conditional = hasNonce
        ? undefined
        : applyConditionalOrRange(this.#ctx, head, validatorsOf(head), undefined, form)
      return conditional ?? (renewed && { body, form: renewed.meta.form })
    }

    const storing = this.#begin(head, outcome, body, renewed?.meta.form ?? form, renewed, upstream)
    const kept = storing.body instanceof BodyBuffer ? undefined : storing.body
    const partial = applyConditionalOrRange(this.#ctx, head, validatorsOf(head), kept, form)
    storing.sent.status = head.status
    return partial ?? (renewed && { body, form: renewed.meta.form })
  }

  review(head: Head): void {
    const state = this.#state
    if (state.phase !== 'storing' || state.headSent) return
    const reason = state.sent.refusal(head)
    if (!reason) return
    state.sent.retract(head)
    this.#refuse(head, state.upstream, reason)
  }

  seal(head: Head, touched: boolean): void {
    const state = this.#state
    if (state.phase !== 'storing') return
    if (touched) {
      const reason = !state.headSent && state.sent.refusal(head)
      if (reason) return this.#giveUp(reason, head.status)
      // An outer layer that compresses does so again on each hit, so its `Vary` splits nothing.
      const late = varyNames(head.get('vary')).filter((name) => name !== 'accept-encoding')
      state.vary = joinNames(state.vary, late)
      state.nonces = noncesIn(head.fields())
    }
    state.headSent = true
    this.#completeIfWhole(state)
  }

  chunk(bytes: Buffer): void {
    const state = this.#state
    if (state.phase !== 'storing' || !(state.body instanceof BodyBuffer)) return
    const overflow = state.body.add(bytes)
    if (overflow) this.#giveUp(overflow, state.status)
  }

  end(): void {
    const state = this.#state
    if (state.phase !== 'storing' || !(state.body instanceof BodyBuffer)) return
    const body = (state.body = state.body.take())
    if ((state.builder.length ?? body.length) !== body.length) return this.lose('broken')
    // The handler went on after its head was sent, and may have read or changed more since.
    state.vary = joinNames(state.vary, this.#inputs.headerNames)
    const reason = this.#inputs.refusal() ?? this.#inputs.bodyRefusal(body)
    if (reason) this.#giveUp(reason, state.status)
    else this.#completeIfWhole(state)
  }

  lose(how: Interruption): void {
    const state = this.#state
    if (how === 'broken') return this.#giveUp('incomplete', 200)
    if (how === 'trailers') return this.#giveUp(how, state.phase === 'storing' ? state.status : 200)
    // The handler may still finish for the waiters, but there is nobody to answer.
    const { forward } = this.options
    this.telemetry.end({ result: 'miss', forward, reason: 'client-left' }, this.#ctx)
    if (how === 'client-unnoticed' && !this.capturing) return this.handlerRun.clientLeft()
    this.#stopStoring()
    this.handlerRun.abandon()
  }

  /** A mount further in takes the request over. */
  handOver(): void {
    this.#restoreValidators?.()
    this.#giveUp('inner-mount', 200)
    this.#enter(DETACHED)
  }

  timedOut(): void {
    if (this.#state.phase !== 'running' || this.handlerRun.state !== 'active') return
    const stale = this.options.fallback()
    const { exchange } = this.#ctx
    if (!stale || exchange.outgoing.headersSent) return
    this.#restoreValidators?.()
    this.handlerRun.timeOut()
    exchange.send(this.#serveStale(exchange.head, stale, 'handler-timeout'))
  }

  /** A 5xx is kept only if the rule stores it, or if it is the last answer that waiters will get. */
  #wantsError(cacheability: Cacheability): boolean {
    if (this.options.fallback()) return false
    return cacheability.storable || (this.handlerRun.run?.flight.onLastTry ?? false)
  }

  #bodyRefusal(head: Head, cacheability: Cacheability, body: Buffer | undefined, form: BodyForm) {
    const { state } = this.handlerRun
    // A handler that saw its client leave may have stopped early. Only a whole body shows it did not.
    const cutShort = state === 'client-left' && !body?.length && hasBody(head.status)
    if (state === 'settled' || cutShort) return 'incomplete'
    if (!body) return undefined
    return bodyRefusal(this.#ctx, head, cacheability, body, form) ?? this.#inputs.bodyRefusal(body)
  }

  #begin(
    head: Head,
    cacheability: Cacheability,
    body: Buffer | undefined,
    form: BodyForm,
    renewed: ResponseEntry | undefined,
    upstream: string | undefined,
  ): Storing {
    const { handlerRun } = this
    const ctx = this.#ctx
    const { rule, mount } = ctx
    addVary(head, this.#inputs.headerNames)
    if (body) this.#inputs.stop()
    // A handler that encodes its own body often forgets to say that the choice depends on the client.
    if (head.get('content-encoding') !== undefined) addVary(head, BY_ENCODING)
    if (rule.exposeTags) exposeTags(head, cacheability.tags)
    const own = handlerRun.tagSetWith(cacheability)
    // A handler that answers 304 early may not get as far as giving its tags.
    const tagSet = renewed ? joinTagSets(own, renewed) : own
    const now = mount.engine.now()
    const builder = new EntryBuilder(ctx, head, this.#before, form, cacheability, tagSet, now, body)
    const vary = joinNames(ctx.vary, varyNames(head.get('vary')))
    // This is added last, because it is neither stored nor splits the entry.
    if (builder.encodable) addVary(head, BY_ENCODING)
    if (cacheability.askAlways) handlerRun.releaseWaiters()
    if (!body) handlerRun.run?.markStreaming()

    const needsControl =
      cacheability.storable && !ctx.hasCacheControl && head.get('cache-control') === undefined
    const state: Storing = {
      phase: 'storing',
      builder,
      sent: new HeaderSnapshot(head, rule, {
        etag: body && builder.ensureEtag(body),
        control: needsControl
          ? clientControl(rule, Math.floor(cacheability.age / 1000))
          : undefined,
      }),
      status: head.status,
      upstream,
      body: body ? (renewed ? body : ownedCopy([body])) : new BodyBuffer(mount),
      vary,
      nonces: cacheability.nonces,
      headSent: false,
    }
    this.#enter(state)
    const disposition = {
      result: 'miss',
      forward: this.options.forward,
      reason: this.#whyNotStored(state, builder.length),
      // A stream of unknown length may yet prove too large, so nothing is claimed for it.
      stored: builder.length !== undefined,
      renewed: renewed !== undefined,
    } as const
    setStatus(head, upstream, cacheStatus(disposition))
    return state
  }

  #whyNotStored({ builder }: Storing, bytes: number | undefined): Reason | undefined {
    const { cacheability, tagSet } = builder
    if (!cacheability.storable) return 'status'
    const reason = this.handlerRun.whyNotStored(tagSet, bytes)
    return reason ?? (cacheability.askAlways ? 'no-cache' : undefined)
  }

  #completeIfWhole(state: Storing): void {
    const { builder, body } = state
    if (body instanceof BodyBuffer || !state.headSent) return
    if (mentionsNonce(body, state.nonces)) return this.#giveUp('csp-nonce', state.status)
    const { handlerRun, telemetry } = this
    const entry = builder.finish(body, handlerRun.readVersion, telemetry.source())
    const reason = this.#whyNotStored(state, body.length)
    this.#enter(DONE)
    handlerRun.complete(entry, state.vary, builder.cacheability.storable)
    telemetry.end({ result: 'miss', forward: this.options.forward, reason }, this.#ctx, entry)
  }

  #refuse(head: Head, upstream: string | undefined, reason: Reason): void {
    setStatus(head, upstream, cacheStatus(unstored(this.options.forward, reason)))
    this.#enter(DONE)
    this.#giveUp(reason, head.status)
  }

  #giveUp(reason: Reason, status: number): void {
    this.#stopStoring()
    this.handlerRun.refuse(reason, status)
    this.telemetry.end(unstored(this.options.forward, reason), this.#ctx)
  }

  /** Before the head is open, the phase stays, because that head still needs its `Cache-Status`. */
  #stopStoring(): void {
    if (this.#state.phase === 'storing') this.#enter(DONE)
  }

  #enter(next: FillState): void {
    const state = this.#state
    if (state.phase === 'storing' && state.body instanceof BodyBuffer) state.body.drop()
    if (next.phase === 'done' || next.phase === 'detached') this.#inputs.stop()
    this.#state = next
  }

  #serveStale(head: Head, stale: ResponseEntry, reason: StaleReason, status?: number) {
    this.#enter(DETACHED)
    restore(head, this.#before)
    const disposition = { result: 'stale', reason, forward: 'stale', status } as const
    return writeCachedHeaders(this.#ctx, head, stale, disposition)
  }
}
