import type { RunScope } from '../../dependencies/scope.js'
import type { Engine } from '../../engine/engine.js'
import type { Provenance } from '../../entry/entry.js'
import { namesIn } from '../../entry/invalidation.js'
import { isClosed } from '../../host/node.js'
import type { Disposition } from '../../http/cache-status.js'
import { type CredentialKinds, NO_CREDENTIALS } from '../../http/credentials.js'
import { etagOf, isBodyHash } from '../../http/etag.js'
import type { Head } from '../../http/head.js'
import { splitTarget } from '../../http/target.js'
import { reportResult } from '../../read-through/telemetry.js'
import type { Rule } from '../../rules/rule.js'
import { redactedQuery, type ServerSpanInfo, serverSpanInfo } from '../../telemetry/http-spans.js'
import type { Reporter } from '../../telemetry/reporter.js'
import type { Span, SpanRef } from '../../telemetry/span.js'
import type { Refused } from '../../telemetry/uncached-paths.js'
import type { Exchange } from '../../wire/exchange.js'
import type { ResponseEntry } from '../stored/response-entry.js'
import type { AdviceEvidence } from './evidence.js'
import type { Ran } from './losses.js'

/** The part of a request's context that a span may show. */
interface DescribedRequest {
  readonly templateVars: { readonly user: string | undefined }
  readonly name: string | undefined
  readonly path: string
  readonly body: { readonly digest: string } | undefined
  readonly isPersonal: boolean
  readonly credentials: CredentialKinds
  readonly state: { scopeFor(engine: Engine): RunScope }
}

interface DescribedMatch {
  readonly rule: Rule
  readonly pattern: string | undefined
  readonly template: string | undefined
}

const NO_HEAD_YET: readonly unknown[] = [
  'inner-mount',
  'client-left',
  'incomplete',
  'unsupported-runtime',
]
const SHADOWED: Disposition = { result: 'bypass', reason: 'shadow' }

/** The report compares the bodies of these responses, even where they would not be stored. */
export const isCompared = (status: number) => status === 200 || status === 404

export function noteRefusal(
  engine: Engine,
  { originalUrl }: Exchange,
  reason: Refused,
  names?: readonly string[],
): void {
  engine.reporter.refusals?.note(splitTarget(originalUrl).path, reason, engine.now(), names)
}

/** The spans and events of one request at one mount. It makes no caching decision. */
export class RequestTelemetry {
  /** Undefined without an SDK, and for the request that a refresh replays. */
  readonly span: Span | undefined
  readonly engine: Engine
  readonly #server: ServerSpanInfo | undefined
  #tier: string | undefined = undefined
  readonly #reporter: Reporter
  readonly #started: number | undefined
  #counted: boolean
  #answer: string | undefined = undefined
  #handler: { span: Span | undefined; startedAt: number; endedAt?: number } | undefined = undefined

  constructor(
    private readonly mount: { readonly engine: Engine; readonly evidence: AdviceEvidence },
    private readonly exchange: Exchange,
    private readonly match: DescribedMatch,
    isRefresh: boolean,
  ) {
    const reporter = (this.#reporter = (this.engine = mount.engine).reporter)
    this.#counted = isRefresh
    this.#started = reporter.startTimer()
    this.span = !isRefresh && reporter.tracing.on ? reporter.tracing.start('request') : undefined
    this.#server = (this.span ?? isRefresh) ? serverSpanInfo() : undefined
  }

  /** The route of the server's span: as the app's instrumentation has it by now, or else the app. */
  get serverRoute(): string | undefined {
    return this.#server && (this.#server.route ?? this.exchange.matchedRoute())
  }

  noteRule(route: string | undefined): void {
    this.mount.evidence.noteRule(route, this.match.rule, this.match.pattern, this.exchange)
  }

  /** Where the rule has no pattern, Express tells the route only once the handler has been found. */
  route(entry?: ResponseEntry): string | undefined {
    return this.#reporter.route(
      this.match.template ?? entry?.source.route ?? this.exchange.matchedRoute(),
    )
  }

  /** Notes the remote tier that the look-up's entry came from, if one did. */
  foundIn(tier: string | undefined): void {
    this.#tier = tier
  }

  /** Keeps a digest of a response that becomes no live entry. `body` is given only in shadow mode. */
  answered(head: Head, body: Buffer | undefined): void {
    if (this.#counted || !this.#reporter.statistics) return
    const { status } = head
    const etag = head.get('etag')
    if (!isCompared(status) && status !== 304) this.#answer = ''
    else if (typeof etag === 'string' && isBodyHash(etag)) this.#answer = etag
    else if (body && status !== 304) this.#answer = etagOf(body)
  }

  timedOut(): void {
    this.#reporter.emit('cache.timeout', { route: this.route() })
  }

  /** Starts the handler's span, and returns a reference that waiters can link to. */
  beginHandler(): SpanRef | undefined {
    const { tracing } = this.#reporter
    const span = tracing.on
      ? tracing.start('handler', undefined, { parent: this.span?.context })
      : undefined
    this.#handler = { span, startedAt: this.engine.clock.monotonic() }
    return span?.ref
  }

  /** The parent for the spans that the app itself starts. */
  get current(): Span | undefined {
    return this.#handler?.span ?? this.span
  }

  /** For a run whose response is dealt with some time after the handler is done. */
  stopHandlerClock(): void {
    if (this.#handler) this.#handler.endedAt ??= this.engine.clock.monotonic()
  }

  /** What an entry remembers of the run that made it. */
  source(): Provenance {
    const endedAt = this.#handler?.endedAt ?? this.engine.clock.monotonic()
    const costMs = endedAt - (this.#handler?.startedAt ?? NaN)
    return { route: this.route(), costMs: costMs || 0, span: this.#handler?.span?.ref }
  }

  endHandler({ route, costMs }: Provenance, waiters: number, errorType: string | undefined): void {
    const span = this.#handler?.span
    const reporter = this.#reporter
    const durationMs = reporter.sample() ? costMs : undefined
    const { name: cache } = reporter
    reporter.publish({ type: 'cache.run', cache, at: reporter.now(), route, durationMs, errorType })
    const { error } = this.exchange
    if (errorType && error !== undefined) span?.fail(error)
    else if (errorType) span?.failAs(errorType)
    span?.set({ 'http.route': route, 'herdless.waiters': waiters }).end()
  }

  /** A request that two mounts of one cache see counts at the inner one. */
  handOver(inner: Engine | undefined): void {
    if (inner !== this.engine || this.#counted) return
    this.#counted = true
    this.span?.set({
      'herdless.reason': 'inner-mount',
      'http.request.method': this.exchange.incoming.method,
    })
    this.#endSpan(false)
  }

  /** Only the first call counts. `entry` is the one served, or the one made on a miss. */
  end(disposition: Disposition, ctx?: DescribedRequest, entry?: ResponseEntry): void {
    if (this.#counted) return
    this.#counted = true
    const reporter = this.#reporter
    if (!reporter.hasListeners && !this.span) return
    const route = this.route(entry)
    const isShadow = this.match.rule.mode === 'shadow'
    if (disposition.result === 'miss' || disposition.result === 'bypass' || isShadow)
      this.#noteUncached(disposition, route)
    if (disposition.result === 'miss' || disposition.result === 'bypass')
      this.#noteRun(disposition, route, ctx, entry)
    if (isShadow) this.#countShadow(disposition, route)
    const { result, reason } = isShadow ? SHADOWED : disposition
    const tier =
      result === 'hit' || result === 'stale'
        ? (this.#tier ?? this.engine.entries.tiers[0]?.name)
        : undefined
    const ranSource = this.#handler !== undefined || result === 'miss'
    const notModified = this.exchange.head.status === 304
    const call = { result, reason, route, tier, entry, ranSource, notModified }
    reportResult(this.engine, call, this.#started, this.span)
    if (!this.span) return
    this.#describe(this.span, ctx, entry)
    const cause = disposition.result === 'miss' ? disposition.cause : undefined
    this.span.set({
      'http.route': route,
      'herdless.miss_cause': cause?.kind,
      'herdless.invalidated_by': cause?.by,
    })
    this.#nameServerSpan(ranSource ? undefined : entry)
    this.#endSpan(!NO_HEAD_YET.includes(disposition.reason))
  }

  #noteUncached(disposition: Disposition, route: string | undefined): void {
    if (!this.#reporter.statistics) return
    this.noteRule(route)
    if (disposition.result === 'stale' || !disposition.reason) return
    const { reason } = disposition
    const names = this.mount.evidence.refused(route, this.match.rule, reason, this.exchange)
    noteRefusal(this.engine, this.exchange, reason, names)
  }

  #noteRun(
    disposition: Ran['disposition'],
    route: string | undefined,
    ctx: DescribedRequest | undefined,
    entry: ResponseEntry | undefined,
  ): void {
    const { engine, exchange } = this
    const { statistics, notes } = this.#reporter
    if (!statistics || disposition.reason === 'inner-mount') return
    const hosts = ctx && this.#handler && ctx.state.scopeFor(engine).calledHosts
    if (hosts) for (const host of hosts) notes.clue(route, 'calls', host, engine.now())
    const answer = this.#answer ?? entry?.meta.etag
    // Without its context, a request's body is not known.
    if (answer === undefined || (!ctx && exchange.incoming.method !== 'GET')) return
    const hasCaller = !ctx || ctx.isPersonal || ctx.credentials !== NO_CREDENTIALS
    const { rule } = this.match
    const body = ctx?.body?.digest
    const ran = { route, rule, exchange, disposition, entry, answer, body, hasCaller }
    this.mount.evidence.losses.note(ran)
  }

  #countShadow({ result, reason }: Disposition, route: string | undefined): void {
    const wouldSaveMs = result === 'miss' || result === 'bypass' ? 0 : this.source().costMs
    this.#reporter.emit('cache.shadow', { route, result, reason, wouldSaveMs })
    this.span?.set({ 'herdless.shadow.result': result, 'herdless.shadow.reason': reason })
  }

  /** A request that the cache answers may never reach the router, which would have named the span. */
  #nameServerSpan(served: ResponseEntry | undefined): void {
    const server = this.#server
    if (!server) return
    const { exchange, match } = this
    // A pattern of `routes` lacks the mount point, which can hold ids.
    const named = exchange.base === '' ? match.template : undefined
    const stored = match.template === undefined ? served?.source.route : undefined
    const own = [exchange.matchedRoute(), named, stored].find((one) => one?.startsWith('/'))
    server.route = served ? (served.meta.serverRoute ?? own ?? server.route) : (server.route ?? own)
  }

  /** The span's time ends now either way, but its status may have to wait for the response. */
  #endSpan(hasHead: boolean): void {
    const { span } = this
    const { head, outgoing } = this.exchange
    if (!span) return
    const end = (status: number | undefined, at?: number) =>
      span.set({ 'http.response.status_code': status }).end(at)
    if (hasHead) return end(head.status)
    const at = performance.now()
    const endLate = () => end(outgoing.headersSent ? head.status : undefined, at)
    if (isClosed(outgoing)) endLate()
    else outgoing.once('close', endLate)
  }

  #describe(span: Span, ctx: DescribedRequest | undefined, entry: ResponseEntry | undefined): void {
    const { engine, exchange } = this
    const { tracing } = this.#reporter
    const skipped = engine.entries.tiers.filter(({ state }) => state !== 'closed')
    const [path, query] = tracing.shows('urls') ? exchange.originalUrl.split(/\?(.*)/s) : []
    span.set({
      'http.request.method': exchange.incoming.method,
      'herdless.inputs': entry?.meta.inputs && [...entry.meta.inputs],
      'herdless.skipped_tiers': skipped.length > 0 ? skipped.map(({ name }) => name) : undefined,
      'url.path': path,
      'url.query': query && redactedQuery(query),
      'user.id': tracing.shows('users') ? ctx?.templateVars.user : undefined,
      // The whole key would show the query and the user as well.
      'herdless.key': tracing.shows('keys') ? (ctx?.name ?? ctx?.path) : undefined,
      'herdless.tags': tracing.shows('tags') && entry ? namesIn(entry.tags, 't') : undefined,
    })
  }
}
