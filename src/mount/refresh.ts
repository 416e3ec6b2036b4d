import type { Attempt } from '../flight/flight.js'
import type { RunPermit } from '../flight/run-permit.js'
import { NO_TRAITS } from '../flight/traits.js'
import { isCredential } from '../observe/identity.js'
import { limitsOf } from '../read-through/admission.js'
import { refreshInBackground } from '../read-through/refresh.js'
import { RefreshTelemetry } from '../read-through/telemetry.js'
import type { Span } from '../telemetry/span.js'
import type { Deadline } from '../time/deadline.js'
import { Fill } from './fill/fill.js'
import { isDefinite, ResponseCommit } from './fill/response-commit.js'
import { openFlight, type RequestContext, variantFor } from './match/context.js'
import { type ReplayJob, RequestCopy } from './read/copy.js'
import { type LookupResult, mayReplace } from './read/find.js'
import type { FlightResult } from './stored/response-entry.js'

/** Renews an entry in the background, by sending the request that hit it through the app again. */
export class Refresh implements ReplayJob {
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
    attempt: Attempt<FlightResult>,
    permit: RunPermit | undefined,
  ): void {
    const deadline = ctx.state.deadlineFor(ctx.mount.engine)
    Refresh.#prepare(ctx, found, deadline)(attempt, ctx.telemetry.span, permit)
  }

  /** Copies the request now, and returns a function that sends the copy. */
  static #prepare(ctx: RequestContext, found: LookupResult, deadline?: Deadline) {
    // A caller whose own response could not be stored has the entry renewed anonymously.
    const anonymous = found.entry !== undefined && !mayReplace(ctx, found.entry)
    const copy = new RequestCopy(ctx, (name) => anonymous && isCredential(ctx.rule, name))
    return (
      attempt: Attempt<FlightResult>,
      span: Span | undefined,
      permit: RunPermit | undefined,
    ) => copy.send(new Refresh(ctx, found, attempt, anonymous, permit, deadline), span)
  }

  private constructor(
    private readonly ctx: RequestContext,
    private readonly found: LookupResult,
    private readonly attempt: Attempt<FlightResult>,
    private readonly anonymous: boolean,
    readonly permit: RunPermit | undefined,
    readonly deadline: Deadline | undefined,
  ) {}

  get isOver(): boolean {
    return this.attempt.flight.ended
  }

  onOver(callback: () => void): void {
    this.attempt.flight.onEnd(callback)
  }

  /** The copy lacks some headers. If they chose the variant, a 304 would renew the wrong one. */
  accepts(ctx: RequestContext): boolean {
    const { entry, variantIndex, key } = this.found
    const variant = variantIndex && variantFor(ctx, variantIndex.meta.names)
    return !entry || ctx.key + (variant ?? '') === key
  }

  observe(ctx: RequestContext): Fill {
    const { attempt, found } = this
    const commit = new ResponseCommit(
      ctx,
      found,
      attempt.readVersion,
      attempt.flight.key,
      attempt,
      this.permit,
    )
    return new Fill(commit, 'stale', undefined, { fallback: () => undefined })
  }

  stoppedShort(status: number): void {
    const { entry, key } = this.found
    this.permit?.release()
    // `ctx` has the caller's credentials, which an anonymous replay did not show.
    const refused = this.anonymous && (status === 401 || status === 403)
    if (entry && status >= 400 && (refused || isDefinite(this.ctx, status)))
      void this.ctx.mount.engine.entries.remove(key, entry, entry.source.route)
    this.attempt.flight.fail(this.attempt, NO_TRAITS)
  }
}
