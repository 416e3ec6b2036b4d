import { channel } from 'node:diagnostics_channel'
import type { IncomingMessage, ServerResponse } from 'node:http'
import { classesOf } from '../../host/node.js'
import { headersOf, type RequestSnapshot } from './request-snapshot.js'
import { Sink } from './socket.js'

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
