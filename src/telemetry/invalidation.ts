import type { Context } from '@opentelemetry/api'
import { type Invalidation, namesIn } from '../entry/invalidation.js'
import type { Reporter } from './reporter.js'
import { within } from './span.js'

/** The write request that caused an invalidation. */
export interface InvalidationSource {
  readonly route: string | undefined
  readonly parent: Context | undefined
}

/**
 * Runs `work` in a span and emits an event. `work` returns whether the invalidation was confirmed.
 */
export function observeInvalidation(
  reporter: Reporter,
  { tags, patterns, soft, all }: Invalidation,
  cause: InvalidationSource | undefined,
  work: () => boolean | Promise<boolean>,
): boolean | Promise<boolean> {
  const { tracing } = reporter
  const route = reporter.route(cause?.route)
  const started = reporter.startTimer()
  const span = tracing.start('invalidate', undefined, { parent: cause?.parent })
  const shown = (show: boolean, names: readonly string[]) =>
    show && names.length > 0 ? names.slice(0, 256) : undefined
  span?.set({
    'http.route': route,
    'herdless.soft': soft,
    'herdless.all': all,
    'herdless.targets': tags.length + patterns.length,
    'herdless.tags': shown(tracing.shows('tags'), namesIn(tags, 't')),
    'herdless.keys': shown(tracing.shows('keys'), namesIn(tags, 'k')),
    'herdless.paths': shown(tracing.shows('urls'), [...namesIn(tags, 'p'), ...patterns]),
  })
  const end = (confirmed: boolean) => {
    reporter.emit('cache.invalidate', {
      route,
      soft,
      confirmed,
      durationMs: reporter.since(started),
    })
    if (!confirmed) span?.failAs('unconfirmed')
    span?.set({ 'herdless.confirmed': confirmed }).end()
    return confirmed
  }
  const result = within(span, work)
  return typeof result === 'boolean' ? end(result) : result.then(end)
}
