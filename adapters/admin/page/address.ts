// Each screen keeps its state in the address, as in `#entries?q=/products/*&sort=size`, so that a
// reload, Back and a copied link all show the same view. A fragment is never sent to a server.

export type State = Readonly<Record<string, string | undefined>>

/** What a screen wants in its address. Empty, false and zero values are defaults, and are left out. */
export type Wanted = Readonly<Record<string, string | number | boolean | undefined>>

/** Links from release 0.2.0 have a path in place of a query. */
function olderState(screen: string, rest: string): State {
  // Unlike decodeURIComponent, URLSearchParams does not throw on a malformed escape.
  const text = new URLSearchParams(`=${rest}`).get('') ?? ''
  const [id, span] = text.split('/')
  return screen === 'traces' ? { id, span } : { by: 'inspect', q: text }
}

export function currentAddress(): { screen: string; state: State } {
  const [, screen = '', mark, rest = ''] = /^#(\w+)([/?]?)(.*)$/.exec(location.hash) ?? []
  const state =
    mark === '/' ? olderState(screen, rest) : Object.fromEntries(new URLSearchParams(rest))
  return { screen, state }
}

export function hrefOf(screen: string, state: Wanted = {}): string {
  const given = Object.entries(state).flatMap(([name, value]) =>
    value ? [[name, value === true ? '1' : String(value)]] : [],
  )
  const query = new URLSearchParams(given).toString().replace(/%2F|%3A/g, decodeURIComponent)
  return `#${screen}${query && `?${query}`}`
}

/** Shows a screen, as a step that Back undoes. If it is shown already, it loads again. */
export function go(screen: string, state: Wanted): void {
  const href = hrefOf(screen, state)
  if (href !== location.hash) history.pushState(null, '', href)
  dispatchEvent(new HashChangeEvent('hashchange'))
}

/** Notes in the address what the screen shows already, unless the operator has left that screen. */
export function amend(screen: string, change: Wanted): void {
  const now = currentAddress()
  if (now.screen === screen)
    history.replaceState(null, '', hrefOf(screen, { ...now.state, ...change }))
}

/** Anyone can edit an address, so a value that is not one of `choices` gives the first. */
export const choiceIn = (value: string | undefined, choices: object) =>
  value !== undefined && Object.hasOwn(choices, value) ? value : (Object.keys(choices)[0] ?? '')

export const countIn = (value = '') => (/^[1-9]\d{0,14}$/.test(value) ? Number(value) : undefined)
