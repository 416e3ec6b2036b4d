import type { FastifyInstance, FastifyRequest, onRequestHookHandler, RouteOptions } from 'fastify'
import type { Mount } from '../../src/mount/mount.js'
import { WriteInvalidator } from '../../src/mount/write/invalidator.js'
import type { RoutingHeaders } from '../../src/observe/routing.js'
import { isWrite } from '../../src/rules/rule-set.js'
import { NextHook } from './enter.js'
import { FastifyExchange } from './exchange.js'
import { RouteInfo } from './route.js'

export type InfoOf = (request: FastifyRequest) => RouteInfo

/** Works out, from a request, what `onRoute` would have told of its route. */
export function lateRouteInfo(app: FastifyInstance, mount: Mount, routing: RoutingHeaders): InfoOf {
  const known = new WeakMap<object, RouteInfo>()
  return ({ routeOptions: { method, url, config } }) => {
    const route = { method, url, config } as unknown as RouteOptions
    const info = known.get(config) ?? new RouteInfo(app, route, app.prefix, mount.ruleSet, routing)
    known.set(config, info)
    return info
  }
}

/** Routes that the plugin has not attached to are not cached, but their writes concern those that are. */
export function gateMissedWrites(
  mount: Mount,
  infoOf: InfoOf,
  isAttached: (request: FastifyRequest) => boolean,
): onRequestHookHandler {
  return (request, reply, done) => {
    if (!isWrite(request.method) || request.is404 || isAttached(request)) return done()
    const info = infoOf(request)
    if (info.rule && info.rule.safe === true) return done()
    const exchange = new FastifyExchange(request, reply, info, new NextHook(() => done()))
    exchange.proceedGated(new WriteInvalidator(mount, exchange))
  }
}
