import { type ClientOptions, StatsD } from 'hot-shots'
import { boolean, type Check, fields, invalid, isRecord } from '../../src/options/check.js'
import { checkPeer } from '../../src/options/peers.js'
import { type Duration, positiveDuration } from '../../src/options/duration.js'
import type { Collector } from '../../src/telemetry/events.js'
import {
  Attached,
  type LabelValues,
  measure,
  type MetricName,
  METRICS,
  type Sink,
} from '../../src/telemetry/metrics.js'

export interface StatsdCollectorOptions {
  /**
   * A hot-shots client, or the options to create one with. herdless never closes a client that you
   * pass in. Default: a new client with hot-shots' default address.
   */
  client?: StatsD | ClientOptions
  /**
   * Set to `false` to put labels in the metric name, for a server without tags. Default: `true`.
   */
  tags?: boolean
  /** How often counters and gauges are sent. Default: `'10s'`. */
  interval?: Duration
}

const clientOrOptions: Check<StatsD | ClientOptions> = (value, name) => {
  if (!isRecord(value)) throw invalid(name, value, 'Use a hot-shots client, or { host, port }.')
  return value
}

const checkOptions = fields({ client: clientOrOptions, tags: boolean, interval: positiveDuration })

// The payload that fits in one UDP datagram on Ethernet.
const BUFFER_BYTES = 1432

/**
 * Creates a collector that sends the metrics of its caches to StatsD. Times are in milliseconds.
 *
 * @example
 * createCache({ metrics: { collectors: [statsdCollector({ client: { host: 'statsd' } })] } })
 */
export function statsdCollector(options: StatsdCollectorOptions = {}): Collector {
  checkPeer('hot-shots', 'statsdCollector')
  const {
    client: given = {},
    tags = true,
    interval = 10_000,
  } = checkOptions(options, 'statsdCollector')
  const caches = new Attached()
  /** Counters are summed here between flushes, so that a hit sends only its duration. */
  const counts = new Map<string, Parameters<Sink>>()
  let client: StatsD | undefined
  let timer: NodeJS.Timeout | undefined
  let failure: Error | undefined

  const send: Sink = (name, value, labels) => {
    const { kind, unit } = METRICS[name]
    const method = ({ counter: 'increment', histogram: 'timing', gauge: 'gauge' } as const)[kind]
    const stat = tags ? `herdless.${name}` : dotted(name, labels)
    const amount = unit === 's' ? Number((value * 1000).toFixed(3)) : value
    client?.[method](stat, amount, tags ? { ...labels } : {})
  }
  const take: Sink = (name, value, labels) => {
    if (METRICS[name].kind !== 'counter') return send(name, value, labels)
    const id = `${name}\n${Object.values(labels).join('\n')}`
    counts.set(id, [name, value + (counts.get(id)?.[1] ?? 0), labels])
  }
  function flush(): void {
    try {
      for (const count of counts.values()) send(...count)
      caches.read(send)
    } catch (error) {
      failure = error as Error
    }
    counts.clear()
  }

  return {
    record(event) {
      measure(event, take)
      // Rethrow an earlier send error here, because the cache reports what a collector throws and
      // the socket has no other way to report it.
      const error = failure
      failure = undefined
      if (error) throw error
    },
    attach(cache) {
      caches.add(cache)
      const errorHandler = (error: Error) => void (failure = error)
      client ??=
        'increment' in given
          ? given
          : new StatsD({ maxBufferSize: BUFFER_BYTES, cacheDns: true, errorHandler, ...given })
      timer ??= setInterval(flush, interval).unref()
    },
    async detach(cache) {
      flush()
      caches.delete(cache)
      if (caches.list().length > 0) return
      clearInterval(timer)
      const last = client
      client = timer = undefined
      if (last && last !== given) await new Promise((resolve) => last.close(resolve))
    },
  }
}

function dotted(name: MetricName, labels: LabelValues): string {
  const plain = (value: string) => value.replace(/[^\w-]/g, '_')
  const { cache = '', ...rest } = labels
  return ['herdless', plain(cache), name, ...Object.values(rest).map(plain)].join('.')
}
