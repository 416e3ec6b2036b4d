import type { Engine } from '../engine/engine.js'
import { type ProcessReport, reportOf } from '../engine/process-report.js'
import type { Health } from '../telemetry/health.js'
import { LONGEST_WINDOW } from '../telemetry/stats/history.js'
import { checkStatsOptions, type Stats, statsOf } from '../telemetry/stats/statistics.js'
import { countsOf, grouped, Tally } from '../telemetry/stats/tally.js'
import { type Advice, adviceFor } from './advice.js'
import { type Point, seriesOf } from './series.js'

export interface Uncached extends Advice {
  readonly route: string | undefined
  readonly reason: string
  readonly count: number
}

export interface Process extends Pick<ProcessReport, 'host' | 'pid' | 'uptimeMs' | 'health'> {
  readonly requests: number
  readonly hitRate: number
}

/** The combined statistics of all live processes. */
export interface Overview {
  /** Health as seen by the process that handled this query. */
  readonly health: Health
  readonly stats: Stats
  readonly series: readonly Point[]
  readonly uncached: readonly Uncached[]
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

export async function gather(
  engine: Engine,
  question: { window?: number | undefined; path?: string },
) {
  const answers = await engine.peers?.ask(question)
  const others = [...(answers?.values() ?? [])]
  const own = observers.has(engine) ? [] : [reportOf(engine, question)]
  return {
    reports: [...own, ...(others.filter(Boolean) as ProcessReport[])],
    silent: others.filter((answer) => answer === undefined).length,
    cutOff: engine.peers !== undefined && answers === undefined,
  }
}

function talliesIn({ tallies }: ProcessReport): Tally[] {
  return tallies.map(([kind, count, notModified, savedMs, latency]) => {
    const tally = Object.assign(new Tally(kind), { count, notModified, savedMs })
    tally.latency.mergeJSON(latency)
    return tally
  })
}

function uncachedIn(tallies: readonly Tally[]): Uncached[] {
  const rows = grouped(
    tallies,
    ({ kind }) =>
      kind.reason && kind.type !== 'cache.stale' ? `${kind.reason} ${kind.route}` : undefined,
    (group) => {
      const { route, reason = '' } = (group[0] as Tally).kind
      return { route, reason, count: countsOf(group).requests, ...adviceFor(reason) }
    },
  )
  return Object.values(rows).sort((a, b) => b.count - a.count)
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
    const { requests, hitRate } = countsOf(byProcess[index] ?? [])
    return { host, pid, uptimeMs, health, requests, hitRate }
  })
  return {
    health: engine.gauges.health(),
    stats: statsOf(
      head,
      tallies,
      reports.flatMap(({ usage }) => usage),
    ),
    series: seriesOf(
      reports.flatMap(({ slices }) => slices),
      window ?? LONGEST_WINDOW,
    ),
    uncached: uncachedIn(tallies),
    processes: processes.sort((a, b) => a.host.localeCompare(b.host) || a.pid - b.pid),
    silent,
    cutOff,
  }
}
