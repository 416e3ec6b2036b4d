import { defineAccessor } from './accessor.js'

/** Calls `assigned` after each assignment to one property of one object. */
export function watchProperty(
  target: object,
  name: string,
  assigned: (value: unknown) => void,
): void {
  // The property is an accessor on an HTTP/2 request, and also when another mount watches it.
  const before = descriptorOf(target, name)
  let value: unknown = before?.value
  defineAccessor(target, name, before?.enumerable ?? true, {
    get: () => (before?.get ? (before.get.call(target) as unknown) : value),
    set(next: unknown) {
      if (before?.set) before.set.call(target, next)
      else value = next
      assigned(next)
    },
  })
}

/**
 * Calls `read` whenever one property of one object is read. A client may have chosen the name, so
 * this does not use `defineAccessor`, which remembers every name.
 */
export function watchReads(target: object, name: string, read: () => void): void {
  const before = descriptorOf(target, name)
  let value: unknown = before?.value
  Reflect.defineProperty(target, name, {
    configurable: true,
    enumerable: before?.enumerable ?? true,
    get: () => (read(), before?.get ? (before.get.call(target) as unknown) : value),
    set: (next: unknown) => (before?.set ? before.set.call(target, next) : (value = next)),
  })
}

function descriptorOf(target: object | null, name: string): PropertyDescriptor | undefined {
  if (!target) return undefined
  const own = Object.getOwnPropertyDescriptor(target, name)
  return own ?? descriptorOf(Object.getPrototypeOf(target) as object | null, name)
}
