import type { Engine } from '../engine/engine.js'
import type { Entry } from '../entry/entry.js'
import { namesIn } from '../entry/invalidation.js'
import type { Reason, StaleReason } from '../entry/reasons.js'
import { tablesIn } from '../entry/sql-tags.js'
import type { Flight, FlightEnd, Outcome } from '../flight/flight.js'
import { RESULT_EVENTS } from '../telemetry/events.js'
import type { Reporter } from '../telemetry/reporter.js'
import type { Attributes, Span, SpanRef } from '../telemetry/span.js'
import { NEW_TRACE } from '../telemetry/tracing.js'

const MAX_LISTED = 256

/** What became of one request or call. */
export interface CallResult {
  readonly result: keyof typeof RESULT_EVENTS
  readonly reason: Reason | StaleReason | undefined
  readonly route: string | undefined
  /** The tier that the entry came from. */
  readonly tier: string | undefined
  /** The entry that was served, or the one that was made on a miss. */
  readonly entry: Entry | undefined
  /** True if the caller ran the source itself, so that the entry saved it no time. */
  readonly ranSource: boolean
  readonly notModified: boolean
}

/** Counts a result and describes it on `span`, which the caller still has to end. */
export function reportResult(
  engine: Engine,
  { result, reason, route, tier, entry, ranSource, notModified }: CallResult,
  started: number | undefined,
  span: Span | undefined,
): void {
  const { reporter } = engine
  const at = engine.clock.monotonic()
  reporter.publish({
    type: RESULT_EVENTS[result],
    cache: reporter.name,
    at,
    route,
    durationMs: started === undefined ? undefined : at - started,
    reason,
    tier,
    notModified,
    savedMs: entry && !ranSource ? entry.source.costMs : 0,
  })
  span?.set({
    'herdless.result': result,
    'herdless.reason': reason,
    'herdless.tier': tier,
    'herdless.age': entry && Math.max(0, engine.now() - entry.createdAt) / 1000,
    'herdless.size': entry?.body.length,
  })
  if (entry) span?.set(dependenciesOf(entry, reporter.tracing.shows('keys')))
  if (result !== 'miss') span?.link(entry?.source.span, result === 'collapsed' ? 'leader' : 'fill')
}

function dependenciesOf({ tags, names }: Entry, showsKeys: boolean): Attributes {
  const listed = (all: string[]) => (all.length > 0 ? all.slice(0, MAX_LISTED) : undefined)
  const values = namesIn(names, 'u')
  return {
    'herdless.depends_on.tables': listed(tablesIn(tags).map(({ table }) => table)),
    'herdless.depends_on.value_count': values.length || undefined,
    'herdless.depends_on.values': showsKeys ? listed(values) : undefined,
  }
}

/** Returns a function to call after the wait. The span is made then, when the leader is known. */
export function timeWait<Result extends { readonly entry?: Entry | undefined }>(
  reporter: Reporter,
  flight: Flight<Result>,
  parent: Span | undefined,
): (outcome: Outcome<Result> | undefined, route: string | undefined) => void {
  const started = reporter.startTimer()
  const startTime = parent && performance.now()
  return (outcome, route) => {
    // The caller only waited for the lock and got it, so it waited for no other run.
    if (!flight.hadLeader && outcome?.kind === 'lead') return
    reporter.emit('cache.wait', { route, durationMs: reporter.since(started) })
    if (!parent) return
    const entry = outcome?.kind === 'landed' ? outcome.result.entry : undefined
    const link = [entry?.source.span ?? flight.leader, 'leader'] as const
    const attributes = { 'herdless.outcome': outcome?.kind ?? 'client-left' }
    reporter.tracing
      .start('wait', attributes, { parent: parent.context, startTime, link })
      ?.end(performance.now())
  }
}

/** The span and the event of one background refresh or scheduled load. It has a trace of its own. */
export class RefreshTelemetry {
  readonly span: Span | undefined
  readonly #started: number | undefined

  constructor(
    private readonly reporter: Reporter,
    private readonly route: string | undefined,
    attributes: Attributes,
    trigger?: SpanRef,
  ) {
    this.#started = reporter.startTimer()
    const link = [trigger, 'trigger'] as const
    this.span = reporter.tracing.start('refresh', attributes, { parent: NEW_TRACE, link })
  }

  end(kind: FlightEnd['kind']): void {
    const { reporter, route } = this
    const durationMs = reporter.since(this.#started)
    reporter.emit('cache.refresh', { route, succeeded: kind === 'landed', durationMs })
    this.#endSpan(kind)
  }

  /** Another process did the work, and that process counts it. */
  endElsewhere(kind: FlightEnd['kind'], leader: SpanRef | undefined): void {
    this.span?.link(leader, 'leader')
    this.#endSpan(kind)
  }

  #endSpan(kind: FlightEnd['kind']): void {
    if (kind === 'failed' || kind === 'dropped') this.span?.failAs(kind)
    this.span?.set({ 'herdless.outcome': kind }).end()
  }
}
