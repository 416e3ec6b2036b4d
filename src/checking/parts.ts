import type { Sliced, SliceMeter } from '../time/slices.js'

/** A text in pieces, so that no step has to handle all of it. Equal texts are cut alike. */
export type Text = string[]

/** The name of a body that is compared as one part. */
export const BODY = 'body'

/** Work is counted in characters. Visiting a value takes about as long as reading this many. */
export const VALUE_COST = 32

const PIECE_LENGTH = 32_768
const LONGEST_TIME = 64
const MAX_PATHS = 2000
const MAX_DEPTH = 16

/** Moves a cut past any digits, colons and dots, so that it does not split a time of day. */
const pastTime = (following: string) => /^[\d:.]*/.exec(following)?.[0].length ?? 0

function* cut(length: number, slice: (from: number, to: number) => string): Generator<string> {
  for (let from = 0; from < length;) {
    let to = from + PIECE_LENGTH
    to += pastTime(slice(to, to + LONGEST_TIME))
    yield slice(from, to)
    from = to
  }
}

const piecesOfBytes = ({ buffer, byteOffset, byteLength }: ArrayBufferView) => {
  const bytes = Buffer.from(buffer, byteOffset, byteLength)
  return cut(byteLength, (from, to) => bytes.toString('latin1', from, to))
}

export function* textOf(bytes: Buffer, meter: SliceMeter): Sliced<Text> {
  const text: Text = []
  for (const piece of piecesOfBytes(bytes)) {
    text.push(piece)
    if (meter.spend(piece.length / 8)) yield
  }
  return text
}

/** An object's keys can be data, such as ids or addresses. Those must not show in a path. */
const isFieldName = (key: string) => /^[a-z_$][\w$-]{0,39}$/i.test(key) && !/\d.*\d.*\d/.test(key)

type Child = readonly [value: unknown, step: string]

function* itemsOf(items: readonly unknown[]): Generator<Child> {
  for (const item of items) yield [item, '[*]']
}

function* fieldsOf(object: object, hasPaths: boolean): Generator<Child> {
  for (const key of Object.keys(object)) {
    const item: unknown = Reflect.get(object, key)
    yield hasPaths && isFieldName(key) ? [item, `.${key}`] : [[key, item], '.*']
  }
}

function append(text: Text, more: string): void {
  const last = text.at(-1)
  if (last === undefined || last.length >= PIECE_LENGTH) text.push(more)
  else text[text.length - 1] = last + more
}

/**
 * Joins all the values at each path. The items of an array share the path `[*]`, and everything
 * below `MAX_DEPTH` shares the path of its ancestor there.
 */
export function* flatten(data: unknown, meter: SliceMeter): Sliced<Map<string, Text>> {
  const parts = new Map<string, Text>()
  const root: Child[] = [[data, '$']]
  const stack = [{ parent: {}, path: '', children: root.values() as Iterator<Child, unknown> }]
  const ancestors = new Set<object>()
  for (let top = stack.at(-1); top; top = stack.at(-1)) {
    const next = top.children.next()
    if (next.done) {
      ancestors.delete(top.parent)
      stack.pop()
      continue
    }
    const [value, step] = next.value
    const depth = stack.length - 1
    const path = depth > MAX_DEPTH ? top.path : top.path + step
    const name = parts.has(path) || parts.size < MAX_PATHS ? path : '$'
    let text = parts.get(name)
    if (!text) parts.set(name, (text = []))

    let line = ''
    let long: Iterable<string> = []
    if (typeof value === 'string' && value.length > PIECE_LENGTH)
      long = cut(value.length, (from, to) => value.slice(from, to))
    else if (typeof value !== 'object' || value === null) line = `${typeof value} ${String(value)}`
    else if (value instanceof Date) line = `date ${value.getTime()}`
    else if (value instanceof RegExp) line = String(value)
    else if (ArrayBuffer.isView(value)) long = piecesOfBytes(value)
    else if (ancestors.has(value)) line = 'cycle'
    else {
      const items = Symbol.iterator in value ? [...(value as Iterable<unknown>)] : undefined
      const children = items ? itemsOf(items) : fieldsOf(value, depth < MAX_DEPTH)
      line = items ? `list ${items.length}` : 'object'
      ancestors.add(value)
      stack.push({ parent: value, path, children })
    }
    for (const piece of long) {
      append(text, piece)
      if (meter.spend(piece.length / 8)) yield
    }
    append(text, `${line}\n`)
    if (meter.spend(VALUE_COST)) yield
  }
  return parts
}
