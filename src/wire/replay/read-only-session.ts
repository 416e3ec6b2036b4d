import { subscribe, unsubscribe } from 'node:diagnostics_channel'
import type { IncomingMessage, ServerResponse } from 'node:http'

// A replay runs beside its client's later requests, and its cookies reach nobody. A session that it
// saved could undo a logout, and one that it regenerated would sign the client out.

const WRITES: readonly unknown[] = ['set', 'touch', 'destroy', 'clear']

const FASTIFY_HANDLER = 'tracing:fastify.request.handler:start'

type Method = (this: unknown, ...args: unknown[]) => unknown

function skipWrite(...args: unknown[]): Promise<void> {
  const callback = args.findLast((one) => typeof one === 'function')
  if (callback) process.nextTick(callback)
  return Promise.resolve()
}

/** A view of a session store in which every write succeeds and does nothing. */
function readOnly(store: object): object {
  return new Proxy(store, {
    get(_, name, view) {
      const value: unknown = Reflect.get(store, name)
      if (typeof value !== 'function' || name === 'constructor') return value
      if (WRITES.includes(name)) return skipWrite
      // `regenerate` calls `this.destroy`. Other methods may need the store's private fields.
      return (value as Method).bind(name === 'regenerate' ? view : store)
    },
  })
}

/** Passes the next value that is assigned to `object[name]` through `replace`. */
function onNextAssignment<T>(object: object, name: string, now: T, replace: (given: T) => T): void {
  const set = (given: T) => {
    const plain = { configurable: true, enumerable: true, writable: true }
    Object.defineProperty(object, name, { ...plain, value: replace(given) })
  }
  Object.defineProperty(object, name, { configurable: true, get: () => now, set })
}

/** Keeps a replay from writing to a session store, wherever the session layer is mounted. */
export function guardSessions(incoming: IncomingMessage, outgoing: ServerResponse): void {
  guardExpressSession(incoming, outgoing)
  // A Fastify app behind the front mount has no hook of ours, and shows its request only here.
  const onHandler = (message: unknown) => {
    const { request } = message as { request: { raw: unknown } }
    if (request.raw === incoming) guardFastifySession(request)
  }
  subscribe(FASTIFY_HANDLER, onHandler)
  outgoing.once('close', () => unsubscribe(FASTIFY_HANDLER, onHandler))
}

function guardExpressSession(incoming: IncomingMessage, outgoing: ServerResponse): void {
  onNextAssignment<unknown>(incoming, 'sessionStore', undefined, (store) => {
    if (typeof store !== 'object' || store === null) return store
    hideIdFromEnd(incoming, outgoing)
    return readOnly(store)
  })
}

/**
 * express-session wraps `end` right after it sets `sessionStore`. That wrapper writes to the real
 * store, unless the request has no session id. The id is back before the head is written, so that a
 * new session still shows as a `Set-Cookie` and keeps the response out of the cache.
 */
function hideIdFromEnd(incoming: IncomingMessage, outgoing: ServerResponse): void {
  const request = incoming as { sessionID?: unknown }
  const below = Reflect.get(outgoing, 'end') as Method
  let restore = () => {}
  const reveal: Method = function (...args) {
    restore()
    return below.apply(this, args)
  }
  onNextAssignment<Method>(outgoing, 'end', reveal, (wrapper) => {
    return function hide(...args) {
      const id = request.sessionID
      restore = () => void (request.sessionID = id)
      request.sessionID = undefined
      try {
        return wrapper.apply(this, args)
      } finally {
        request.sessionID = id
      }
    }
  })
}

/** Each session of @fastify/session holds its store under a symbol, which gets the view instead. */
export function guardFastifySession(request: object): void {
  const { sessionStore: store, session } = request as Record<string, unknown>
  const plain = Object.getOwnPropertyDescriptor(request, 'session')?.set === undefined
  if (typeof store !== 'object' || store === null || !plain) return
  const guarded = (given: unknown) => {
    if (typeof given !== 'object' || given === null) return given
    for (const symbol of Object.getOwnPropertySymbols(given))
      if (Reflect.get(given, symbol) === store) Reflect.set(given, symbol, readOnly(store))
    return given
  }
  let current = guarded(session)
  Object.defineProperty(request, 'session', {
    configurable: true,
    enumerable: true,
    get: () => current,
    set: (given) => void (current = guarded(given)),
  })
}
