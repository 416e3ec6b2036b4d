import type { Run } from '../../flight/flight.js'
import { inSlot, type RunSlot } from '../../flight/run-slot.js'
import { NO_TRAITS } from '../../flight/traits.js'
import { variantOf } from '../../http/vary.js'
import { limitsOf } from '../../read-through/admission.js'
import { refreshInBackground } from '../../read-through/refresh.js'
import { RefreshTelemetry } from '../../read-through/telemetry.js'
import { type Span, within } from '../../telemetry/span.js'
import type { Deadline } from '../../time/deadline.js'
import { isClosed } from '../../wire/raw-head.js'
import { entranceOf } from '../../wire/replay/entrance.js'
import { http1Replay } from '../../wire/replay/http1.js'
import { http2Replay } from '../../wire/replay/http2.js'
import { guardSessions } from '../../wire/replay/read-only-session.js'
import { record, type RequestSnapshot, withHeaders } from '../../wire/replay/request-snapshot.js'
import { tapBody } from '../../wire/request-body.js'
import { Fill } from '../fill/fill.js'
import type { LookupResult } from '../fill/find.js'
import { HandlerRun, isDefinite } from '../fill/handler-run.js'
import { revalidatable } from '../fill/revalidation.js'
import { openFlight, type RequestContext, useOwnKey } from '../request/context.js'
import { isCredential } from '../request/credentials.js'
import { droppedParameters, hideDropped, withoutParameters } from '../request/dropped-query.js'
import { deadlineOf, ensureNesting } from '../request/nesting.js'
import type { FlightResult } from '../stored/response-entry.js'
import { mayRenew } from './freshness.js'

// An overdue refresh gets this many more timeouts to finish before its response is destroyed.
const LINGER = 6

/** Renews an entry in the background, by sending the request that hit it through the app again. */
export class Refresh {
  #claimed = false

  /** Ask `needsRefresh` first. */
  static start(ctx: RequestContext, found: LookupResult): void {
    const { mount, telemetry } = ctx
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
        limits: limitsOf(mount.engine, ctx.rule.maxConcurrentRuns),
        openFlight: (readVersion) => openFlight(ctx, found.key, readVersion, true),
        start,
      }),
    )
  }

  /** Fills an entry for a request that waits, because it has parameters that the run must not see. */
  static fill(
    ctx: RequestContext,
    found: LookupResult,
    run: Run<FlightResult>,
    slot: RunSlot | undefined,
  ): void {
    const deadline = deadlineOf(ctx.mount.engine, ctx.exchange.incoming)
    Refresh.#prepare(ctx, found, deadline)(run, ctx.telemetry.span, slot)
  }

  /** Copies the request now, and returns a function that sends the copy. */
  static #prepare(ctx: RequestContext, found: LookupResult, deadline?: Deadline) {
    const { mount, exchange, rule } = ctx
    // A caller whose own response could not be stored has the entry renewed anonymously.
    const anonymous = found.entry !== undefined && !mayRenew(ctx, found.entry)
    const omit = (name: string) => anonymous && isCredential(rule, name)
    const entrance = entranceOf(exchange.incoming)
    const whole = entrance?.url ?? exchange.originalUrl
    const dropped = droppedParameters(ctx)
    const urls = dropped.length > 0 ? [withoutParameters(whole, dropped), whole] : [whole]
    const snapshots = urls.map((url) =>
      record(exchange.incoming, entrance?.server, url, omit, ctx.body?.bytes),
    )
    return (run: Run<FlightResult>, span: Span | undefined, slot: RunSlot | undefined) => {
      const [first, second] = snapshots.map((one) => withHeaders(one, span?.headers ?? {}))
      const refresh = new Refresh(ctx, found, run, anonymous, slot, deadline)
      const replay = () => first && inSlot(slot, () => refresh.#replay(first, second))
      // The stale response goes out first.
      mount.background.runInAsyncScope(() => setImmediate(() => within(span, replay)))
    }
  }

  private constructor(
    private readonly ctx: RequestContext,
    private readonly found: LookupResult,
    private readonly run: Run<FlightResult>,
    private readonly anonymous: boolean,
    private readonly slot: RunSlot | undefined,
    /** The budget of the request that waits for this copy, if one does. */
    private readonly deadline: Deadline | undefined,
  ) {}

  /** Returns the fill for the replayed request, once it reaches the cache and key it was made for. */
  claim(ctx: RequestContext): Fill | undefined {
    if (this.#claimed || ctx.mount !== this.ctx.mount || ctx.usualKey !== this.ctx.usualKey) return
    if (this.ctx.key !== ctx.key) useOwnKey(ctx)
    const { run, found } = this
    const { entry, variantIndex } = found
    // The replay lacks some headers. If they chose the variant, a 304 would renew the wrong one.
    const variant = variantIndex && variantOf(variantIndex.meta.names, ctx.headers)
    if (entry && ctx.key + (variant ?? '') !== found.key) return
    this.#claimed = true
    hideDropped(ctx)
    const handlerRun = new HandlerRun(ctx, found, run.readVersion, run.flight.key, run, this.slot)
    const revalidating = revalidatable(ctx, entry)
    return new Fill(handlerRun, { forward: 'stale', fallback: () => undefined, revalidating })
  }

  /**
   * A layer before the cache may need a dropped parameter, such as a URL's signature. So if it stops
   * the copy, `second` goes with the whole URL, and loses those parameters at the cache.
   */
  #replay(snapshot: RequestSnapshot, second?: RequestSnapshot): void {
    const { exchange, mount, rule } = this.ctx
    const replay = (snapshot.http2 ? http2Replay : http1Replay)(snapshot, mount.limits.bodyBytes)
    const { incoming, outgoing } = replay
    Object.assign(ensureNesting(incoming), { refresh: this, deadline: this.deadline, isSafe: true })
    if (snapshot.body) tapBody(incoming, snapshot.body.length)
    guardSessions(incoming, outgoing)
    let cancel = () => {}
    // Nobody reads the response, so an endless one must be ended from here.
    this.run.flight.onEnd(() => {
      if (isClosed(outgoing)) return
      cancel = mount.engine.clock.after(LINGER * rule.handlerTimeout, () => outgoing.destroy())
    })
    outgoing.once('close', () => {
      cancel()
      if (this.#claimed) return
      if (!second || this.run.flight.ended)
        return this.#stoppedShort(outgoing.writableEnded ? outgoing.statusCode : 500)
      mount.background.runInAsyncScope(() => inSlot(this.slot, () => this.#replay(second)))
    })
    try {
      if (!snapshot.server) return exchange.replay(incoming, outgoing)
      // Monitoring agents hook these two steps, to give each request a context of its own.
      replay.announce?.()
      snapshot.server.emit('request', incoming, outgoing)
    } catch (error) {
      mount.engine.reporter.callbackFailed('a refresh', error)
      outgoing.destroy()
    }
  }

  /** Something ahead of the cache answered, such as authentication. */
  #stoppedShort(status: number): void {
    const { entry, key } = this.found
    this.slot?.release()
    // `ctx` has the caller's credentials, which an anonymous replay did not show.
    const refused = this.anonymous && (status === 401 || status === 403)
    if (entry && status >= 400 && (refused || isDefinite(this.ctx, status)))
      void this.ctx.mount.engine.entries.remove(key, entry, entry.source.route)
    this.run.flight.fail(this.run, NO_TRAITS)
  }
}
