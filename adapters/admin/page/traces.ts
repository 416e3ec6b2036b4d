import { time } from '../../../src/operations/format.js'
import type { Trace, TracePage, TraceSummary } from '../traces.js'
import { amend, choiceIn, countIn, go, hrefOf, type State } from './address.js'
import { call, statusOf } from './api.js'
import { badge, type Child, empty, form, h, notice, panel, prose, select } from './dom.js'
import { pager } from './pager.js'
import { keyed, show, type View } from './view.js'
import { waterfall } from './waterfall.js'

/** The server's page size. */
const PAGE = 50
const KINDS = ['hit', 'stale', 'miss', 'collapsed', 'bypass', 'refresh', 'invalidate']
const RESULTS = { '': 'All results', ...Object.fromEntries(KINDS.map((one) => [one, one])) }

const listIn = (state: State) => ({
  result: choiceIn(state.result, RESULTS) || undefined,
  offset: countIn(state.offset),
  until: countIn(state.until),
})

type List = ReturnType<typeof listIn>

async function pageOf(list: List): Promise<TracePage | null> {
  try {
    return await call('trace-page', list)
  } catch (error) {
    if (statusOf(error) !== 404) throw error
  }
  // A process of release 0.2.0 answered, and it can only send every summary.
  const { result, offset = 0 } = list
  const all = (await call('traces'))?.filter((one) => one.result === (result ?? one.result))
  if (!all) return null
  return {
    items: all.slice(offset, offset + PAGE),
    total: all.length,
    until: undefined,
    traces: [],
  }
}

export function tracesView(): View {
  const [rows, detail] = [h('div', 'traces'), h('div', 'waterfall')]
  const asOf = h('small', '')
  let list = listIn({})
  let chosen: string | undefined
  /** The spans of all that is listed. The server may evict them, or another process may answer. */
  let held: readonly Trace[] = []
  /** Identifies the list that is on the screen, once it has loaded. */
  let loaded: string | undefined

  const reload = () => {
    loaded = undefined
    go('traces', { result: filter.value, id: chosen })
  }
  const filter = select('Result', RESULTS, reload)
  const pages = pager(PAGE, (offset) => go('traces', { ...list, offset, id: chosen }))
  const hrefTo = (id: string, span?: string) => hrefOf('traces', { ...list, id, span })

  function itemOf({ id, name, result, reason, ms, failed }: TraceSummary): Child {
    const link = h(
      'a',
      { className: 'trace', href: hrefTo(id), ariaCurrent: String(id === chosen) },
      badge(result, failed ? 'bad' : result),
      h('span', 'name', name, reason && h('small', '', ` ${reason}`)),
      h('span', 'number', time(ms)),
    )
    return keyed(id, link)
  }

  async function listed(isLatest: () => boolean): Promise<Child> {
    const page = await pageOf(list)
    if (!isLatest()) return undefined
    if (!page) {
      const how = 'Give `traceRecorder()` to your OpenTelemetry SDK, and to `admin({ traces })`.'
      return notice('warn', prose(`No traces are kept. ${how}`))
    }
    const { items, total, until } = page
    const isOld = list.until !== undefined
    list = { ...list, until }
    held = page.traces
    loaded = hrefOf('traces', list)
    amend('traces', { until })
    pages.set({ offset: list.offset ?? 0, shown: items.length, total })
    asOf.textContent = until ? `Up to ${new Date(until).toLocaleTimeString()}` : ''
    rows.scrollTop = 0
    if (items.length > 0) return items.map(itemOf)
    return empty(isOld ? 'These traces are no longer kept. Press Reload.' : 'No such trace yet.')
  }

  async function opened(id: string | undefined, span: string | undefined): Promise<Child> {
    if (!id)
      return empty(
        'Pick a trace. Its links lead from a waiter to its leader, and from a hit to its fill.',
      )
    const own = held.find((one) => one.id === id)
    // The server's copy comes first, because a trace can gain spans after it was listed.
    const trace =
      (await call('trace', { id }).catch((error: unknown) => {
        if (!own) throw error
      })) ?? own
    return trace
      ? waterfall(trace, span, hrefTo)
      : empty(`Trace ${id} is not kept here. It is too old, or ran in another process.`)
  }

  return {
    element: h(
      'div',
      'split',
      panel(
        'Recent traces',
        form(reload, filter, h('button', '', 'Reload'), asOf),
        pages.above,
        rows,
      ),
      panel('Waterfall', detail),
    ),
    open(state) {
      const { id, span } = state
      list = listIn(state)
      chosen = id
      filter.value = list.result ?? ''
      // Do not reload the list while the user is clicking through it.
      const isListed = loaded === hrefOf('traces', list) && Boolean(id ?? list.until)
      if (!isListed) loaded = undefined
      const listing = isListed ? Promise.resolve() : show(rows, listed)
      for (const link of rows.querySelectorAll('a'))
        link.ariaCurrent = String(link.dataset.key === id)
      void show(detail, () => listing.then(() => opened(id, span))).then(
        () => id && isListed && detail.parentElement?.scrollIntoView({ block: 'nearest' }),
      )
    },
  }
}
