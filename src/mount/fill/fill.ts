import type { RunScope } from '../../dependencies/scope.js'
import type { MissCause, Reason, StaleReason } from '../../entry/reasons.js'
import {
  cacheStatus,
  type Disposition,
  type Forward,
  inputsParameter,
  unstored,
} from '../../http/cache-status.js'
import { retryAfterMs } from '../../http/date.js'
import { combined } from '../../http/fields.js'
import { hasBody, type Head, restore } from '../../http/head.js'
import { noncesIn } from '../../http/nonce.js'
import { stripTags } from '../../http/tag-fields.js'
import { addVary } from '../../http/vary.js'
import { unwatchedHeaders } from '../../observe/headers.js'
import { isFailure } from '../../rules/rule.js'
import type { BodyForm, ResponseBody, SendFlags } from '../../wire/deliver.js'
import { type HandlerHead, HeaderWrites } from '../../wire/header-writes.js'
import { type Interruption, Recorder, type ResponseListener } from '../../wire/recorder.js'
import type { RequestContext } from '../match/context.js'
import type { RequestTelemetry } from '../report/telemetry.js'
import type { Follower } from '../request-state.js'
import { withholdFromCdn } from '../respond/cdn.js'
import {
  applyConditionalOrRange,
  sendFlagsFor,
  setStatus,
  writeCachedHeaders,
} from '../respond/headers.js'
import type { ResponseEntry } from '../stored/response-entry.js'
import {
  hideRiskyRange,
  isPartOfStorable,
  liftWholeRange,
  renewHead,
  revalidatable,
  swapValidators,
} from './conditionals.js'
import { type Cacheability, judgeBody, judgeFinalHead, judgeHead } from './judge.js'
import { PendingEntry } from './pending-entry.js'
import type { ResponseCommit } from './response-commit.js'
import { RunInputs } from './run-inputs.js'

/** What a fill needs from the look-up that missed. */
export interface Miss {
  /** Returns the stale copy that may stand in for a failed run, if there still is one. */
  fallback(): ResponseEntry | undefined
  /** Called when the handler gives a range of something that could be stored if it were whole. */
  fetchWhole?(): void
}

type Phase =
  | 'running'
  /** The handler's head has been judged, and has not been sent yet. */
  | 'inspected'
  /** The response is shareable so far. It is stored once its head is final and its body is whole. */
  | 'storing'
  /** The body's source failed before the head was sent, so a stale copy can still stand in. */
  | 'failed'
  /** The response was stored or refused. Its bytes may still be on their way to the client. */
  | 'done'
  /** An inner mount or a stale copy answers, so nothing more that the handler does matters. */
  | 'detached'

const HEAD_UNSEEN =
  'a response was not stored, because its final headers went out unseen. Either the runtime is not ' +
  "Node.js, or some code replaces the response's private methods."

const NO_BODY = Buffer.alloc(0)

/** A live miss. It has the handler's response judged and stored, and edits its head on the way out. */
export class Fill implements Follower, ResponseListener {
  readonly isPassive = false
  readonly recorder: Recorder
  readonly telemetry: RequestTelemetry
  readonly scope: RunScope
  #phase: Phase = 'running'
  readonly #ctx: RequestContext
  readonly #inputs: RunInputs
  readonly #writes: HeaderWrites
  /** The entry whose validators the handler is asked with. */
  readonly #revalidating: ResponseEntry | undefined
  readonly #restoreValidators: (() => void) | undefined
  #handlerHead: HandlerHead | undefined
  #verdict: Cacheability | Reason = 'status'
  /** The stored entry that the handler confirmed with a 304. */
  #renewed: ResponseEntry | undefined
  /** Set for a 206 that holds the whole body, and so is judged as a 200. */
  #restoreRange: (() => void) | undefined
  /** Set while the phase is `storing`. */
  #pending: PendingEntry | undefined
  /** What `Cache-Status` says so far. It may have to be corrected until the head is final. */
  #status: string | undefined

  constructor(
    private readonly commit: ResponseCommit,
    private readonly forward: Forward,
    private readonly cause: MissCause | undefined,
    private readonly miss: Miss,
  ) {
    const { ctx, attempt, found } = commit
    const { exchange } = ctx
    const headers = unwatchedHeaders(exchange.incoming)
    this.#ctx = ctx
    this.telemetry = ctx.telemetry
    const span = this.telemetry.beginHandler()
    const stale = forward === 'stale' ? revalidatable(ctx, found.entry) : undefined
    this.#revalidating = stale
    if (attempt ?? stale) this.#restoreValidators = swapValidators(headers, stale)
    if (headers.range !== undefined) hideRiskyRange(ctx, headers)
    this.#inputs = new RunInputs(ctx)
    this.scope = this.#inputs.scope
    this.#writes = new HeaderWrites(exchange, stale !== undefined)
    this.recorder = new Recorder(exchange, this, ctx.mount.streams)
    attempt?.flight.lead(span)
    attempt?.onTimeout(this)
  }

  /** A 304 that renews an entry and a 206 with the whole body are first made into full responses. */
  inspect(head: Head): boolean {
    this.commit.answered()
    if (this.#phase === 'detached') return false
    this.#restoreValidators?.()
    let judged = this.#writes.finish(head)
    const renewed = (this.#renewed = judged.status === 304 ? this.#revalidating : undefined)
    const baseline = renewed
      ? renewHead(head, renewed, judged.baseline, this.#writes.madeBody)
      : judged.baseline
    if (head.status === 206 && this.#ctx.headers.range !== undefined)
      this.#restoreRange = liftWholeRange(head)
    if (head.status !== judged.status)
      judged = { ...judged, status: head.status, fields: head.fields(), baseline }
    this.#handlerHead = judged
    this.#verdict = this.#judge(judged)
    this.#enter('inspected')
    return typeof this.#verdict !== 'string'
  }

  open(head: Head, whole: Buffer | undefined, form: BodyForm, sendFlags: SendFlags) {
    if (this.#phase === 'detached') return undefined
    const stale = this.#standIn(head)
    if (stale) return stale

    const ctx = this.#ctx
    const renewed = this.#renewed
    const handlerHead = this.#handlerHead
    const body = renewed?.body ?? (hasBody(head.status) ? whole : NO_BODY)
    const stored = renewed && {
      body,
      form: renewed.meta.form,
      sendFlags: sendFlagsFor(ctx, renewed),
    }
    const cacheability = this.#judgeBody(body)
    if (typeof cacheability === 'string' || !handlerHead)
      return this.#openRefused(head, cacheability as Reason, form) ?? stored

    const { baseline } = handlerHead
    const response = { cacheability, baseline, body, form, sendFlags, renewed }
    const pending = new PendingEntry(this.commit, this.#inputs, head, response)
    this.#enter('storing')
    this.#pending = pending
    if (pending.meta.askAlways) this.commit.releaseWaiters()
    if (!body) {
      this.recorder.recordStream()
      const hasLength = head.get('content-length') !== undefined
      this.commit.streaming(this.recorder.stream, hasLength, this.miss)
    }
    // A stream may yet break off or be refused, so nothing is claimed for it.
    this.#status = cacheStatus(this.#outcome(pending, pending.whyNotStored(), body !== undefined))
    setStatus(head, pending.meta.upstream, this.#status + inputsParameter(pending.meta.inputs))
    this.#restoreRange?.()
    const partial = applyConditionalOrRange(ctx, head, pending.validators, body, form)
    pending.opened.status = head.status
    return partial ?? stored
  }

  #openRefused(head: Head, reason: Reason, form: BodyForm): ResponseBody | undefined {
    const ctx = this.#ctx
    this.telemetry.answered(head, undefined)
    addVary(head, ctx.rule.vary)
    if (!ctx.rule.exposeTags) stripTags(head)
    const needsWhole = reason === 'status' && this.#isWorthWhole(head)
    this.#restoreRange?.()
    this.#refuse(head, reason)
    if (needsWhole) this.miss.fetchWhole?.()
    const fields = head.fields()
    // A 304 would pair this request's nonce with the body that the client has from another.
    if (reason === 'csp-nonce' || noncesIn(fields).length > 0) return undefined
    const validators = {
      etag: combined(fields.etag),
      lastModified: combined(fields['last-modified']),
    }
    return applyConditionalOrRange(ctx, head, validators, undefined, form)
  }

  review(head: Head): void {
    const pending = this.#pending
    if (!pending || pending.isSealed) return
    const reason = judgeFinalHead(this.#ctx, pending.opened, head.status, head.fields())
    if (reason) this.#refuse(head, reason)
  }

  recover(head: Head): ResponseBody | undefined {
    const phase = this.#phase
    if (phase === 'detached' || phase === 'done') return undefined
    const stale = phase === 'failed' ? this.#standIn(head) : undefined
    if (!stale) this.#refuse(head, isFailure(this.#ctx.rule, head.status) ? 'status' : 'incomplete')
    return stale
  }

  seal(head: Head): void {
    if (this.#phase === 'failed') this.#refuse(head, 'incomplete')
    const pending = this.#pending
    const reason = pending?.seal(head)
    if (reason) this.#refuse(head, reason)
    else if (pending?.body) this.#store(pending, pending.body, head)
    const { rule, mount } = this.#ctx
    if (rule.cdnTtl > 0 && !pending?.isSealed && this.#phase !== 'detached')
      withholdFromCdn(mount, head)
  }

  streamEnded(body: Buffer): void {
    const pending = this.#pending
    const reason = pending?.endStream(body)
    if (pending && reason) this.#giveUp(reason, pending.meta.status)
    else if (pending?.isSealed) this.#store(pending, body, undefined)
  }

  abort(how: Interruption): void {
    const pending = this.#pending
    if (how === 'source-failed' && pending && !pending.isSealed) {
      this.#enter('failed')
      return this.commit.refuse('incomplete', 200)
    }
    if (how === 'broken' || how === 'source-failed') return this.#giveUp('incomplete', 200)
    if (how === 'unsupported-runtime' && pending) this.#ctx.mount.engine.reporter.warn(HEAD_UNSEEN)
    if (how !== 'client' && how !== 'client-unnoticed')
      return this.#giveUp(how, pending?.meta.status ?? 200)
    // The handler may still finish for the waiters, but there is nobody to answer.
    const { forward, cause } = this
    this.telemetry.end({ result: 'miss', forward, reason: 'client-left', cause }, this.#ctx)
    if (how === 'client-unnoticed' && !this.recorder.stream) return this.commit.clientLeft()
    if (pending) this.#enter('done')
    this.commit.abandon()
  }

  /** A mount further in takes the request over. */
  handOver(): void {
    this.#restoreValidators?.()
    this.#giveUp('inner-mount', 200)
    this.#enter('detached')
  }

  timedOut(): void {
    if (this.commit.state !== 'active') return
    if (this.#phase !== 'running') return this.commit.failedMidBody(true)
    const stale = this.miss.fallback()
    const { exchange } = this.#ctx
    if (!stale || exchange.outgoing.headersSent) return
    this.#restoreValidators?.()
    this.commit.timeOut()
    exchange.send(this.#serveStale(exchange.head, stale, 'handler-timeout'))
  }

  #judge(head: HandlerHead): Cacheability | Reason {
    const isLastTry = this.commit.attempt?.flight.onLastTry
    const hasFallback = isFailure(this.#ctx.rule, head.status) && this.miss.fallback()
    const errorUse = hasFallback ? 'never' : isLastTry ? 'always' : 'if-stored'
    return judgeHead(this.#ctx, this.#inputs, head, errorUse)
  }

  /** `body` is undefined for a stream, which is judged again at its end. */
  #judgeBody(body: Buffer | undefined): Cacheability | Reason {
    const verdict = this.#verdict
    const head = this.#handlerHead
    if (typeof verdict === 'string' || !head) return verdict
    const { state } = this.commit
    // A handler that saw its client leave may have stopped early. Only a whole body shows it did not.
    const cutShort = state === 'client-left' && !body?.length && hasBody(head.status)
    if (state === 'settled' || cutShort) return 'incomplete'
    if (!body) return verdict
    return judgeBody(this.#ctx, this.#inputs, body, head, verdict.nonces) ?? verdict
  }

  /** True for a 206 that would have been stored if it were a 200. */
  #isWorthWhole(head: Head): boolean {
    if (!this.#handlerHead || !isPartOfStorable(this.#ctx, head)) return false
    const verdict = this.#judge({ ...this.#handlerHead, status: 200 })
    return typeof verdict !== 'string' && !verdict.life.askAlways
  }

  /** Replaces a failure with the stale copy, if there is one. */
  #standIn(head: Head): ResponseBody | undefined {
    const { status } = head
    const { rule, mount } = this.#ctx
    if (!isFailure(rule, status)) return undefined
    this.commit.backOff(retryAfterMs(combined(head.get('retry-after')), mount.engine.clock.wall()))
    const stale = this.miss.fallback()
    if (!stale) return undefined
    this.commit.fail(String(status))
    return this.#serveStale(head, stale, 'stale-if-error', status)
  }

  #serveStale(head: Head, stale: ResponseEntry, reason: StaleReason, status?: number) {
    this.#enter('detached')
    restore(head, this.#writes.before)
    const disposition = { result: 'stale', reason, forward: 'stale', status } as const
    return writeCachedHeaders(this.#ctx, head, stale, disposition)
  }

  /** `head` is given if it has not been serialized yet, so that it can tell the outcome. */
  #store(pending: PendingEntry, body: Buffer, head: Head | undefined): void {
    this.#enter('done')
    const { entry, reason } = pending.store(body)
    const outcome = this.#outcome(pending, reason, true)
    if (head) this.#correctStatus(head, outcome)
    this.telemetry.end(outcome, this.#ctx, entry)
  }

  #outcome({ isRenewal }: PendingEntry, reason: Reason | undefined, stored: boolean): Disposition {
    const { forward, cause } = this
    return { result: 'miss', forward, reason, stored, renewed: isRenewal, cause }
  }

  #refuse(head: Head, reason: Reason): void {
    // The cache's own ETag comes off a head that is refused after all.
    if (this.#pending?.meta.madeEtag && head.status !== 304) head.remove('etag')
    this.#correctStatus(head, unstored(this.forward, reason, this.cause))
    this.#enter('done')
    this.#giveUp(reason, head.status)
  }

  /** Before the head is open, the phase stays, because that head still needs its `Cache-Status`. */
  #giveUp(reason: Reason, status: number): void {
    if (this.#pending) this.#enter('done')
    this.commit.refuse(reason, status)
    this.telemetry.end(unstored(this.forward, reason, this.cause), this.#ctx)
  }

  #correctStatus(head: Head, disposition: Disposition): void {
    const earlier = this.#status
    const own = (this.#status = cacheStatus(disposition))
    if (own === earlier) return
    const current = combined(head.get('cache-status'))
    if (earlier === undefined) return setStatus(head, current, own)
    // An outer layer may have added to the header, or removed it.
    const at = current?.lastIndexOf(earlier) ?? -1
    if (current === undefined || at < 0) return
    head.set('Cache-Status', current.slice(0, at) + own + current.slice(at + earlier.length))
  }

  #enter(phase: Phase): void {
    this.#phase = phase
    this.#pending = undefined
    if (phase === 'inspected' || phase === 'storing') return
    this.recorder.dropStream()
    this.#inputs.stop()
  }
}
