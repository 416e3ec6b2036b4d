import type { IncomingHttpHeaders, IncomingMessage, Server } from 'node:http'
import { Duplex } from 'node:stream'
import { isHttp2Request } from '../../host/node.js'
import { hopByHop } from '../../http/fields.js'
import { unwatchedHeaders } from '../../observe/headers.js'

// These are specific to one client, and could make a refresh return a partial or empty response.
const NOT_REPLAYED = new Set([
  'if-none-match',
  'if-modified-since',
  'if-range',
  'range',
  'cache-control',
  'pragma',
  'expect',
  ...hopByHop({}),
])

export type HeaderLine = readonly [name: string, value: string]

/** The request data that a background refresh replays. It is copied before the socket closes. */
export interface RequestSnapshot {
  /** The server whose listeners get the replay. Without one, it goes straight to the app. */
  readonly server: Server | undefined
  readonly method: string
  readonly url: string
  readonly body: Buffer | undefined
  readonly httpVersion: string
  readonly http2: boolean
  /** The headers as the client sent them, so that middleware does not see its own changes. */
  readonly lines: readonly HeaderLine[]
  /** The repeated headers of which Node kept only the first value. */
  readonly firstOnly: readonly string[]
  /** The fields of the replay's socket. */
  readonly connection: object
}

export function record(
  incoming: IncomingMessage,
  server: Server | undefined,
  url: string,
  omit: (header: string) => boolean,
  body: Buffer | undefined,
): RequestSnapshot {
  const parsed = unwatchedHeaders(incoming)
  const method = body ? (incoming.method ?? 'POST') : 'GET'
  const pseudo: Record<string, string> = { ':method': method, ':path': url }
  const lines = linesOf(incoming.rawHeaders, parsed)
    .filter(([name]) => !NOT_REPLAYED.has(name.toLowerCase()) && !omit(name.toLowerCase()))
    .map(([name, value]): HeaderLine => [name, name[0] === ':' ? (pseudo[name] ?? value) : value])
  // The copy is never chunked, so it needs a length.
  if (body && parsed['content-length'] === undefined)
    lines.push(['content-length', `${body.length}`])
  const firstOnly = lines
    .map(([name, value]) => [name.toLowerCase(), value] as const)
    .filter(([name, value]) => parsed[name] === value)
    .map(([name]) => name)
  const { httpVersion = '1.1' } = incoming as Partial<IncomingMessage>
  const http2 = isHttp2Request(incoming)
  const connection = connectionOf(incoming)
  return { server, method, url, body, httpVersion, http2, lines, firstOnly, connection }
}

/** A request that was made by hand often has no raw headers. */
function linesOf(raw: readonly string[] | undefined, parsed: IncomingHttpHeaders): HeaderLine[] {
  if (raw?.length) return raw.flatMap((name, at) => (at % 2 ? [] : [[name, raw[at + 1] ?? '']]))
  return Object.entries(parsed).flatMap(([name, values = []]) =>
    [values].flat().map((value): HeaderLine => [name, value]),
  )
}

/** Returns a snapshot in which `headers`, named in lower case, replace the client's. */
export function withHeaders(
  snapshot: RequestSnapshot,
  headers: Record<string, string>,
): RequestSnapshot {
  const kept = snapshot.lines.filter(([name]) => !Object.hasOwn(headers, name.toLowerCase()))
  return { ...snapshot, lines: [...kept, ...Object.entries(headers)] }
}

/** Builds the three views of the headers that Node gives a request. */
export function headersOf({ lines, firstOnly }: RequestSnapshot) {
  const headersDistinct = Object.create(null) as Record<string, string[]>
  for (const [name, value] of lines) (headersDistinct[name.toLowerCase()] ??= []).push(value)
  const merge = (name: string, values: string[]) => {
    if (name === 'set-cookie') return [...values]
    if (values.length === 1 || firstOnly.includes(name)) return values[0]
    return values.join(name === 'cookie' ? '; ' : ', ')
  }
  const headers: IncomingHttpHeaders = Object.fromEntries(
    Object.entries(headersDistinct).map(([name, values]) => [name, merge(name, values)]),
  )
  return { headers, headersDistinct, rawHeaders: lines.flat() }
}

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
function connectionOf(incoming: IncomingMessage): object {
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
