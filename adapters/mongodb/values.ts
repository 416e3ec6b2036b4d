// The values in commands and replies, seen as the server sees them.
import type { OwnType } from '../../src/sql/statement.js'
import { digest } from '../../src/sql/values.js'
import { UNKNOWN } from './inert.js'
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

interface BsonValue {
  readonly value: number
  readonly sub_type: number
  readonly buffer: Uint8Array
  readonly position: number
  toHexString(): string
  toBigInt(): bigint
}

export function keyOf(value: unknown): Key | undefined {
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

/** The fields of a document. Undefined for anything else. */
export function fieldsIn(value: unknown): Fields | undefined {
  if (value === UNKNOWN) throw new TypeError('it is not known whether this is a document')
  if (typeof value !== 'object' || value === null) return undefined
  if (value instanceof Map) return [...(value as Map<string, unknown>)]
  const isDocument = Object.getPrototypeOf(value) === Object.prototype && !bsonTypeOf(value)
  return isDocument ? Object.entries(value) : undefined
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
  const value = given ?? []
  const items = Array.isArray(value) ? value : (value as { documents?: unknown }).documents
  if (!Array.isArray(items)) throw new TypeError('an array was expected')
  return items
}

/** The top-level field that a dotted path is in. Tags name nothing smaller. */
export function headOf(path: string): string {
  const dot = path.indexOf('.')
  return dot < 0 ? path : path.slice(0, dot)
}
