import type { EventEmitter } from 'node:events'
import { IncomingMessage, type Server, ServerResponse } from 'node:http'
import type { Http2ServerRequest } from 'node:http2'
import { Property, watch } from './watch.js'

// What the cache knows of Node's HTTP objects beyond their documentation. `self-check.ts` tries the
// parts that correctness depends on.

export type Method = (this: unknown, ...args: unknown[]) => unknown

interface Internals {
  /** The serialized head. Node and express-session both read it to tell if the head was written. */
  _header?: string | null
  _storeHeader?: Method
  _writeRaw?: Method
  _trailer?: string
  finished: boolean
  /** Only an HTTP/2 response has it. */
  stream?: Http2Stream
}

type Http2Stream = EventEmitter & { destroyed: boolean; respond: Method }

const inside = (outgoing: ServerResponse) => outgoing as unknown as Internals

export const isHttp2 = (outgoing: ServerResponse) => outgoing.req.httpVersionMajor === 2

/** An HTTP/2 response has no `destroyed` of its own. */
export function isClosed(outgoing: ServerResponse): boolean {
  return outgoing.destroyed ?? inside(outgoing).stream?.destroyed
}

/** Some Lambda adapters give a response a plain object with a few of a socket's methods. */
export function hasMockSocket({ socket }: ServerResponse): boolean {
  return Boolean(socket) && typeof socket?.listeners !== 'function'
}

/** True once Node's own `end` has run. `writableEnded` cannot tell, because the gate overrides it. */
export const hasEnded = (outgoing: ServerResponse) => inside(outgoing).finished

/** `server.close()` destroys a connection whose response has ended, even with bytes still held. */
export function setEnded(outgoing: ServerResponse, ended: boolean): void {
  inside(outgoing).finished = ended
}

/** True if `addTrailers` was called. */
export function hasTrailers(outgoing: ServerResponse): boolean {
  if (!isHttp2(outgoing)) return Boolean(inside(outgoing)._trailer)
  return Object.keys(hiddenField(outgoing, 'trailers') ?? {}).length > 0
}

/** Node and Fastify keep some state under symbols that they do not export. */
export function hiddenField(object: object | undefined, description: string): unknown {
  const symbol = object && symbolOn(object, description)
  return object && symbol && Reflect.get(object, symbol)
}

export const symbolOn = (object: object, description: string) =>
  Object.getOwnPropertySymbols(object).find((one) => one.description === description)

/**
 * Calls `listener` just before Node serializes the head, when it can still be changed. Wrapping
 * `writeHead` would be too early, because the wrappers of earlier middleware run after ours. Returns
 * false for a response that only imitates Node's.
 */
export function beforeSerializing(outgoing: ServerResponse, listener: () => void): boolean {
  const response = inside(outgoing)
  const stream = isHttp2(outgoing) ? response.stream : undefined
  const serialize = stream ? stream.respond : response._storeHeader
  if (typeof serialize !== 'function') return false
  // Until some header has been set, Node serializes the argument of `writeHead` and ignores others.
  if (!outgoing.headersSent && outgoing.getHeaderNames().length === 0) {
    outgoing.setHeader('cache-status', '')
    outgoing.removeHeader('cache-status')
  }
  const hook = callAfter.bind(stream ?? response, listener, serialize)
  if (stream) stream.respond = hook
  else response._storeHeader = hook
  return true
}

function callAfter(this: unknown, listener: () => void, method: Method, ...args: unknown[]) {
  listener()
  return method.apply(this, args)
}

/** The object through whose methods a response's bytes leave, below all middleware, and their names. */
export function outletOf(outgoing: ServerResponse): [Record<string, Method | undefined>, string[]] {
  const [outlet, names] = isHttp2(outgoing)
    ? [inside(outgoing).stream, ['respond', 'write', 'end']]
    : [outgoing, ['_writeRaw']]
  return [outlet as unknown as Record<string, Method | undefined>, names]
}

export const HEADER_SETTERS = ['setHeader', 'setHeaders', 'appendHeader', 'removeHeader']

/** Throws the error that Node throws when headers are written twice. */
export function refuseAsSent(): never {
  const error = new Error('Cannot set headers after they are sent to the client')
  throw Object.assign(error, { code: 'ERR_HTTP_HEADERS_SENT' })
}

/** Makes held-back headers look sent and immutable. Returns a function that undoes this. */
export function freezeHead(outgoing: ServerResponse): () => void {
  if (!isHttp2(outgoing)) {
    inside(outgoing)._header = 'held'
    return () => void (inside(outgoing)._header = null)
  }
  const watches = ['headersSent', ...HEADER_SETTERS].map((name) =>
    watch(outgoing, new Property(name), { read: () => name === 'headersSent' || refuseAsSent }),
  )
  return () => watches.forEach((one) => one?.stop())
}

// These phrases are in Node's own methods, and in no wrapper of them. Comparing with the prototype
// is not enough, because an agent may have wrapped it before this module was loaded.
const PHRASES = {
  writeHead: 'this._storeHeader(',
  write: 'write_(this',
  end: 'write_(this',
  setHeader: 'kOutHeaders',
  _storeHeader: 'processHeader(',
}

type Methods = Record<keyof typeof PHRASES, unknown>

export const NATIVE = Object.fromEntries(
  Object.entries(PHRASES).map(([name, phrase]) => {
    const method: unknown = Reflect.get(ServerResponse.prototype, name)
    const source = typeof method === 'function' ? Function.prototype.toString.call(method) : ''
    return [name, source.includes(phrase) ? method : null]
  }),
) as Methods

/** True if middleware has patched this one response. */
export function hasOwnWrapper(outgoing: ServerResponse): boolean {
  return (
    Object.hasOwn(outgoing, 'writeHead') ||
    Object.hasOwn(outgoing, 'write') ||
    Object.hasOwn(outgoing, 'end')
  )
}

export const serverOf = ({ socket }: IncomingMessage) =>
  (socket as { server?: Server } | undefined)?.server

/** True for an HTTP/1 response that Node itself sends to a client. */
export function isOnHttp1Server(outgoing: ServerResponse): boolean {
  return outgoing instanceof ServerResponse && serverOf(outgoing.req) !== undefined
}

/**
 * True if `method` is not the one that really sends the bytes, so that it could change them. HTTP/2
 * and the imitations of Node's response have methods of their own for that, in their classes.
 */
export function isWrapper(outgoing: ServerResponse, name: 'write' | 'end', method: unknown) {
  if (method === NATIVE[name]) return false
  if (isOnHttp1Server(outgoing)) return true
  return method !== Reflect.get(outgoing.constructor.prototype as object, name)
}

/** True if no middleware, agent or subclass stands between these methods and Node's HTTP/1 code. */
export function isUnwrapped(outgoing: ServerResponse): boolean {
  const methods = outgoing as unknown as Methods
  return (
    methods.writeHead === NATIVE.writeHead &&
    methods.write === NATIVE.write &&
    methods.end === NATIVE.end &&
    methods.setHeader === NATIVE.setHeader &&
    methods._storeHeader === NATIVE._storeHeader
  )
}

// Node adds one of these to the socket or stream when it hands out a response. The listeners that
// come after it were added for this request, and those before it for the whole connection.
const NODE_LISTENERS = ['onServerResponseClose', 'onStreamCloseResponse']

/** True if the app has listened to the connection's `close` since this request began. */
export function hasAppCloseListener(connection: EventEmitter): boolean {
  return !NODE_LISTENERS.includes(connection.listeners('close').at(-1)?.name ?? '')
}

/** True if it was Node's own code that called `callee`, which must be running now. */
export function isCalledByNode(callee: (this: never) => unknown): boolean {
  const trace: { stack?: unknown } = {}
  Error.captureStackTrace(trace, callee)
  return /^.*\n.*[( ]node:/.test(String(trace.stack))
}

export function isHttp2Request(incoming: object): incoming is Http2ServerRequest {
  return (incoming as IncomingMessage).httpVersionMajor === 2 && 'stream' in incoming
}

type ResponseClass = new (incoming: IncomingMessage, options: object) => ServerResponse

/** The classes of an HTTP/1 server's requests and responses, which its options may have replaced. */
export function classesOf(server: object | undefined) {
  return {
    Request: (hiddenField(server, 'IncomingMessage') ?? IncomingMessage) as typeof IncomingMessage,
    Response: (hiddenField(server, 'ServerResponse') ?? ServerResponse) as ResponseClass,
  }
}

/** An HTTP/2 server has those classes in its options. */
export const http2OptionsOf = (server: object | undefined) =>
  hiddenField(server, 'options') as object | undefined

/** Raises the number of listeners at which Node warns, so that the cache's own do not count. */
export function allowListeners(emitter: EventEmitter, count: number): void {
  const most = emitter.getMaxListeners()
  if (most > 0) emitter.setMaxListeners(most + count)
}
