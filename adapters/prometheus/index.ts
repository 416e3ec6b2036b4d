import type { IncomingMessage, ServerResponse } from 'node:http'
import { Counter, Gauge, Histogram, type OpenMetricsContentType, Registry } from 'prom-client'
import { fields, withMethods } from '../../src/options/check.js'
import { checkPeer } from '../../src/options/peers.js'
import type { Collector } from '../../src/telemetry/events.js'
import {
  Attached,
  BUCKETS,
  eachMetric,
  type LabelValues,
  measure,
  type Metric,
  type MetricName,
  type Sink,
} from '../../src/telemetry/metrics.js'

type AnyRegistry = Registry | Registry<OpenMetricsContentType>

export interface PrometheusCollectorOptions {
  /** Pass the app's registry to serve these metrics with its others. Default: a new registry. */
  registry?: AnyRegistry
}

export interface PrometheusCollector extends Collector {
  readonly registry: AnyRegistry
  /**
   * A request handler for Express, Fastify or `node:http` that serves the registry's metrics. It
   * does no authentication.
   */
  readonly handler: (
    request: IncomingMessage | { raw: IncomingMessage },
    response: ServerResponse | { raw: ServerResponse; hijack(): unknown },
  ) => Promise<void>
}

const checkOptions = fields({
  registry: withMethods<Registry>(['registerMetric', 'metrics'], 'a prom-client Registry'),
})

const SUFFIXES: Record<string, string> = { s: '_seconds', By: '_bytes' }

const nameOf = (name: string, { kind, unit }: Metric) =>
  `herdless_${name}${SUFFIXES[unit] ?? ''}${kind === 'counter' ? '_total' : ''}`

/** A metric can be registered only once, so each registry has a single collector. */
const collectors = new WeakMap<Registry, PrometheusCollector>()

/**
 * Creates a collector that exposes the metrics of its caches to Prometheus.
 *
 * @example
 * const prometheus = prometheusCollector()
 * const cache = createCache({ metrics: { collectors: [prometheus] } })
 * app.get('/metrics', prometheus.handler)
 */
export function prometheusCollector(options: PrometheusCollectorOptions = {}): PrometheusCollector {
  checkPeer('prom-client', 'prometheusCollector')
  const { registry = new Registry() } = checkOptions(options, 'prometheusCollector')
  const known = collectors.get(registry)
  // Check that the metrics are still registered, because an app's tests may clear the registry.
  if (known && registry.getSingleMetric('herdless_entries')) return known

  const caches = new Attached()
  const sink = register(registry, caches)
  const collector: PrometheusCollector = {
    registry,
    record: (event) => measure(event, sink),
    attach: (cache) => caches.add(cache),
    detach: (cache) => caches.delete(cache),
    async handler(_, response) {
      const outgoing = 'hijack' in response ? (response.hijack(), response.raw) : response
      const [status, body] = await registry.metrics().then(
        (text) => [200, text] as const,
        (error: unknown) => [500, `A metric could not be read: ${String(error)}\n`] as const,
      )
      const headers = { 'Content-Type': registry.contentType, 'Cache-Control': 'no-store' }
      outgoing.writeHead(status, headers).end(body)
    },
  }
  collectors.set(registry, collector)
  return collector
}

function register(registry: Registry, caches: Attached): Sink {
  const writers = new Map<MetricName, (labels: LabelValues, value: number) => void>()
  for (const [name, metric] of eachMetric()) {
    const labelNames = ['cache', ...metric.labels]
    const settings = {
      name: nameOf(name, metric),
      help: metric.help,
      labelNames,
      registers: [registry],
    }
    if (metric.kind === 'counter') {
      const counter = new Counter(settings)
      writers.set(name, (labels, value) => counter.inc(labels, value))
    } else if (metric.kind === 'histogram') {
      const histogram = new Histogram({ ...settings, buckets: BUCKETS })
      writers.set(name, (labels, value) => histogram.observe(labels, value))
    } else {
      new Gauge({
        ...settings,
        collect() {
          this.reset()
          caches.read((read, value, labels) => read === name && this.set(labels, value))
        },
      })
    }
  }
  return (name, value, labels) => writers.get(name)?.(labels, value)
}
