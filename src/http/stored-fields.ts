import { combined, type Fields, type FieldValue, hopByHop, isList, linesOf } from './fields.js'
import type { Head } from './head.js'

type Field = readonly [name: string, value: string | readonly string[]]

/** The handler's changes to the headers that earlier middleware had already set. */
export interface StoredFields {
  readonly set: readonly Field[]
  readonly appended: readonly Field[]
  readonly removed: readonly string[]
}

// These headers are either regenerated for each request or must never be shared.
const UNSTORED = ['age', 'cache-status', 'content-length', 'set-cookie']

/** Returns the headers that the handler set, meaning those that differ from `before`. */
export function changedFields(fields: Fields, before: Fields): Fields {
  if (isEmpty(before)) return fields
  const own: Record<string, FieldValue> = {}
  for (const name in fields) {
    const value = fields[name]
    if (value !== undefined && combined(value) !== combined(before[name])) own[name] = value
  }
  return own
}

function isEmpty(fields: Fields): boolean {
  for (const _ in fields) return false
  return true
}

const NONE: readonly never[] = []
// Saves memory per entry: `slice` drops an array's spare capacity, and empty arrays are shared.
const trimmed = <T>(list: T[] | undefined): readonly T[] => (list?.length ? list.slice() : NONE)

/**
 * Works out the header changes to store. `names` lists `fields` in their original case, and `etag`
 * is one that the cache has made for the body.
 */
export function storedFields(
  fields: Fields,
  names: readonly string[],
  before: Fields,
  omit: (name: string) => boolean,
  etag?: string,
): StoredFields {
  const hops = hopByHop(fields)
  const set: Field[] = []
  let appended: Field[] | undefined
  let removed: string[] | undefined
  for (const written of names) {
    const name = written.toLowerCase()
    const value = fields[name]
    const earlier = before[name]
    if (value === undefined || (earlier !== undefined && combined(value) === combined(earlier)))
      continue
    if (UNSTORED.includes(name) || hops.includes(name) || omit(name)) continue
    const added = addition(value, earlier)
    if (added) (appended ??= []).push([written, added])
    else set.push([written, isList(value) ? linesOf(value) : '' + value])
  }
  if (etag !== undefined) set.push(['ETag', etag])
  for (const name in before)
    if (!(name in fields) && !UNSTORED.includes(name) && !hops.includes(name))
      (removed ??= []).push(name)
  return { set: trimmed(set), appended: trimmed(appended), removed: trimmed(removed) }
}

/** Estimates the stored headers' size in characters, including a fixed overhead per header. */
export function lengthOf({ set, appended }: StoredFields): number {
  return appended.reduce(addLength, set.reduce(addLength, 0))
}

const addLength = (sum: number, field: Field) =>
  sum + 48 + field[0].length + String(field[1]).length

/**
 * Returns what the handler appended to `earlier`, or undefined if it replaced it. Only that part is
 * stored, because the earlier part is specific to one request.
 */
function addition(value: FieldValue, earlier: FieldValue | undefined) {
  if (earlier === undefined) return undefined
  if (isList(value)) {
    const start = linesOf(earlier)
    const lines = linesOf(value)
    return start.every((line, at) => line === lines[at]) ? lines.slice(start.length) : undefined
  }
  const start = `${combined(earlier)},`
  const text = '' + value
  return text.startsWith(start) ? text.slice(start.length).trim() : undefined
}

export function applyFields(head: Head, { set, appended, removed }: StoredFields): void {
  for (const name of removed) head.remove(name)
  // Arrays are copied, because later middleware may append to them in place.
  for (const [name, value] of set) head.set(name, typeof value === 'string' ? value : [...value])
  for (const [name, value] of appended) {
    const live = head.get(name)
    if (typeof value !== 'string') head.set(name, [...linesOf(live ?? []), ...value])
    else head.set(name, live === undefined ? value : `${combined(live)}, ${value}`)
  }
}
