import type { RunScope } from '../../dependencies/scope.js'
import type { Reason, StaleReason } from '../../entry/reasons.js'
import type { BodyForm, Interruption, ResponseBody } from '../../exchange/exchange.js'
import type { Manner } from '../../exchange/manner.js'
import { type Forward, unstored } from '../../http/cache-status.js'
import type { Fields } from '../../http/fields.js'
import { hasBody, type Head, restore, snapshot } from '../../http/head.js'
import { noncesIn } from '../../http/nonce.js'
import { stripTags } from '../../http/tag-fields.js'
import { addVary } from '../../http/vary.js'
import { HeaderWrites } from '../../wire/header-writes.js'
import type { RequestContext } from '../request/context.js'
import type { NestedObserver } from '../request/nesting.js'
import type { RequestTelemetry } from '../request/telemetry.js'
import { applyConditionalOrRange, mannerFor, writeCachedHeaders } from '../respond/headers.js'
import type { ResponseEntry } from '../stored/response-entry.js'
import { validatorsOf } from './entry-builder.js'
import type { HandlerRun } from './handler-run.js'
import { Judge } from './judge.js'
import { MissStatus } from './miss-status.js'
import { hideRiskyRange, restoreWholeRange } from './partial.js'
import { PendingEntry } from './pending-entry.js'
import { swapValidators } from './revalidation.js'
import { RunInputs } from './run-inputs.js'
import { DETACHED, DONE, FAILED, type FillState, RUNNING, UNINSPECTED } from './state.js'

export interface FillOptions {
  readonly forward: Forward
  /** Returns the stale copy that may stand in for a failed run, if there still is one. */
  fallback(): ResponseEntry | undefined
  /** The entry whose validators the handler is asked with. */
  readonly revalidating?: ResponseEntry | undefined
  /** Called when the handler gives a range of something that could be stored if it were whole. */
  fetchWhole?(): void
}

/** Follows a handler's response from its head to its last byte, and builds an entry from it. */
export class Fill implements NestedObserver {
  readonly telemetry: RequestTelemetry
  readonly scope: RunScope
  #state = RUNNING
  readonly #ctx: RequestContext
  /** The headers that earlier layers had set when the handler began. */
  readonly #before: Fields
  readonly #inputs: RunInputs
  readonly #judge: Judge
  readonly #status = new MissStatus()
  readonly #restoreValidators: (() => void) | undefined

  constructor(
    private readonly handlerRun: HandlerRun,
    private readonly options: FillOptions,
  ) {
    const { ctx, run } = handlerRun
    const { head, incoming, outgoing, response } = ctx.exchange
    this.#ctx = ctx
    this.#before = snapshot(head)
    this.telemetry = ctx.telemetry
    const span = this.telemetry.beginHandler()
    if (run ?? options.revalidating)
      this.#restoreValidators = swapValidators(incoming.headers, options.revalidating)
    hideRiskyRange(ctx, incoming.headers)
    this.#inputs = new RunInputs(ctx)
    this.scope = this.#inputs.scope
    const writes = new HeaderWrites(outgoing, response)
    this.#judge = new Judge(handlerRun, options, this.#inputs, writes, this.#before)
    run?.flight.lead(span)
    run?.onTimeout(this)
  }

  get wantsBody(): boolean {
    return this.#state.phase === 'inspected' && typeof this.#state.verdict !== 'string'
  }

  get capturing(): boolean {
    return this.#state.phase === 'storing' && !this.#state.pending.body
  }

  inspect(head: Head): void {
    this.handlerRun.answered()
    if (this.#state.phase === 'detached') return
    this.#restoreValidators?.()
    this.#enter(this.#judge.ofHead(head))
  }

  open(head: Head, whole: Buffer | undefined, form: BodyForm, manner: Manner) {
    if (this.#state.phase === 'detached') return undefined
    const inspected = this.#state.phase === 'inspected' ? this.#state : UNINSPECTED
    const { verdict, baseline, renewed, wholeRange } = inspected
    const ctx = this.#ctx
    const stale = this.#standIn(head)
    if (stale) return stale

    addVary(head, ctx.rule.vary)
    if (!ctx.rule.exposeTags) stripTags(head)
    const body = renewed?.body ?? (hasBody(head.status) ? whole : Buffer.alloc(0))
    const outcome = typeof verdict === 'string' ? verdict : this.#judge.ofBody(head, verdict, body)
    const stored = renewed && { body, form: renewed.meta.form, manner: mannerFor(ctx, renewed) }
    if (typeof outcome === 'string') {
      const needsWhole = outcome === 'status' && this.#judge.isWorthWhole(head, baseline)
      if (wholeRange) restoreWholeRange(head, wholeRange)
      this.#refuse(head, outcome)
      if (needsWhole) this.options.fetchWhole?.()
      // A 304 would pair this request's nonce with the body that the client has from another.
      if (outcome === 'csp-nonce' || noncesIn(head.fields()).length > 0) return stored
      return applyConditionalOrRange(ctx, head, validatorsOf(head), undefined, form) ?? stored
    }

    const response = { cacheability: outcome, baseline, body, form, manner, renewed }
    const pending = new PendingEntry(this.handlerRun, this.#inputs, head, response)
    this.#enter({ phase: 'storing', pending })
    if (outcome.askAlways) this.handlerRun.releaseWaiters()
    if (!body) this.handlerRun.run?.markStreaming()
    // A stream may yet break off or be refused, so nothing is claimed for it.
    this.#status.write(head, this.#miss(pending, pending.whyNotStored(), body !== undefined))
    if (wholeRange) restoreWholeRange(head, wholeRange)
    const partial = applyConditionalOrRange(ctx, head, validatorsOf(head), pending.body, form)
    pending.remember(head)
    return partial ?? stored
  }

  review(head: Head): void {
    if (this.#state.phase !== 'storing') return
    const reason = this.#state.pending.review(head)
    if (reason) this.#refuse(head, reason)
  }

  recover(head: Head): ResponseBody | undefined {
    const { phase } = this.#state
    if (phase === 'detached' || phase === 'done') return undefined
    const stale = phase === 'failed' ? this.#standIn(head) : undefined
    if (!stale) this.#refuse(head, head.status >= 500 ? 'status' : 'incomplete')
    return stale
  }

  seal(head: Head): void {
    const state = this.#state
    if (state.phase === 'failed') this.#refuse(head, 'incomplete')
    if (state.phase !== 'storing') return
    const reason = state.pending.seal(head)
    if (reason) this.#refuse(head, reason)
    else this.#commitIfReady(state.pending, head)
  }

  chunk(bytes: Buffer): void {
    if (this.#state.phase !== 'storing') return
    const { pending } = this.#state
    const overflow = pending.add(bytes)
    if (overflow) this.#giveUp(overflow, pending.status)
  }

  end(): void {
    if (this.#state.phase !== 'storing' || !this.capturing) return
    const { pending } = this.#state
    const reason = pending.endStream()
    if (reason) this.#giveUp(reason, pending.status)
    else this.#commitIfReady(pending, undefined)
  }

  lose(how: Interruption): void {
    const state = this.#state
    const pending = state.phase === 'storing' ? state.pending : undefined
    if (how === 'source-failed' && pending && !pending.isSealed) {
      this.#enter(FAILED)
      return this.handlerRun.refuse('incomplete', 200)
    }
    if (how === 'broken' || how === 'source-failed') return this.#giveUp('incomplete', 200)
    if (how === 'trailers') return this.#giveUp(how, pending?.status ?? 200)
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

  /** Replaces a server error with the stale copy, if there is one. */
  #standIn(head: Head): ResponseBody | undefined {
    const { status } = head
    const stale = status >= 500 ? this.options.fallback() : undefined
    if (!stale) return undefined
    this.handlerRun.fail(String(status))
    return this.#serveStale(head, stale, 'stale-if-error', status)
  }

  /** `head` is given if it has not been serialized yet, so that it can tell the outcome. */
  #commitIfReady(pending: PendingEntry, head: Head | undefined): void {
    const { body } = pending
    if (!body || !pending.isSealed) return
    this.#enter(DONE)
    const { entry, reason } = pending.commit(body)
    if (head) this.#status.write(head, this.#miss(pending, reason, true))
    this.telemetry.end({ result: 'miss', forward: this.options.forward, reason }, this.#ctx, entry)
  }

  #miss({ isRenewal }: PendingEntry, reason: Reason | undefined, stored: boolean) {
    const { forward } = this.options
    return { result: 'miss', forward, reason, stored, renewed: isRenewal } as const
  }

  #refuse(head: Head, reason: Reason): void {
    if (this.#state.phase === 'storing') this.#state.pending.retract(head)
    this.#status.write(head, unstored(this.options.forward, reason))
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
    if (this.#state.phase === 'storing') this.#state.pending.drop()
    if (next.phase !== 'inspected' && next.phase !== 'storing') this.#inputs.stop()
    this.#state = next
  }

  #serveStale(head: Head, stale: ResponseEntry, reason: StaleReason, status?: number) {
    this.#enter(DETACHED)
    restore(head, this.#before)
    const disposition = { result: 'stale', reason, forward: 'stale', status } as const
    return writeCachedHeaders(this.#ctx, head, stale, disposition)
  }
}
