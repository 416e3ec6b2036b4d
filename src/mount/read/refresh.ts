import type { Run } from '../../flight/flight.js'
import { NO_TRAITS } from '../../flight/traits.js'
import { needsRefresh, refreshInBackground } from '../../read-through/refresh.js'
import { RefreshTelemetry } from '../../read-through/telemetry.js'
import { type Span, within } from '../../telemetry/span.js'
import { record, replayOf, type RequestSnapshot } from '../../wire/request-snapshot.js'
import { Fill } from '../fill/fill.js'
import type { LookupResult } from '../fill/find.js'
import { HandlerRun, isDefinite } from '../fill/handler-run.js'
import { revalidatable } from '../fill/revalidation.js'
import { openFlight, type RequestContext, useOwnKey } from '../request/context.js'
import { isCredential } from '../request/credentials.js'
import { strippedUrl } from '../request/dropped-query.js'
import { ensureNesting } from '../request/nesting.js'
import type { FlightResult } from '../stored/response-entry.js'
import { mayRenew } from './freshness.js'

// An overdue refresh gets this many more timeouts to finish before its response is destroyed.
const LINGER = 6

/** Renews an entry in the background, by sending the request that hit it through the app again. */
export class Refresh {
  #claimed = false

  /** Does nothing if a run for the entry is under way, or the last one failed a moment ago. */
  static start(ctx: RequestContext, found: LookupResult): void {
    const { mount, telemetry } = ctx
    if (!needsRefresh(mount, found.key)) return
    const route = telemetry.route(found.entry)
    const start = Refresh.#prepare(ctx, found)
    mount.background.runInAsyncScope(() =>
      refreshInBackground(mount, {
        key: found.key,
        entry: found.entry,
        telemetry: new RefreshTelemetry(
          mount.engine.reporter,
          route,
          { 'http.route': route },
          telemetry.span?.ref,
        ),
        openFlight: (readVersion) => openFlight(ctx, found.key, readVersion, true),
        start,
      }),
    )
  }

  /** Fills an entry for a request that waits, because it has parameters that the run must not see. */
  static fill(ctx: RequestContext, found: LookupResult, run: Run<FlightResult>): void {
    Refresh.#prepare(ctx, found)(run, ctx.telemetry.span)
  }

  /** Copies the request now, and returns a function that sends the copy. */
  static #prepare(ctx: RequestContext, found: LookupResult) {
    const { mount, exchange, rule } = ctx
    // A caller whose own response could not be stored has the entry renewed anonymously.
    const anonymous = found.entry !== undefined && !mayRenew(ctx, found.entry)
    const omit = (name: string) => anonymous && isCredential(rule, name)
    const snapshot = record(exchange.incoming, strippedUrl(ctx) ?? exchange.originalUrl, omit)
    return (run: Run<FlightResult>, span: Span | undefined) => {
      const replay = () => new Refresh(ctx, found, run).#replay(snapshot)
      // The stale response goes out first.
      mount.background.runInAsyncScope(() => setImmediate(() => within(span, replay)))
    }
  }

  private constructor(
    private readonly ctx: RequestContext,
    private readonly found: LookupResult,
    private readonly run: Run<FlightResult>,
  ) {}

  /** Returns the fill for the replayed request, once it reaches the cache and key it was made for. */
  claim(ctx: RequestContext): Fill | undefined {
    if (this.#claimed || ctx.mount !== this.ctx.mount || ctx.usualKey !== this.ctx.usualKey) return
    this.#claimed = true
    if (this.ctx.key !== ctx.key) useOwnKey(ctx)
    const { run, found } = this
    const { entry } = found
    const handlerRun = new HandlerRun(ctx, found, run.readVersion, run.flight.key, run)
    const revalidating = revalidatable(ctx, entry)
    return new Fill(handlerRun, { forward: 'stale', fallback: () => undefined, revalidating })
  }

  #replay(snapshot: RequestSnapshot): void {
    const { exchange, mount, rule } = this.ctx
    const { incoming, outgoing } = replayOf(snapshot, mount.limits.bodyBytes)
    ensureNesting(incoming).refresh = this
    let cancel = () => {}
    // Nobody reads the response, so an endless one must be ended from here.
    this.run.flight.onEnd(() => {
      if (outgoing.destroyed) return
      cancel = mount.engine.clock.after(LINGER * rule.handlerTimeout, () => outgoing.destroy())
    })
    outgoing.once('close', () => {
      cancel()
      if (!this.#claimed) this.#stoppedShort(outgoing.writableEnded ? outgoing.statusCode : 500)
    })
    try {
      exchange.replay(incoming, outgoing)
    } catch (error) {
      mount.engine.reporter.callbackFailed('a refresh', error)
      outgoing.destroy()
    }
  }

  /** Something ahead of the cache answered, such as authentication. */
  #stoppedShort(status: number): void {
    const { entry, key } = this.found
    if (entry && status >= 400 && isDefinite(this.ctx, status))
      void this.ctx.mount.engine.entries.remove(key, entry, entry.source.route)
    this.run.flight.fail(this.run, NO_TRAITS)
  }
}
