// The build writes this schema to dist/config.schema.json for editors. It is not used for
// validation: loading a file runs the same checks as options in code.
import type { RULE_CHECKS } from '../../src/rules/rule.js'
import type { Limits } from '../../src/rules/options.js'
import type { TierOptions } from '../../src/store/store.js'
import type { ValueDefaults } from '../../src/values/options.js'

export interface Schema {
  readonly type?: string
  readonly anyOf?: readonly Schema[]
  readonly items?: Schema
  readonly properties?: Readonly<Record<string, Schema>>
  readonly additionalProperties?: Schema | false
  readonly [keyword: string]: unknown
}

const text: Schema = { type: 'string', minLength: 1 }
const variable: Schema = { type: 'string', pattern: '\\$\\{\\w+(:-[^{}]*)?\\}' }
const any = (...anyOf: Schema[]): Schema => ({ anyOf })
const flag = any({ type: 'boolean' }, variable)
const count = any({ type: 'integer', minimum: 1 }, variable)
const share = any({ type: 'number', minimum: 0, maximum: 1 }, variable)
const duration = any(
  { type: 'string', pattern: '^\\d+(\\.\\d+)?(ms|s|m|h|d)$' },
  { type: 'integer', const: 0 },
  variable,
)
const choice = (...values: string[]) => any({ enum: values }, variable)
const list = (items: Schema = text): Schema => ({ type: 'array', items })
const map = (additionalProperties: Schema): Schema => ({ type: 'object', additionalProperties })
const object = (properties: Record<string, Schema>, ...required: string[]): Schema => ({
  type: 'object',
  properties,
  additionalProperties: false,
  ...(required.length > 0 && { required }),
})
const about = (description: string, schema: Schema): Schema => ({ description, ...schema })

const runLimit = about(
  'How many runs a process may have under way at once.',
  any(
    count,
    object(
      { limit: count, queue: any(count, { type: 'integer', const: 0 }), timeout: duration },
      'limit',
    ),
  ),
)

// Options that take only a function are left out, because a file cannot contain functions.
const RULE: Record<
  Exclude<keyof typeof RULE_CHECKS, 'user' | 'skip' | 'forceRefresh' | 'storeIf'>,
  Schema
> = {
  ttl: about(
    'How long a response is fresh unless the handler sets a lifetime, such as 30s or 5m.',
    duration,
  ),
  staleWhileRevalidate: about(
    'How long after expiry a response is still served while it is refreshed.',
    duration,
  ),
  staleIfError: about(
    'How long after expiry a response is still served if the handler fails.',
    duration,
  ),
  clientTtl: about('How long browsers may keep a copy.', duration),
  cdnTtl: about('How long a CDN may keep a public response.', duration),
  errorStatuses: about('Statuses that count as failures, as every 5xx does.', list(count)),
  streamWait: about('How long concurrent misses wait for a streamed body.', duration),
  jitter: about('Shortens each lifetime at random.', any(share, duration)),
  refreshAhead: about('A hit this near to expiry starts a refresh.', any(share, duration)),
  handlerTimeout: about(
    'How long to wait for a run before serving stale or starting another.',
    duration,
  ),
  maxConcurrentRuns: runLimit,
  key: about('A template that names the entry in place of its path.', text),
  ignoreParams: about('Route parameters that the key leaves out on purpose.', list()),
  query: about(
    'Which parameters split the entry.',
    any(flag, list(), object({ ignore: any(list(), choice('trackingParams')) }, 'ignore')),
  ),
  vary: about('Request headers that split the entry.', list()),
  host: about('false lets all hosts share an entry.', flag),
  shared: about('The response is the same for all callers, whatever their credentials.', flag),
  audience: about('Works out who may share a response from what its handler reads.', {
    enum: ['auto'],
  }),
  recheck: about('The longest life of an entry whose handler read a credential.', duration),
  credentials: about('The request headers that are credentials.', list()),
  sessionCookies: about('The only cookies that are credentials.', list()),
  observeGuards: about(
    'Does not store a response for others if a guard after the cache may protect it.',
    flag,
  ),
  observeHeaders: about('Splits an entry by the request headers that its handler read.', flag),
  ignoreHeaders: about(
    'Request headers that neither split an entry nor look like credentials.',
    list(),
  ),
  overrideTtl: about("Makes ttl beat the lifetime in the response's headers.", flag),
  refresh: about('How a stale entry is renewed.', choice('background', 'foreground')),
  ignoreCookies: about('Cookies that are no credentials.', any(list(), choice('trackingCookies'))),
  tags: about('Templates that the entry can be invalidated by.', list()),
  invalidates: about('Templates of the tags that a write invalidates.', list()),
  softInvalidates: about('Templates of the tags that a write marks stale.', list()),
  autoInvalidate: about('Whether a write invalidates its own path.', flag),
  exposeTags: about('Sends the tags in headers, for a CDN.', flag),
  encodings: about('The encodings to store.', any(flag, list(choice('br', 'zstd', 'gzip')))),
  omitHeaders: about('Response headers that are not stored.', list()),
  statuses: about('Which statuses are stored.', list(count)),
  safe: about('A POST is a read, and its body is part of the key.', flag),
  obeyRequestDirectives: about("Obeys a client's Cache-Control.", flag),
  mode: about('shadow lets the handler answer, and only compares.', choice('live', 'shadow')),
  verify: about('The share of hits that are also run for real, and compared.', share),
}

const LIMITS: Record<keyof Limits, Schema> = {
  bodyBytes: count,
  requestBodyBytes: count,
  keyBytes: count,
  queryParameters: count,
  tags: count,
  headBytes: count,
  variants: count,
  captureBytes: count,
  waiters: count,
  marks: count,
}

const VALUES: Record<keyof ValueDefaults, Schema> = {
  ttl: duration,
  staleWhileRevalidate: duration,
  staleIfError: duration,
  jitter: RULE.jitter,
  refreshAhead: RULE.refreshAhead,
  loadTimeout: duration,
  serializer: choice('json', 'v8'),
  copy: flag,
  maxBytes: count,
  mode: RULE.mode,
  verify: RULE.verify,
}

const TIER: Record<keyof TierOptions, Schema> = {
  name: text,
  maxTtl: duration,
  minEntryBytes: count,
  maxEntryBytes: count,
  timeout: duration,
}
const FLEET = { ...TIER, lease: duration, queuedInvalidations: count }

const storeOf = (type: string, properties: Record<string, Schema>, ...required: string[]) =>
  object({ type: { const: type }, ...properties }, 'type', ...required)

const store = any(
  storeOf('memory', {
    name: text,
    maxBytes: count,
    maxEntries: count,
    maxTtl: duration,
    maxIdle: duration,
    eviction: choice('s3-fifo', 'lru', 'lfu'),
  }),
  storeOf('redis', {
    ...FLEET,
    url: text,
    cluster: about('The URLs of some of its nodes, in place of url.', list()),
    sentinel: about(
      'In place of url.',
      object({ name: text, urls: list(), username: text, password: text }, 'name', 'urls'),
    ),
    namespace: text,
    offlineTtl: about('How long a process that cannot reach Redis serves what it holds.', duration),
    keyPrefix: text,
    tls: { type: 'object' },
  }),
  storeOf(
    'sqlite',
    { ...FLEET, path: about('Relative to this file.', text), maxBytes: count },
    'path',
  ),
  storeOf(
    'memcached',
    { ...TIER, servers: any(text, list()), namespace: text, itemBytes: count },
    'servers',
  ),
  storeOf(
    'keyv',
    {
      ...TIER,
      adapter: about('The package, such as @keyv/mongo.', text),
      url: text,
      options: about("The adapter's own options.", { type: 'object' }),
      namespace: text,
    },
    'adapter',
  ),
  storeOf(
    's3',
    { ...TIER, bucket: text, prefix: text, region: text, endpoint: text, forcePathStyle: flag },
    'bucket',
  ),
)

const router = storeOf('router', { prefixes: map(any(store, list(store))) }, 'prefixes')
const table = object({ tags: list(), key: list(), on: list(choice('insert', 'update', 'delete')) })

export const schema: Schema = {
  $schema: 'http://json-schema.org/draft-07/schema#',
  title: 'herdless configuration',
  ...object({
    $schema: text,
    name: about('Tells this cache from others in metrics, spans and logs.', text),
    stores: about('The nearest first.', list(any(store, router))),
    enabled: about('With false, nothing is cached and no store is used.', flag),
    version: about('Names this release. Entries belong to one version.', text),
    maxConcurrentRuns: runLimit,
    consistency: choice('strict', 'eventual'),
    breaker: object({ timeout: duration, threshold: count, maxBackoff: duration }),
    values: about('Defaults for values and functions.', object(VALUES)),
    observeValues: flag,
    replicaLag: about('How far a read replica can be behind.', duration),
    metrics: any(flag, object({ sampleRate: share })),
    tracing: any(flag, object({ include: list(choice('keys', 'tags', 'urls', 'users')) })),
    rules: about('Defaults for every route.', object(RULE)),
    routes: about(
      'Rules by pattern, such as /products/:id or PUT /products/:id.',
      map(any({ type: 'boolean', const: false }, object(RULE))),
    ),
    limits: object(LIMITS),
    postgres: object(
      { url: text, tables: map(table), install: flag, channel: text, heartbeat: duration },
      'url',
      'tables',
    ),
    warm: about(
      'For herdless warm.',
      object({
        base: text,
        urls: list(),
        sitemaps: list(),
        concurrency: count,
        timeout: duration,
        headers: map(text),
      }),
    ),
  }),
}
