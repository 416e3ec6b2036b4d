import { plural, time } from '../../../src/operations/format.js'
import type { KeptSpan, Trace } from '../traces.js'
import { badge, type Child, empty, facts, h } from './dom.js'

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

export function waterfall(
  { spans, dropped }: Trace,
  target: string | undefined,
  hrefTo: (trace: string, span: string) => string,
): Child {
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
      h('a', { href: hrefTo(link.trace, link.span) }, `${LINKS[link.relation] ?? 'link'} →`),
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
      span.omitted > 0 &&
        empty(
          `${plural(span.omitted, 'more attribute or link was', 'more attributes or links were')} not kept.`,
        ),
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
    dropped > 0 && empty(`${plural(dropped, 'more span was', 'more spans were')} not kept.`),
  ]
}
