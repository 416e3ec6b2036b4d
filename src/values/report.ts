import { namesIn } from '../entry/invalidation.js'
import type { Reason, StaleReason } from '../entry/reasons.js'
import { RESULT_EVENTS } from '../telemetry/events.js'
import type { Span } from '../telemetry/span.js'
import type { ValueContext } from './context.js'
import type { ValueEntry } from './pack.js'

/** What became of one call. */
export interface ValueResult {
  readonly result: keyof typeof RESULT_EVENTS
  readonly reason?: Reason | StaleReason | undefined
  readonly entry?: ValueEntry | undefined
  readonly tier?: string | undefined
  readonly value?: unknown
  readonly failure?: { readonly error: unknown }
}

export function startSpan(
  { engine, rule, key, tagSet }: ValueContext,
  operation: string,
): Span | undefined {
  const { tracing } = engine.reporter
  if (!tracing.on) return undefined
  return tracing.start('value', {
    'herdless.operation': operation,
    'herdless.name': rule.name,
    'herdless.key': tracing.shows('keys') ? key : undefined,
    'herdless.tags': tracing.shows('tags') ? namesIn(tagSet.tags, 't') : undefined,
  })
}

/** Counts a call, and ends its span. */
export function report(
  { engine, rule }: ValueContext,
  answer: ValueResult,
  started: number | undefined,
  span: Span | undefined,
): void {
  const { reporter } = engine
  const { result, reason, entry, tier, failure } = answer
  const spared = result === 'miss' ? undefined : entry
  reporter.emit(RESULT_EVENTS[result], {
    route: reporter.route(rule.name),
    durationMs: reporter.since(started),
    reason,
    tier,
    notModified: false,
    savedMs: spared?.source.costMs ?? 0,
  })
  if (failure) span?.fail(failure.error)
  span
    ?.set({
      'herdless.result': result,
      'herdless.reason': reason,
      'herdless.tier': tier,
      'herdless.age': entry && Math.max(0, engine.now() - entry.createdAt) / 1000,
      'herdless.size': entry?.body.length,
    })
    .link(spared?.source.span, result === 'collapsed' ? 'leader' : 'fill')
    .end()
}
