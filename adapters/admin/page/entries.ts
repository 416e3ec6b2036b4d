import type { EntryInfo } from '../../../src/operations/describe.js'
import {
  audience,
  freshness,
  isWholeUrl,
  plural,
  size,
  time,
  verdictOn,
} from '../../../src/operations/format.js'
import type { Inspection } from '../../../src/operations/inspect.js'
import type { Position } from '../../../src/operations/selection.js'
import { amend, choiceIn, countIn, go, hrefOf, type State, type Wanted } from './address.js'
import { call } from './api.js'
import { confirmAndInvalidate } from './confirm.js'
import {
  badge,
  type Child,
  type Column,
  form,
  gapsOf,
  h,
  notice,
  panel,
  prose,
  select,
  table,
} from './dom.js'
import { openEntry, type Picked, tagsOf } from './entry.js'
import { type Page, pager } from './pager.js'
import { keyed, show, type View } from './view.js'

type Row = EntryInfo & { score?: number; tiers: readonly string[]; differs?: readonly string[] }

const LIMIT = 100
const TAGS_IN_A_ROW = 8

const MODES = {
  '': 'Name, URL or pattern',
  inspect: 'URL or key is',
  pattern: 'Name matches',
  tag: 'Has the tag',
  cosine: 'Text is like',
}

/** A minus reverses an order. */
const ORDERS = {
  '': 'Best match first',
  name: 'By name',
  '-name': 'By name, backwards',
  size: 'Largest first',
  '-size': 'Smallest first',
  age: 'Oldest first',
  '-age': 'Newest first',
  freshness: 'Stalest first',
  '-freshness': 'Freshest first',
}

const SORTS: Record<string, string> = {
  Entry: 'name',
  Freshness: 'freshness',
  Age: 'age',
  Size: 'size',
}

function searchIn(state: State) {
  const { q = '' } = state
  const by = choiceIn(state.by, MODES)
  const guess = q.includes('*') ? 'pattern' : isWholeUrl(q) ? 'inspect' : 'fuzzy'
  const method = q ? by || guess : 'all'
  const isScored = method === 'fuzzy' || method === 'cosine'
  const sort = choiceIn(state.sort, ORDERS)
  return {
    asked: { by, q, sort, offset: countIn(state.offset) },
    method,
    isScored,
    order: sort || (isScored ? '' : 'name'),
  }
}

type Search = ReturnType<typeof searchIn>

/** Defaults are left out, because a process of release 0.2.0 takes none of these for a search. */
const positionOf = ({ asked: { sort, offset } }: Search) =>
  ({
    sort: sort.replace('-', '') || undefined,
    reverse: sort.startsWith('-') || undefined,
    offset,
  }) as Position

export function entriesView(): View {
  let search = searchIn({})
  const results = h('div', 'results')
  const input = h('input', {
    type: 'search',
    ariaLabel: 'Search',
    placeholder: 'Leave empty to list entries',
  })
  const turn = (change: Wanted) => go('entries', { ...search.asked, offset: 0, ...change })
  const submit = () => turn({ by: mode.value, q: input.value.trim() })
  const mode = select('How to search', MODES)
  const sorting = select('Sort', ORDERS, () => turn({ sort: sorting.value }))
  const pages = pager(LIMIT, (offset) => turn({ offset }))

  function open(entry: Picked): void {
    const { id, tier, kind, name } = entry
    amend('entries', { id, tier, kind, name })
    openEntry(entry, (change) => {
      amend('entries', { id: '', tier: '', kind: '', name: '' })
      if (change) void confirmAndInvalidate(change).then((isDone) => (isDone ? load() : undefined))
    })
  }

  function sorter(title: string): Child {
    const sort = SORTS[title]
    if (!sort) return title
    const { order } = search
    const onclick = () => {
      scrollTo(0, 0)
      turn({ sort: order === sort ? `-${sort}` : sort })
    }
    const isRising = (order === sort) !== (sort === 'age' || sort === 'size')
    const arrow = order.replace('-', '') === sort && (isRising ? ' ↑' : ' ↓')
    const properties = { className: 'sort', ariaLabel: `Sort by ${sort}`, onclick }
    return keyed(sort, h('button', properties, title, arrow))
  }

  function listOf(rows: readonly Row[], ifEmpty: string, heading?: typeof sorter): Child {
    const columns: Column<Row>[] = [
      [
        'Entry',
        (row) => [
          // The key is the position, so that the focus passes to the next row when this one goes.
          keyed(
            `row ${rows.indexOf(row)}`,
            h('button', { className: 'link', onclick: () => open(row) }, row.name),
          ),
          ' ',
          row.private && badge('per user', 'stale'),
          row.differs?.map((what) => [
            ' ',
            badge(what === 'mode' ? 'never served' : `other ${what}`, 'bypass'),
          ]),
        ],
        'name',
      ],
      ['For', audience, 'wide'],
      ['Tags', (row) => tagsOf(row, TAGS_IN_A_ROW), 'wide'],
      ['Tiers', ({ tiers }) => tiers.join(', ')],
      ['Freshness', ({ freshMs }) => badge(freshness(freshMs), freshMs > 0 ? 'hit' : 'stale')],
      ['Age', ({ ageMs }) => time(ageMs), 'number'],
      ['Size', ({ bytes }) => size(bytes), 'number'],
    ]
    if (rows.some(({ score }) => score))
      columns.push(['Score', ({ score }) => score?.toFixed(2), 'number'])
    return table(rows, columns, ifEmpty, heading)
  }

  function explained({ target, entries, refusals, gaps }: Inspection): Child {
    const tiersOf = (id: string) => entries.flatMap((one) => (one.id === id ? one.tier : []))
    const rows = entries
      .filter((row) => entries.find(({ id }) => id === row.id) === row)
      .map((row) => ({ ...row, tiers: tiersOf(row.id) }))
    const { isCached, text } = verdictOn(entries)
    const isUnknown = entries.length + refusals.length === 0
    const listing = hrefOf('entries', { by: 'pattern', q: target.replace(/\?.*/s, '') })
    return [
      entries.length > 0 && notice(isCached ? 'ok' : 'warn', h('b', '', `${target} is ${text}.`)),
      refusals.map(({ cause, fix, count, agoMs }) =>
        notice(
          'warn',
          h('b', '', prose(`${cause}. `)),
          `Not cached ${plural(count, 'time')}, last ${time(agoMs)} ago. `,
          prose(fix),
        ),
      ),
      gapsOf(gaps),
      gaps.some(({ tier }) => tier === 'all') &&
        h('p', 'hint', h('a', { href: listing }, 'Page through all entries for this path.')),
      listOf(
        rows,
        isUnknown
          ? 'It is not in the cache, and no request for it was turned away lately. It may not have been asked for, or it has expired, been evicted or been invalidated.'
          : 'It is not in the cache.',
      ),
    ]
  }

  async function find(): Promise<{ content: Child; page?: Page }> {
    const { method, isScored, asked } = search
    const { q, offset = 0 } = asked
    if (method === 'inspect') return { content: explained(await call('inspect', { target: q })) }
    const paging = { ...positionOf(search), limit: LIMIT }
    const found = isScored
      ? await call('search', { ...paging, query: q, by: method })
      : await call('page', { ...paging, ...(q && { [method]: q }) })
    const { total, gaps } = found
    const rows = 'matches' in found ? found.matches : found.entries
    const none = isScored
      ? 'Nothing is like that.'
      : q
        ? 'No entry matches.'
        : 'The cache is empty.'
    const ifEmpty = total > 0 ? 'The list no longer reaches this page.' : none
    return {
      content: [gapsOf(gaps), listOf(rows, ifEmpty, sorter)],
      // A process of release 0.2.0 does not count a search's matches.
      page: {
        offset,
        shown: rows.length,
        total,
        hasMore: total ? undefined : rows.length === LIMIT,
      },
    }
  }

  const load = () =>
    show(results, async (isLatest) => {
      const { content, page } = await find().catch((error: Error) => ({
        content: notice('bad', error.message),
        page: undefined,
      }))
      if (isLatest()) pages.set(page)
      return content
    })

  return {
    element: panel(
      'Entries',
      form(submit, mode, input, h('button', 'primary', 'Search')),
      h('div', 'toolbar', sorting, pages.above),
      results,
      pages.below,
    ),
    open(state) {
      search = searchIn(state)
      mode.value = search.asked.by
      input.value = search.asked.q
      sorting.value = search.order
      sorting.hidden = search.method === 'inspect'
      Object.assign(sorting.options[0] ?? {}, {
        hidden: !search.isScored,
        disabled: !search.isScored,
      })
      void load()
      const { id, tier, kind, name } = state
      if (id && tier && kind && name) open({ id, tier, kind, name })
    },
  }
}
