// This file and adapters/express rely on when Express assigns `params`, `route` and `baseUrl`, on a
// route's `stack`, `req.next` and `app.parent`, and on how V8 treats the objects whose prototype
// Express replaces. If that changes, requests with credentials fill nothing, with a warning, and an
// unknown route counts as having middleware; or a more specific route goes unnoticed, a refresh
// skips outer apps, or speed changes.
import { IncomingMessage, type Server, ServerResponse } from 'node:http'
import { isRegExp } from 'node:util/types'
import { splitTarget } from '../http/target.js'
import { serverOf } from './node.js'
import { Property } from './watch.js'

// What the cache knows of how Express routes a request, and of what that does to V8.

export interface RoutedRequest extends IncomingMessage {
  /** Express sets it once the request has reached a route. */
  route?: { path?: unknown; stack?: unknown }
}

/** Where a request is by now, after the middleware and routers that follow the cache. */
export interface Routed {
  /** The mount point of the router that has the request. */
  readonly base: string
  /** The path below that router. */
  readonly path: string
  /** The pattern of the route that it has reached, relative to that router. */
  readonly route: string | undefined
}

/** The mount point of the router that a request is in. Express unsets it when the request leaves. */
export const baseUrlOf = (incoming: object) => (incoming as { baseUrl?: string }).baseUrl ?? ''

/** Where Express has routed a request so far. `outerBase` is left off the mount point. */
export function routedIn(incoming: RoutedRequest, outerBase = ''): Routed {
  const base = baseUrlOf(incoming)
  const route = incoming.route?.path as string | RegExp | string[] | undefined
  return {
    base: base.startsWith(outerBase) ? base.slice(outerBase.length) : base,
    path: splitTarget(incoming.url ?? '/').path,
    route: isRegExp(route) ? route.source : route?.toString(),
  }
}

/**
 * A V8 optimisation. Express replaces the prototype of each request and response, after which they
 * share no hidden class: every property access misses its inline cache, and every new property
 * copies the class. Deleting an early property switches an object to dictionary mode, which has
 * neither cost. The property is restored at once, so only the key order changes.
 */
export function toDictionaryMode(incoming: IncomingMessage, outgoing: ServerResponse): void {
  // HTTP/2's objects keep both in getters of their classes.
  if (incoming.httpVersionMajor === 2) return
  const { complete } = incoming
  if (Reflect.deleteProperty(incoming, 'complete')) incoming.complete = complete
  const { sendDate } = outgoing
  if (Reflect.deleteProperty(outgoing, 'sendDate')) outgoing.sendDate = sendDate
}

/** An Express app, with the prototypes that it gives to its requests and responses. */
interface App {
  readonly request: object
  readonly response: object
  readonly parent?: App
}

/** For each server, the app in which a mount has seen its requests. */
const apps = new WeakMap<object, App>()

/** Lets `prepareForExpress` deal with the later requests of this one's server. */
export function noteApp(incoming: IncomingMessage): void {
  const [{ app }, server] = [incoming as { app?: App }, serverOf(incoming)]
  if (app && !app.parent && server) apps.set(server, app)
}

/**
 * Switches a request to dictionary mode as it arrives, so that the middleware before the cache gains
 * too. The prototypes have to be in place first, because dictionaries share no hidden class if they
 * get theirs later. Setting them is the first thing that the app would do anyway.
 */
export function prepareForExpress(
  server: Server,
  incoming: IncomingMessage,
  outgoing: ServerResponse,
): void {
  const app = apps.get(server)
  // With `Expect`, the request may go to a listener for another event.
  if (!app || incoming.headers.expect !== undefined) return
  const listeners: unknown[] = server.listeners('request')
  if (listeners.length !== 1 || listeners[0] !== app) return
  if (incoming.constructor !== IncomingMessage || outgoing.constructor !== ServerResponse) return
  Object.setPrototypeOf(incoming, app.request)
  Object.setPrototypeOf(outgoing, app.response)
  toDictionaryMode(incoming, outgoing)
}

/** Express assigns it each time its router moves on to another layer. */
export const PARAMS = new Property('params')
/** Express assigns it on reaching a route, and again after the callbacks of `app.param`. */
export const ROUTE = new Property('route')
/** Express extends it on entering a router. */
export const BASE_URL = new Property('baseUrl')

/** What Express keeps of a route's handlers, in versions 4 and 5. */
export interface Layer {
  readonly method?: string | undefined
  readonly handle: { readonly length: number }
}

const ERROR_HANDLER_ARITY = 4

/** The layers of the request's route that its method runs through, if nothing fails. */
export function layersOf({ route, method = '' }: RoutedRequest): Layer[] | undefined {
  if (!Array.isArray(route?.stack)) return undefined
  const stack = route.stack as Layer[]
  let own = method.toLowerCase()
  if (own === 'head' && !stack.some((layer) => layer.method === own)) own = 'get'
  return stack.filter(
    (layer) =>
      (!layer.method || layer.method === own) && layer.handle.length !== ERROR_HANDLER_ARITY,
  )
}

/** The cache's own middleware, which a minifier may have renamed. */
export const mounts = new WeakSet<object>()

/**
 * True if the request's route has middleware between the cache and its last handler, or may have.
 * `routeAtMount` is the route that the request was on when it reached the cache, if it was on one.
 */
export function routeHasMiddleware(incoming: RoutedRequest, routeAtMount: unknown): boolean {
  const { route } = incoming
  const layers = layersOf(incoming)
  if (!layers) return true
  if (route !== routeAtMount) return layers.length > 1
  const own = layers.findLastIndex(({ handle }) => mounts.has(handle))
  // If the cache is inside another function, that function may also hold a guard.
  return own < 0 || layers.length - (own + 1) > 1
}
