import type { Engine } from '../../engine/engine.js'
import type { Provenance } from '../../entry/entry.js'
import { namesIn } from '../../entry/invalidation.js'
import type { Exchange } from '../../exchange/exchange.js'
import type { Disposition } from '../../http/cache-status.js'
import { splitTarget } from '../../http/target.js'
import { reportResult } from '../../read-through/telemetry.js'
import type { Reporter } from '../../telemetry/reporter.js'
import type { Span, SpanRef } from '../../telemetry/span.js'
import type { Refused } from '../../telemetry/uncached-paths.js'
import type { ResponseEntry } from '../stored/response-entry.js'

/** The part of a request's context that a span may show. */
interface DescribedRequest {
  readonly scope: { readonly user: string | undefined }
  readonly name: string | undefined
  readonly path: string
}

export function noteRefusal(engine: Engine, { originalUrl }: Exchange, reason: Refused): void {
  engine.reporter.refusals?.note(splitTarget(originalUrl).path, reason, engine.now())
}

/** The spans and events of one request at one mount. It makes no caching decision. */
export class RequestTelemetry {
  /** Undefined without an SDK, and for the request that a refresh replays. */
  readonly span: Span | undefined
  #tier: string | undefined = undefined
  readonly #reporter: Reporter
  readonly #started: number | undefined
  #counted: boolean
  #handler: { span: Span | undefined; startedAt: number } | undefined = undefined

  constructor(
    readonly engine: Engine,
    private readonly exchange: Exchange,
    private readonly template: string | undefined,
    isRefresh: boolean,
  ) {
    const reporter = (this.#reporter = engine.reporter)
    this.#counted = isRefresh
    this.#started = reporter.startTimer()
    this.span = !isRefresh && reporter.tracing.on ? reporter.tracing.start('request') : undefined
  }

  /** Where the rule has no pattern, Express tells the route only once the handler has been found. */
  route(entry?: ResponseEntry): string | undefined {
    return this.#reporter.route(
      this.template ?? entry?.source.route ?? this.exchange.matchedRoute(),
    )
  }

  /** Notes the tier that the look-up's entry came from. */
  foundIn(tier: string | undefined): void {
    this.#tier = tier
  }

  timedOut(): void {
    this.#reporter.emit('cache.timeout', { route: this.route() })
  }

  /** Starts the handler's span, and returns a reference that waiters can link to. */
  beginHandler(): SpanRef | undefined {
    const span = this.#reporter.tracing.start('handler', undefined, { parent: this.span?.context })
    this.#handler = { span, startedAt: this.engine.clock.monotonic() }
    return span?.ref
  }

  /** The parent for the spans that the app itself starts. */
  get current(): Span | undefined {
    return this.#handler?.span ?? this.span
  }

  /** What an entry remembers of the run that made it. */
  source(): Provenance {
    const costMs = this.engine.clock.monotonic() - (this.#handler?.startedAt ?? NaN)
    return { route: this.route(), costMs: costMs || 0, span: this.#handler?.span?.ref }
  }

  endHandler({ route, costMs }: Provenance, waiters: number, errorType: string | undefined): void {
    const span = this.#handler?.span
    const durationMs = this.#reporter.startTimer() === undefined ? undefined : costMs
    this.#reporter.emit('cache.run', { route, durationMs, errorType })
    const { error } = this.exchange
    if (errorType && error !== undefined) span?.fail(error)
    else if (errorType) span?.failAs(errorType)
    span?.set({ 'http.route': route, 'herdless.waiters': waiters }).end()
  }

  /** A request that two mounts of one cache see counts at the inner one. */
  handOver(inner: Engine | undefined): void {
    if (inner !== this.engine || this.#counted) return
    this.#counted = true
    this.span?.set({ 'herdless.reason': 'inner-mount' }).end()
  }

  /** Only the first call counts. `entry` is the one served, or the one made on a miss. */
  end(disposition: Disposition, ctx?: DescribedRequest, entry?: ResponseEntry): void {
    if (this.#counted) return
    this.#counted = true
    const reporter = this.#reporter
    if (!reporter.hasListeners && !this.span) return
    const { result, reason } = disposition
    const route = this.route(entry)
    const tier = result === 'hit' || result === 'stale' ? this.#tier : undefined
    if (disposition.result !== 'stale' && disposition.reason)
      noteRefusal(this.engine, this.exchange, disposition.reason)
    const ranSource = this.#handler !== undefined || result === 'miss'
    const notModified = this.exchange.head.status === 304
    const call = { result, reason, route, tier, entry, ranSource, notModified }
    reportResult(this.engine, call, this.#started, this.span)
    if (!this.span) return
    this.#describe(this.span, ctx, entry)
    this.span.set({ 'http.route': route }).end()
  }

  #describe(span: Span, ctx: DescribedRequest | undefined, entry: ResponseEntry | undefined): void {
    const { engine, exchange } = this
    const { tracing } = this.#reporter
    const skipped = engine.entries.tiers.filter(({ state }) => state !== 'closed')
    const [path, query] = tracing.shows('urls') ? exchange.originalUrl.split(/\?(.*)/s) : []
    span.set({
      'http.request.method': exchange.incoming.method,
      'http.response.status_code': entry && exchange.head.status,
      'herdless.skipped_tiers': skipped.length > 0 ? skipped.map(({ name }) => name) : undefined,
      'url.path': path,
      'url.query': query,
      'user.id': tracing.shows('users') ? ctx?.scope.user : undefined,
      // The whole key would show the query and the user as well.
      'herdless.key': tracing.shows('keys') ? (ctx?.name ?? ctx?.path) : undefined,
      'herdless.tags': tracing.shows('tags') && entry ? namesIn(entry.tags, 't') : undefined,
    })
  }
}
