import { choiceIn, currentAddress, go } from './address.js'
import { call, session } from './api.js'
import { badge, fill, form, h, LEFT, notice, panel, select } from './dom.js'
import { entriesView } from './entries.js'
import { historyView } from './history.js'
import { invalidateView } from './invalidate.js'
import { outcome } from './outcome.js'
import { overviewView } from './overview.js'
import { reportView } from './report.js'
import { tracesView } from './traces.js'
import type { View } from './view.js'

const REFRESH_MS = 2000
const WINDOWS = {
  '1m': 'Last minute',
  '5m': 'Last 5 minutes',
  '15m': 'Last 15 minutes',
  '1h': 'Last hour',
}

const views = new Map<string, View>([
  ['overview', overviewView()],
  ['report', reportView()],
  ['entries', entriesView()],
  ['traces', tracesView()],
  ['invalidate', invalidateView()],
  ['history', historyView()],
])

const links = new Map(
  Array.from(views.keys(), (name) => [
    name,
    h('a', { href: `#${name}` }, name.charAt(0).toUpperCase() + name.slice(1)),
  ]),
)
const [status, trouble, content] = [h('span', 'status'), h('div', ''), h('div', '')]
const period = select('Window', WINDOWS, () =>
  go('overview', { ...currentAddress().state, window: period.value }),
)
const url = h('input', {
  type: 'search',
  ariaLabel: 'URL to look up',
  placeholder: 'Is this URL cached, or why not?',
  required: true,
})

const lookUp = () => go('entries', { by: 'inspect', q: url.value.trim() })

const header = h(
  'header',
  '',
  h('h1', '', 'herdless'),
  status,
  h('nav', { onclick: leave }, [...links.values()]),
  form(lookUp, url),
  period,
)
let isLocked = false
let timer: ReturnType<typeof setTimeout> | undefined
let turn = 0
let shownWindow: string | undefined

function route(): void {
  if (isLocked) return
  const { screen, state } = currentAddress()
  const current = views.has(screen) ? screen : 'overview'
  const view = views.get(current) as View
  for (const box of document.querySelectorAll('dialog')) box.close(LEFT)
  outcome.clear()
  for (const [name, link] of links) link.ariaCurrent = String(name === current)
  // A screen's own link starts it afresh.
  links.get(current)?.setAttribute('href', `#${current}`)
  if (content.firstChild !== view.element) {
    fill(content, view.element)
    scrollTo(0, 0)
  }
  period.hidden = current !== 'overview'
  if (current === 'overview') period.value = choiceIn(state.window, WINDOWS)
  view.open(state)
  if (period.value !== shownWindow) void refresh()
}

/** Points the link of the screen that is being left at its last state, for the way back. */
function leave({ target }: Event): void {
  const link = links.get(currentAddress().screen)
  if (link && target !== link && target instanceof HTMLAnchorElement) link.href = location.hash
}

async function refresh(): Promise<void> {
  clearTimeout(timer)
  const [own, askedAt] = [++turn, performance.now()]
  shownWindow = period.value
  try {
    const overview =
      document.hidden && own > 1 ? undefined : await call('overview', { window: period.value })
    if (overview && own === turn) {
      document.title = `${overview.stats.name}: herdless`
      fill(status, overview.stats.name, ' ', badge(overview.health.status))
      fill(trouble)
      outcome.refresh(overview, askedAt)
      for (const view of views.values()) view.refresh?.(overview)
    }
  } catch (error) {
    if (!isLocked && own === turn) {
      const { message } = error as Error
      fill(status, badge('unknown', 'bad'))
      if (!trouble.textContent?.startsWith(message))
        fill(trouble, notice('bad', h('b', '', message), ' What is shown may be out of date.'))
    }
  }
  if (own === turn && !isLocked) timer = setTimeout(() => void refresh(), REFRESH_MS)
}

function start(): void {
  isLocked = false
  fill(document.body, header, h('main', '', h('div', 'alerts', trouble, outcome.element), content))
  shownWindow = undefined
  route()
}

session.onRefused = () => {
  if (isLocked) return
  isLocked = true
  const token = h('input', {
    type: 'password',
    ariaLabel: 'Token',
    placeholder: 'Token',
    required: true,
    pattern: '\\s*[!-~]+\\s*',
  })
  const submit = () => {
    session.token = token.value.trim()
    start()
  }
  const hint = session.token
    ? notice('bad', 'That token is wrong.')
    : h('p', 'hint', 'Enter the token that the app gave to admin(). It is kept in this tab only.')
  fill(
    document.body,
    h('main', 'gate', panel('herdless', hint, form(submit, token, h('button', 'primary', 'Open')))),
  )
  token.focus()
}

addEventListener('hashchange', route)
start()
