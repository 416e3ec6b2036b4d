import { type Child, h } from './dom.js'
import { redraw } from './view.js'

function isInUse(section: HTMLElement): boolean {
  const selection = getSelection()
  const isSelected = selection?.isCollapsed === false && selection.containsNode(section, true)
  return isSelected || section.matches(':active, :focus-within')
}

/**
 * Makes a stack of sections that are redrawn every few seconds. A section that has a selection or
 * the focus is left alone and marked as paused, while the others go on.
 */
export function liveSections() {
  const element = h('div', 'stack')
  const sections: HTMLElement[] = []

  /** `isAskedFor` redraws every section, for a change that the operator made. */
  function draw(contents: readonly Child[], isAskedFor = false): void {
    for (const [at, content] of contents.entries()) {
      const section = (sections[at] ??= element.appendChild(h('div', 'live')))
      const next = h('div', 'live', content)
      const isSame = next.innerHTML === section.innerHTML
      const isPaused = !isSame && !isAskedFor && section.hasChildNodes() && isInUse(section)
      section.classList.toggle('paused', isPaused)
      if (!isSame && !isPaused) redraw(section, [...next.childNodes])
    }
  }
  return { element, draw }
}
