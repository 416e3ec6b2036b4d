import type { CacheEvent, CacheGauges } from './events.js'

export type LabelValues = Readonly<Record<string, string>>

export interface Metric {
  readonly kind: 'counter' | 'histogram' | 'gauge'
  /** The unit in OpenTelemetry notation. */
  readonly unit: string
  /** The labels in addition to `cache`, which every metric has. */
  readonly labels: readonly string[]
  readonly help: string
}

const metric = (kind: Metric['kind'], unit: string, labels: string[], help: string): Metric => ({
  kind,
  unit,
  labels,
  help,
})

/** The metrics that every exporter publishes. Each exporter applies its own naming convention. */
export const METRICS = {
  requests: metric(
    'counter',
    '{request}',
    ['route', 'result', 'reason', 'tier'],
    'Requests, each counted once',
  ),
  not_modified: metric('counter', '{request}', ['route'], 'Requests answered with 304'),
  saved: metric('counter', 's', ['route'], 'Handler time that the cache saved'),
  sets: metric('counter', '{entry}', ['route'], 'Responses stored'),
  deletes: metric('counter', '{entry}', ['route'], 'Entries removed by a definite answer'),
  evictions: metric('counter', '{entry}', ['route', 'tier'], 'Entries dropped to make room'),
  invalidations: metric(
    'counter',
    '{invalidation}',
    ['route', 'outcome'],
    'Invalidations made here',
  ),
  purges: metric('counter', '{call}', ['outcome'], 'Calls to purge the CDN'),
  refreshes: metric('counter', '{refresh}', ['route', 'outcome'], 'Background refreshes'),
  wait_timeouts: metric('counter', '{timeout}', ['route'], 'Runs that passed their handlerTimeout'),
  shadow_requests: metric(
    'counter',
    '{request}',
    ['route', 'result', 'reason'],
    'Requests in shadow mode, by what a live rule would have done',
  ),
  shadow_saved: metric('counter', 's', ['route'], 'Handler time that a live rule would have saved'),
  checks: metric(
    'counter',
    '{check}',
    ['route', 'mode', 'outcome'],
    'Comparisons of a cached answer with a real one',
  ),
  mismatches: metric(
    'counter',
    '{mismatch}',
    ['route', 'mode', 'kind'],
    'Cached answers that differed from the real one',
  ),
  errors: metric(
    'counter',
    '{error}',
    ['operation', 'tier', 'type'],
    'Failures of stores, handlers and callbacks',
  ),
  duration: metric('histogram', 's', ['operation', 'route', 'tier'], 'How long operations took'),
  entries: metric('gauge', '{entry}', ['tier'], 'Entries in memory'),
  size: metric('gauge', 'By', ['tier'], 'Bytes in memory'),
  breaker_open: metric('gauge', '', ['tier'], '1 while a tier is out of use'),
  queued_invalidations: metric(
    'gauge',
    '{tag}',
    ['tier'],
    'Tags that are waiting to be sent to a store, and keys to the CDN',
  ),
}

export type MetricName = keyof typeof METRICS

export const eachMetric = () => Object.entries(METRICS) as [MetricName, Metric][]

/** Histogram bounds in seconds, ranging from a memory hit to a slow handler. */
export const BUCKETS = [0.00005, 0.00025, 0.001, 0.005, 0.025, 0.1, 0.25, 0.5, 1, 2.5, 10]

export type Sink = (name: MetricName, value: number, labels: LabelValues) => void

const NONE = 'none'

/** The `operation` label for an event's duration. */
export function operationOf(event: CacheEvent): string {
  if (event.type === 'store.call') return event.operation
  return event.type === 'cache.run' ? 'handler' : event.type.slice('cache.'.length)
}

/** The operation and error type of an event, or undefined if the event is not an error. */
export function errorOf(event: CacheEvent): readonly [operation: string, type: string] | undefined {
  if (event.type === 'store.error') return [event.operation, event.errorType]
  if (event.type === 'callback.error') return ['callback', event.errorType]
  return event.type === 'cache.run' && event.errorType ? ['handler', event.errorType] : undefined
}

/** Turns an event into counts and durations. */
export function measure(event: CacheEvent, sink: Sink): void {
  const { cache } = event
  const route = ('route' in event && event.route) || NONE
  const tier = ('tier' in event && event.tier) || NONE
  if ('durationMs' in event && event.durationMs !== undefined) {
    sink('duration', event.durationMs / 1000, { cache, operation: operationOf(event), route, tier })
  }
  const error = errorOf(event)
  if (error) sink('errors', 1, { cache, operation: error[0], tier, type: error[1] })
  if ('savedMs' in event) {
    const reason = event.reason ?? NONE
    sink('requests', 1, { cache, route, result: operationOf(event), reason, tier })
    if (event.notModified) sink('not_modified', 1, { cache, route })
    if (event.savedMs > 0) sink('saved', event.savedMs / 1000, { cache, route })
  }
  switch (event.type) {
    case 'cache.set':
      return sink('sets', 1, { cache, route })
    case 'cache.delete':
      return sink('deletes', 1, { cache, route })
    case 'cache.evict':
      return sink('evictions', 1, { cache, route, tier })
    case 'cache.timeout':
      return sink('wait_timeouts', 1, { cache, route })
    case 'cache.invalidate':
      return sink('invalidations', 1, {
        cache,
        route,
        outcome: event.confirmed ? 'confirmed' : 'unconfirmed',
      })
    case 'cache.purge':
      return sink('purges', 1, { cache, outcome: event.succeeded ? 'succeeded' : 'failed' })
    case 'cache.shadow':
      if (event.wouldSaveMs > 0) sink('shadow_saved', event.wouldSaveMs / 1000, { cache, route })
      return sink('shadow_requests', 1, {
        cache,
        route,
        result: event.result,
        reason: event.reason ?? NONE,
      })
    case 'cache.check':
      return sink('checks', 1, { cache, route, mode: event.mode, outcome: event.outcome })
    case 'cache.mismatch':
      return sink('mismatches', 1, { cache, route, mode: event.mode, kind: event.kind })
    case 'cache.refresh':
      return sink('refreshes', 1, {
        cache,
        route,
        outcome: event.succeeded ? 'succeeded' : 'failed',
      })
  }
}

/** The caches attached to a collector. They are held weakly, so they can be garbage collected. */
export class Attached {
  readonly #caches = new Set<WeakRef<CacheGauges>>()

  add(cache: CacheGauges): void {
    this.#caches.add(new WeakRef(cache))
  }

  delete(cache: CacheGauges): void {
    for (const reference of this.#caches)
      if (reference.deref() === cache) this.#caches.delete(reference)
  }

  list(): CacheGauges[] {
    for (const reference of this.#caches) if (!reference.deref()) this.#caches.delete(reference)
    return [...this.#caches].flatMap((reference) => reference.deref() ?? [])
  }

  /** Reads the gauges. Values from caches with the same name are summed. */
  read(sink: Sink): void {
    const sums = new Map<string, Parameters<Sink>>()
    const add = (name: MetricName, value: number, cache: string, tier: string) => {
      const id = JSON.stringify([name, cache, tier])
      sums.set(id, [name, value + (sums.get(id)?.[1] ?? 0), { cache, tier }])
    }
    for (const cache of this.list()) {
      for (const { tier, entries, bytes } of cache.usage()) {
        add('entries', entries, cache.name, tier)
        add('size', bytes, cache.name, tier)
      }
      const { tiers, cdn } = cache.health()
      if (cdn) add('queued_invalidations', cdn.queued, cache.name, 'cdn')
      for (const { name, breaker, queuedInvalidations } of tiers) {
        add('breaker_open', Number(breaker !== 'closed'), cache.name, name)
        add('queued_invalidations', queuedInvalidations, cache.name, name)
      }
    }
    for (const reading of sums.values()) sink(...reading)
  }
}
