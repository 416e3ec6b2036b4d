import { combined, type Fields, type FieldValue, hopByHop } from './fields.js'
import type { Head } from './head.js'

type Field = readonly [name: string, value: string | readonly string[]]

/** What the handler did to the headers that were there before it ran. */
export interface StoredFields {
  readonly set: readonly Field[]
  readonly appended: readonly Field[]
  readonly removed: readonly string[]
}

// Made anew for each request, or never shared.
const UNSTORED = ['age', 'cache-status', 'content-length', 'set-cookie']

const linesOf = (value: FieldValue) =>
  typeof value === 'object' ? value.map(String) : [String(value)]

/** The fields that differ from `before`: the handler's own. */
export function changedFields(fields: Fields, before: Fields): Fields {
  const own: Record<string, FieldValue> = {}
  for (const name in fields) {
    const value = fields[name]
    if (value !== undefined && combined(value) !== combined(before[name])) own[name] = value
  }
  return own
}

export function storedFields(
  head: Head,
  before: Fields,
  omit: (name: string) => boolean,
): StoredFields {
  const fields = head.fields()
  const own = changedFields(fields, before)
  const dropped = [...UNSTORED, ...hopByHop(fields)]
  const set: Field[] = []
  const appended: Field[] = []
  for (const written of head.names()) {
    const name = written.toLowerCase()
    const value = own[name]
    if (value === undefined || dropped.includes(name) || omit(name)) continue
    const added = addition(value, before[name])
    if (added) appended.push([written, added])
    else set.push([written, typeof value === 'object' ? linesOf(value) : String(value)])
  }
  const removed = Object.keys(before).filter((name) => !(name in fields) && !dropped.includes(name))
  return { set, appended, removed }
}

/** What `value` adds to the end of `earlier`, whose own part belongs to one request only. */
function addition(value: FieldValue, earlier: FieldValue | undefined) {
  if (earlier === undefined) return undefined
  if (typeof value === 'object') {
    const start = linesOf(earlier)
    const lines = linesOf(value)
    return start.every((line, at) => line === lines[at]) ? lines.slice(start.length) : undefined
  }
  const start = `${combined(earlier)},`
  return String(value).startsWith(start) ? String(value).slice(start.length).trim() : undefined
}

export function applyFields(head: Head, { set, appended, removed }: StoredFields): void {
  for (const name of removed) head.remove(name)
  // A list is copied, since a later layer may append to it in place.
  for (const [name, value] of set) head.set(name, typeof value === 'string' ? value : [...value])
  for (const [name, value] of appended) {
    const live = head.get(name)
    if (typeof value !== 'string') head.set(name, [...linesOf(live ?? []), ...value])
    else head.set(name, live === undefined ? value : `${combined(live)}, ${value}`)
  }
}
