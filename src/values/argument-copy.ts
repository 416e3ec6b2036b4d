import { types } from 'node:util'
import { isPlainObject } from './plain.js'

// Under a `key`, an argument can be anything, such as a context that leads to the whole app.
const MAX_OBJECTS = 10_000
const MAX_DEPTH = 64

/** Copies the data in a call's arguments. Class instances and objects with methods are shared. */
export function copyArguments(args: readonly unknown[]): unknown[] {
  const copies = new Map<object, unknown>()

  function copy(value: unknown, depth: number): unknown {
    if (typeof value !== 'object' || value === null) return value
    if (copies.has(value)) return copies.get(value)
    if (copies.size >= MAX_OBJECTS || depth > MAX_DEPTH || types.isProxy(value)) return value
    const keep = <T>(made: T) => (copies.set(value, made), made)
    const inner = (part: unknown) => copy(part, depth + 1)
    const prototype = Object.getPrototypeOf(value) as object | null
    if (prototype === Array.prototype) {
      const list = keep<unknown[]>([])
      for (const item of value as unknown[]) list.push(inner(item))
      return list
    }
    if (prototype === Map.prototype) {
      const map = keep(new Map())
      for (const [key, item] of value as Map<unknown, unknown>) map.set(inner(key), inner(item))
      return map
    }
    if (prototype === Set.prototype) {
      const set = keep(new Set())
      for (const item of value as Set<unknown>) set.add(inner(item))
      return set
    }
    if (prototype === Date.prototype) return keep(new Date((value as Date).getTime()))
    if (prototype === URL.prototype) return keep(new URL((value as URL).href))
    if (types.isUint8Array(value)) return keep(Uint8Array.prototype.slice.call(value))
    if (!isPlainObject(value)) return value
    const fields = Object.getOwnPropertyDescriptors(value)
    const all = Object.values(fields)
    if (all.some((field) => typeof field.value === 'function')) return value
    const object = keep(Object.create(prototype) as object)
    for (const field of all) if ('value' in field) field.value = inner(field.value)
    return Object.defineProperties(object, fields)
  }

  return args.map((arg) => copy(arg, 0))
}
