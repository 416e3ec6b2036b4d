import type { FastifyInstance, FastifyRequest, onRequestHookHandler } from 'fastify'
import { isRefresh } from '../../src/mount/request/nesting.js'
import { guardFastifySession } from '../../src/wire/replay/read-only-session.js'
import { onRequestHooksOf } from './internals.js'

/** Keeps a background refresh from saving its session. Call it as early as possible. */
export function guardSession(request: FastifyRequest): void {
  if (isRefresh(request)) guardFastifySession(request)
}

/** Hooks between an earlier session plugin and the cache may save or regenerate the session too. */
export function guardEarlierSession(app: FastifyInstance): void {
  if (!app.hasRequestDecorator('sessionStore')) return
  const herdlessSession: onRequestHookHandler = (request, _, done) => {
    guardSession(request)
    done()
  }
  onRequestHooksOf(app).unshift(herdlessSession)
}
