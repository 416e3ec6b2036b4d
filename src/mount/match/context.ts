import type { IncomingHttpHeaders } from 'node:http'
import { digest } from '../../entry/digest.js'
import type { ReadVersion } from '../../entry/entry.js'
import { type TagSet, tagSetOf } from '../../entry/invalidation.js'
import type { Reason } from '../../entry/reasons.js'
import type { Flight } from '../../flight/flight.js'
import { tookFromSession } from '../../host/sessions.js'
import { type CredentialKinds, NO_CREDENTIALS, OTHER_HEADER } from '../../http/credentials.js'
import { parseDirectives } from '../../http/directives.js'
import { combined } from '../../http/fields.js'
import { directivesRefusal } from '../../http/freshness.js'
import { type RequestDirectives, requestDirectivesOf } from '../../http/request-directives.js'
import { isOddTarget, splitTarget, type Target } from '../../http/target.js'
import { joinNames, variantOf, varyNames } from '../../http/vary.js'
import { unwatchedHeaders } from '../../observe/headers.js'
import { credentialsShown, isLookalike } from '../../observe/identity.js'
import { isInput, RequestInputs } from '../../observe/inputs.js'
import { isPlainSpelling } from '../../rules/pattern.js'
import { hasAudience, readsFields, type Rule } from '../../rules/rule.js'
import { type Params, Template, type TemplateVars } from '../../rules/template.js'
import type { Exchange } from '../../wire/exchange.js'
import { FAILED, type Mount } from '../mount.js'
import type { RequestTelemetry } from '../report/telemetry.js'
import type { RequestState } from '../request-state.js'
import type { FlightResult } from '../stored/response-entry.js'
import { callerOf, placeOf } from './audience-key.js'
import type { RequestBody } from './body.js'
import { joinKey, keyQuery, originOf, rewrittenFrom } from './key.js'
import type { RuleMatch } from './match-rule.js'

/** The parts of a context that `buildContext` works out. */
type Worked = Omit<RequestContext, 'usualKey' | 'tags' | 'known' | 'stripped' | 'isSampled'>

/**
 * The state of one cacheable request: who is asking, for what, and under which rule.
 *
 * This is a class for the garbage collector's sake. Once the objects from a literal have tended to
 * live long, as they do during a burst of slow requests, V8 allocates all later ones in the old
 * generation. Each would then keep its whole request alive until a full collection, which doubled
 * the cost of a hit in Fastify. V8 does not do that for the instances of a class.
 */
export class RequestContext {
  readonly mount: Mount
  readonly exchange: Exchange
  readonly state: RequestState
  readonly telemetry: RequestTelemetry
  readonly rule: Rule
  /** The method that it arrived with. */
  readonly method: string
  /** Undefined for a GET or a HEAD. */
  readonly body: RequestBody | undefined
  /** The request's headers. `copyHeaders` replaces them with a copy when the handler starts. */
  headers: IncomingHttpHeaders
  /** Where the entry or its variant index is. Only `useOwnKey` changes it. */
  key: string
  readonly usualKey: string
  /** Names the rule, and any language chosen before the cache. An entry must have the same owner. */
  readonly owner: string
  /** Request headers known to split the entry before the handler has run. */
  readonly vary: readonly string[]
  /** The whole URL as the handler sees it. Only `hideDropped` changes it. */
  url: string
  readonly path: string
  /** The part of the query that is in the key. */
  readonly query: string
  /** What the rule's `key` made of this request. */
  readonly name: string | undefined
  readonly templateVars: TemplateVars
  /** The kinds of credentials that the request shows, or none if the rule allows them all. */
  readonly credentials: CredentialKinds
  readonly directives: RequestDirectives | undefined
  /** An earlier layer has set `Cache-Control`. */
  readonly hasCacheControl: boolean
  /** The response is for one caller, and so may be `private`. */
  readonly isPersonal: boolean
  /** Under `auto`, where the entry for anonymous callers is, if this caller is not one. */
  readonly anonymousKey: string | undefined
  /** `inputsOf` keeps its result here. */
  inputs: RequestInputs | undefined
  /** Whether it is run for real although an anonymous caller's entry would do. It is drawn once. */
  isSampled: boolean | undefined
  /** `templateTags` keeps its result here. */
  tags: readonly string[] | undefined
  /** `knownTagSet` keeps its result here. */
  known: TagSet | undefined
  /** `strippedUrl` keeps its result here, with `null` for none. */
  stripped: string | null | undefined

  constructor(parts: Worked) {
    this.mount = parts.mount
    this.exchange = parts.exchange
    this.state = parts.state
    this.telemetry = parts.telemetry
    this.rule = parts.rule
    this.method = parts.method
    this.body = parts.body
    this.headers = parts.headers
    this.key = this.usualKey = parts.key
    this.owner = parts.owner
    this.vary = parts.vary
    this.url = parts.url
    this.path = parts.path
    this.query = parts.query
    this.name = parts.name
    this.templateVars = parts.templateVars
    this.credentials = parts.credentials
    this.directives = parts.directives
    this.hasCacheControl = parts.hasCacheControl
    this.isPersonal = parts.isPersonal
    this.anonymousKey = parts.anonymousKey
    this.inputs = parts.inputs
  }
}

/** Works out a request's key, or the reason why it bypasses the cache. */
export function buildContext(
  mount: Mount,
  exchange: Exchange,
  match: RuleMatch,
  { path, query }: Target,
  state: RequestState,
  telemetry: RequestTelemetry,
  body: RequestBody | undefined,
): RequestContext | Reason {
  const { rule, params, pattern } = match
  const { limits } = mount
  const { incoming, base, url, originalUrl, head } = exchange
  const { method = '' } = incoming
  const headers = unwatchedHeaders(incoming)

  if (originalUrl.length > limits.keyBytes) return 'key-too-long'
  if (isOddTarget(url, path) || !originalUrl.startsWith('/')) return 'odd-url'
  const directives = rule.obeyRequestDirectives ? requestDirectivesOf(headers) : undefined
  const outerControl = head.get('cache-control')
  const refusal =
    match.refusal ??
    (rule.ttl === 0 ? 'no-lifetime' : undefined) ??
    requestRefusal(method, headers, directives, body) ??
    (outerControl === undefined
      ? undefined
      : directivesRefusal(parseDirectives(outerControl), readsFields(rule)))
  if (refusal) return refusal

  const skipped = rule.skip && mount.call(rule.skip, exchange, params)
  if (skipped) return skipped === FAILED ? 'callback-error' : 'skip'

  if (hasAudience(rule) && tookFromSession(exchange.request as object, state.sessionTexts))
    return 'session'

  const user = userOf(mount, rule, exchange, params)
  if (rule.user && user === undefined && !rule.audience) return 'no-user'
  const templateVars: TemplateVars = { params, query, headers, user: user?.toString() }

  let name: string | undefined
  let identity: string | undefined
  let keptPath: string | undefined = path
  if (rule.key instanceof Template) {
    name = rule.key.render(templateVars)
    identity = rule.key.identity(templateVars)
    if (isPlainSpelling(path, pattern ?? '/', params)) keptPath = undefined
  } else if (rule.key) {
    const given = mount.call(rule.key, exchange, params)
    if (typeof given !== 'string' || given === '') return 'no-key'
    name = given
    identity = `f${given}`
    if (pattern === undefined || isPlainSpelling(path, pattern, params)) keptPath = undefined
  }
  if (name !== undefined && Buffer.byteLength(name) > limits.keyBytes) return 'key-too-long'

  const original = rewrittenFrom(originalUrl, base, url)
  const keptQuery = keyQuery(query, rule, limits.queryParameters)
  // A classifier may have taken repeats out of `query`, and a rewrite of the path alone keeps them.
  const sentQuery = original && (original.query === splitTarget(url).query ? query : original.query)
  const originalQuery = sentQuery ? keyQuery(sentQuery, rule, limits.queryParameters) : ''
  if (keptQuery === undefined || originalQuery === undefined) return 'too-many-parameters'

  const vary = joinNames(rule.vary, varyNames(head.get('vary')))
  if (vary.includes('*')) return 'vary-all'

  const liveKey = joinKey({
    depth: state.depth,
    origin: rule.host ? originOf(incoming) : '',
    base,
    path: keptPath,
    name: identity,
    query: keptQuery,
    original: original && `${original.path}?${originalQuery}`,
    user: user === undefined || rule.audience ? undefined : `${typeof user}:${user}`,
    vary: vary.length > 0 ? combined(vary) : undefined,
    constraints: match.constraints,
    body: body?.digest,
  })
  // A live key begins with a digit, so no live rule of any release can find a shadow entry.
  let key = rule.mode === 'shadow' ? `s${liveKey}` : liveKey
  let inputs: RequestInputs | undefined
  let anonymousKey: string | undefined
  if (rule.audience) {
    inputs = new RequestInputs(rule, exchange, headers)
    key += placeOf(rule, exchange, mount.owners.of(rule))
    const caller = rule.shared ? undefined : callerOf(rule, exchange, inputs, user)
    if (caller !== undefined) [anonymousKey, key] = [key, `${key}~${caller}`]
  }
  const isPersonal = user !== undefined || anonymousKey !== undefined
  if (rule.audience && !isPersonal && directivesRefusal(parseDirectives(outerControl), false))
    return 'private'
  // An earlier layer that sets this has chosen a language, by something that cannot be observed.
  const language = combined(head.get('content-language'))
  const owner = mount.owners.of(rule) + (language ?? '')
  const credentials = credentialsOf(mount, rule, exchange)
  const hasCacheControl = outerControl !== undefined
  return new RequestContext({
    mount,
    exchange,
    state,
    telemetry,
    rule,
    method,
    body,
    headers,
    key,
    owner,
    vary,
    url: originalUrl,
    path,
    query: keptQuery,
    name,
    templateVars,
    credentials,
    directives,
    hasCacheControl,
    isPersonal,
    anonymousKey,
    inputs,
  })
}

export function inputsOf(ctx: RequestContext): RequestInputs {
  return (ctx.inputs ??= new RequestInputs(ctx.rule, ctx.exchange, ctx.headers))
}

/** This request's part of a key, for an entry that is split by these headers and inputs. */
export function variantFor(ctx: RequestContext, names: readonly string[]): string {
  if (!names.some(isInput)) return variantOf(names, ctx.headers)
  const inputs = inputsOf(ctx)
  return variantOf(names, ctx.headers, (name) =>
    isInput(name) ? inputs.valueOf(name).digest : undefined,
  )
}

/** The credentials that keep this request from sharing. There are none under `user` or `shared`. */
export function credentialsOf(mount: Mount, rule: Rule, exchange: Exchange): CredentialKinds {
  if (hasAudience(rule)) return NO_CREDENTIALS
  const shown = credentialsShown(rule, exchange)
  if (!(shown & OTHER_HEADER)) return shown
  // A CDN may add such a header to every request, and then nothing at all would be cached.
  for (const name in unwatchedHeaders(exchange.incoming)) {
    if (rule.credentials.includes(name) || !isLookalike(rule, name)) continue
    mount.warnOfHeader(
      name,
      `requests with the header ${name} are not cached, because its name looks like a ` +
        'credential. If it is one, add it to credentials. If it chooses the response, as a ' +
        "tenant's does, add it to vary. Otherwise add it to ignoreHeaders.",
    )
  }
  return shown
}

/** True if this request could fill an entry for others, though a guard may have admitted it alone. */
export function mayMeetGuard({ rule, exchange, credentials }: RequestContext): boolean {
  if (rule.user || rule.audience || !rule.observeGuards) return false
  if (rule.shared) return credentialsShown(rule, exchange) !== NO_CREDENTIALS
  // Any response can turn out to be shareable by its headers. In front of an app, as at a CDN, that
  // is the app's own word.
  return credentials !== NO_CREDENTIALS && exchange.followedBy() !== 'app'
}

function requestRefusal(
  method: string,
  headers: IncomingHttpHeaders,
  directives: RequestDirectives | undefined,
  body: RequestBody | undefined,
): Reason | undefined {
  if (directives?.noStore) return 'request-no-store'
  if (headers.upgrade !== undefined && !headers.upgrade.startsWith('h2')) return 'upgrade'
  // A body that is not in the key could change the response. Lambda adapters give a number here.
  const hasBody =
    headers['transfer-encoding'] !== undefined || Number(headers['content-length'] ?? 0) !== 0
  if (hasBody && !body) return 'request-body'
  if (method === 'POST' && headers['if-none-match'] !== undefined) return 'precondition'
  // Only the origin may evaluate these (RFC 9111 4.3.2).
  if ((headers['if-match'] ?? headers['if-unmodified-since']) !== undefined) return 'precondition'
  return undefined
}

export function userOf(
  mount: Mount,
  rule: Rule,
  exchange: Exchange,
  params: Params,
): string | number | undefined {
  const id = rule.user && mount.call(rule.user, exchange, params)
  if (typeof id === 'string') return id || undefined
  return Number.isFinite(id) ? (id as number) : undefined
}

/**
 * Moves a request to a key that only its own owner uses, because another's entry holds the usual
 * one. Otherwise the two would keep replacing each other. False if it has moved already.
 */
export function useOwnKey(ctx: RequestContext): boolean {
  if (ctx.key !== ctx.usualKey) return false
  ctx.key += `@${ctx.owner}`
  return true
}

/** True if the request is to run its handler, whatever is stored. */
export function isForced({
  rule,
  mount,
  exchange,
  directives,
  templateVars,
}: RequestContext): boolean {
  if (directives?.noCache) return !directives.onlyIfCached
  const forced = rule.forceRefresh && mount.call(rule.forceRefresh, exchange, templateVars.params)
  return forced !== FAILED && Boolean(forced)
}

/** A digest of the URL exactly as the client wrote it. */
export function exactUrlOf({ exchange, url }: RequestContext): string {
  return digest(originOf(exchange.incoming) + url)
}

/** Call this before the handler runs, because later middleware may change the request's headers. */
export function copyHeaders(ctx: RequestContext): void {
  ctx.headers = { ...ctx.headers }
}

/** Every path that a request answers to: whole, below its mount point, and before a rewrite. */
export function pathsOf(exchange: Exchange, path: string): string[] {
  if (exchange.originalUrl === exchange.url && exchange.base === '') return [path]
  return [...new Set([exchange.base + path, splitTarget(exchange.originalUrl).path, path])]
}

export function templateTags(ctx: RequestContext): readonly string[] {
  if (ctx.tags) return ctx.tags
  const tags: string[] = []
  for (const source of ctx.rule.tags) {
    const tag = source instanceof Template ? source.render(ctx.templateVars) : undefined
    if (tag !== undefined && !tags.includes(tag)) tags.push(tag)
  }
  return (ctx.tags = tags)
}

/** What the entry can be invalidated by, as far as is known before the handler runs. */
export function knownTagSet(ctx: RequestContext): TagSet {
  return (ctx.known ??= tagSetOf({
    paths: pathsOf(ctx.exchange, ctx.path),
    keys: ctx.name === undefined ? [] : [ctx.name],
    tags: templateTags(ctx),
  }))
}

export function openFlight(
  ctx: RequestContext,
  key: string,
  readVersion: ReadVersion,
  background = false,
): Flight<FlightResult> {
  const options = {
    tagSet: knownTagSet(ctx),
    readVersion,
    timeout: ctx.rule.handlerTimeout,
    background,
  }
  const flight = ctx.mount.engine.flights.open<FlightResult>(key, options)
  flight.onTimeout(ctx.telemetry)
  return flight
}
