import type { RunLimit } from '../../flight/run-limit.js'
import { cacheStatus } from '../../http/cache-status.js'
import { retryAfter } from '../../read-through/admission.js'
import type { RequestContext } from '../request/context.js'

function refuse(ctx: RequestContext, status: number, reason: 'only-if-cached' | 'too-many-runs') {
  const { exchange, telemetry } = ctx
  exchange.head.status = status
  const disposition = { result: 'bypass', reason } as const
  exchange.head.set('Cache-Status', cacheStatus(disposition))
  telemetry.end(disposition, ctx)
  exchange.send({ body: Buffer.alloc(0), form: 'text' })
}

/** Answers `only-if-cached` when nothing usable is stored (RFC 9111 5.2.1.7). */
export function refuseUncached(ctx: RequestContext): void {
  refuse(ctx, 504, 'only-if-cached')
}

/** Answers a request whose run got no slot, and which has no stale copy. */
export function refuseUnderLoad(ctx: RequestContext, limit: RunLimit): void {
  const { head, outgoing } = ctx.exchange
  // A timeout in an earlier layer may have answered while the request was in the queue.
  if (outgoing.headersSent) return
  head.set('Retry-After', String(retryAfter(limit)))
  head.set('Cache-Control', 'no-store')
  refuse(ctx, 503, 'too-many-runs')
}
