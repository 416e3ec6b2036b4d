import type { ServerResponse } from 'node:http'
import { NATIVE } from './node.js'

// What middleware outside the cache does to a response's body.

// `compression` and express-session leave no marker, so they are recognised by their source text.
// If that changes, the cache stops sending its own compressed bodies through them.
const isCompression = (source: string) => source.includes('toBuffer(chunk, encoding)')
const isSession = (source: string) => source.includes('shouldSave(req)')

/** True if middleware has patched this one response. */
export function hasOwnWrapper(outgoing: ServerResponse): boolean {
  return (
    Object.hasOwn(outgoing, 'writeHead') ||
    Object.hasOwn(outgoing, 'write') ||
    Object.hasOwn(outgoing, 'end')
  )
}

/**
 * The source text of the middleware that a method comes from, if it is not the response's own. A
 * class's method does not count, because agents wrap those only to watch.
 */
function sourceOf(outgoing: ServerResponse, name: 'write' | 'end', method: unknown) {
  if (method === NATIVE[name]) return undefined
  const inherited: unknown = Reflect.get(outgoing.constructor.prototype as object, name)
  return method === inherited ? undefined : Function.prototype.toString.call(method)
}

/**
 * Whether it is safe to send a compressed body through these two methods. Unknown middleware that
 * wraps them may rewrite bodies as text, which would corrupt it.
 */
export function leavesBytesAlone(outgoing: ServerResponse, write: unknown, end: unknown): boolean {
  const ofWrite = sourceOf(outgoing, 'write', write)
  // Middleware mounted before `compression` already has to handle compressed bodies.
  if (ofWrite !== undefined && !isCompression(ofWrite)) return false
  const ofEnd = sourceOf(outgoing, 'end', end)
  return ofEnd === undefined || isCompression(ofEnd) || isSession(ofEnd)
}

/** Compressing middleware adds a `flush` method to the response. */
export function hasCompressor(outgoing: ServerResponse): boolean {
  return 'flush' in outgoing
}
