import type { IncomingMessage } from 'node:http'
import type { Socket } from 'node:net'
import { Duplex } from 'node:stream'

const FIELDS = [
  'server',
  'remoteAddress',
  'remotePort',
  'remoteFamily',
  'localAddress',
  'localPort',
  'localFamily',
  'encrypted',
  'authorized',
  'authorizationError',
  'servername',
  'alpnProtocol',
]

// These are called at once, because they give nothing after the real socket has closed.
const QUESTIONS = [
  'address',
  'getPeerCertificate',
  'getPeerX509Certificate',
  'getProtocol',
  'getCipher',
]

// Node's own handles on the real connection, which a replay must not reach.
const PRIVATE = /^(?:_|parser$|ssl$|timeout$)/

/** Copies what the app can learn from a request's socket, including fields that it put there. */
export function connectionOf(incoming: IncomingMessage): object {
  const socket = (incoming.socket ?? {}) as unknown as Record<string, unknown>
  // The socket of an HTTP/2 request is a proxy, which lists the keys of its stream.
  const own = incoming.httpVersionMajor === 2 ? [] : Object.keys(socket)
  const copy: Record<string, unknown> = {}
  for (const name of [...FIELDS, ...own]) {
    const value = socket[name]
    if (PRIVATE.test(name) || name in Duplex.prototype) continue
    if (value !== undefined && typeof value !== 'function') copy[name] = value
  }
  for (const name of QUESTIONS) {
    const method = socket[name]
    if (typeof method !== 'function') continue
    // For `getPeerCertificate`, the argument asks for the whole chain.
    const answer: unknown = method.call(socket, true)
    copy[name] = () => answer
  }
  return copy
}

/** A socket that discards what is written to it, and closes once that is well over `maxBytes`. */
export class Sink extends Duplex {
  bytesRead = 0
  bytesWritten = 0
  readonly #room: number

  constructor(connection: object, maxBytes: number) {
    super()
    // Allow for the head, and for the chunked framing around small writes.
    this.#room = 2 * maxBytes + 2 ** 20
    Object.assign(this, connection)
    this.on('error', () => {})
  }

  asSocket(): Socket {
    return this as unknown as Socket
  }

  override _read(): void {}

  override _write(chunk: Buffer, _: string, done: () => void): void {
    this.bytesWritten += chunk.length
    if (this.bytesWritten > this.#room) this.destroy()
    else done()
  }

  address(): object {
    return {}
  }

  destroySoon(): void {
    this.end(() => this.destroy())
  }

  setTimeout(): this {
    return this
  }

  setNoDelay(): this {
    return this
  }

  setKeepAlive(): this {
    return this
  }

  ref(): this {
    return this
  }

  unref(): this {
    return this
  }
}
