import type { Engine } from '../engine/engine.js'
import { type ProcessReport, type Question, reportOf } from '../engine/process-report.js'
import type { Health } from '../telemetry/health.js'
import { LONGEST_WINDOW } from '../telemetry/stats/history.js'
import { checkStatsOptions, type Stats, statsOf } from '../telemetry/stats/statistics.js'
import { countsOf, grouped, type Kind, Tally } from '../telemetry/stats/tally.js'
import { type Advice, adviceFor } from './advice.js'
import { Evidence } from './evidence.js'
import { hintsFor } from './hints.js'
import { type Point, seriesOf } from './series.js'

export interface Uncached extends Advice {
  readonly route: string | undefined
  readonly reason: string
  readonly count: number
}

export interface Process extends Pick<ProcessReport, 'host' | 'pid' | 'uptimeMs' | 'health'> {
  readonly requests: number
  readonly hitRate: number
  readonly overallHitRate: number
}

/** The combined statistics of all live processes. */
export interface Overview {
  /** Health as seen by the process that handled this query. */
  readonly health: Health
  readonly stats: Stats
  readonly series: readonly Point[]
  /** How many of `stats.checks.mismatched` were found in shadow mode, and so reached no client. */
  readonly shadowMismatches: number
  readonly uncached: readonly Uncached[]
  /** Why routes that are cached hit less than they could. */
  readonly hints: readonly (Advice & { readonly route: string })[]
  readonly processes: readonly Process[]
  /** The number of processes that hold a lease but did not answer. */
  readonly silent: number
  /** True if the other processes could not be queried. */
  readonly cutOff: boolean
}

const observers = new WeakSet<Engine>()

/** Marks a process, such as the CLI, as an observer, which leaves it out of all statistics. */
export function observe(engine: Engine): void {
  observers.add(engine)
  engine.peers?.answerWith(() => null)
}

export async function gather(engine: Engine, question: Question) {
  const answers = await engine.peers?.ask(question)
  const others = [...(answers?.values() ?? [])]
  const own = observers.has(engine) ? [] : [reportOf(engine, question)]
  return {
    reports: [...own, ...(others.filter(Boolean) as ProcessReport[])],
    silent: others.filter((answer) => answer === undefined).length,
    cutOff: engine.peers !== undefined && answers === undefined,
  }
}

export function talliesIn({ tallies, checkTallies = [] }: ProcessReport): Tally[] {
  return [...tallies, ...checkTallies].map(([kind, count, notModified, savedMs, latency]) => {
    const tally = Object.assign(new Tally(kind), { count, notModified, savedMs })
    tally.latency.mergeJSON(latency)
    return tally
  })
}

/** What shadow mode would have refused counts too, under its own reason. */
export function uncachedIn(tallies: readonly Tally[], evidence: Evidence): Uncached[] {
  const rows = grouped(
    tallies,
    ({ kind }) =>
      kind.reason && kind.type !== 'cache.stale' && kind.detail !== 'stale'
        ? `${kind.reason} ${kind.route}`
        : undefined,
    (group) => {
      const { route, reason = '' } = (group[0] as Tally).kind
      const count = group.reduce((sum, one) => sum + one.count, 0)
      return { route, reason, count, ...adviceFor(reason, evidence.names(route, reason)) }
    },
  )
  return Object.values(rows).sort((a, b) => b.count - a.count)
}

function shadowMismatchesIn(tallies: readonly Tally[]): number {
  // Release 0.2.0 does not send the mode. Only a hit is verified, so a route without one had none.
  const withHits = new Set(
    tallies.flatMap(({ kind }) => (kind.type === 'cache.hit' ? [kind.route] : [])),
  )
  const isShadow = ({ mode, route }: Kind) => (mode ? mode === 'shadow' : !withHits.has(route))
  return countsOf(tallies.filter(({ kind }) => isShadow(kind))).checks.mismatched
}

export async function overviewOf(engine: Engine, options: unknown): Promise<Overview> {
  const { window } = checkStatsOptions(options, '')
  const { reports, silent, cutOff } = await gather(engine, { window })
  const byProcess = reports.map(talliesIn)
  const tallies = byProcess.flat()
  const longest = (field: 'uptimeMs' | 'windowMs') =>
    Math.max(0, ...reports.map((one) => one[field]))
  const head = {
    name: reports[0]?.name ?? engine.reporter.name,
    uptimeMs: longest('uptimeMs'),
    windowMs: longest('windowMs'),
  }
  const processes = reports.map(({ host, pid, uptimeMs, health }, index) => {
    const { requests, hitRate, overallHitRate } = countsOf(byProcess[index] ?? [])
    return { host, pid, uptimeMs, health, requests, hitRate, overallHitRate }
  })
  const stats = statsOf(
    head,
    tallies,
    reports.flatMap(({ usage }) => usage),
  )
  const evidence = new Evidence(reports)
  return {
    health: engine.gauges.health(),
    stats,
    series: seriesOf(
      reports.flatMap(({ slices }) => slices),
      window ?? LONGEST_WINDOW,
    ),
    shadowMismatches: shadowMismatchesIn(tallies),
    uncached: uncachedIn(tallies, evidence),
    hints: Object.entries(stats.byRoute).flatMap(([route, counts]) =>
      hintsFor(evidence, route, counts).map((hint) => ({ route, ...hint })),
    ),
    processes: processes.sort((a, b) => a.host.localeCompare(b.host) || a.pid - b.pid),
    silent,
    cutOff,
  }
}
