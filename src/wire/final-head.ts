import type { ServerResponse } from 'node:http'
import { isHttp2, RawHead } from './raw-head.js'

type Method = (this: unknown, ...args: unknown[]) => unknown

/**
 * Calls `listener` just before Node serializes the head, when it can still be changed. Wrapping
 * `writeHead` would be too early, because the wrappers of earlier middleware run after ours.
 */
export function onFinalHead(outgoing: ServerResponse, listener: () => void): void {
  const [owner, name] = isHttp2(outgoing)
    ? [(outgoing as { stream?: object }).stream, 'respond']
    : [outgoing, '_storeHeader']
  const serialize: unknown = owner && Reflect.get(owner, name)
  if (!owner || typeof serialize !== 'function') return beforeWriteHead(outgoing, listener)
  // Until some header has been set, Node serializes the argument of `writeHead` and ignores others.
  if (!outgoing.headersSent && !outgoing.hasHeader('cache-status')) {
    outgoing.setHeader('cache-status', '')
    outgoing.removeHeader('cache-status')
  }
  const last: Method = function (...args) {
    listener()
    return (serialize as Method).apply(this, args)
  }
  Reflect.set(owner, name, last)
}

/** For a response that only imitates Node's. */
function beforeWriteHead(outgoing: ServerResponse, listener: () => void): void {
  const writeHead = Reflect.get(outgoing, 'writeHead') as Method
  Reflect.set(outgoing, 'writeHead', (...args: unknown[]) => {
    if (outgoing.headersSent) return writeHead.apply(outgoing, args)
    new RawHead(outgoing).merge(args)
    listener()
    return writeHead.call(outgoing, outgoing.statusCode)
  })
}
