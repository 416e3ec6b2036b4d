import type { IncomingMessage, ServerResponse } from 'node:http'
import type { Request, Response } from 'express'
import type { Cache } from '../../src/cache.js'
import { mounts, noteApp, type RoutedRequest, toDictionaryMode } from '../../src/host/express.js'
import { serverOf } from '../../src/host/node.js'
import { handle } from '../../src/mount/handle.js'
import { Mount } from '../../src/mount/mount.js'
import { strayWritesOf } from '../../src/mount/stray-writes.js'
import type { MountOptions, RuleOptions } from '../../src/rules/options.js'
import { DeferringExchange, RoutedPaths } from './deferring.js'
import { ExpressExchange } from './exchange.js'

export { doNotStore, isRefresh } from '../../src/mount/request-state.js'

export type HttpCacheOptions = MountOptions<Request, Response>
export type HttpCacheRule = RuleOptions<Request, Response>

// This uses Node's types, so that Express still infers a route's parameters from its path.
export interface HttpCacheMiddleware {
  (request: IncomingMessage, response: ServerResponse, next: () => void): void
  /** The cache passed in the options, or the one that the middleware created. */
  readonly cache: Cache
}

/**
 * Caches the responses of whatever comes after it: an app, a router or one route. It also works in
 * Connect and other stacks that take its middleware.
 *
 * @example
 * app.use(httpCache({ ttl: '1m' }))
 */
export function httpCache(options: HttpCacheOptions = {}): HttpCacheMiddleware {
  if (arguments.length > 1) {
    throw new TypeError(
      'herdless: httpCache is not the middleware itself. Use app.use(httpCache({ ... })).',
    )
  }
  const mount = new Mount(options, { emptyParams: false, mountParams: undefined })
  mount.watchFromServer()
  const strayWrites = strayWritesOf(mount)
  const paths = mount.ruleSet.hasAuto ? new RoutedPaths() : undefined
  let lastServer: object | undefined
  function herdless(request: RoutedRequest, response: ServerResponse, next: () => void): void {
    toDictionaryMode(request, response)
    const { context } = mount.engine.reporter.tracing
    const exchange = paths
      ? new DeferringExchange(mount, request, response, next, context, paths)
      : new ExpressExchange(mount, request, response, next, context)
    const server = serverOf(request)
    if (server !== lastServer) noteApp(request)
    if (server !== lastServer || request.route)
      strayWrites?.noteRequest(request, exchange.isOnRoute)
    lastServer = server
    handle(mount, exchange)
  }
  mounts.add(herdless)
  return Object.assign(herdless, { cache: mount.cache })
}
