import { listed, time } from '../../../src/operations/format.js'
import type { HistoryItem } from '../../../src/operations/history.js'
import { readableTargets } from '../../../src/operations/written-tables.js'
import { choiceIn, countIn, go, type State } from './address.js'
import { call } from './api.js'
import {
  badge,
  type Child,
  type Column,
  empty,
  form,
  h,
  notice,
  panel,
  select,
  table,
} from './dom.js'
import { pager } from './pager.js'
import { show, type View } from './view.js'

const CAUSES = {
  '': 'Any cause',
  write: 'Write requests',
  sql: 'Tracked SQL',
  watch: 'Watched tables',
  value: 'Values set or deleted',
  code: 'Calls in code',
  dashboard: 'The dashboard',
  command: 'The command',
  api: 'The admin API',
}

const LIMIT = 100

const COLUMNS: Column<HistoryItem>[] = [
  [
    'When',
    (one) =>
      h(
        'time',
        { dateTime: one.time },
        new Date(one.time).toLocaleString(),
        ' ',
        h('small', '', `${time(one.agoMs)} ago`),
      ),
    'wide',
  ],
  [
    'What',
    (one) => [
      listed(readableTargets(one)),
      one.soft && [' ', badge('soft', 'stale')],
      one.purge && [' ', badge(`CDN purge ${one.purge}`, one.purge === 'done' ? 'tag' : 'stale')],
    ],
    'wide',
  ],
  ['Cause', (one) => [badge(one.cause, 'tag'), ' ', one.detail], 'wide'],
  ['Process', ({ process }) => process],
]

const askedIn = (state: State) => ({
  q: state.q,
  cause: choiceIn(state.cause, CAUSES),
  offset: countIn(state.offset),
  until: countIn(state.until),
})

export function historyView(): View {
  let asked = askedIn({})
  /** The time of the first page's newest row. The later pages are counted from there. */
  let newest: number | undefined
  const results = h('div', 'results')
  const submit = () => go('history', { q: input.value.trim(), cause: cause.value })
  const cause = select('Cause', CAUSES, submit)
  const input = h('input', {
    type: 'search',
    ariaLabel: 'Tag, path or key',
    placeholder: 'A tag, path, URL, key or table',
  })
  const pages = pager(LIMIT, (offset) =>
    go('history', { ...asked, offset, until: offset > 0 && (asked.until ?? newest) }),
  )

  async function find(isLatest: () => boolean): Promise<Child> {
    const { q, offset, until } = asked
    const options = { target: q || undefined, cause: asked.cause || undefined, offset, until }
    const found = await call('history', options).catch((error: unknown) => {
      if (isLatest()) pages.set()
      throw error
    })
    // A process of release 0.2.0 does not say whether there are more.
    const { items, silent, cutOff, hasMore = items.length === LIMIT } = found
    if (!isLatest()) return undefined
    newest = items[0] && Date.parse(items[0].time)
    pages.set({ offset: offset ?? 0, shown: items.length, hasMore })
    return [
      (silent > 0 || cutOff) &&
        notice('warn', 'Some processes did not answer, so there may be more.'),
      table(items, COLUMNS, 'No live process remembers such an invalidation.'),
      !hasMore &&
        empty(
          'A process remembers its last 1,000 invalidations, and as many again by operators. Older ones are forgotten.',
        ),
    ]
  }

  const controls = form(submit, cause, input, h('button', 'primary', 'Search'))
  return {
    element: panel('Recent invalidations', controls, pages.above, results, pages.below),
    open(state) {
      asked = askedIn(state)
      input.value = asked.q ?? ''
      cause.value = asked.cause
      void show(results, find)
    },
  }
}
