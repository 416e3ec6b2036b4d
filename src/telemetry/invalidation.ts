import type { Context } from '@opentelemetry/api'
import {
  type Cause,
  type Invalidation,
  nameGlobsIn,
  namesIn,
  tagGlobsIn,
} from '../entry/invalidation.js'
import type { Reporter } from './reporter.js'
import { within } from './span.js'

/** What caused an invalidation. */
export interface InvalidationSource {
  readonly cause: Cause
  readonly detail?: string | undefined
  /** For a write request, its route and its trace context. */
  readonly route?: string | undefined
  readonly parent?: Context | undefined
  /** Is given the outcome of the CDN's purge, if there is one. */
  readonly onPurge?: (outcome: Promise<boolean>) => void
}

const MAX_SHOWN = 256

/**
 * Runs `work` in a span and emits an event. `work` returns whether the invalidation was confirmed.
 */
export function observeInvalidation(
  reporter: Reporter,
  { tags, patterns, soft, all }: Invalidation,
  source: InvalidationSource,
  work: () => boolean | Promise<boolean>,
): boolean | Promise<boolean> {
  const { tracing } = reporter
  const { cause, parent } = source
  const route = reporter.route(source.route)
  const started = reporter.startTimer()
  const span = tracing.start('invalidate', undefined, { parent })
  const some = (names: readonly string[]) =>
    names.length > 0 ? names.slice(0, MAX_SHOWN) : undefined
  const targets = {
    ...(tracing.shows('tags') && { tags: some([...namesIn(tags, 't'), ...tagGlobsIn(patterns)]) }),
    ...(tracing.shows('keys') && { keys: some([...namesIn(tags, 'k'), ...namesIn(tags, 'v')]) }),
    ...(tracing.shows('urls') && {
      paths: some([...namesIn(tags, 'p'), ...nameGlobsIn(patterns)]),
    }),
  }
  span?.set({
    'http.route': route,
    'herdless.cause': cause,
    'herdless.soft': soft,
    'herdless.all': all,
    'herdless.targets': tags.length + patterns.length,
    'herdless.tags': targets.tags,
    'herdless.keys': targets.keys,
    'herdless.paths': targets.paths,
  })
  const end = (confirmed: boolean) => {
    const durationMs = reporter.since(started)
    reporter.emit('cache.invalidate', {
      route,
      cause,
      soft,
      all,
      confirmed,
      durationMs,
      ...targets,
    })
    if (!confirmed) span?.failAs('unconfirmed')
    span?.set({ 'herdless.confirmed': confirmed }).end()
    return confirmed
  }
  const result = within(span, work)
  return typeof result === 'boolean' ? end(result) : result.then(end)
}
