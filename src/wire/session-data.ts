import { subscribe } from 'node:diagnostics_channel'
import type { IncomingMessage } from 'node:http'
import { BODY_METHODS } from '../rules/safe.js'

export interface WithSession {
  session?: unknown
}

export const isObject = (value: unknown): value is Record<string, unknown> =>
  typeof value === 'object' && value !== null

/** A session's data. Its cookie is left out, since the expiry always moves. */
export function dataOf(session: Record<string, unknown>): object {
  const { data } = session
  // @fastify/secure-session keeps its fields behind a method.
  const fields = (typeof data === 'function' ? data.call(session) : session) as object
  return { ...fields, cookie: undefined }
}

const MAX_DEPTH = 4

function countTexts(value: unknown, depth = 0): number {
  if (typeof value === 'string') return 1
  if (!isObject(value) || depth > MAX_DEPTH) return 0
  let count = 0
  for (const field of Object.values(value)) count += countTexts(field, depth + 1)
  return count
}

const textsIn = (session: unknown) => (isObject(session) ? countTexts(dataOf(session)) : 0)

const loadedTexts = new WeakMap<object, number>()

/** Call this as soon as a request may have its session. */
export function noteSession(request: object): void {
  loadedTexts.set(request, textsIn((request as WithSession).session))
}

function loadedTextsOf(request: WithSession): number {
  // cookie-session replaces our accessor, but keeps the cookie's own value, which is base64 JSON.
  const { _ctx: context } = (request.session ?? {}) as { _ctx?: { _val?: unknown } }
  if (typeof context?._val !== 'string') return loadedTexts.get(request) ?? 0
  return textsIn(JSON.parse(Buffer.from(context._val, 'base64').toString()))
}

/**
 * True if a layer has taken a text out of the session since it was loaded, as it does to show a
 * flash message. A stored response would repeat that message, and a hit would lose it.
 */
export function tookFromSession(request: WithSession): boolean {
  const loaded = loadedTextsOf(request)
  return loaded > 0 && textsIn(request.session) < loaded
}

const AWAITING: PropertyDescriptor & ThisType<object> = {
  configurable: true,
  get: () => undefined,
  set(value: unknown) {
    const plain = { value, configurable: true, enumerable: true, writable: true }
    Object.defineProperty(this, 'session', plain)
    noteSession(this)
  },
}

let subscribed = false

/** Notes sessions as middleware loads them, which is before any mount sees the request. */
export function noteSessionsOnArrival(): void {
  if (subscribed) return
  subscribed = true
  subscribe('http.server.request.start', (message) => {
    const { request } = message as { request: IncomingMessage }
    const mayRead = request.method === 'GET' || BODY_METHODS.includes(request.method ?? '')
    if (mayRead && request.headers.cookie !== undefined)
      Object.defineProperty(request, 'session', AWAITING)
  })
}
