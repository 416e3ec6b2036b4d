import type { ServerResponse } from 'node:http'
import { isHttp2 } from './raw-head.js'

export const HEADER_SETTERS = ['setHeader', 'setHeaders', 'appendHeader', 'removeHeader']

/** As Node's own, for a head that is written a second time. */
export function refuseAsSent(): never {
  const error = new Error('Cannot set headers after they are sent to the client')
  throw Object.assign(error, { code: 'ERR_HTTP_HEADERS_SENT' })
}

/** Makes a head that is only held back look sent, and as fixed. Gives a function to undo that. */
export function freezeHead(outgoing: ServerResponse): () => void {
  if (!isHttp2(outgoing)) {
    // Node asks this field whether the head is written, and so does express-session.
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
