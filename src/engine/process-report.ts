import { hostname } from 'node:os'
import { isRecord } from '../options/check.js'
import type { Usage } from '../telemetry/events.js'
import type { Health } from '../telemetry/health.js'
import { Histogram } from '../telemetry/stats/histogram.js'
import { LONGEST_WINDOW } from '../telemetry/stats/history.js'
import { countsOf, type Kind, type Tally } from '../telemetry/stats/tally.js'
import type { Refusal } from '../telemetry/uncached-paths.js'
import type { Engine } from './engine.js'

/** The statistics and health that one process sends to another, as JSON. */
export interface ProcessReport {
  readonly host: string
  readonly pid: number
  readonly name: string
  readonly uptimeMs: number
  readonly windowMs: number
  readonly health: Health
  readonly usage: readonly Usage[]
  readonly tallies: readonly (readonly [
    kind: Kind,
    count: number,
    notModified: number,
    savedMs: number,
    latency: number[],
  ])[]
  readonly slices: readonly SliceReport[]
  readonly refusals: readonly Refusal[]
}

/** The counts for one recent period. `from` and `to` are in milliseconds before the report. */
export interface SliceReport {
  readonly from: number
  readonly to: number
  readonly served: number
  readonly misses: number
  readonly bypassed: number
  readonly hit: number[]
  readonly miss: number[]
}

function sliceOf(from: number, to: number, tallies: Tally[]): SliceReport {
  const { requests, misses, bypassed } = countsOf(tallies)
  const latency = (operation: string) => {
    const all = new Histogram()
    for (const tally of tallies) if (tally.kind.operation === operation) all.merge(tally.latency)
    return all.toJSON()
  }
  return {
    from,
    to,
    served: requests - misses - bypassed,
    misses,
    bypassed,
    hit: latency('hit'),
    miss: latency('miss'),
  }
}

/**
 * Answers a peer query. It holds either a `window` in milliseconds, to get statistics, or a `path`,
 * to get the reasons why that path was not cached.
 */
export function reportOf(engine: Engine, question: unknown): ProcessReport {
  const { window, path } = isRecord(question) ? question : {}
  const { name, statistics, refusals } = engine.reporter
  const now = engine.clock.monotonic()
  const span = typeof window === 'number' ? window : Infinity
  const history = typeof path === 'string' ? undefined : statistics?.history
  const { tallies = [], covered = 0 } = history?.read(now, span) ?? {}
  const slices = history?.slices(now, Math.min(span, LONGEST_WINDOW)) ?? []
  return {
    host: hostname(),
    pid: process.pid,
    name,
    uptimeMs: statistics ? now - statistics.startedAt : process.uptime() * 1000,
    windowMs: covered,
    health: engine.gauges.health(),
    usage: engine.gauges.usage(),
    tallies: tallies.map((one) => [
      one.kind,
      one.count,
      one.notModified,
      one.savedMs,
      one.latency.toJSON(),
    ]),
    slices: slices.map(({ from, to, tallies }) => sliceOf(from, to, tallies)),
    refusals: (typeof path === 'string' && refusals?.of(path)) || [],
  }
}
