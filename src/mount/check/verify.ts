import { checkerOf } from '../../checking/checker.js'
import type { Sample } from '../../checking/sample.js'
import { limitsOf } from '../../read-through/admission.js'
import { mayVerify, type RunTools, verify } from '../../read-through/verification.js'
import { isFailure } from '../../rules/rule.js'
import { cachedResponse, requesterOf, subjectOf } from '../fill/samples.js'
import { type RequestContext, variantFor } from '../match/context.js'
import { mayReplay, refreshesInForeground, RequestCopy } from '../read/copy.js'
import type { LookupResult } from '../read/find.js'
import type { ResponseEntry } from '../stored/response-entry.js'
import { Capture } from './capture.js'

const NO_COPIES =
  "verify does nothing under refresh: 'foreground', which is the default on AWS Lambda, because it " +
  "needs a copy of the request. Use mode: 'shadow' to check such a route."

/** Call this for a fresh hit that was sampled, before it is served. */
export function verifyHit(ctx: RequestContext, found: LookupResult, entry: ResponseEntry): void {
  const { mount, rule, telemetry } = ctx
  const { engine } = mount
  const subject = subjectOf(ctx, 'verify', entry)
  const { route } = subject
  telemetry.noteRule(route)
  if (refreshesInForeground(rule)) engine.reporter.warn(NO_COPIES)
  // Release 0.1.0 took other headers for the handler's, and its entries have no owner.
  if (!mayReplay(ctx) || entry.meta.owner === undefined)
    return checkerOf(engine).count(subject, 'skipped')
  if (!mayVerify(engine, found.key, route)) return
  const copy = new RequestCopy(ctx, () => false)
  const task = {
    subject,
    cached: cachedResponse(ctx, found.key, entry),
    requester: requesterOf(ctx),
    limits: limitsOf(engine, rule.maxConcurrentRuns),
    timeout: rule.handlerTimeout,
    run: (tools: RunTools) => runCopy(copy, found, tools),
  }
  mount.background.runInAsyncScope(() => verify(engine, task))
}

function runCopy(
  copy: RequestCopy,
  { key, variantIndex }: LookupResult,
  { enter, span, permit, over }: RunTools,
): Promise<Sample | undefined> {
  return new Promise((resolve) => {
    const observe = (ctx: RequestContext) =>
      new Capture(ctx, {
        inspected: (head) => !isFailure(ctx.rule, head.status),
        ended: (result) => resolve(typeof result === 'string' ? undefined : result.sample),
      })
    const accepts = (ctx: RequestContext) =>
      ctx.key + variantFor(ctx, variantIndex?.meta.names ?? []) === key
    const onOver = (callback: () => void) => void over.then(callback)
    copy.send(
      {
        permit,
        enter,
        accepts,
        observe,
        isOver: false,
        onOver,
        stoppedShort: () => resolve(undefined),
      },
      span,
    )
  })
}
