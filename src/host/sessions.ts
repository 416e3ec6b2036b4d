// This file and read-only-session.ts rely on where session and cookie libraries keep their data and
// their store, and on when express-session saves. If that changes, a changed session is noticed
// only by its cookie, or a refresh saves its session.
import type { Cookie } from '../http/cookies.js'
import { hiddenField } from './node.js'
import { Property } from './watch.js'

// What the cache knows of how session and cookie libraries keep their data.

export const SESSION = new Property('session')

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

/** Where express-session and @fastify/session keep a session's id. */
export const ID_FIELDS = ['id', 'sessionId', 'encryptedSessionId']

export function sessionIdOf(request: unknown): unknown {
  const { session } = request as WithSession
  return isObject(session) ? (session.sessionId ?? session.id) : undefined
}

/** express-session has the id but no session while it asks its store. */
export function awaitedSessionOf(request: object): unknown {
  const { sessionID } = request as { sessionID?: unknown }
  return sessionID && !(request as WithSession).session ? sessionID : undefined
}

const MAX_DEPTH = 4

function countTexts(value: unknown, depth = 0): number {
  if (typeof value === 'string') return 1
  if (!isObject(value) || depth > MAX_DEPTH) return 0
  let count = 0
  for (const field of Object.values(value)) count += countTexts(field, depth + 1)
  return count
}

/** How many texts a session holds. */
export const textsIn = (session: unknown) => (isObject(session) ? countTexts(dataOf(session)) : 0)

/**
 * True if a layer has taken a text out of the session since it was loaded, as it does to show a
 * flash message. A stored response would repeat that message, and a hit would lose it.
 */
export function tookFromSession({ session }: WithSession, textsAtLoad: number): boolean {
  // cookie-session replaces our accessor, but keeps the cookie's own value, which is base64 JSON.
  const cookie = (session as { _ctx?: { _val?: unknown } } | undefined)?._ctx?._val
  if (typeof cookie === 'string')
    textsAtLoad = textsIn(JSON.parse(Buffer.from(cookie, 'base64').toString()))
  return textsAtLoad > 0 && textsIn(session) < textsAtLoad
}

/** The cookies that @fastify/cookie keeps on a reply until its `onSend` hook runs. */
export function pendingCookiesOf(response: unknown): Cookie[] {
  const cookies = hiddenField(response as object, 'fastify.reply.setCookies')
  return cookies instanceof Map ? [...(cookies.values() as Iterable<Cookie>)] : []
}
