// Approximate sizes in V8, in bytes. The memory benchmark checks the total.
const OBJECT = 56
const SLOT = 8
const BOX = 16
/** The cost of one property name in a hidden class or dictionary. */
const NAME = 64

const WIDE = /[\u0100-\uffff]/
const textBytes = (text: string) => BOX + 4 + text.length * (WIDE.test(text) ? 2 : 1)

function primitiveBytes(value: unknown): number {
  if (typeof value === 'string') return textBytes(value)
  if (typeof value === 'number') return value === (value | 0) ? 0 : BOX
  return typeof value === 'bigint' ? BOX + value.toString(16).length : 0
}

/**
 * Deep-freezes plain data and returns its estimated size in bytes. If the value contains anything
 * that freezing would not protect, such as a Date or a Map, freezes nothing and returns undefined.
 */
export function freeze(value: unknown): number | undefined {
  if (Object(value) !== value) return primitiveBytes(value)
  const parts = new Set([value as object])
  const names = new Set<string>()
  let bytes = 0
  for (const part of parts) {
    if (typeof part === 'function') return undefined
    const prototype: unknown = Object.getPrototypeOf(part)
    if (prototype !== Object.prototype && prototype !== Array.prototype && prototype)
      return undefined
    if (!Array.isArray(part)) for (const name of Object.keys(part)) names.add(name)
    bytes += OBJECT
    for (const inner of Object.values(part) as unknown[]) {
      bytes += SLOT + primitiveBytes(inner)
      if (Object(inner) === inner) parts.add(inner as object)
    }
  }
  for (const name of names) bytes += NAME + textBytes(name)
  for (const part of parts) Object.freeze(part)
  return bytes
}
