import { type Check, fields, listOf, oneOf, share, withMethods, word } from '../options/check.js'
import type { Collector } from './events.js'
import type { Logger } from './log.js'
import { type Detail, DETAILS } from './tracing.js'

export interface TelemetryOptions {
  /** Tells this cache from others in metrics, spans and logs. Default `'default'`. */
  name?: string
  /** Without one, only outages and failing callbacks are reported, as process warnings. */
  logger?: Logger
  /** `false` turns off statistics and all metrics. */
  metrics?:
    | boolean
    | {
        /** The share of operations that are timed. Counts are always exact. Default 1. */
        sampleRate?: number
        /** Beside `stats()` and OpenTelemetry, which need none. */
        collectors?: readonly Collector[]
      }
  /** `false` makes no spans even where the app has an OpenTelemetry SDK. */
  tracing?:
    | boolean
    | {
        /** What to put in spans that stays out by default. */
        include?: readonly Detail[]
      }
}

const switchOr =
  <T extends object>(check: Check<Partial<T>>): Check<Partial<T> | false> =>
  (value, name) =>
    typeof value === 'boolean' ? value && {} : check(value, name)

const collectors = listOf(
  withMethods<Collector>(['record'], 'a collector'),
  '[prometheusCollector()]',
)

export const TELEMETRY_CHECKS = {
  name: word,
  logger: withMethods<Logger>(['debug', 'info', 'warn', 'error'], 'a pino-style logger'),
  metrics: switchOr(fields({ sampleRate: share, collectors })),
  tracing: switchOr(fields({ include: listOf(oneOf(...DETAILS), "['tags']") })),
}
