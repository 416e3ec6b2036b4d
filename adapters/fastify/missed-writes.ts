import type { FastifyInstance, FastifyRequest, onRequestHookHandler, RouteOptions } from 'fastify'
import type { Mount } from '../../src/mount/mount.js'
import { WriteInvalidator } from '../../src/mount/write/invalidator.js'
import { isWrite } from '../../src/rules/rule-set.js'
import { NextHook } from './enter.js'
import { FastifyExchange } from './exchange.js'
import { RouteInfo } from './route.js'

/** Routes that the plugin has not attached to are not cached, but their writes concern those that are. */
export function gateMissedWrites(
  app: FastifyInstance,
  mount: Mount,
  isAttached: (request: FastifyRequest) => boolean,
): onRequestHookHandler {
  const known = new WeakMap<object, RouteInfo>()
  return (request, reply, done) => {
    if (!isWrite(request.method) || request.is404 || isAttached(request)) return done()
    const { method, url, config } = request.routeOptions
    const info =
      known.get(config) ??
      new RouteInfo(
        app,
        { method, url, config } as unknown as RouteOptions,
        app.prefix,
        mount.ruleSet,
      )
    known.set(config, info)
    if (info.rule && info.rule.safe === true) return done()
    const exchange = new FastifyExchange(request, reply, info, new NextHook(() => done()))
    exchange.proceedGated(new WriteInvalidator(mount, exchange))
  }
}
