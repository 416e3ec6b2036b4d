import type { ServerResponse } from 'node:http'

// `compression` and express-session leave no marker, so they are recognised by their source text.
// If that changes, the cache stops sending its own compressed bodies through them.
const isCompression = (source: string) => source.includes('toBuffer(chunk, encoding)')
const isSession = (source: string) => source.includes('shouldSave(req)')

/**
 * Whether it is safe to write a compressed body. Unknown middleware that wraps `write` or `end` may
 * rewrite bodies as text, which would corrupt it.
 */
export function passesEncoded(outgoing: ServerResponse): boolean {
  const wrapper = (name: string) =>
    Object.hasOwn(outgoing, name) ? String(Reflect.get(outgoing, name)) : undefined
  const [write, end] = [wrapper('write'), wrapper('end')]
  // Middleware mounted before `compression` already has to handle compressed bodies.
  return (
    (write === undefined || isCompression(write)) &&
    (end === undefined || isCompression(end) || isSession(end))
  )
}
