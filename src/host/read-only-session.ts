import { subscribe, unsubscribe } from 'node:diagnostics_channel'
import type { IncomingMessage, ServerResponse } from 'node:http'
import type { Method } from './node.js'
import { SESSION } from './sessions.js'
import { Property, type Watch, watch } from './watch.js'

// A replay runs beside its client's later requests, and its cookies reach nobody. A session that it
// saved could undo a logout, and one that it regenerated would sign the client out.

const WRITES: readonly unknown[] = ['set', 'touch', 'destroy', 'clear']

const FASTIFY_HANDLER = 'tracing:fastify.request.handler:start'

const SESSION_STORE = new Property('sessionStore')
const END = new Property('end')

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

/** Passes the next value that is assigned to a property through `write`. */
function onNextAssignment(object: object, property: Property, write: (given: unknown) => unknown) {
  const own: Watch | undefined = watch(object, property, { write, written: () => own?.stop() })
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
  onNextAssignment(incoming, SESSION_STORE, (store) => {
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
  Reflect.set(outgoing, 'end', reveal)
  onNextAssignment(outgoing, END, (wrapper): Method => {
    return function hide(...args) {
      const id = request.sessionID
      restore = () => void (request.sessionID = id)
      request.sessionID = undefined
      try {
        return (wrapper as Method).apply(this, args)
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
  guarded(session)
  watch(request, SESSION, { write: guarded })
}
