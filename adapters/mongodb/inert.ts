// Copies a command without running any of the app's code. A getter or a `toBSON` would run twice, and
// might give the driver another value than it gave us.
import { isDate, isMap, isProxy, isRegExp, isUint8Array } from 'node:util/types'
import { bsonTypeOf, mongooseDataOf } from './internals.js'

/** Stands for a value that only the app's code can tell. It may be of any type. */
export const UNKNOWN = Symbol('unknown')

/** The server refuses anything deeper, and a cycle ends here too. */
const MAX_DEPTH = 200
/** Of an inserted document, only the top-level values matter. */
const INSERT_DEPTH = 2

function ownValue(owner: object, name: string | number): unknown {
  const property = Object.getOwnPropertyDescriptor(owner, name)
  return property?.get ? UNKNOWN : property?.value
}

const isLeaf = (value: object) =>
  !!bsonTypeOf(value) || isDate(value) || isRegExp(value) || isUint8Array(value)

/** Documents and arrays at the depth `last` are left empty. */
function copyOf(given: unknown, depth: number, last: number): unknown {
  if (given === undefined || given === null) return given
  const isComputed = isProxy(given) || 'toBSON' in Object(given)
  const value = isComputed ? (mongooseDataOf(given) ?? UNKNOWN) : given
  if (typeof value !== 'object' || isLeaf(value)) return value
  if (depth === last) return Array.isArray(value) ? [] : {}
  if (depth === MAX_DEPTH) throw new RangeError('the command is nested too deeply')
  const inner = (one: unknown) => copyOf(one, depth + 1, last)
  if (Array.isArray(value))
    return Array.from({ length: value.length }, (_, at) => inner(ownValue(value, at)))
  if (isMap(value))
    return new Map(Array.from(Map.prototype.entries.call(value), ([key, one]) => [key, inner(one)]))
  return Object.fromEntries(Object.keys(value).map((name) => [name, inner(ownValue(value, name))]))
}

export function inertCopyOf(command: object): Record<string, unknown> {
  const copy = (name: string) => {
    try {
      const value = ownValue(command, name)
      const isInserted = name === 'documents' && Array.isArray(value)
      return copyOf(value, 0, isInserted ? INSERT_DEPTH : Infinity)
    } catch {
      return UNKNOWN
    }
  }
  return Object.fromEntries(Object.keys(command).map((name) => [name, copy(name)]))
}

/** Takes a part of a copy. */
export function hasUnknown(value: unknown): boolean {
  if (typeof value !== 'object' || value === null || isLeaf(value)) return value === UNKNOWN
  return (isMap(value) ? [...value.values()] : Object.values(value)).some(hasUnknown)
}

/** Throws unless all of a part is known. Its command then counts for its whole collection. */
export function requireKnown(value: unknown): void {
  if (hasUnknown(value)) throw new TypeError("a value depends on the app's code")
}
