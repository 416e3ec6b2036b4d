import { subscribe } from 'node:diagnostics_channel'
import type { IncomingMessage, Server } from 'node:http'
import type { Http2ServerRequest, ServerHttp2Session } from 'node:http2'

/** Where a request came in: its server, and its URL before any listener rewrote it. */
export interface Entrance {
  readonly server: Server
  readonly url: string
}

export const REQUEST_START = 'http.server.request.start'

const URL_AS_SENT = Symbol('herdless.url')

type Noted = IncomingMessage & { [URL_AS_SENT]?: string | undefined }

let subscribed = false

/**
 * Keeps the URL of each HTTP/1 request from now on. A listener that strips a prefix from `req.url`
 * leaves no trace of it, and a replay of the shorter URL would go to another part of the app.
 */
export function keepUrlsAsSent(): void {
  if (subscribed) return
  subscribed = true
  subscribe(REQUEST_START, (message) => {
    const { request } = message as { request: Noted }
    request[URL_AS_SENT] = request.url
  })
}

export function isHttp2Request(incoming: object): incoming is Http2ServerRequest {
  return (incoming as IncomingMessage).httpVersionMajor === 2 && 'stream' in incoming
}

/** Undefined for a request that no server parsed, such as one that a serverless adapter made. */
export function entranceOf(incoming: IncomingMessage): Entrance | undefined {
  let url = (incoming as Noted)[URL_AS_SENT]
  let server = (incoming.socket as { server?: unknown } | undefined)?.server as Server | undefined
  if (isHttp2Request(incoming)) {
    const { rawHeaders, stream } = incoming
    url = rawHeaders.find((_, at) => at % 2 === 1 && rawHeaders[at - 1] === ':path')
    server = (stream.session as ServerHttp2Session | undefined)?.server as Server | undefined
  }
  return url !== undefined && server?.listenerCount('request') ? { server, url } : undefined
}

/** Node keeps a server's options under symbols that it does not export. */
export function hiddenField(object: object | undefined, description: string): unknown {
  const symbols = Object.getOwnPropertySymbols(object ?? {})
  const symbol = symbols.find((one) => one.description === description)
  return object && symbol && Reflect.get(object, symbol)
}
