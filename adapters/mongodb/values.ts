// The values in commands and replies, seen as the server sees them.
import type { OwnType } from '../../src/sql/statement.js'
import { digest } from '../../src/sql/values.js'
import { bsonTypeOf } from './internals.js'

/** An ObjectId or a UUID, as tags spell it. */
export class Id {
  constructor(readonly text: string) {}
}

export const uuidOf = (bytes: Uint8Array) =>
  new Id(digest(`\0${Buffer.from(bytes).toString('hex')}`))

/** A value whose equality is certain. Numbers of all types are equal if their values are. */
export type Key = string | boolean | number | bigint | Id

function spell(value: unknown): string | undefined {
  if (value instanceof Id) return value.text
  const isExact =
    typeof value === 'boolean' || typeof value === 'bigint' || Number.isSafeInteger(value)
  return isExact ? String(value) : undefined
}

/** The type of a field that never holds an array. */
export const SCALAR: OwnType = {
  name: 'scalar',
  spell: (value) => (typeof value === 'string' ? digest(value) : spell(value)),
}

/** The same under a collation, which can take different strings for equal. */
export const COLLATED: OwnType = { name: 'collated', spell }

/** What the serializer puts in place of a value. Mongoose's documents and arrays have a `toBSON`. */
export function serialized(value: unknown): unknown {
  const own = value as { toBSON?: unknown } | null | undefined
  return typeof own?.toBSON === 'function' ? (own as { toBSON(): unknown }).toBSON() : value
}

interface BsonValue {
  readonly value: number
  readonly sub_type: number
  readonly buffer: Uint8Array
  readonly position: number
  toHexString(): string
  toBigInt(): bigint
}

export function keyOf(given: unknown): Key | undefined {
  const value = serialized(given)
  if (typeof value === 'string' || typeof value === 'boolean') return value
  if (typeof value === 'number') return Number.isSafeInteger(value) ? value : undefined
  if (typeof value === 'bigint') return BigInt.asIntN(64, value)
  if (typeof value !== 'object' || value === null) return undefined
  const bson = value as BsonValue
  switch (bsonTypeOf(value)) {
    case 'ObjectId':
      return new Id(bson.toHexString())
    case 'Int32':
    case 'Double':
      return keyOf(bson.value)
    case 'Long':
      return keyOf(bson.toBigInt())
    case 'Binary':
      return bson.sub_type === 4 ? uuidOf(bson.buffer.subarray(0, bson.position)) : undefined
    default:
      return undefined
  }
}

export type Fields = readonly (readonly [name: string, value: unknown])[]

/** The fields of a document, with their values as they will be sent. Undefined for anything else. */
export function fieldsIn(given: unknown): Fields | undefined {
  const value = serialized(given)
  if (typeof value !== 'object' || value === null) return undefined
  // A test runner may give the app other globals than ours, so `instanceof` would not do.
  const kind = Object.prototype.toString.call(value)
  if (kind !== '[object Map]' && (kind !== '[object Object]' || bsonTypeOf(value))) return undefined
  const entries =
    kind === '[object Map]' ? [...(value as Map<string, unknown>)] : Object.entries(value)
  for (const entry of entries) entry[1] = serialized(entry[1])
  return entries
}

/** Like `fieldsIn`, where only a document or nothing may stand. */
export function fieldsOf(given: unknown): Fields {
  const fields = given === undefined || given === null ? [] : fieldsIn(given)
  if (!fields) throw new TypeError('a document was expected')
  return fields
}

export const recordOf = (given: unknown): Record<string, unknown> =>
  Object.fromEntries(fieldsOf(given))

/** The items of an array, or of the sequences that a bulk write is sent in. */
export function itemsOf(given: unknown): readonly unknown[] {
  const value = serialized(given) ?? []
  const items = Array.isArray(value) ? value : (value as { documents?: unknown }).documents
  if (!Array.isArray(items)) throw new TypeError('an array was expected')
  return items
}

/** The top-level field that a dotted path is in. Tags name nothing smaller. */
export function headOf(path: string): string {
  const dot = path.indexOf('.')
  return dot < 0 ? path : path.slice(0, dot)
}
