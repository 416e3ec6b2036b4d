import { plural, servedOf, whole } from '../../../src/operations/format.js'
import type { Overview } from '../../../src/operations/overview.js'
import { type Child, h, notice } from './dom.js'

const toReport = () => h('a', { href: '#report' }, 'See the report.')

function troubles({ health, cutOff, silent, processes }: Overview): Child[] {
  const down = health.tiers.filter(({ breaker }) => breaker !== 'closed').map(({ name }) => name)
  const all = processes.map((one) => one.health)
  const failing = all.flatMap(({ cdn }) => (cdn?.isFailing ? [cdn.queued] : []))
  const late = all.reduce((sum, { lateWrites = 0 }) => sum + lateWrites, 0)
  const unexplained = all.filter(
    ({ status, cdn, lateWrites }) => status !== 'ok' && !cdn?.isFailing && !lateWrites,
  )
  const unwell = silent + unexplained.length
  return [
    down.length > 0 &&
      notice(
        'bad',
        h('b', '', `${down.join(' and ')} cannot be reached.`),
        ' Requests are still answered.',
        cutOff && ' Invalidations are queued, and these figures are of this process alone.',
      ),
    failing.length > 0 &&
      notice(
        'bad',
        h('b', '', 'Purging the CDN is failing.'),
        // On Redis each process counts the whole fleet's queue, so a sum would repeat it.
        ` It may serve old pages until a retry succeeds. Queued: ${plural(Math.max(...failing), 'key')}.`,
      ),
    late > 0 &&
      notice(
        'warn',
        h('b', '', `${plural(late, 'database write is', 'database writes are')} late.`),
        ' Their invalidations are not confirmed, so other processes may still serve the old data.',
      ),
    down.length === 0 &&
      unwell > 0 &&
      notice(
        'warn',
        h('b', '', `Trouble in ${plural(unwell, 'process', 'processes')}.`),
        ' See the list below.',
      ),
  ]
}

function mismatches({ stats, shadowMismatches }: Overview): Child[] {
  const { checks, hits, shadow } = stats
  // A process of release 0.2.0 does not tell the two kinds apart.
  const inShadow = shadowMismatches ?? (shadow.requests > 0 || hits === 0 ? checks.mismatched : 0)
  const served = checks.mismatched - inShadow
  return [
    served > 0 &&
      notice(
        'bad',
        h(
          'b',
          '',
          `${plural(served, 'answer')} served from the cache differed from the real one. `,
        ),
        toReport(),
      ),
    inShadow > 0 &&
      notice(
        'warn',
        h('b', '', `In shadow mode, ${plural(inShadow, 'answer')} would have been wrong.`),
        ' Those clients got the real answer. ',
        toReport(),
      ),
  ]
}

function traffic({ stats }: Overview): Child {
  if (stats.shadow.requests > stats.requests / 2)
    return notice(
      'ok',
      h('b', '', 'The cache is in shadow mode.'),
      ` It would have answered ${whole(stats.shadow.hits)} of ${plural(stats.shadow.requests, 'request')}. `,
      toReport(),
    )
  if (stats.requests === 0)
    return notice('warn', h('b', '', 'No requests in this window.'), ' The stores are healthy.')
  const share = servedOf(stats) / stats.requests
  const counts = ` ${whole(servedOf(stats))} of ${plural(stats.requests, 'request')} needed no handler run.`
  return share < 0.25
    ? notice('warn', h('b', '', 'Little is being served from the cache.'), counts)
    : notice('ok', h('b', '', 'The cache is working.'), counts)
}

/** The banners that say whether the cache is working. */
export function verdict(overview: Overview): Child {
  const warnings = [...troubles(overview), ...mismatches(overview)].filter(Boolean)
  return warnings.length > 0 ? h('div', 'stack', warnings) : traffic(overview)
}
