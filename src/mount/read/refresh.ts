import { isNewer, type ReadVersion } from '../../entry/entry.js'
import type { FlightEnd, Flight, Outcome, Run, Waiter } from '../../flight/flight.js'
import { type Span, within } from '../../telemetry/span.js'
import { NEW_TRACE } from '../../telemetry/tracing.js'
import { record, type RequestSnapshot, replayOf } from '../../wire/request-snapshot.js'
import { type RequestContext, openFlight } from '../request/context.js'
import { HandlerRun, isDefinite } from '../fill/handler-run.js'
import { Fill } from '../fill/fill.js'
import { ensureNesting } from '../request/nesting.js'
import { revalidatable } from '../fill/revalidation.js'
import type { FlightResult } from '../stored/response-entry.js'
import type { LookupResult } from '../fill/variant-index.js'

// How many timeouts an overdue refresh gets to finish in all the same.
const LINGER = 6

/** Renews an entry in the background, by sending the request that hit it through the app again. */
export class Refresh implements Waiter<FlightResult> {
  #run: Run<FlightResult> | undefined
  #claimed = false
  readonly #recording: RequestSnapshot
  readonly #span: Span | undefined

  /** Does nothing if a run for the entry is under way, or the last one failed a moment ago. */
  static start(ctx: RequestContext, found: LookupResult): void {
    const { engine, hints, background } = ctx.mount
    const readVersion = engine.readVersion()
    if (engine.closing || engine.flightFor(found.key, readVersion) || hints.isBackingOff(found.key))
      return
    background.runInAsyncScope(() => new Refresh(ctx, found, readVersion).#fly())
  }

  private constructor(
    private readonly ctx: RequestContext,
    private readonly found: LookupResult,
    readonly readVersion: ReadVersion,
  ) {
    this.#recording = record(ctx.exchange.incoming, ctx.exchange.originalUrl)
    const link = [ctx.telemetry.span?.ref, 'trigger'] as const
    this.#span = ctx.mount.engine.reporter.tracing.start('refresh', undefined, {
      parent: NEW_TRACE,
      link,
    })
  }

  #fly(): void {
    const { ctx, found } = this
    const { engine, hints } = ctx.mount
    const started = engine.reporter.startTimer()
    const flight = openFlight(ctx, found.key, this.readVersion, true)
    flight.onEnd(({ kind }) => {
      if (kind !== 'landed') hints.backOff(found.key)
      this.#report(kind, flight, started)
    })
    flight.join(this)
    const { fleet, remote } = engine
    if (!fleet || !remote?.usable) return flight.ensureRun()
    const recheck = async () =>
      isNewer(await engine.read(found.key, flight.options.tagSet, true), found.entry)
    const request = { deadline: engine.deadline(), recheck, span: this.#span?.ref }
    void within(this.#span, () => fleet.locks.contend(flight, request))
  }

  #report(
    ending: FlightEnd['kind'],
    flight: Flight<FlightResult>,
    started: number | undefined,
  ): void {
    const { reporter } = this.ctx.mount.engine
    const route = this.ctx.telemetry.route(this.found.entry)
    const succeeded = ending === 'landed'
    // Where another process ran it, that one counts it.
    if (this.#run)
      reporter.emit('cache.refresh', { route, succeeded, durationMs: reporter.since(started) })
    else this.#span?.link(flight.leader, 'leader')
    if (ending === 'failed' || ending === 'dropped') this.#span?.failAs(ending)
    this.#span?.set({ 'http.route': route, 'herdless.outcome': ending }).end()
  }

  hasFallback(): boolean {
    return false
  }

  wake(outcome: Outcome<FlightResult>): void {
    if (outcome.kind !== 'lead') return
    this.#run = outcome.run
    // After the stale response has gone out.
    this.ctx.mount.background.runInAsyncScope(() =>
      setImmediate(() => within(this.#span, () => this.#replay())),
    )
  }

  /** The fill for the replayed request, at the mount and under the key that it was made for. */
  claim(ctx: RequestContext): Fill | undefined {
    if (this.#claimed || ctx.mount.engine !== this.ctx.mount.engine || ctx.key !== this.ctx.key)
      return
    this.#claimed = true
    const { entry, key } = this.found
    const handlerRun = new HandlerRun(ctx, this.found, this.readVersion, key, this.#run)
    const revalidating = revalidatable(ctx, entry)
    return new Fill(handlerRun, { forward: 'stale', fallback: () => undefined, revalidating })
  }

  #replay(): void {
    const { exchange, mount, rule } = this.ctx
    const { incoming, outgoing } = replayOf(this.#recording, mount.limits.bodyBytes)
    ensureNesting(incoming).refresh = this
    let cancel = () => {}
    // Nobody reads the response, so an endless one must be ended from here.
    this.#run?.flight.onEnd(() => {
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
      void this.ctx.mount.engine.remove(key, entry, entry.source.route)
    this.#run?.flight.fail(this.#run, 0)
  }
}
