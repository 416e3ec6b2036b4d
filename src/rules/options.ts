import type { Cache } from '../cache.js'
import type { MaxConcurrentRuns } from '../flight/run-limit.js'
import type { Duration } from '../options/duration.js'

/** Computes tags for a request. It must be synchronous. `undefined` and `null` are ignored. */
export type TagFunction<Request, Response> = (
  request: Request,
  response: Response,
) => string | readonly (string | null | undefined)[] | null | undefined

/** A list of tag templates (such as `'product:{id}'`) and functions, or a single function. */
export type Tags<Request, Response> =
  readonly (string | TagFunction<Request, Response>)[] | TagFunction<Request, Response>

/** How the responses of some routes are cached, and what writes to them invalidate. */
export interface RuleOptions<Request, Response> {
  /**
   * How long a response stays fresh if the handler's headers set no lifetime. Default: none, so a
   * response is cached only if its own headers allow it. `0` turns caching off.
   */
  ttl?: Duration | ((request: Request, response: Response) => Duration | undefined)
  /**
   * Makes `ttl` override the lifetime in the response's own headers, such as the `max-age=0` of
   * `res.sendFile`. `private` and `no-store` still keep a response out. Default `false`.
   */
  overrideTtl?: boolean
  /**
   * How a stale entry is renewed. `'background'` sends a copy of the request through the app.
   * With `'foreground'`, one real request runs the handler while the others get the stale response.
   * Default: `'foreground'` on AWS Lambda, and otherwise `'background'`.
   *
   * Warning: use `'foreground'` if requests carry single-use tokens, which a copy would spend again.
   */
  refresh?: 'background' | 'foreground'
  /**
   * How long after expiry the stale response is still served immediately, while it is refreshed in
   * the background. Default 0.
   */
  staleWhileRevalidate?: Duration
  /**
   * How long after expiry the stale response may be served if the handler fails or exceeds
   * `handlerTimeout`. Default 0.
   */
  staleIfError?: Duration
  /**
   * How long browsers may reuse a response, regardless of the entry's age. It applies only if the
   * app sets no `Cache-Control` itself. Default 0.
   *
   * Warning: invalidation cannot reach a copy in a browser.
   */
  clientTtl?: Duration
  /**
   * How long a CDN or another shared cache in front may keep a response to a caller with no
   * credentials. It sends `s-maxage`. Default 0, which has such a cache ask each time.
   *
   * Warning: unless `createCache` has a `cdn`, invalidation cannot reach that copy.
   */
  cdnTtl?: Duration
  /** Statuses that count as failures, as every 5xx does, such as an upstream's 429. Default: none. */
  errorStatuses?: readonly number[]
  /**
   * How long concurrent misses wait for a streamed body, before each runs the handler itself. If the
   * response declares its length, every chunk starts that time again. Default `'100ms'`.
   */
  streamWait?: Duration
  /**
   * Shortens each lifetime by a random amount, so that entries do not all expire together. Give the
   * maximum as a fraction (`0.1`) or a duration, which is capped at half the lifetime. Default 0.
   */
  jitter?: number | Exclude<Duration, 0>
  /**
   * Starts a background refresh when a hit arrives this close to expiry. Give a fraction of the
   * lifetime (`0.1`) or a duration, which is capped at half the lifetime. Default 0.
   */
  refreshAhead?: number | Exclude<Duration, 0>
  /**
   * How long requests wait for a running handler before the cache serves a stale response or runs
   * the handler again. The slow handler is not aborted. Default `'10s'`.
   */
  handlerTimeout?: Duration
  /**
   * Bounds the handler runs that this process has under way for this rule, across all keys. Routes
   * that inherit it from their mount share one bound. Default: only the cache's bound.
   */
  maxConcurrentRuns?: MaxConcurrentRuns

  /**
   * Replaces the path in the cache key: a template such as `'product:{id}'`, or a function. The
   * host, query, user and varied headers remain part of the key. If the function returns no string
   * or an empty one, the request bypasses the cache. Default: the path.
   *
   * Warning: requests with the same key get the same response, so include everything in the path
   * that affects it. Templates are checked for missing route parameters; functions are not.
   */
  key?: string | ((request: Request) => string | null | undefined)
  /**
   * Route parameters that a `key` template deliberately leaves out. Default: none.
   *
   * Warning: requests that differ only in these parameters get the same response.
   */
  ignoreParams?: readonly string[]
  /**
   * Which query parameters are part of the cache key: all (`true`), none (`false`), a list, or all
   * except `{ ignore: ['utm_*'] }`. Default `true`.
   *
   * Warning: a run that is stored does not see the parameters that you leave out, so they have no
   * effect on a cached response.
   */
  query?: boolean | readonly string[] | { ignore: readonly string[] }
  /**
   * Request headers that are part of the cache key, in addition to those in the response's `Vary`.
   * They are also added to `Vary`. List here what middleware before the cache reads. A route's list
   * adds to the mount's, and an empty one opts out. Default: none.
   */
  vary?: readonly string[]
  /**
   * Splits an entry by the request headers that its handler read. Default `true`.
   *
   * Warning: with `false`, a response that depends on a header is served to every caller, unless
   * `vary` or its own `Vary` names that header.
   */
  observeHeaders?: boolean
  /**
   * Request headers that neither split an entry when they are read, nor count as credentials for
   * their name alone. `*` matches any characters. Default: none beyond the built-in list of
   * infrastructure headers. Under `cdnTtl`, it also keeps forwarding headers out of `Vary`.
   *
   * Warning: never match a header that affects the response.
   */
  ignoreHeaders?: readonly string[]
  /**
   * Whether the host and scheme are part of the cache key. Default `true`.
   *
   * Warning: with `false`, all hosts share one entry. If the response depends on the host (tenants,
   * absolute links, redirects), one tenant's response or a forged `Host` reaches everyone.
   */
  host?: boolean

  /**
   * Returns the caller's id, to cache a separate response per user. A request without an id (a
   * non-empty string or a finite number) bypasses the cache. It cannot be combined with `shared`.
   * Default: none, so requests with credentials bypass the cache unless the response's headers
   * allow sharing.
   *
   * Warning: return only an id that authentication has verified before the cache runs, and that is
   * unique across tenants. Anyone who can make this return an id gets that user's responses.
   */
  user?: (request: Request, response: Response) => string | number | null | undefined
  /**
   * Set to `true` if every caller gets the same response. Requests with credentials then read and
   * fill one shared entry. It cannot be combined with `user`. Default `false`.
   *
   * Warning: the first caller's response is served to everyone who reaches the cache, and a hit
   * skips any check that runs after the cache. Authorise requests before the cache, and never use
   * this for personalised responses.
   */
  shared?: boolean
  /**
   * `'auto'` caches requests that have cookies or tokens. The look-up runs after every guard, and an
   * entry is split by what its handler read of the request. A response that was made for a caller
   * with credentials goes only to that caller, unless `shared` is set too.
   */
  audience?: 'auto'
  /**
   * Under `audience: 'auto'`, the longest life of an entry whose handler read a credential itself,
   * since a hit skips that check. Default `'1m'`.
   */
  recheck?: Duration
  /**
   * A response to a request with credentials is not stored for others if code after the cache found
   * out who the caller is, or cannot be watched, because that may be a guard. Set to `false` if no
   * such code refuses anybody.
   * Default `true`.
   */
  observeGuards?: boolean
  /**
   * The request headers that carry credentials. A request with one of them bypasses the cache,
   * unless `user`, `shared` or the response's headers allow caching. Default
   * `['Authorization', 'Cookie', 'X-API-Key']`.
   *
   * Headers whose names look like a credential count too. A list that names none of the three
   * defaults adds to them.
   *
   * Warning: any other list, and an empty one, replaces the defaults. A response made for a request
   * with a header that you left out can be served to other callers.
   */
  credentials?: readonly string[]
  /**
   * Names of cookies that do not count as credentials, such as `'_ga*'`. `*` matches any
   * characters. Default: none.
   *
   * Warning: never match a session cookie, or any cookie that affects the response. That response
   * would be served to other callers.
   */
  ignoreCookies?: readonly string[]
  /**
   * The only cookies that count as credentials, such as `'connect.sid'`. `*` matches any characters.
   * Default: every cookie counts.
   *
   * Warning: list every cookie that affects a response. A response that depends on another one would
   * be served to other callers.
   */
  sessionCookies?: readonly string[]

  /**
   * Tags to invalidate the entry by: templates such as `'product:{id}'`, or functions. A route's list
   * adds to the mount's, and an empty one opts out. Default: none.
   */
  tags?: Tags<Request, Response>
  /**
   * The tags that a write (such as POST, PUT or DELETE) invalidates, unless it gets a 4xx response.
   * If a function throws, the whole cache is invalidated. A route's list adds to the mount's, and an
   * empty one opts out. Default: none.
   */
  invalidates?: Tags<Request, Response>
  /**
   * As `invalidates`, but the entries are only marked stale, so `staleWhileRevalidate` and
   * `staleIfError` still apply to them. Default: none.
   */
  softInvalidates?: Tags<Request, Response>
  /**
   * Whether a successful write also invalidates its own path, the paths in its `Location` and
   * `Content-Location`, and the groups in its `Cache-Group-Invalidation`. Default `true`.
   */
  autoInvalidate?: boolean
  /**
   * Sends the entry's tags in `Cache-Tag` and `Surrogate-Key`, for a CDN. Default `false`.
   *
   * Warning: clients can read the tags, and any ids in them, unless the CDN strips these headers.
   */
  exposeTags?: boolean

  /**
   * The encodings to compress cached responses with, in order of preference, or `false` for none.
   * Each is compressed on first request, then reused. Default `['br', 'zstd', 'gzip']`, without
   * `zstd` if Node lacks it.
   */
  encodings?: boolean | readonly ('br' | 'zstd' | 'gzip')[]
  /**
   * Response headers that are specific to one request and must not be stored. `*` matches any
   * characters. Default: none, except in `withCache`, which omits common request-id, tracing,
   * rate-limit and timing headers. Your list replaces that default.
   */
  omitHeaders?: readonly string[]
  /**
   * The status codes to store. 206 and 304 are not allowed. Default: 200, 203, 204, 301 and 308,
   * plus any other status below 500 (except 412 and 416) whose headers set a lifetime.
   */
  statuses?: readonly number[]
  /**
   * Return false to keep a response out of the cache. `body` is the whole body as the handler wrote
   * it, and must not be changed. Default: none.
   */
  storeIf?: (request: Request, response: Response, body: Buffer) => boolean
  /** Return true to bypass the cache for a request. Default: none. */
  skip?: (request: Request) => unknown
  /**
   * Return true to run the handler and replace the cached entry. Default: none.
   *
   * Warning: anyone who can make this return true can put load on the handler, so require a secret
   * or a role.
   */
  forceRefresh?: (request: Request) => unknown
  /**
   * Honours the request's `Cache-Control` and `Pragma` headers. Default `false`.
   *
   * Warning: any client can then force the handler to run by sending `no-cache`.
   */
  obeyRequestDirectives?: boolean
  /**
   * Makes a POST a read, whose body and content headers are part of its key. Routes do not inherit
   * it. The object form comes from `graphqlRule`. Default `false`.
   *
   * Warning: a hit skips the handler, so this is only for a POST that changes nothing.
   */
  safe?: boolean | { readonly classifies: 'operations' }

  /**
   * With `'shadow'`, the handler answers every request, and only `Cache-Status` is added. The cache
   * counts what it would have done, and reports where it would have been wrong. Default `'live'`.
   */
  mode?: 'live' | 'shadow'
  /**
   * The share of hits, from 0 to 1, that are also run for real in the background, as their caller.
   * An entry that differs is removed and reported. Default 0.
   */
  verify?: number
}

/**
 * Bounds on the cache's memory use. A request that exceeds one is served uncached, with the reason
 * in `Cache-Status`.
 */
export interface Limits {
  /** The largest response body to store, in bytes. Default 8 MiB. */
  bodyBytes?: number
  /** The largest body of a `safe` request to look up, in bytes. Default 64 KiB. */
  requestBodyBytes?: number
  /** The longest URL or custom key, in bytes. Default 8 KiB. */
  keyBytes?: number
  /** The most query parameters in one URL. Default 256. */
  queryParameters?: number
  /** The most tags on one entry. Default 256. */
  tags?: number
  /**
   * The size, in bytes, that `exposeTags` may grow a response's head to. If the tags do not fit,
   * CDNs are told not to store the response. Default 4096, which is what nginx accepts by default.
   */
  headBytes?: number
  /** The most variants of one entry. The least recently used one makes room. Default 32. */
  variants?: number
  /**
   * The total bytes of streamed bodies being buffered at one time, and of those that slow clients
   * may hold. Default: 24 MiB or three times `bodyBytes`, whichever is larger.
   */
  captureBytes?: number
  /** The most requests that may wait for another request's handler at one time. Default 10,000. */
  waiters?: number
  /**
   * How many keys are remembered as uncacheable, failing or slow. Beyond this, old ones are
   * forgotten; no request is affected otherwise. Default 10,000.
   */
  marks?: number
}

/** Options of the middleware or plugin. Rule options set here are the defaults for every route. */
export interface MountOptions<Request, Response> extends RuleOptions<Request, Response> {
  /** The cache to use, from `createCache()`. Default: a new in-memory cache. */
  cache?: Cache
  /**
   * With `false`, every request reaches its handler. Writes still invalidate a `cache` that was
   * given, since others may be reading it. Default `true`.
   */
  enabled?: boolean
  /**
   * Rules by route pattern, such as `'/products/:id'` or `'PUT /products/:id'`. The most specific
   * pattern wins, and `false` turns caching off for a route. Default: none.
   */
  routes?: Readonly<Record<string, RuleOptions<Request, Response> | false>>
  /** Bounds on sizes and counts. See {@link Limits} for the defaults. */
  limits?: Limits
}
