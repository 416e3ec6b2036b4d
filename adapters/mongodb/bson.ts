// Reads single fields out of a reply's bytes. Deserializing it all a second time would cost as much as
// the query, and the app's own options would decide what the values become.
import { Id, uuidOf } from './values.js'

export type Document = Readonly<Record<string, unknown>>

const [DOUBLE, STRING, OBJECT, ARRAY, BINARY, OBJECT_ID, BOOLEAN, NULL] = [1, 2, 3, 4, 5, 7, 8, 10]
const [REGEX, INT, LONG] = [11, 16, 18]

/** By type, the size of a value. For one that begins with a length, it is what has to be added. */
const FIXED: Partial<Record<number, number>> = {
  1: 8,
  6: 0,
  7: 12,
  8: 1,
  9: 8,
  10: 0,
  16: 4,
  17: 8,
  18: 8,
  19: 16,
  127: 0,
  255: 0,
}
const PREFIXED: Partial<Record<number, number>> = {
  2: 4,
  3: 0,
  4: 0,
  5: 5,
  12: 16,
  13: 4,
  14: 4,
  15: 0,
}

/** Stands for a value whose equality is not certain. */
const OTHER = Symbol('other')

function endOf(bytes: Buffer, type: number, at: number): number {
  if (type === REGEX) return bytes.indexOf(0, bytes.indexOf(0, at) + 1) + 1
  const [fixed, extra] = [FIXED[type], PREFIXED[type]]
  if (fixed !== undefined) return at + fixed
  if (extra === undefined) throw new TypeError(`the reply has a BSON value of type ${type}`)
  return at + bytes.readInt32LE(at) + extra
}

function valueAt(bytes: Buffer, type: number | undefined, at: number): unknown {
  switch (type) {
    case DOUBLE:
      return bytes.readDoubleLE(at)
    case STRING:
      return bytes.toString('utf8', at + 4, at + 3 + bytes.readInt32LE(at))
    case OBJECT:
      return documentAt(bytes, at)
    case ARRAY:
      return itemsAt(bytes, at)
    case BINARY:
      return bytes[at + 4] === 4
        ? uuidOf(bytes.subarray(at + 5, at + 5 + bytes.readInt32LE(at)))
        : OTHER
    case OBJECT_ID:
      return new Id(bytes.toString('hex', at, at + 12))
    case BOOLEAN:
      return bytes[at] === 1
    case NULL:
      return null
    case INT:
      return bytes.readInt32LE(at)
    case LONG:
      return bytes.readBigInt64LE(at)
    default:
      return OTHER
  }
}

function nameEndOf(bytes: Buffer, element: number): number {
  let end = element + 1
  while (bytes[end]) end++
  return end
}

function itemsAt(bytes: Buffer, start: number): unknown[] {
  const items: unknown[] = []
  for (let at = start + 4, type; (type = bytes[at]);) {
    const value = nameEndOf(bytes, at) + 1
    items.push(valueAt(bytes, type, value))
    at = endOf(bytes, type, value)
  }
  return items
}

interface Place {
  readonly bytes: Buffer
  readonly start: number
}

const READER: ProxyHandler<Place> = {
  get({ bytes, start }, name) {
    if (typeof name !== 'string') return undefined
    const length = Buffer.byteLength(name)
    for (let at = start + 4, type; (type = bytes[at]);) {
      const end = nameEndOf(bytes, at)
      if (end - at - 1 === length && bytes.toString('utf8', at + 1, end) === name)
        return valueAt(bytes, type, end + 1)
      at = endOf(bytes, type, end + 1)
    }
    return undefined
  },
}

const documentAt = (bytes: Buffer, start: number) =>
  new Proxy({ bytes, start }, READER) as unknown as Document

/** Each field is read when it is asked for. Its keys cannot be listed. */
export const documentIn = ({ buffer, byteOffset, byteLength }: Uint8Array) =>
  documentAt(Buffer.from(buffer, byteOffset, byteLength), 0)
