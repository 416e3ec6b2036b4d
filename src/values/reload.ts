import { isNewer } from '../entry/entry.js'
import type { Outcome } from '../flight/flight.js'
import { within } from '../telemetry/span.js'
import { NEW_TRACE } from '../telemetry/tracing.js'
import type { ValueContext } from './context.js'
import { load, type Loaded, openFlight } from './load.js'
import type { Loader } from './options.js'
import type { ValueEntry } from './pack.js'

/** Renews a value in the background, unless a run is under way or the last one failed just now. */
export function reload(ctx: ValueContext, loader: Loader<unknown>, old: ValueEntry): void {
  const { engine, hints, id, tagSet, rule } = ctx
  const { reporter, fleet, remote } = engine
  const readVersion = engine.readVersion()
  if (engine.closing || engine.flightFor(id, readVersion) || hints.isBackingOff(id)) return

  const started = reporter.startTimer()
  const link = [reporter.tracing.active()?.ref, 'trigger'] as const
  const span = reporter.tracing.start(
    'refresh',
    { 'herdless.name': rule.name },
    { parent: NEW_TRACE, link },
  )
  const flight = openFlight(ctx, readVersion, true)
  let ranHere = false
  flight.onEnd(({ kind }) => {
    const succeeded = kind === 'landed'
    if (!succeeded) hints.backOff(id)
    if (!succeeded) span?.failAs(kind)
    const route = reporter.route(rule.name)
    if (ranHere)
      reporter.emit('cache.refresh', { route, succeeded, durationMs: reporter.since(started) })
    span?.set({ 'herdless.outcome': kind }).end()
  })
  const wake = (outcome: Outcome<Loaded>) => {
    if (outcome.kind !== 'lead') return
    ranHere = true
    queueMicrotask(() => void within(span, () => load(ctx, loader, readVersion, outcome.run)))
  }
  flight.join({ readVersion, hasFallback: () => false, wake })
  if (!fleet || !remote?.usable) return flight.ensureRun()
  const recheck = async () => isNewer(await engine.read(id, tagSet, true), old)
  const request = { deadline: engine.deadline(), recheck, span: span?.ref }
  void within(span, () => fleet.locks.contend(flight, request))
}
