import { time } from '../../../src/operations/format.js'
import type { KeptSpan, Trace, TraceSummary } from '../traces.js'
import { call } from './api.js'
import { badge, type Child, empty, facts, form, h, notice, panel, prose, select } from './dom.js'
import { show, type View } from './view.js'

const MAX_LISTED = 40
const RESULTS = ['hit', 'stale', 'miss', 'collapsed', 'bypass', 'refresh', 'invalidate']
const LINKS: Record<string, string> = {
  leader: 'waited for',
  fill: 'filled by',
  trigger: 'set off by',
}

/** Orders spans so that parents come before their children, and pairs each with its depth. */
function ordered(spans: readonly KeptSpan[]): [KeptSpan, number][] {
  const ids = new Set(spans.map(({ id }) => id))
  const under = (parent: string | undefined, depth: number): [KeptSpan, number][] =>
    spans
      .filter((span) => (ids.has(span.parent ?? '') ? span.parent : undefined) === parent)
      .sort((a, b) => a.start - b.start)
      .flatMap((span) => [[span, depth], ...under(span.id, depth + 1)])
  return under(undefined, 0)
}

function waterfall({ spans, dropped }: Trace, target: string | undefined): Child {
  const start = Math.min(...spans.map((span) => span.start))
  const length = Math.max(...spans.map((span) => span.start + span.ms)) - start || 1
  const rows = ordered(spans).map(([span, depth]) => {
    const { attributes, name } = span
    const kind = span.failed
      ? 'bad'
      : (attributes['herdless.result'] ?? (name.startsWith('herdless.') ? 'own' : 'other'))
    const bar = h('span', `bar ${kind}`)
    bar.style.left = `${(100 * (span.start - start)) / length}%`
    bar.style.width = `${(100 * span.ms) / length}%`
    const links = span.links.map((link) =>
      h('a', { href: `#traces/${link.trace}/${link.span}` }, `${LINKS[link.relation] ?? 'link'} →`),
    )
    const aside = attributes['herdless.result'] ?? attributes['herdless.tier']
    const label = h(
      'span',
      'label',
      name,
      aside && [' ', badge(aside)],
      links.map((link) => [' ', link]),
    )
    label.style.paddingLeft = `${Math.min(depth, 8) * 12}px`
    const summary = h(
      'summary',
      '',
      label,
      h('span', 'track', bar),
      h('span', 'number', time(span.ms)),
    )
    return h(
      'details',
      span.id === target ? 'span target' : 'span',
      summary,
      facts(Object.entries(attributes)),
    )
  })
  return [
    h(
      'div',
      'x ruler',
      h('span', '', new Date(start).toLocaleTimeString()),
      h('span', '', time(length)),
    ),
    rows,
    dropped > 0 && empty(`${dropped} more spans were not kept.`),
  ]
}

function itemOf({ id, name, result, reason, ms, failed }: TraceSummary, chosen: string): Child {
  return h(
    'a',
    { className: 'trace', href: `#traces/${id}`, ariaCurrent: String(id === chosen) },
    badge(result, failed ? 'bad' : result),
    h('span', 'name', name, reason && h('small', '', ` ${reason}`)),
    h('span', 'number', time(ms)),
  )
}

export function tracesView(): View {
  const [list, detail] = [h('div', 'traces'), h('div', 'waterfall')]
  let chosen = ''
  const load = () =>
    show(list, async () => {
      const all = await call('traces')
      if (!all)
        return notice(
          'warn',
          prose(
            'No traces are kept. Give `traceRecorder()` to your OpenTelemetry SDK, and to `admin({ traces })`.',
          ),
        )
      const shown = all
        .filter(({ result }) => [result, ''].includes(filter.value))
        .slice(0, MAX_LISTED)
      return shown.length > 0
        ? shown.map((one) => itemOf(one, chosen))
        : empty('No such trace yet.')
    })
  const filter = select(
    'Result',
    { '': 'All results', ...Object.fromEntries(RESULTS.map((one) => [one, one])) },
    () => void load(),
  )

  return {
    element: h(
      'div',
      'split',
      panel('Recent traces', form(load, filter, h('button', '', 'Reload')), list),
      panel('Waterfall', detail),
    ),
    open(rest) {
      const [id = '', span] = rest.split('/')
      chosen = id
      // Do not reload the list while the user is clicking through it.
      if (!id || !list.hasChildNodes()) void load()
      for (const link of list.querySelectorAll('a'))
        link.ariaCurrent = String(link.hash === `#traces/${id}`)
      void show(detail, async () => {
        if (!id)
          return empty(
            'Pick a trace. Its links lead from a waiter to its leader, and from a hit to its fill.',
          )
        const trace = await call('trace', { id })
        return trace
          ? waterfall(trace, span)
          : empty(`Trace ${id} is not kept here. It is too old, or ran in another process.`)
      }).then(() => id && detail.parentElement?.scrollIntoView({ block: 'nearest' }))
    },
  }
}
