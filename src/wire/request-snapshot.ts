import { type IncomingHttpHeaders, IncomingMessage, ServerResponse } from 'node:http'
import type { Socket } from 'node:net'
import { Duplex } from 'node:stream'
import type { TLSSocket } from 'node:tls'
import { combined, hopByHop } from '../http/fields.js'

// These are specific to one client, and could make a refresh return a partial or empty response.
const NOT_REPLAYED = [
  'if-none-match',
  'if-modified-since',
  'if-range',
  'range',
  'cache-control',
  'pragma',
  'expect',
]

/** The request data that a background refresh replays. It is copied before the socket closes. */
export interface RequestSnapshot {
  readonly url: string
  readonly headers: IncomingHttpHeaders
  readonly peer: object
}

export function record(
  incoming: IncomingMessage,
  url: string,
  omit: (header: string) => boolean,
): RequestSnapshot {
  const socket = incoming.socket as TLSSocket & { server?: unknown }
  const { remoteAddress, remotePort, remoteFamily, localAddress, localPort, encrypted, server } =
    socket
  const certificate = socket.getPeerCertificate?.()
  const tls = encrypted && {
    encrypted,
    authorized: socket.authorized,
    authorizationError: socket.authorizationError,
    getPeerCertificate: () => certificate,
  }
  const peer = { remoteAddress, remotePort, remoteFamily, localAddress, localPort, server, ...tls }
  const headers = headersAsSent(incoming)
  for (const name in headers) if (omit(name)) delete headers[name]
  return { url, headers, peer }
}

/**
 * Returns the headers as the client sent them. Middleware runs again on a replay, and must not see
 * its own earlier changes.
 */
function headersAsSent({ rawHeaders, headers: parsed }: IncomingMessage): IncomingHttpHeaders {
  const headers: IncomingHttpHeaders = rawHeaders.length === 0 ? { ...parsed } : {}
  for (let at = 0; at < rawHeaders.length; at += 2) {
    const name = rawHeaders[at]?.toLowerCase() ?? ''
    // Node merges repeated headers by per-header rules, so use its result for those.
    headers[name] = Object.hasOwn(headers, name) ? parsed[name] : rawHeaders[at + 1]
  }
  // The replay is HTTP/1.1, whatever the original was.
  if (headers[':authority'] !== undefined) headers.host ??= combined(headers[':authority'])
  const pseudo = Object.keys(headers).filter((name) => name.startsWith(':'))
  for (const name of [...NOT_REPLAYED, ...hopByHop({}), ...pseudo]) delete headers[name]
  return headers
}

/**
 * Creates a real request and response on a dummy socket, which discards its output and closes once
 * that is well over `maxBytes`.
 */
export function replayOf({ url, headers, peer }: RequestSnapshot, maxBytes: number) {
  // Allow for the head, and for the chunked framing around small writes.
  let room = 2 * maxBytes + 2 ** 20
  const sink = new Duplex({
    read() {},
    write(chunk: Buffer, _, done) {
      room -= chunk.length
      if (room < 0) sink.destroy()
      else done()
    },
  })
  const self = () => sink
  const address = () => ({})
  const socket = Object.assign(sink, peer, {
    setTimeout: self,
    setNoDelay: self,
    setKeepAlive: self,
    address,
  }) as unknown as Socket
  socket.on('error', () => {})

  const incoming = Object.assign(new IncomingMessage(socket), {
    method: 'GET',
    url,
    httpVersion: '1.1',
    httpVersionMajor: 1,
    httpVersionMinor: 1,
    complete: true,
  })
  const lines = Object.entries(headers).map(
    ([name, value]) => [name, combined(value) ?? ''] as const,
  )
  incoming.headers = { ...headers }
  incoming.headersDistinct = Object.fromEntries(lines.map(([name, value]) => [name, [value]]))
  incoming.rawHeaders = lines.flat()
  incoming.push(null)

  // Wire up the response as Node's HTTP server would.
  const outgoing = new ServerResponse(incoming)
  outgoing.assignSocket(socket)
  socket.on('drain', () => outgoing.emit('drain'))
  socket.once('close', () => incoming.resume())
  outgoing.once('finish', () => process.nextTick(() => socket.destroy()))
  return { incoming, outgoing }
}
