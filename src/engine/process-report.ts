import { hostname } from 'node:os'
import type { TagSet } from '../entry/invalidation.js'
import { isRecord } from '../options/check.js'
import type { Usage } from '../telemetry/events.js'
import type { Health } from '../telemetry/health.js'
import type { MountNote, RouteNote } from '../telemetry/route-notes.js'
import { Histogram } from '../telemetry/stats/histogram.js'
import { LONGEST_WINDOW } from '../telemetry/stats/history.js'
import { countsOf, type Kind, type Tally } from '../telemetry/stats/tally.js'
import type { Refusal } from '../telemetry/uncached-paths.js'
import { untrackedDrivers } from './drivers.js'
import type { Engine } from './engine.js'
import type { PastInvalidation } from './invalidation-history.js'

/** The statistics and health that one process sends to another, as JSON. */
export interface ProcessReport {
  readonly host: string
  readonly pid: number
  readonly name: string
  readonly uptimeMs: number
  readonly windowMs: number
  readonly health: Health
  readonly usage: readonly Usage[]
  readonly tallies: readonly TallyReport[]
  readonly slices: readonly SliceReport[]
  readonly refusals: readonly Refusal[]

  // A process of release 0.1.0 sends none of the fields below.

  /** Those of shadow mode and `verify`. Release 0.1.0 would take them for time saved. */
  readonly checkTallies?: readonly TallyReport[]
  readonly notes?: readonly RouteNote[]
  /** What each route's rule keeps of the question's query. */
  readonly keptQueries?: readonly (readonly [route: string | undefined, query: string])[]
  readonly invalidations?: readonly PastInvalidation[]
  /** These two are sent only if the question asks for `setup`, and not by release 0.2.0. */
  readonly mounts?: Readonly<Record<string, MountNote>>
  readonly untracked?: readonly string[]
}

type TallyReport = readonly [
  kind: Kind,
  count: number,
  notModified: number,
  savedMs: number,
  latency: number[],
]

/** What one process asks the others. With `path`, it wants no statistics. */
export interface Question {
  readonly window?: number | undefined
  /** Asks why this path was not cached. */
  readonly path?: string
  readonly query?: string
  readonly setup?: boolean
  readonly history?: {
    readonly limit: number
    readonly about?: TagSet | undefined
    readonly cause?: string | undefined
  }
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

function talliesOf(tallies: readonly Tally[], ofChecks: boolean): TallyReport[] {
  return tallies
    .filter(({ kind }) => (kind.detail !== undefined) === ofChecks)
    .map((one) => [one.kind, one.count, one.notModified, one.savedMs, one.latency.toJSON()])
}

export function reportOf(engine: Engine, question: unknown): ProcessReport {
  const {
    window,
    path,
    query,
    setup,
    history: past,
  } = (isRecord(question) ? question : {}) as Question
  const { name, statistics, refusals, notes } = engine.reporter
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
    tallies: talliesOf(tallies, false),
    checkTallies: talliesOf(tallies, true),
    notes: history ? notes.read(engine.now() - span) : [],
    keptQueries: query ? notes.keptQueries(query) : [],
    invalidations: past
      ? engine.invalidations.history.read(past.limit, past.about, past.cause)
      : [],
    slices: slices.map(({ from, to, tallies }) => sliceOf(from, to, tallies)),
    ...(setup && { mounts: notes.mounts, untracked: untrackedDrivers(engine.sql) }),
    refusals: (typeof path === 'string' && refusals?.of(path)) || [],
  }
}
