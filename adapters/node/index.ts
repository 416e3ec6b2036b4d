import type { IncomingMessage, ServerResponse } from 'node:http'
import type { Http2ServerRequest, Http2ServerResponse } from 'node:http2'
import type { Cache } from '../../src/cache.js'
import { handle } from '../../src/mount/handle.js'
import { Mount } from '../../src/mount/mount.js'
import { invalid, isRecord } from '../../src/options/check.js'
import type { MountOptions, RuleOptions } from '../../src/rules/options.js'
import { type Listeners, NodeExchange } from './exchange.js'

export { doNotStore, isRefresh } from '../../src/mount/request-state.js'

type Request = IncomingMessage | Http2ServerRequest
type Response = ServerResponse | Http2ServerResponse

/** Options of `withCache()`. */
export type HttpCacheOptions<Req = IncomingMessage, Res = ServerResponse> = MountOptions<Req, Res>
/** The caching rule for one pattern in `routes`. */
export type HttpCacheRule<Req = IncomingMessage, Res = ServerResponse> = RuleOptions<Req, Res>

export interface HttpCacheListener {
  (request: Request, response: Response): void
  /** The cache passed in the options, or the one that `withCache` created. */
  readonly cache: Cache
}

// The default `omitHeaders`. With `withCache`, the middleware that sets these per-request headers
// runs behind the cache, so they would be stored as if the handler had set them.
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
 * Puts the cache in front of a whole app, like a CDN.
 *
 * Warning: on a hit none of the app runs, including its authentication, rate limiting and logging.
 * `user` and the other callbacks see the request before any middleware has.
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
  // The app's router is unknown, so match every form of a path that any router might accept.
  const mount = new Mount(own, { emptyParams: true, mountParams: [], isInFront: true })
  // An outer app may call the listener, after its own parsers and sessions.
  mount.watchFromServer()
  const front = (request: Request, response: Response) =>
    handle(
      mount,
      new NodeExchange(mount, request as IncomingMessage, response as ServerResponse, listeners),
    )
  // `Origin` is in every key, and a response to a request without one must say so too.
  const routedBy = mount.ruleSet.defaults.ignoreHeaders?.('origin') ? undefined : ['Origin']
  const listeners: Listeners = { app: listener as Listeners['app'], front, routedBy }
  return Object.assign(front, { cache: mount.cache })
}
