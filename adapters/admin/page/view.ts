import type { Overview } from '../../../src/operations/overview.js'
import type { State } from './address.js'
import { type Child, fill, notice } from './dom.js'

export interface View {
  readonly element: HTMLElement
  /** Called when the view is opened, and whenever its address changes. */
  open(state: State): void
  /** Called with new statistics every few seconds while the page is visible. */
  refresh?(overview: Overview): void
}

/** Names a control, so that the one drawn in its place gets the focus. */
export function keyed<Control extends HTMLElement>(key: string, control: Control): Control {
  control.dataset.key = key
  return control
}

export function redraw(place: HTMLElement, content: Child): void {
  const key = place.querySelector<HTMLElement>(':focus')?.dataset.key
  fill(place, content)
  if (key === undefined) return
  const controls = [...place.querySelectorAll<HTMLElement>('[data-key]')]
  const next = controls.find(({ dataset }) => dataset.key === key) ?? controls.at(-1)
  next?.focus({ preventScroll: true })
}

const latest = new WeakMap<Element, symbol>()

/**
 * Renders the result or error of `work` in `place`, unless a later call has taken `place` over.
 * `work` must ask `isLatest` before it changes anything else.
 */
export async function show(
  place: HTMLElement,
  work: (isLatest: () => boolean) => Promise<Child>,
): Promise<void> {
  const turn = Symbol()
  const isLatest = () => latest.get(place) === turn
  latest.set(place, turn)
  place.ariaBusy = 'true'
  const content = await work(isLatest).catch((error: Error) => notice('bad', error.message))
  if (!isLatest()) return
  redraw(place, content)
  place.ariaBusy = 'false'
}
