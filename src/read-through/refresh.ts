import { type Entry, isNewer, type ReadVersion } from '../entry/entry.js'
import type { Attempt, Flight } from '../flight/flight.js'
import { LockRequest } from '../flight/lock-request.js'
import type { RunLimit } from '../flight/run-limit.js'
import type { RunPermit } from '../flight/run-permit.js'
import { type Span, within } from '../telemetry/span.js'
import { admit } from './admission.js'
import type { Environment } from './environment.js'
import type { RefreshTelemetry } from './telemetry.js'

export interface RefreshTask<Result> {
  readonly key: string
  /** The entry that is to be replaced. */
  readonly entry: Entry | undefined
  readonly telemetry: RefreshTelemetry
  readonly limits: readonly RunLimit[]
  openFlight(readVersion: ReadVersion): Flight<Result>
  /** It is called in the middle of other work, so it must only schedule the run. */
  start(attempt: Attempt<Result>, span: Span | undefined, permit: RunPermit | undefined): void
}

/** False if a run for the entry is under way, or the last refresh failed a moment ago. */
export function needsRefresh({ engine, hints }: Environment, key: string): boolean {
  if (!engine.runsInBackground || hints.isBackingOff(key)) return false
  return engine.flights.find(key, engine.invalidations.readVersion()) === undefined
}

/** Renews an entry with no caller waiting. In a fleet, only the holder of the lock does the work. */
export function refreshInBackground<Result>(
  { engine, hints }: Environment,
  task: RefreshTask<Result>,
): void {
  const { key, telemetry } = task
  const { span } = telemetry
  const readVersion = engine.invalidations.readVersion()
  const flight = task.openFlight(readVersion)
  let ranHere = false
  flight.onEnd(({ kind }) => {
    if (kind !== 'landed') hints.backOff(key)
    if (ranHere) telemetry.end(kind)
    else telemetry.endElsewhere(kind, flight.leader)
  })
  flight.join({
    readVersion,
    hasFallback: () => false,
    wake(outcome) {
      if (outcome.kind !== 'lead') return
      ranHere = true
      const { attempt } = outcome
      admit(engine, {
        limits: task.limits,
        timeout: flight.options.timeout,
        flight,
        kind: 'refresh',
        span,
        admitted: (permit) =>
          flight.ended ? permit?.release() : task.start(attempt, span, permit),
        refused: (limit) => flight.shed(attempt, limit),
      })
    },
  })
  if (!engine.flights.canContend) return flight.ensureRun()
  const recheck = async () =>
    isNewer(await engine.entries.read(key, flight.options.tagSet, 'recheck'), task.entry)
  const request = new LockRequest(engine.deadline(), span?.ref, recheck)
  within(span, () => engine.flights.contend(flight, request))
}
