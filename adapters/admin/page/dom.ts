import { visible } from '../../../src/operations/format.js'

// All text is inserted as text nodes, so a key or a tag can never inject markup.

export type Child = Node | string | number | false | null | undefined | readonly Child[]

function nodesOf(child: Child): (Node | string)[] {
  if (Array.isArray(child)) return child.flatMap(nodesOf)
  if (child === false || child == null) return []
  return [child instanceof Node ? child : visible((child as string | number).toString())]
}

export function fill<Parent extends Element>(parent: Parent, ...children: Child[]): Parent {
  parent.replaceChildren(...nodesOf(children))
  return parent
}

export function h<Tag extends keyof HTMLElementTagNameMap>(
  tag: Tag,
  properties: string | Partial<HTMLElementTagNameMap[Tag]>,
  ...children: Child[]
): HTMLElementTagNameMap[Tag] {
  const own = typeof properties === 'string' ? properties && { className: properties } : properties
  return fill(Object.assign(document.createElement(tag), own), children)
}

export function svg(
  tag: string,
  attributes: Record<string, string | number>,
  ...children: Child[]
): SVGElement {
  const element = document.createElementNS('http://www.w3.org/2000/svg', tag)
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, String(value))
  return fill(element, children)
}

export const panel = (title: string, ...children: Child[]) =>
  h('section', 'panel', h('h2', '', title), children)
export const badge = (text: string, kind = text) => h('span', `badge ${kind}`, text)
export const empty = (...text: Child[]) => h('p', 'empty', text)
export const notice = (kind: 'ok' | 'warn' | 'bad', ...text: Child[]) =>
  h('p', { className: `notice ${kind}`, role: kind === 'bad' ? 'alert' : 'status' }, text)

export const gapsOf = (gaps: readonly { readonly tier: string; readonly reason: string }[]) =>
  gaps.map(({ tier, reason }) =>
    notice('warn', `There may be more${tier === 'all' ? '' : ` in ${tier}`}: ${reason}.`),
  )

/** Renders one of our own messages, turning text in backticks into code elements. */
export const prose = (text: string) =>
  text.split('`').map((part, at) => (at % 2 ? h('code', '', part) : part))

export type Column<Row> = readonly [title: string, cell: (row: Row) => Child, className?: string]

export function table<Row>(
  rows: readonly Row[],
  columns: readonly Column<Row>[],
  ifEmpty: string,
  /** Makes a column's heading from its title. */
  heading: (title: string) => Child = (title) => title,
): HTMLElement {
  if (rows.length === 0) return empty(ifEmpty)
  const head = columns.map(([title, , className = '']) =>
    h('th', { className, scope: 'col' }, heading(title)),
  )
  const cellsOf = (row: Row) =>
    columns.map(([title, cell, className = '']) => {
      const element = h('td', className, h('div', '', cell(row)))
      element.dataset.title = title
      return element
    })
  return h(
    'table',
    '',
    h('thead', '', h('tr', '', head)),
    h(
      'tbody',
      '',
      rows.map((row) => h('tr', '', cellsOf(row))),
    ),
  )
}

export function select(
  label: string,
  choices: Record<string, string>,
  onchange?: () => void,
): HTMLSelectElement {
  const options = Object.entries(choices).map(([value, text]) => h('option', { value }, text))
  return h('select', { ariaLabel: label, onchange: onchange ?? null }, options)
}

export function form(submit: () => unknown, ...children: Child[]): HTMLFormElement {
  return h('form', { onsubmit: (event) => (event.preventDefault(), void submit()) }, children)
}

export function facts(pairs: readonly (readonly [name: string, value: Child])[]): HTMLElement {
  const given = pairs.filter(([, value]) => value !== undefined)
  return h(
    'dl',
    '',
    given.map(([name, value]) => [h('dt', '', name), h('dd', '', value)]),
  )
}

/** The `returnValue` of a dialog that was closed because its screen was left. */
export const LEFT = 'left'

/** Opens a modal dialog, which removes itself from the page when it closes. */
export function dialog(title: string, ...children: Child[]): HTMLDialogElement {
  const element = h(
    'dialog',
    { ariaLabel: title, onclose: () => element.remove() },
    h('h2', '', title),
    children,
  )
  document.body.append(element)
  element.showModal()
  return element
}
