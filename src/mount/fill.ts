import { ownedCopy } from '../engine/entry.js'
import { joinSubjects } from '../engine/invalidation.js'
import {
  cacheStatus,
  type Disposition,
  type Forward,
  type Reason,
  unstored,
} from '../http/cache-status.js'
import { combined, type Fields } from '../http/fields.js'
import { hasBody, type Head, restore, snapshot } from '../http/head.js'
import { mentionsNonce, noncesIn } from '../http/nonce.js'
import { changedFields } from '../http/stored-fields.js'
import { exposeTags, stripTags } from '../http/tag-fields.js'
import { addVary, joinNames, varyNames } from '../http/vary.js'
import type { Ask } from './ask.js'
import { Capture } from './capture.js'
import { Draft, validatorsOf } from './draft.js'
import type { Duty } from './duty.js'
import type { BodyForm, Delivery, Loss, Watcher } from './exchange.js'
import { clientControl, present, setStatus, tailor } from './present.js'
import { renewHead, swapValidators } from './revalidation.js'
import { SentHead } from './sent-head.js'
import type { ResponseEntry } from './stored.js'
import { judge, type Terms } from './verdict.js'

export interface FillOptions {
  readonly forward: Forward
  /** The stale copy that may stand in for a failed run, if there still is one. */
  fallback(): ResponseEntry | undefined
  /** The entry whose validators the handler is asked with. */
  readonly revalidating?: ResponseEntry | undefined
}

/** Follows one handler run, from its head to its last byte, and settles its duty. */
export class Fill implements Watcher {
  /** `settled`: the duty is done with, though the response may go on. */
  #state: 'running' | 'drafted' | 'settled' = 'running'
  #verdict: Terms | Reason | undefined
  #draft: Draft | undefined
  #capture: Capture | undefined
  #body: Buffer | undefined
  #renewed: ResponseEntry | undefined
  #vary: readonly string[] = []
  #nonces: readonly string[] = []
  #sent: SentHead | undefined
  #draftStatus = 200
  #upstream: string | undefined
  #sealed = false
  #clientLeft = false
  /** Nothing more that the handler does is this mount's business. */
  #aside = false
  readonly #ask: Ask
  readonly #before: Fields
  #restoreValidators: (() => void) | undefined

  constructor(
    private readonly duty: Duty,
    private readonly options: FillOptions,
  ) {
    const ask = (this.#ask = duty.ask)
    this.#before = snapshot(ask.exchange.head)
    if (!duty.run) return
    this.#restoreValidators = swapValidators(ask.exchange.incoming.headers, options.revalidating)
    duty.run.onOverdue = () => this.#overdue()
  }

  get capturing(): boolean {
    return this.#capture !== undefined
  }

  inspect(head: Head): boolean {
    if (this.#aside) return false
    this.#restoreValidators?.()
    const { revalidating } = this.options
    if (revalidating && head.status === 304) {
      renewHead(
        head,
        revalidating,
        new Set(Object.keys(changedFields(head.fields(), this.#before))),
      )
      this.#renewed = revalidating
    }
    const verdict = judge(this.#ask, head.status, head.fields(), this.#before)
    const unwanted = typeof verdict !== 'string' && head.status >= 500 && !this.#wantsError(verdict)
    this.#verdict = unwanted ? 'status' : verdict
    return typeof this.#verdict !== 'string'
  }

  open(head: Head, whole: Buffer | undefined, form: BodyForm): Delivery | undefined {
    if (this.#aside) return undefined
    const { rule } = this.#ask
    const { status } = head
    const stale = status >= 500 ? this.options.fallback() : undefined
    if (stale) {
      this.#settle(() => this.duty.fail())
      return this.#standIn(head, stale, 'stale-if-error', status)
    }

    this.#upstream = combined(head.get('cache-status'))
    addVary(head, rule.vary)
    if (!rule.exposeTags) stripTags(head)
    const body = this.#renewed?.body ?? (hasBody(status) ? whole : Buffer.alloc(0))
    const verdict = this.#verdict ?? 'status'
    const refusal =
      typeof verdict === 'string' ? verdict : this.#bodyRefusal(head, verdict, body, form)
    if (refusal) this.#refuse(head, refusal)
    else this.#begin(head, verdict as Terms, body, this.#renewed?.meta.form ?? form)

    // A 304 would pair this request's nonce with the body that the client has from another.
    const tailorable = refusal !== 'csp-nonce' && !(refusal && noncesIn(head.fields()).length > 0)
    const delivery = tailorable
      ? tailor(this.#ask, head, validatorsOf(head), this.#body, form)
      : undefined
    if (this.#sent) this.#sent.status = head.status
    return delivery ?? (this.#renewed && { body, form })
  }

  review(head: Head): void {
    const reason = this.#lateRefusal(head)
    if (!reason) return
    this.#sent?.retract(head)
    this.#refuse(head, reason)
  }

  seal(head: Head): void {
    const reason = this.#lateRefusal(head)
    if (reason) return this.#give(reason, head.status)
    if (this.#state !== 'drafted') return
    // An outer layer that compresses does so again on each hit, so its `Vary` splits nothing.
    const late = varyNames(head.get('vary')).filter((name) => name !== 'accept-encoding')
    this.#vary = joinNames(this.#vary, late)
    this.#nonces = noncesIn(head.fields())
    this.#sealed = true
    this.#land()
  }

  chunk(bytes: Buffer): void {
    const overflow = this.#capture?.add(bytes)
    if (overflow) this.#give(overflow, this.#draftStatus)
  }

  end(): void {
    if (!this.#capture) return
    this.#body = this.#capture.take()
    this.#capture = undefined
    const promised = this.#draft?.length
    if (promised !== undefined && promised !== this.#body.length)
      this.#settle(() => this.duty.fail())
    this.#land()
  }

  lose(how: Loss): void {
    if (how === 'broken') return this.#settle(() => this.duty.fail())
    if (how === 'client' || this.#capture) return this.#settle(() => this.duty.abandon())
    this.#clientLeft = true
    if (this.#state !== 'settled') this.duty.abandonSoon()
  }

  /** A mount further in takes the request over. */
  handOver(): void {
    this.#restoreValidators?.()
    this.#give('inner-mount', 200)
    this.#aside = true
  }

  #wantsError(terms: Terms): boolean {
    if (this.options.fallback()) return false
    return terms.storable || (this.duty.run?.flight.onLastTry ?? false)
  }

  #bodyRefusal(
    head: Head,
    terms: Terms,
    body: Buffer | undefined,
    form: BodyForm,
  ): Reason | undefined {
    // A handler that saw its client leave may have stopped early, and only a whole body shows not.
    if (this.#state === 'settled' || (this.#clientLeft && !body?.length && hasBody(head.status))) {
      return 'incomplete'
    }
    if (!body) return undefined
    if (body.length > this.#ask.site.limits.bodyBytes) return 'too-large'
    const promised = head.get('content-length')
    const checked = promised !== undefined && hasBody(head.status) && form !== 'text'
    if (checked && Number(promised) !== body.length) return 'incomplete'
    return mentionsNonce(body, terms.nonces) ? 'csp-nonce' : undefined
  }

  #begin(head: Head, terms: Terms, body: Buffer | undefined, form: BodyForm): void {
    const { rule, site, hasCacheControl } = this.#ask
    if (rule.exposeTags) exposeTags(head, terms.tags)
    let subject = this.duty.subjectWith(terms.tags)
    // A handler that answers 304 early may not get as far as giving its tags.
    if (this.#renewed) subject = joinSubjects(subject, this.#renewed)
    const draft = new Draft(head, this.#before, form, terms, subject, site.engine.now())
    this.#draft = draft
    this.#draftStatus = head.status
    this.#state = 'drafted'
    this.#vary = joinNames(this.#ask.vary, varyNames(head.get('vary')))

    if (body) this.#body = this.#renewed ? body : ownedCopy([body])
    else this.#capture = new Capture(site)
    if (!body && this.duty.run) this.duty.run.streaming = true
    const silent = terms.storable && !hasCacheControl && head.get('cache-control') === undefined
    this.#sent = new SentHead(head, rule, {
      etag: body && draft.ensureEtag(body),
      control: silent ? clientControl(rule, Math.floor(terms.age / 1000)) : undefined,
    })

    const { forward } = this.options
    const length = body?.length ?? draft.length
    const obstacle = terms.storable
      ? this.duty.obstacle(subject, this.#vary, length ?? 0)
      : 'status'
    // A stream of unknown length may yet prove too large, so nothing is claimed for it.
    this.#tell(
      head,
      obstacle
        ? unstored(forward, obstacle)
        : { result: 'miss', forward, stored: length !== undefined },
    )
  }

  #lateRefusal(head: Head): Reason | undefined {
    return this.#state === 'drafted' && !this.#sealed ? this.#sent?.refusal(head) : undefined
  }

  #land(): void {
    const draft = this.#draft
    const body = this.#body
    if (!draft || !body || !this.#sealed) return
    if (mentionsNonce(body, this.#nonces)) return this.#give('csp-nonce', this.#draftStatus)
    this.#settle(() => {
      if (this.#draftStatus >= 500) this.duty.run?.flight.fallBack('error')
      this.duty.land(draft.finish(body, this.duty.stamp), this.#vary, draft.terms.storable)
    })
  }

  #refuse(head: Head, reason: Reason): void {
    this.#tell(head, unstored(this.options.forward, reason))
    this.#give(reason, head.status)
  }

  /** Gives up on sharing the response. */
  #give(reason: Reason, status: number): void {
    this.#settle(() => {
      if (reason === 'incomplete' && this.#clientLeft) this.duty.abandon()
      else if (status >= 500 || reason === 'incomplete') this.duty.fail()
      else this.duty.refuse(reason, status)
    })
  }

  #settle(action: () => void): void {
    if (this.#state === 'settled') return
    this.#state = 'settled'
    this.#capture?.drop()
    this.#capture = undefined
    action()
  }

  #overdue(): void {
    if (this.#verdict !== undefined || this.#aside || this.#clientLeft) return
    const stale = this.options.fallback()
    const { exchange, site } = this.#ask
    if (!stale || exchange.outgoing.headersSent) return
    site.marks.markSlow(this.duty.flightKey)
    this.#restoreValidators?.()
    this.#settle(() => {})
    exchange.send(this.#standIn(exchange.head, stale, 'handler-timeout'))
  }

  #standIn(
    head: Head,
    stale: ResponseEntry,
    detail: 'stale-if-error' | 'handler-timeout',
    status?: number,
  ) {
    this.#aside = true
    restore(head, this.#before)
    return present(this.#ask, head, stale, { result: 'stale', detail, forward: 'stale', status })
  }

  #tell(head: Head, disposition: Disposition): void {
    setStatus(head, this.#upstream, cacheStatus(disposition))
  }
}
