import { channel } from 'node:diagnostics_channel'
import type { IncomingMessage, ServerResponse } from 'node:http'
import type { Socket } from 'node:net'
import { Duplex } from 'node:stream'
import { classesOf } from '../../host/node.js'
import { headersOf, type RequestSnapshot } from './request-snapshot.js'

export const REQUEST_START = 'http.server.request.start'

const started = channel(REQUEST_START)
const finished = channel('http.server.response.finish')

/** A request and its response, on no connection that a server knows of or waits for. */
export interface Replay {
  readonly incoming: IncomingMessage
  readonly outgoing: ServerResponse
  /** Does what Node does just before it emits `request`. */
  announce?(): void
}

/** Makes the request and the response as the snapshot's HTTP/1 server would. */
export function http1Replay(snapshot: RequestSnapshot, maxBytes: number): Replay {
  const { server, method, url, body, httpVersion } = snapshot
  const { Request, Response } = classesOf(server)
  const socket = new Sink(snapshot.connection, maxBytes).asSocket()

  const [httpVersionMajor = 1, httpVersionMinor = 0] = httpVersion.split('.').map(Number)
  const incoming = Object.assign(new Request(socket), {
    method,
    url,
    httpVersion,
    httpVersionMajor,
    httpVersionMinor,
    complete: true,
    ...headersOf(snapshot),
  })
  if (body) incoming.push(body)
  incoming.push(null)

  const { rejectNonStandardBodyWrites } = (server ?? {}) as Record<string, unknown>
  const outgoing = new Response(incoming, { rejectNonStandardBodyWrites })
  outgoing.assignSocket(socket)
  const message = { request: incoming, response: outgoing, socket, server }
  socket.on('drain', () => outgoing.emit('drain'))
  socket.once('close', () => {
    incoming.resume()
    // Shutdown helpers keep each socket that they see, and must not keep the whole request with it.
    outgoing.detachSocket(socket)
  })
  outgoing.once('finish', () => {
    if (server) finished.publish(message)
    process.nextTick(() => socket.destroy())
  })
  return { incoming, outgoing, announce: () => started.publish(message) }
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
}

// There is no connection for these to act on.
for (const name of ['setTimeout', 'setNoDelay', 'setKeepAlive', 'ref', 'unref'])
  Reflect.set(Sink.prototype, name, function (this: Sink) {
    return this
  })
