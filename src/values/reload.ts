import { AsyncResource } from 'node:async_hooks'
import { limitsOf } from '../read-through/admission.js'
import { Commit } from '../read-through/commit.js'
import { needsRefresh, refreshInBackground } from '../read-through/refresh.js'
import { RefreshTelemetry } from '../read-through/telemetry.js'
import { type SpanRef, within } from '../telemetry/span.js'
import type { ValueContext } from './context.js'
import { load, openFlight } from './load.js'
import type { Loader } from './options.js'
import type { ValueEntry } from './pack.js'

/** Renews a value in the background, unless a run is under way or the last one failed just now. */
export function reload(ctx: ValueContext, loader: Loader<unknown>, entry: ValueEntry): void {
  if (!needsRefresh(ctx, ctx.id)) return
  // The loader may depend on the caller's context, such as its tenant.
  const caller = new AsyncResource('herdless.reload')
  refreshInBackground(ctx, {
    key: ctx.id,
    entry,
    telemetry: reloadTelemetry(ctx, ctx.engine.reporter.tracing.active()?.ref),
    limits: limitsOf(ctx.engine),
    openFlight: (readVersion) => openFlight(ctx, readVersion, true),
    start(attempt, span, permit) {
      const commit = new Commit(ctx, ctx.id, attempt.readVersion, attempt, permit)
      const begin = () => void within(span, () => load(ctx, loader, commit))
      queueMicrotask(() => caller.runInAsyncScope(begin))
    },
  })
}

export function reloadTelemetry({ engine: { reporter }, rule }: ValueContext, trigger?: SpanRef) {
  const attributes = { 'herdless.name': rule.name }
  return new RefreshTelemetry(reporter, reporter.route(rule.name), attributes, trigger)
}
