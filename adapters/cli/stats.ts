import { setTimeout as sleep } from 'node:timers/promises'
import {
  healthLines,
  overallHitRateOf,
  percent,
  plural,
  size,
  time,
  whole,
} from '../../src/operations/format.js'
import type { Overview } from '../../src/operations/overview.js'
import { type Duration, positiveDuration } from '../../src/options/duration.js'
import type { Counts } from '../../src/telemetry/stats/tally.js'
import type { Command } from './command.js'
import { checkAnswers, WINDOW_FLAG } from './fleet-answers.js'
import { csv, json, type Output, OUTPUT_FLAGS, printable, warn, withOutput } from './output.js'
import { healthText } from './ping.js'
import { TARGET_FLAGS, withTarget } from './target.js'

const COUNTS = ['requests', 'hits', 'staleHits', 'collapsed', 'misses', 'bypassed'] as const

const p95 = ({ latency }: Counts, operation: string) => latency[operation]?.p95
const timeOr = (ms: number | undefined) => (ms === undefined ? ms : time(ms))

function asCsv({ stats }: Overview, withHead: boolean): string {
  const at = new Date().toISOString()
  const rowOf =
    (scope: string) =>
    ([name, counts]: [string, Counts]) => [
      at,
      scope,
      name,
      ...COUNTS.map((field) => counts[field]),
      counts.hitRate,
      p95(counts, 'hit'),
      p95(counts, 'miss'),
      counts.handlerTimeSavedMs,
      overallHitRateOf(counts),
    ]
  return csv([
    ...(withHead
      ? [
          [
            'time',
            'scope',
            'name',
            ...COUNTS,
            'hitRate',
            'hitP95Ms',
            'missP95Ms',
            'handlerTimeSavedMs',
            'overallHitRate',
          ],
        ]
      : []),
    rowOf('total')([stats.name, stats]),
    ...Object.entries(stats.byRoute).map(rowOf('route')),
    ...Object.entries(stats.byTier).map(rowOf('tier')),
    ...Object.entries(stats.byReason).map(rowOf('reason')),
  ])
}

function asTables(
  { stats, health, uncached, hints = [], processes }: Overview,
  output: Output,
): string {
  const routes = Object.entries(stats.byRoute).sort(([, a], [, b]) => b.requests - a.requests)
  const rowOf = ([name, counts]: [string, Counts]) => [
    name,
    ...COUNTS.map((field) => whole(counts[field])),
    counts.requests > 0 ? percent(overallHitRateOf(counts)) : undefined,
    timeOr(p95(counts, 'hit')),
    timeOr(p95(counts, 'miss')),
  ]
  const title = `${printable(stats.name)}: ${output.paint(health.status === 'ok' ? 'green' : 'red', health.status)}`
  const parts = [
    `${title}, ${plural(processes.length, 'process', 'processes')}, the last ${time(stats.windowMs)}\n` +
      `Hit rate ${percent(overallHitRateOf(stats))} of all reads, ${time(stats.handlerTimeSavedMs)} of handler time saved, ${size(stats.bytes)} in memory\n` +
      healthText(health, output),
    output.table(
      [
        'ROUTE',
        'REQUESTS',
        'HITS',
        'STALE',
        'COLLAPSED',
        'MISSES',
        'BYPASSED',
        'HIT RATE',
        'HIT P95',
        'MISS P95',
      ],
      [...routes.map(rowOf), rowOf(['total', stats])],
    ),
    output.table(
      ['TIER', 'HITS', 'WRITES', 'EVICTIONS'],
      Object.entries(stats.byTier).map(([name, tier]) => [
        name,
        whole(tier.hits + tier.staleHits),
        whole(tier.sets),
        whole(tier.evictions),
      ]),
    ),
    uncached.length > 0 &&
      output.table(
        ['NOT CACHED', 'REQUESTS', 'REASON', 'WHAT WOULD CHANGE IT'],
        uncached.map(({ route, count, reason, cause, fix }) => [
          route ?? '(no route)',
          whole(count),
          reason,
          `${fix} (${cause}.)`,
        ]),
      ),
    hints.length > 0 &&
      output.table(
        ['FEW HITS', 'WHY, AND WHAT WOULD CHANGE IT'],
        hints.map(({ route, cause, fix }) => [route, `${cause}. ${fix}`]),
      ),
    output.table(
      ['PROCESS', 'STATUS', 'UP FOR', 'REQUESTS'],
      processes.map((one) => [
        `${one.host}:${one.pid}`,
        [
          one.health.status,
          ...healthLines(one.health)
            .filter(({ isWell }) => !isWell)
            .map(({ title }) => `(${title})`),
        ].join(' '),
        time(one.uptimeMs),
        whole(one.requests),
      ]),
    ),
  ]
  return parts.filter(Boolean).join('\n')
}

export const stats: Command = {
  summary: "Show the app's or the fleet's figures",
  flags: {
    window: WINDOW_FLAG,
    watch: { short: 'w', help: 'Go on until Ctrl-C. A file is added to' },
    every: { value: 'DURATION', help: 'With --watch. Default: 2s' },
    ...OUTPUT_FLAGS,
    ...TARGET_FLAGS,
  },
  example: 'stats --redis redis://localhost:6379 --window 5m --watch',
  run: (args) =>
    withOutput(args, (output) => {
      const [isWatching, every] = [
        args.has('watch'),
        positiveDuration(args.text('every') ?? '2s', '--every'),
      ]
      const window = args.text('window') as Duration | undefined
      return withTarget(args, async (target) => {
        async function show(isFirst: boolean): Promise<void> {
          const overview = await target.overview({ window })
          const { stats, uncached, hints, processes, silent } = overview
          checkAnswers({ ...overview, processes: processes.length })
          const clear = isWatching && output.isTerminal ? '\x1b[H\x1b[2J' : isFirst ? '' : '\n'
          if (output.format === 'csv') await output.write(asCsv(overview, isFirst))
          else if (output.format === 'table') await output.write(clear + asTables(overview, output))
          else
            await output.write(
              `${json({ ...stats, uncached, hints, processes, silent }, isWatching ? 0 : 2)}\n`,
            )
        }
        await show(true)
        // Keep going after an error: an outage is when watching matters most.
        while (isWatching)
          await sleep(every).then(() => show(false).catch((error: Error) => warn(error.message)))
        return 0
      })
    }),
}
