import type { IncomingMessage, ServerResponse } from 'node:http'
import { http2OptionsOf } from '../../host/node.js'
import { type Replay, Sink } from './http1.js'
import { headersOf, type RequestSnapshot } from './request-snapshot.js'

const NO_ERROR = 0

/** Stands in for the `Http2Stream` under Node's compatibility classes. */
class SinkStream extends Sink {
  readonly id = 1
  readonly pushAllowed = false
  readonly headRequest = false
  readonly endAfterHeaders = true
  readonly aborted = false
  headersSent = false
  sentHeaders: object | undefined
  rstCode = NO_ERROR
  session: object | undefined

  respond(headers?: object, options?: { endStream?: boolean }): void {
    this.headersSent = true
    this.sentHeaders = headers
    if (options?.endStream) this.end()
  }

  // The cache cannot follow a file that goes out this way, so there is no need to read it.
  respondWithFile(_: unknown, headers?: object): void {
    this.respond(headers, { endStream: true })
  }

  respondWithFD(_: unknown, headers?: object): void {
    this.respond(headers, { endStream: true })
  }

  additionalHeaders(): void {}

  sendTrailers(): void {}

  /** Node throws in the same way for any client that has turned pushes off. */
  pushStream(): never {
    const error = new Error('HTTP/2 client has disabled push streams')
    throw Object.assign(error, { code: 'ERR_HTTP2_PUSH_DISABLED' })
  }

  close(code = NO_ERROR, callback?: () => void): void {
    this.rstCode = code
    if (callback) this.once('close', callback)
    this.destroy()
  }
}

interface Classes {
  Http2ServerRequest?: new (...args: unknown[]) => IncomingMessage
  Http2ServerResponse?: new (...args: unknown[]) => ServerResponse
}

/** Makes the request and the response as the snapshot's HTTP/2 server would. */
export function http2Replay(snapshot: RequestSnapshot, maxBytes: number): Replay {
  const { server, connection } = snapshot
  // An import would make every app load HTTP/2 at its start.
  const { Http2ServerRequest, Http2ServerResponse } = process.getBuiltinModule('node:http2')
  const classes = {
    Http2ServerRequest,
    Http2ServerResponse,
    ...http2OptionsOf(server),
  } as unknown as Required<Classes>
  const stream = new SinkStream(connection, maxBytes)
  const socket = stream.asSocket()
  const { encrypted = false, alpnProtocol = 'h2c' } = connection as Record<string, unknown>
  // A stream of its own lends the session `on`, `setTimeout` and `destroy`, which all do nothing.
  stream.session = Object.assign(new Sink({}, 0), { server, socket, encrypted, alpnProtocol })

  const { headers, rawHeaders } = headersOf(snapshot)
  Object.setPrototypeOf(headers, null)
  const incoming = new classes.Http2ServerRequest(stream, headers, undefined, rawHeaders)
  const outgoing = new classes.Http2ServerResponse(stream)
  // Node's own getter would look for the socket in a real session.
  for (const message of [incoming, outgoing])
    Object.defineProperty(message, 'socket', { value: socket, configurable: true, writable: true })
  if (snapshot.body) stream.push(snapshot.body)
  stream.push(null)
  stream.once('finish', () => process.nextTick(() => stream.destroy()))
  return { incoming, outgoing }
}
