import type { Cache } from '../cache.js'
import type { Duration } from '../options/duration.js'

/** Gives tags. `undefined` and `null` stand for none. */
export type TagFunction<Request, Response> = (
  request: Request,
  response: Response,
) => string | readonly (string | null | undefined)[] | null | undefined

export type Tags<Request, Response> =
  readonly (string | TagFunction<Request, Response>)[] | TagFunction<Request, Response>

/** How the responses of some routes are cached, and what writes to them invalidate. */
export interface RuleOptions<Request, Response> {
  /** Freshness where the handler gives none. Without it, only the handler's headers count. */
  ttl?: Duration | ((request: Request, response: Response) => Duration | undefined)
  /** How long after expiry a copy is served at once while it is refreshed. Default 0. */
  staleWhileRevalidate?: Duration
  /** How long after expiry a copy stands in for a failing handler. Default 0. */
  staleIfError?: Duration
  /** How long browsers may keep a copy, whatever the entry's age. Default 0. */
  clientTtl?: Duration
  /** Shortens each lifetime at random, by up to this fraction or duration. Default 0. */
  jitter?: number | Exclude<Duration, 0>
  /** A hit in this last fraction or duration of the lifetime starts a refresh. Default 0. */
  refreshAhead?: number | Exclude<Duration, 0>
  /** How long to wait for a run before serving stale or starting another. Default `'10s'`. */
  handlerTimeout?: Duration

  /** Names the entry in place of its path: a template such as `'product:{id}'`, or a function. */
  key?: string | ((request: Request) => string | null | undefined)
  /** Route parameters that a `key` template leaves out on purpose. */
  ignoreParams?: readonly string[]
  /** Which query parameters split the entry. Default `true`: all. */
  query?: boolean | readonly string[] | { ignore: readonly string[] }
  /** Request headers that split the entry, beside the response's `Vary`. */
  vary?: readonly string[]
  /** `false` lets all hosts and schemes share an entry. Default `true`. */
  host?: boolean

  /** The caller's id, for one private entry each. Without an id the request is not cached. */
  user?: (request: Request) => string | number | null | undefined
  /** The response is the same for all callers, so credentials do not stop sharing. */
  shared?: boolean
  /** Request headers that are credentials. Default `Authorization`, `Cookie` and `X-API-Key`. */
  credentials?: readonly string[]
  /** Cookies that are no credentials, such as `'_ga*'`. */
  ignoreCookies?: readonly string[]

  /** What the entry can be invalidated by: templates, or functions. */
  tags?: Tags<Request, Response>
  /** The tags that a write invalidates. */
  invalidates?: Tags<Request, Response>
  /** Whether a write also invalidates its own path and its `Location`. Default `true`. */
  autoInvalidate?: boolean
  /** Sends all tags in `Cache-Tag` and `Surrogate-Key`, for a CDN. Default `false`. */
  exposeTags?: boolean

  /** The encodings to make for clients that accept them, in order of preference. Default: all. */
  encodings?: boolean | readonly ('br' | 'zstd' | 'gzip')[]
  /** Response headers that belong to one request, and are not stored. `*` matches any run. */
  omitHeaders?: readonly string[]
  /** Which statuses are stored. */
  statuses?: readonly number[]
  /** Goes round the cache when it gives true. */
  skip?: (request: Request) => unknown
  /** Runs the handler and replaces the entry when it gives true. */
  forceRefresh?: (request: Request) => unknown
  /** Obeys a client's `Cache-Control` and `Pragma`, which lets it force runs. Default `false`. */
  obeyRequestDirectives?: boolean
}

/** Past a limit, a request is served uncached, with the reason in `Cache-Status`. */
export interface Limits {
  /** Of one body. Default 8 MiB. */
  bodyBytes?: number
  /** Of a URL or a key. Default 8 KiB. */
  keyBytes?: number
  /** Default 256. */
  queryParameters?: number
  /** On one entry. Default 256. */
  tags?: number
  /** Of one entry. Default 32. */
  variants?: number
  /** Of all streamed bodies being captured at one time. Default 24 MiB, or three times `bodyBytes`. */
  captureBytes?: number
  /** Requests waiting for another's run at one time. Default 10,000. */
  waiters?: number
  /** Keys remembered as unshareable or failing; the oldest is forgotten. Default 10,000. */
  marks?: number
}

/** A rule's fields given here are the defaults for every route. */
export interface MountOptions<Request, Response> extends RuleOptions<Request, Response> {
  /** Default: a cache of its own, in memory. */
  cache?: Cache
  /** Rules by pattern, such as `'/products/:id'` or `'PUT /products/:id'`. */
  routes?: Readonly<Record<string, RuleOptions<Request, Response> | false>>
  limits?: Limits
}
