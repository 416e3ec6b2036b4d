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

function descriptorOf(target: object | null, name: string): PropertyDescriptor | undefined {
  if (!target) return undefined
  const own = Object.getOwnPropertyDescriptor(target, name)
  return own ?? descriptorOf(Object.getPrototypeOf(target) as object | null, name)
}
