// Relies on a route's layers running through `handleRequest` or `handle_request`. If that changes,
// no route is cached under `audience: 'auto'`, and a warning says so.
import type { IncomingMessage } from 'node:http'
import { type Layer, layersOf, ROUTE, type RoutedRequest } from './express.js'
import type { Method } from './node.js'
import { watch, type Watcher } from './watch.js'

// Express 5 and 4 call a route's layer by these methods, which also catch what its handler throws.
const RUNNERS = ['handleRequest', 'handle_request']

const WAITING = Symbol('herdless.lastHandler')

export interface RouteListener {
  /** The request has reached a route, whose layers have not run yet. */
  reachedRoute(): void
  /** Is called in place of the route's last handler, which `layer` holds. */
  beforeHandler(run: () => void, layer: Layer): void
}

type Waiting = { [WAITING]?: RouteWatcher }

class RouteWatcher implements Watcher {
  layer: Layer | undefined
  #route: unknown

  constructor(
    private readonly incoming: RoutedRequest,
    readonly listener: RouteListener,
  ) {}

  written(route: unknown): void {
    if (route !== this.#route || !this.layer) this.layer = lastLayerOf(this.incoming)
    this.#route = route
    this.listener.reachedRoute()
  }
}

const wrapped = new WeakSet<Layer>()

/**
 * Tells `listener` of each route that the request reaches, and of
 * the one that it is on if `isOnRoute`. A route that Express holds in another way is left alone.
 */
export function beforeLastHandlers(
  incoming: RoutedRequest,
  isOnRoute: boolean,
  listener: RouteListener,
): void {
  const watcher = ((incoming as Waiting)[WAITING] = new RouteWatcher(incoming, listener))
  if (isOnRoute) watcher.layer = lastLayerOf(incoming)
  watch(incoming, ROUTE, watcher)
}

function lastLayerOf(incoming: RoutedRequest): Layer | undefined {
  const last = layersOf(incoming)?.at(-1)
  if (!last || wrapped.has(last)) return last
  wrapped.add(last)
  const name = RUNNERS.find((one) => one in last) ?? ''
  const runner: unknown = Reflect.get(last, name)
  if (typeof runner !== 'function') return undefined
  const wrapper: Method = function (request, ...rest) {
    const waiting = (request as IncomingMessage & Waiting)[WAITING]
    if (waiting?.layer !== last) return runner.call(this, request, ...rest) as unknown
    waiting.layer = undefined
    return waiting.listener.beforeHandler(() => void runner.call(this, request, ...rest), last)
  }
  Object.defineProperty(last, name, { value: wrapper, configurable: true, writable: true })
  return last
}
