import type { ServerResponse } from 'node:http'
import { isHttp2 } from './raw-head.js'

export const HEADER_SETTERS = ['setHeader', 'setHeaders', 'appendHeader', 'removeHeader']

/** Throws the error that Node throws when headers are written twice. */
export function refuseAsSent(): never {
  const error = new Error('Cannot set headers after they are sent to the client')
  throw Object.assign(error, { code: 'ERR_HTTP_HEADERS_SENT' })
}

/** Makes held-back headers look sent and immutable. Returns a function that undoes this. */
export function freezeHead(outgoing: ServerResponse): () => void {
  if (!isHttp2(outgoing)) {
    // Node and express-session both read this private field to tell if headers were written.
    const inner = outgoing as { _header?: string | null }
    inner._header = 'held'
    return () => void (inner._header = null)
  }
  const names = ['headersSent', ...HEADER_SETTERS]
  const before = names.map((name) => Object.getOwnPropertyDescriptor(outgoing, name))
  for (const name of names) {
    const value = name === 'headersSent' || refuseAsSent
    Object.defineProperty(outgoing, name, { value, configurable: true, writable: true })
  }
  return () =>
    names.forEach((name, at) => {
      if (before[at]) Object.defineProperty(outgoing, name, before[at])
      else Reflect.deleteProperty(outgoing, name)
    })
}
