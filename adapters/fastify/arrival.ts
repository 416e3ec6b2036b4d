import type { FastifyInstance, onRequestHookHandler } from 'fastify'
import { guardFastifySession } from '../../src/host/read-only-session.js'
import { noteArrival } from '../../src/mount/arrival.js'
import { enterScope, watchEarly } from '../../src/mount/early.js'
import type { Mount } from '../../src/mount/mount.js'
import { isWrite } from '../../src/rules/rule-set.js'
import { BODY_METHODS } from '../../src/rules/safe.js'
import { onRequestHooksOf } from './internals.js'

/**
 * The look-up comes after the app's hooks, and what those load can end up in the response too. So a
 * request's read version and its scope begin before the first of them.
 */
export function noteArrivals(app: FastifyInstance, { engine, ruleSet, limits }: Mount): void {
  const herdlessArrival: onRequestHookHandler = (request, reply, done) => {
    const { raw } = request
    const { method = '' } = raw
    const state = noteArrival(raw, ruleSet.readsBodies ? limits.requestBodyBytes : 0)
    // A background refresh must not save its session, in any hook.
    if (state.replay) guardFastifySession(request)
    if (isWrite(method) && !(ruleSet.readsBodies && BODY_METHODS.includes(method))) return done()
    if (ruleSet.hasAuto) watchEarly(raw, request)
    enterScope(engine, raw, reply.raw, done)
  }
  onRequestHooksOf(app).unshift(herdlessArrival)
}
