import type { TierHealth } from '../../../src/telemetry/health.js'
import {
  healthLines,
  overallHitRateOf,
  percent,
  plural,
  rate,
  servedOf,
  size,
  time,
  whole,
} from '../../../src/operations/format.js'
import type { Overview, Process } from '../../../src/operations/overview.js'
import type { Held } from '../../../src/telemetry/stats/statistics.js'
import type { Counts } from '../../../src/telemetry/stats/tally.js'
import { hrefOf, type State } from './address.js'
import { chart } from './chart.js'
import { badge, type Child, type Column, h, notice, panel, prose, table } from './dom.js'
import { liveSections } from './live-sections.js'
import { verdict } from './verdict.js'
import { keyed, type View } from './view.js'

const MAX_ROWS = 50

/** Shows the first rows of a long table, says so, and links to the rest. */
type Cut = <Row>(
  name: string,
  rows: readonly Row[],
  tableOf: (rows: readonly Row[]) => Child,
) => Child

function hitRateOf(counts: Counts): string {
  return counts.requests > 0 ? percent(overallHitRateOf(counts)) : '–'
}

/** What live rules would have given, as a share of the same reads as the real hit rate. */
function hitRateIfLive(counts: Counts): string | undefined {
  const { shadow, requests } = counts
  return shadow.requests > 0 ? percent((servedOf(counts) + shadow.hits) / requests) : undefined
}

const p95 = ({ latency }: Partial<Counts> = {}, operation: string) =>
  latency?.[operation] ? time(latency[operation].p95) : '–'
const errorsOf = (counts?: Counts) =>
  Object.values(counts?.errors ?? {})
    .flatMap((byType) => Object.values(byType))
    .reduce((sum, count) => sum + count, 0)

function charts({ stats, series }: Overview): Child {
  const card = (title: string, figure: string, aside: string, plot: Child) =>
    panel(title, h('p', 'figure', h('b', '', figure), h('span', '', aside)), plot)
  const ifLive = hitRateIfLive(stats)
  const ofAllReads = series.map((point) => {
    const reads = point.served + point.misses + point.bypassed
    return { ...point, hitRate: reads > 0 ? point.served / reads : null }
  })
  return h(
    'div',
    'cards',
    card(
      'Hit rate',
      hitRateOf(stats),
      ifLive ? `of all reads; ${ifLive} if all were live` : 'of all reads',
      chart(ofAllReads, {
        lines: [{ field: 'hitRate', label: 'Hit rate', kind: 'hit' }],
        format: (share) => `${Math.round(share * 100)}%`,
        top: 1,
      }),
    ),
    card(
      'Latency, 95th percentile',
      p95(stats, 'hit'),
      stats.latency.miss ? `for a hit, and ${p95(stats, 'miss')} for a miss` : 'for a hit',
      chart(series, {
        lines: [
          { field: 'hitMs', label: 'Hit', kind: 'hit' },
          { field: 'missMs', label: 'Miss', kind: 'miss' },
        ],
        format: time,
        log: true,
      }),
    ),
    card(
      'Handler runs saved',
      whole(servedOf(stats)),
      `runs, or ${time(stats.handlerTimeSavedMs)} of work`,
      chart(series, {
        lines: [
          { field: 'served', label: 'Saved', kind: 'hit' },
          { field: 'misses', label: 'Missed', kind: 'miss' },
          { field: 'bypassed', label: 'Bypassed', kind: 'bypass' },
        ],
        format: (value) => `${rate(value)}/s`,
      }),
    ),
  )
}

function uncached(rows: Overview['uncached']): Child {
  return table(
    rows,
    [
      ['Route', ({ route }) => route ?? '(no route)', 'name'],
      ['Requests', ({ count }) => whole(count), 'number'],
      ['Why', ({ reason, cause }) => [badge(reason, 'bypass'), ' ', prose(cause)], 'wide'],
      ['What would change it', ({ fix }) => prose(fix), 'wide'],
    ],
    'Nothing was turned away in this window.',
  )
}

function hints(rows: Overview['hints']): Child {
  return table(
    rows,
    [
      ['Route', ({ route }) => route, 'name'],
      ['Why', ({ cause }) => prose(cause), 'wide'],
      ['What would change it', ({ fix }) => prose(fix), 'wide'],
    ],
    '',
  )
}

function routes(rows: readonly [route: string, counts: Counts & Held][]): Child {
  const hitRate = (counts: Counts) => {
    const ifLive = hitRateIfLive(counts)
    return [hitRateOf(counts), ifLive && h('small', 'aside', `${ifLive} if live`)]
  }
  const counted = (
    title: string,
    field: 'requests' | 'staleHits' | 'collapsed' | 'misses' | 'bypassed' | 'entries',
  ) => [title, ([, counts]: (typeof rows)[number]) => whole(counts[field]), 'number'] as const
  return table(
    rows,
    [
      ['Route', ([route]) => route, 'name'],
      counted('Requests', 'requests'),
      ['Hit rate', ([, counts]) => hitRate(counts), 'number'],
      counted('Stale', 'staleHits'),
      counted('Collapsed', 'collapsed'),
      counted('Misses', 'misses'),
      counted('Bypassed', 'bypassed'),
      ['Hit p95', ([, counts]) => p95(counts, 'hit'), 'number'],
      ['Miss p95', ([, counts]) => p95(counts, 'miss'), 'number'],
      counted('In memory', 'entries'),
    ],
    'No route has had a request in this window.',
  )
}

const BREAKERS = { closed: 'ok', 'half-open': 'warn', open: 'bad' }

function tiers({ health, stats }: Overview): Child {
  const of = ({ name }: TierHealth) => stats.byTier[name]
  return table(
    health.tiers,
    [
      ['Tier', ({ name }) => name, 'name'],
      ['Breaker', ({ breaker }) => badge(breaker, BREAKERS[breaker])],
      ['Connection', ({ connection }) => connection ?? '–'],
      ['Hits', (tier) => whole((of(tier)?.hits ?? 0) + (of(tier)?.staleHits ?? 0)), 'number'],
      ['Writes', (tier) => whole(of(tier)?.sets ?? 0), 'number'],
      ['Evictions', (tier) => whole(of(tier)?.evictions ?? 0), 'number'],
      ['Errors', (tier) => whole(errorsOf(of(tier))), 'number'],
      ['Latency', ({ latencyMs }) => (latencyMs === undefined ? '–' : time(latencyMs)), 'number'],
      ['Size', (tier) => (of(tier)?.bytes ? size(of(tier)?.bytes ?? 0) : '–'), 'number'],
      ['Queued', ({ queuedInvalidations }) => whole(queuedInvalidations), 'number'],
    ],
    '',
  )
}

function processes({ processes, silent }: Overview): Child {
  const titles = new Set(
    processes.flatMap(({ health }) => healthLines(health)).map(({ title }) => title),
  )
  const ofHealth = Array.from(titles, (title): Column<Process> => [
    title,
    ({ health }) => {
      const line = healthLines(health).find((one) => one.title === title)
      return !line ? '–' : line.isWell ? line.text : badge(line.text, 'bad')
    },
    'wide',
  ])
  // A process of release 0.2.0 that answers for the fleet sends no overall hit rate.
  const hitRate = ({ requests, overallHitRate }: Process) =>
    requests > 0 && overallHitRate !== undefined ? percent(overallHitRate) : '–'
  return [
    table(
      processes,
      [
        ['Process', ({ host, pid }) => `${host}:${pid}`, 'name'],
        ['Status', ({ health }) => badge(health.status)],
        ...ofHealth,
        ['Up for', ({ uptimeMs }) => time(uptimeMs), 'number'],
        ['Requests', ({ requests }) => whole(requests), 'number'],
        ['Hit rate', hitRate, 'number'],
      ],
      '',
    ),
    silent > 0 &&
      notice(
        'warn',
        `${plural(silent, 'more process', 'more processes')} held a lease and did not answer.`,
      ),
  ]
}

export function overviewView(): View {
  const { element, draw } = liveSections()
  let state: State = {}
  let last: Overview | undefined

  const cut: Cut = (name, rows, tableOf) => {
    if (rows.length <= MAX_ROWS) return tableOf(rows)
    const isWhole = state[name] === 'all'
    const href = hrefOf('overview', { ...state, [name]: !isWhole && 'all' })
    const shown = isWhole ? rows : rows.slice(0, MAX_ROWS)
    const toggle = keyed(name, h('a', { href }, isWhole ? 'Show fewer' : 'Show all'))
    const count = `Showing ${whole(shown.length)} of ${whole(rows.length)}. `
    return [h('p', 'hint', count, toggle), tableOf(shown)]
  }

  function render(overview: Overview, isAskedFor: boolean): void {
    const routeRows = Object.entries(overview.stats.byRoute).sort(
      ([, a], [, b]) => b.requests - a.requests,
    )
    draw(
      [
        verdict(overview),
        charts(overview),
        panel('Why requests were not cached', cut('uncached', overview.uncached, uncached)),
        overview.hints.length > 0 &&
          panel('Why entries were not hit', cut('hints', overview.hints, hints)),
        panel('Routes', cut('routes', routeRows, routes)),
        panel('Tiers', tiers(overview)),
        panel('Live processes', processes(overview)),
      ],
      isAskedFor,
    )
  }

  return {
    element,
    open(given) {
      state = given
      if (last) render(last, true)
    },
    refresh: (overview) => render((last = overview), false),
  }
}
