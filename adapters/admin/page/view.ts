import type { Overview } from '../../../src/operations/overview.js'
import { type Child, fill, notice } from './dom.js'

export interface View {
  readonly element: HTMLElement
  /** With what follows its name in the address. */
  open?(rest: string): void
  /** Every few seconds while it is shown. */
  refresh?(overview: Overview): void
}

const latest = new WeakMap<Element, symbol>()

/** Shows what `work` gives, or its error, unless newer work for the same place has begun. */
export async function show(place: HTMLElement, work: () => Promise<Child>): Promise<void> {
  const turn = Symbol()
  latest.set(place, turn)
  place.ariaBusy = 'true'
  const content = await work().catch((error: Error) => notice('bad', error.message))
  if (latest.get(place) === turn) fill(place, content).ariaBusy = 'false'
}
