import { types } from 'node:util'
import { isPlainObject } from './plain.js'

const MAX_DEPTH = 64

function refuse(what: string): never {
  throw new TypeError(
    `herdless: ${what} cannot be part of a key. Give wrap() a key template or function.`,
  )
}

// `JSON.stringify` leaves these characters as they are, and is slow to find that out.
const PLAIN = /^[ !#-[\]-~]*$/
const quoted = (text: string) => (PLAIN.test(text) ? `"${text}"` : JSON.stringify(text))

const INDEX = /^(?:0|[1-9]\d*)$/
/** Up to this many fields, sorting by insertion is quicker than `sort`. */
const FEW_FIELDS = 16

/** Sorts names in place, and returns digits that give the order they had, or '' if none moved. */
function sortNames(names: string[]): string {
  // The language lists whole numbers first and in ascending order, so the caller chose no order there.
  if (names.length > FEW_FIELDS || (names[0] as string).charCodeAt(0) <= 0x39) {
    const given = new Map(names.map((name, at) => [name, at]))
    const usual = Object.keys(Object.fromEntries(names.sort().map((name) => [name, 0])))
    const places = usual.map((name) => given.get(name))
    return places.every((place, at) => place === at) ? '' : places.join('.')
  }
  let moves = ''
  for (let from = 1; from < names.length; from++) {
    const name = names[from] as string
    let to = from
    for (; to > 0 && (names[to - 1] as string) > name; to--) names[to] = names[to - 1] as string
    names[to] = name
    if (to < from) moves += `${from}>${to}.`
  }
  return moves
}

/** A call's arguments as text. Two calls can share a value only if both fields are equal. */
export class EncodedArguments {
  /** Equal arguments give the same text in every process. It lists an object's fields by name. */
  readonly text: string
  /**
   * What `text` leaves out though a function can see it: the order of fields, from which an ORM
   * takes its sort order, and whether bytes are a Buffer. It is empty for sorted fields and for
   * Buffers, and it never has the letter v.
   */
  form = ''
  #objects = 0

  constructor(args: readonly unknown[]) {
    this.text = this.#list(args, 0)
  }

  #list(items: readonly unknown[], depth: number): string {
    let text = ''
    for (let at = 0; at < items.length; at++)
      text += at === 0 ? this.#value(items[at], depth) : `,${this.#value(items[at], depth)}`
    return text
  }

  #value(value: unknown, depth: number): string {
    switch (typeof value) {
      case 'number':
        return Object.is(value, -0) ? '-0' : `${value}`
      case 'string':
        return quoted(value)
      case 'bigint':
        return `${value}n`
      case 'boolean':
      case 'undefined':
        return `${value}`
      case 'object':
        return value === null ? 'null' : this.#object(value, depth + 1)
      default:
        return refuse(`a ${typeof value}`)
    }
  }

  /** An array may have named fields too, as the result of a regular expression's match does. */
  #array(array: unknown[], depth: number): string {
    const items = `[${this.#list(array, depth)}]`
    // Named fields come after the indexes.
    if (INDEX.test(Object.keys(array).at(-1) ?? '0')) return items
    const fields = Object.entries(array).filter(
      ([name, value]) => !INDEX.test(name) && typeof value !== 'function',
    )
    return fields.length === 0 ? items : items + this.#object(Object.fromEntries(fields), depth)
  }

  #object(value: object, depth: number): string {
    if (depth > MAX_DEPTH) refuse('an object that is circular or nested too deeply')
    const serial = this.#objects++
    const prototype = Object.getPrototypeOf(value) as { constructor?: { name: string } } | null
    if (prototype === Array.prototype) return this.#array(value as unknown[], depth)
    if (prototype === null || isPlainObject(value)) {
      const names = Object.keys(value)
      if (
        Object.getOwnPropertyNames(value).length + Object.getOwnPropertySymbols(value).length >
        names.length
      )
        refuse('an object with hidden or symbol fields')
      const order = names.length > 1 ? sortNames(names) : ''
      if (order !== '') this.form += `${serial}:${order};`
      let text = ''
      for (const name of names)
        text += `${text && ','}${quoted(name)}:${this.#value(value[name as keyof object], depth)}`
      return `{${text}}`
    }
    if (prototype === Date.prototype) return `Date(${(value as Date).getTime()})`
    if (prototype === URL.prototype) return `URL(${JSON.stringify(value)})`
    if (prototype === Map.prototype || prototype === Set.prototype) {
      const items = [...(value as Iterable<unknown>)]
      return `${prototype.constructor?.name}(${this.#list(items, depth)})`
    }
    if (types.isUint8Array(value)) {
      if (!Buffer.isBuffer(value)) this.form += `${serial}:u;`
      return `Bytes(${Buffer.from(value).toString('base64')})`
    }
    // A class instance may have private fields, which cannot be read and so cannot be compared.
    return refuse(`an instance of ${prototype.constructor?.name || 'a class'}`)
  }
}
