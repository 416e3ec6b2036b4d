import { EventEmitter } from 'node:events'
import { isDate, isMap, isRegExp, isSet } from 'node:util/types'
import { hasHiddenState, isLogger, rowOf } from '../host/fields.js'
import { behindView } from '../host/view.js'

const MAX_DEPTH = 16
const MAX_LENGTH = 2 ** 20
// A part costs more time than a character does, so it uses up more of the limit.
const PART_LENGTH = 64

/** True if the text of a `DataText` has `value` as one whole string. */
export const hasString = (text: string, value: string) => text.includes(`"${value.length}:${value}`)

/** Writes a value out as a text that only equal data has. */
export class DataText {
  text = ''
  /** A part of it is not data, such as a closure, so the text does not tell all that it can do. */
  isOpaque = false
  /** It is too large or too deep, or a getter threw. The text is then of no use. */
  isCut = false
  #parts = 0
  readonly #path: object[] = []

  constructor(value: unknown) {
    try {
      this.#write(value)
    } catch {
      this.isCut = true
    }
  }

  #write(value: unknown): void {
    const length = this.text.length + (typeof value === 'string' ? value.length : 0)
    if (++this.#parts * PART_LENGTH + length > MAX_LENGTH) throw new RangeError()
    if (typeof value === 'string') this.text += `"${value.length}:${value}`
    else if (typeof value === 'function' || typeof value === 'symbol') this.#opaque()
    else if (typeof value === 'bigint') this.text += `${value}n;`
    else if (typeof value !== 'object' || value === null) this.text += `${String(value)};`
    else this.#writeOnce(behindView(value))
  }

  #opaque(): void {
    this.isOpaque = true
    this.text += '?'
  }

  #writeOnce(object: object): void {
    const above = this.#path.indexOf(object)
    if (above >= 0) return void (this.text += `^${above};`)
    if (this.#path.push(object) > MAX_DEPTH) throw new RangeError()
    this.#writeObject(object)
    this.#path.pop()
  }

  #writeObject(object: object): void {
    if (Array.isArray(object)) return this.#writeList('[', object)
    const prototype: unknown = Object.getPrototypeOf(object)
    if (isLogger(object)) return void (this.text += 'L')
    if (prototype === null || Object.getPrototypeOf(prototype) === null)
      return this.#writeFields(object)
    if (isDate(object)) return this.#writeList('D', [object.getTime()])
    if (isMap(object) || isSet(object)) return this.#writeList(isMap(object) ? 'M' : 'S', object)
    if (isRegExp(object) || object instanceof URL) return this.#writeList('T', [String(object)])
    if (ArrayBuffer.isView(object)) {
      if (object.byteLength > MAX_LENGTH) throw new RangeError()
      const bytes = Buffer.from(object.buffer, object.byteOffset, object.byteLength)
      return this.#writeList('B', [bytes.toString('latin1')])
    }
    const row = rowOf(object)
    if (row !== undefined) return this.#writeList('R', [object.constructor.name, row])
    // A connection's own fields change with every use.
    if (object instanceof EventEmitter) return this.#opaque()
    if (hasHiddenState(object)) this.#opaque()
    this.#write(object.constructor?.name)
    this.#writeFields(object)
  }

  #writeList(mark: string, items: Iterable<unknown>): void {
    this.text += mark
    for (const item of items) this.#write(item)
    this.text += ']'
  }

  /** A getter is not called, since it could do anything. */
  #writeFields(object: object): void {
    this.text += '{'
    for (const name of Reflect.ownKeys(object)) {
      const field = Object.getOwnPropertyDescriptor(object, name)
      this.#write(String(name))
      if (field && 'value' in field) this.#write(field.value)
      else this.#opaque()
    }
    this.text += '}'
  }
}
