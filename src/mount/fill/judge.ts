import type { Reason } from '../../entry/reasons.js'
import type { Fields } from '../../http/fields.js'
import { hasBody, type Head } from '../../http/head.js'
import { tagsIn } from '../../http/tag-fields.js'
import type { HeaderWrites } from '../../wire/header-writes.js'
import type { ResponseEntry } from '../stored/response-entry.js'
import { bodyRefusal, type Cacheability, checkCacheable } from './cacheability.js'
import type { HandlerRun } from './handler-run.js'
import { isPartOfStorable, liftWholeRange } from './partial.js'
import { renewHead } from './revalidation.js'
import type { RunInputs } from './run-inputs.js'
import type { Inspected } from './state.js'

interface StaleCopies {
  fallback(): ResponseEntry | undefined
  readonly revalidating?: ResponseEntry | undefined
}

/** Decides whether one run's response is shareable, from the response and from what the run did. */
export class Judge {
  constructor(
    private readonly handlerRun: HandlerRun,
    private readonly stale: StaleCopies,
    private readonly inputs: RunInputs,
    private readonly writes: HeaderWrites,
    /** The headers that earlier layers had set when the handler began. */
    private readonly before: Fields,
  ) {}

  /** A 304 that renews an entry and a 206 with the whole body are first made into full responses. */
  ofHead(head: Head): Inspected {
    const { writes } = this
    let baseline = writes.baseline(this.before, head)
    const renewed = head.status === 304 ? this.stale.revalidating : undefined
    if (renewed) baseline = renewHead(head, renewed, baseline, writes.madeBody)
    const wholeRange =
      this.handlerRun.ctx.headers.range === undefined ? undefined : liftWholeRange(head)
    const verdict = this.#verdict(head.status, head.fields(), baseline)
    return { phase: 'inspected', verdict, baseline, renewed, wholeRange }
  }

  /** `body` is undefined for a stream, which is judged again at its end. */
  ofBody(head: Head, cacheability: Cacheability, body: Buffer | undefined): Cacheability | Reason {
    const { state, ctx } = this.handlerRun
    // A handler that saw its client leave may have stopped early. Only a whole body shows it did not.
    const cutShort = state === 'client-left' && !body?.length && hasBody(head.status)
    if (state === 'settled' || cutShort) return 'incomplete'
    if (!body) return cacheability
    const refusal = bodyRefusal(ctx, head, cacheability, body) ?? this.inputs.bodyRefusal(body)
    return refusal ?? cacheability
  }

  /** True for a 206 that would have been stored if it were a 200. */
  isWorthWhole(head: Head, baseline: Fields): boolean {
    if (!isPartOfStorable(this.handlerRun.ctx, head)) return false
    const verdict = this.#verdict(200, head.fields(), baseline)
    return typeof verdict !== 'string' && !verdict.askAlways
  }

  #verdict(status: number, fields: Fields, baseline: Fields): Cacheability | Reason {
    this.inputs.answered()
    const judged = checkCacheable(
      this.handlerRun.ctx,
      status,
      fields,
      baseline,
      tagsIn(this.before),
    )
    if (typeof judged === 'string') return judged
    if (status >= 500 && !this.#wantsError(judged)) return 'status'
    return this.inputs.refusal() ?? judged
  }

  /** A 5xx is kept only if the rule stores it, or if it is the last answer that waiters will get. */
  #wantsError(cacheability: Cacheability): boolean {
    if (this.stale.fallback()) return false
    return cacheability.storable || (this.handlerRun.run?.flight.onLastTry ?? false)
  }
}
