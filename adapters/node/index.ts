import type { IncomingMessage, ServerResponse } from 'node:http'
import type { Http2ServerRequest, Http2ServerResponse } from 'node:http2'
import type { Cache } from '../../src/cache.js'
import { handle } from '../../src/mount/handle.js'
import { Mount } from '../../src/mount/request/mount.js'
import { invalid, isRecord } from '../../src/options/check.js'
import type { MountOptions, RuleOptions } from '../../src/rules/options.js'
import { type Listeners, NodeExchange } from './exchange.js'

export { isRefresh } from '../../src/mount/request/nesting.js'

type Request = IncomingMessage | Http2ServerRequest
type Response = ServerResponse | Http2ServerResponse

export type HttpCacheOptions<Req = IncomingMessage, Res = ServerResponse> = MountOptions<Req, Res>
export type HttpCacheRule<Req = IncomingMessage, Res = ServerResponse> = RuleOptions<Req, Res>

export interface HttpCacheListener {
  (request: Request, response: Response): void
  /** The cache that it was given, or the one that it made. */
  readonly cache: Cache
}

// Middleware that sets these runs behind the cache here, so they look like the handler's own.
const PER_REQUEST = [
  '*request-id',
  '*correlation-id',
  '*trace-id',
  'traceparent',
  'tracestate',
  'traceresponse',
  'ratelimit*',
  'x-ratelimit*',
  'x-rate-limit*',
  'server-timing',
  'x-response-time',
]

/**
 * Puts the cache before a whole app, as a CDN would be: on a hit, none of the app runs.
 *
 * @example
 * createServer(withCache(app, { ttl: '1m' })).listen(3000)
 */
export function withCache(
  listener: (request: IncomingMessage, response: ServerResponse) => unknown,
  options?: HttpCacheOptions,
): HttpCacheListener
export function withCache(
  listener: (request: Http2ServerRequest, response: Http2ServerResponse) => unknown,
  options?: HttpCacheOptions<Http2ServerRequest, Http2ServerResponse>,
): HttpCacheListener
export function withCache(listener: unknown, options: unknown = {}): HttpCacheListener {
  if (typeof listener !== 'function') {
    throw invalid(
      'the listener',
      listener,
      'Use (req, res) => ..., an Express app, or app.callback() in Koa.',
    )
  }
  const own = isRecord(options)
    ? { ...options, omitHeaders: options.omitHeaders ?? PER_REQUEST }
    : options
  // The router behind is unknown, so every spelling that one might accept is allowed for.
  const mount = new Mount(own, { emptyParams: true, mountParams: [] })
  const front = (request: Request, response: Response) =>
    handle(
      mount,
      new NodeExchange(request as IncomingMessage, response as ServerResponse, listeners),
    )
  const listeners: Listeners = { app: listener as Listeners['app'], front }
  return Object.assign(front, { cache: mount.cache })
}
