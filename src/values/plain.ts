/**
 * True for an object that is only a bag of fields. Fastify's `query` and `params` have a prototype
 * of their own with nothing on it, and an object from another realm has that realm's.
 */
export function isPlainObject(value: object): boolean {
  const prototype = Object.getPrototypeOf(value) as { constructor?: { name?: string } } | null
  if (prototype === Object.prototype || prototype === null) return true
  if (Reflect.ownKeys(prototype).length === 0) return isPlainObject(prototype)
  return Object.getPrototypeOf(prototype) === null && prototype.constructor?.name === 'Object'
}
