import type { ServerResponse } from 'node:http'

// They are known by their source, since they leave no other mark. If that changes, bodies go out plain.
const isCompression = (source: string) => source.includes('toBuffer(chunk, encoding)')
const isSession = (source: string) => source.includes('shouldSave(req)')

/**
 * Whether an encoded body can be written to this response. A layer that has wrapped its methods may
 * rewrite bodies as text, which would wreck one.
 */
export function passesEncoded(outgoing: ServerResponse): boolean {
  const wrapper = (name: string) =>
    Object.hasOwn(outgoing, name) ? String(Reflect.get(outgoing, name)) : undefined
  const [write, end] = [wrapper('write'), wrapper('end')]
  // Whatever is outside `compression` gets encoded bodies anyway.
  return (
    (write === undefined || isCompression(write)) &&
    (end === undefined || isCompression(end) || isSession(end))
  )
}
