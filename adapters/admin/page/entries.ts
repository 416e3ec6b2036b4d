import type { EntryInfo } from '../../../src/operations/describe.js'
import {
  freshness,
  listed,
  plural,
  size,
  tableReads,
  time,
  whole,
} from '../../../src/operations/format.js'
import type { Inspection } from '../../../src/operations/inspect.js'
import { call } from './api.js'
import { confirmAndInvalidate } from './confirm.js'
import {
  badge,
  type Child,
  type Column,
  dialog,
  empty,
  facts,
  form,
  h,
  notice,
  panel,
  prose,
  select,
  table,
} from './dom.js'
import { show, type View } from './view.js'

type Row = EntryInfo & { score?: number }

const LIMIT = 100
const SCAN = 50_000

const MODES = {
  fuzzy: 'Name is like',
  inspect: 'URL or key is',
  pattern: 'Name matches',
  tag: 'Has the tag',
  cosine: 'Text is like',
}

const tagsOf = ({ tags }: EntryInfo) => tags.slice(0, 20).map((tag) => [badge(tag, 'tag'), ' '])
const gapsOf = (gaps: Readonly<Inspection['gaps']> | undefined) =>
  gaps?.map(({ tier, reason }) => notice('warn', `There may be more in ${tier}: ${reason}.`))

async function detailOf({ id, tier, name }: EntryInfo): Promise<Child> {
  const entry = await call('entry', { id, tier, name })
  if (!entry) return empty('It has expired or been invalidated since.')
  const { content } = entry
  return [
    facts([
      ['Host', entry.host],
      ['Key', entry.key],
      ['Route', entry.route],
      ['Status', entry.status],
      ['Age', `${time(entry.ageMs)}, ${freshness(entry.freshMs)}, kept for ${time(entry.keptMs)}`],
      ['Size', `${size(entry.bytes)} in ${entry.tier}`],
      ['Tags', entry.tags.length > 0 ? tagsOf(entry) : undefined],
      ['Values used', listed(entry.dependsOn.values) || undefined],
      ['Tables read', tableReads(entry.dependsOn.tables) || undefined],
      ...(content?.headers ?? []),
    ]),
    !content &&
      notice(
        'warn',
        prose('It belongs to one user, so its content is hidden. `showPrivate` would show it.'),
      ),
    content &&
      (content.text === undefined
        ? empty('Its content is not text.')
        : h('pre', '', content.text, content.truncated && '…')),
  ]
}

export function entriesView(): View {
  const [outcome, results] = [h('div', ''), h('div', 'results')]
  const mode = select('How to search', MODES)
  const input = h('input', {
    type: 'search',
    ariaLabel: 'Search',
    placeholder: 'Leave empty to list entries',
  })

  function open(entry: EntryInfo): void {
    const body = h('div', '')
    const targets = entry.kind === 'value' ? { keys: [entry.name] } : { paths: [entry.name] }
    const invalidate = () => {
      box.close()
      void show(outcome, () => confirmAndInvalidate({ targets })).then(search)
    }
    const actions = h(
      'div',
      'actions',
      h('button', { onclick: () => box.close() }, 'Close'),
      h('button', { className: 'danger', onclick: invalidate }, 'Invalidate'),
    )
    const box = dialog(entry.name, body, actions)
    void show(body, () => detailOf(entry))
  }

  function listOf(copies: readonly Row[], ifEmpty: string): Child {
    // Show one row for each entry, however many tiers hold it.
    const rows = copies.filter((row) => copies.find(({ id }) => id === row.id) === row)
    const columns: Column<Row>[] = [
      [
        'Entry',
        (row) => [
          h('button', { className: 'link', onclick: () => open(row) }, row.name),
          ' ',
          row.private && badge('per user', 'stale'),
        ],
        'name',
      ],
      ['Tags', tagsOf, 'wide'],
      ['Tiers', (row) => copies.flatMap(({ id, tier }) => (id === row.id ? tier : [])).join(', ')],
      ['Freshness', ({ freshMs }) => badge(freshness(freshMs), freshMs > 0 ? 'hit' : 'stale')],
      ['Age', ({ ageMs }) => time(ageMs), 'number'],
      ['Size', ({ bytes }) => size(bytes), 'number'],
    ]
    if (rows.some(({ vary }) => vary)) columns.push(['Varies by', ({ vary }) => vary])
    if (rows.some(({ score }) => score))
      columns.push(['Score', ({ score }) => score?.toFixed(2), 'number'])
    return table(rows, columns, ifEmpty)
  }

  function explained({ entries, refusals, gaps }: Inspection): Child {
    const isUnknown = entries.length + refusals.length === 0
    return [
      refusals.map(({ cause, fix, count, agoMs }) =>
        notice(
          'warn',
          h('b', '', prose(`${cause}. `)),
          `Not cached ${plural(count, 'time')}, last ${time(agoMs)} ago. `,
          prose(fix),
        ),
      ),
      listOf(
        entries,
        isUnknown
          ? 'It is not in the cache, and no request for it was turned away lately. It may not have been asked for, or it has expired, been evicted or been invalidated.'
          : 'It is not in the cache.',
      ),
      gapsOf(gaps),
    ]
  }

  async function find(): Promise<Child> {
    const [query, by] = [input.value.trim(), mode.value]
    if (query && by === 'inspect') return explained(await call('inspect', { target: query }))
    if (query && (by === 'fuzzy' || by === 'cosine')) {
      const { matches, gaps } = await call('search', { query, by, limit: LIMIT })
      return [listOf(matches, 'Nothing is like that.'), gapsOf(gaps)]
    }
    const pages = await call('list', { limit: LIMIT, scan: SCAN, ...(query && { [by]: query }) })
    const rows = pages
      .flatMap(({ entries }) => entries)
      .sort((a, b) => a.name.localeCompare(b.name, 'en', { numeric: true }))
    return [
      listOf(rows, query ? 'No entry matches.' : 'The cache is empty.'),
      rows.length === LIMIT &&
        empty(`These are the first ${whole(LIMIT)}. Search to narrow them down.`),
      gapsOf(pages.at(-1)?.gaps),
    ]
  }
  const search = () => show(results, find)

  return {
    element: h(
      'div',
      'stack',
      outcome,
      panel('Entries', form(search, mode, input, h('button', 'primary', 'Search')), results),
    ),
    open(rest) {
      if (rest) [mode.value, input.value] = ['inspect', rest]
      void search()
    },
  }
}
