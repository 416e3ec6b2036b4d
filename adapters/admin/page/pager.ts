import { whole } from '../../../src/operations/format.js'
import { fill, h } from './dom.js'

export interface Page {
  readonly offset: number
  readonly shown: number
  /** Undefined for a list that is not counted, which gives `hasMore`. */
  readonly total?: number | undefined
  readonly hasMore?: boolean | undefined
}

function rangeOf({ offset, shown, total, hasMore }: Page): string {
  if (shown === 0) return ''
  const count = total ?? (hasMore ? undefined : offset + shown)
  const end = count === undefined ? ', and there are more' : ` of ${whole(count)}`
  return `${whole(offset + 1)} to ${whole(offset + shown)}${end}`
}

/**
 * Makes Previous and Next for above a list and for below it. They are never redrawn or disabled,
 * since either would drop the focus.
 */
export function pager(size: number, turn: (offset: number) => void) {
  let targets: Partial<Record<'Previous' | 'Next', number | undefined>> = {}

  function bar(role: 'status' | null) {
    const range = h('span', { role })
    const step = (name: 'Previous' | 'Next') => h('button', { onclick: () => press(name) }, name)
    const buttons = { Previous: step('Previous'), Next: step('Next') }
    const element = h('div', { className: 'pager', hidden: true }, range, Object.values(buttons))
    return { element, range, buttons }
  }
  const [above, below] = [bar('status'), bar(null)]

  function press(name: 'Previous' | 'Next'): void {
    const offset = targets[name]
    if (offset === undefined) return
    above.buttons[name].focus({ preventScroll: true })
    scrollTo(0, 0)
    turn(offset)
  }

  /** Without a page, the controls are hidden. */
  function set(page?: Page): void {
    const { offset = 0, shown = 0, total } = page ?? {}
    // The list may have shrunk since this page's address was made.
    const lastOffset = total === undefined ? Infinity : size * (Math.ceil(total / size) - 1)
    targets = {
      Previous: offset > 0 ? Math.max(0, Math.min(offset - size, lastOffset)) : undefined,
      Next: (page?.hasMore ?? offset + shown < (total ?? 0)) ? offset + size : undefined,
    }
    const hasPages = (targets.Previous ?? targets.Next) !== undefined
    for (const { range, buttons } of [above, below]) {
      fill(range, page && rangeOf(page))
      for (const name of ['Previous', 'Next'] as const) {
        buttons[name].ariaDisabled = String(targets[name] === undefined)
        buttons[name].hidden = !hasPages
      }
    }
    above.element.hidden = !hasPages && shown === 0
    below.element.hidden = !hasPages || shown === 0
  }

  return { above: above.element, below: below.element, set }
}
