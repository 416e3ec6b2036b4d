import type { FastifyInstance, onRequestHookHandler } from 'fastify'
import { lingerAmbient } from '../../src/engine/ambient.js'
import type { Mount } from '../../src/mount/request/mount.js'
import { arrive, scopeOf } from '../../src/mount/request/nesting.js'
import { isWrite } from '../../src/rules/rule-set.js'
import { BODY_METHODS } from '../../src/rules/safe.js'
import { tapBody } from '../../src/wire/request-body.js'
import { onRequestHooksOf } from './internals.js'

/**
 * The look-up comes after the app's hooks, and what those load can end up in the response too. So a
 * request's read version and its scope begin before the first of them.
 */
export function noteArrivals(app: FastifyInstance, { engine, ruleSet, limits }: Mount): void {
  const herdlessArrival: onRequestHookHandler = ({ raw, method }, reply, done) => {
    const mayRead = ruleSet.readsBodies && BODY_METHODS.includes(method)
    if (mayRead) tapBody(raw, limits.requestBodyBytes)
    else if (isWrite(method)) return done()
    arrive(engine, raw, () => {
      const scope = scopeOf(engine, raw)
      scope.run(done)
      // A hit closes no scope, and neither does a request that a hook answers.
      if (!scope.isOpen) return
      lingerAmbient()
      if (reply.raw.writableEnded) scope.close()
      else reply.raw.once('finish', () => scope.close())
    })
  }
  onRequestHooksOf(app).unshift(herdlessArrival)
}
