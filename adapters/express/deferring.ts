import type { ServerResponse } from 'node:http'
import type { Context } from '@opentelemetry/api'
import type { Layer } from '../../src/host/express.js'
import { beforeLastHandlers, type RouteListener } from '../../src/host/last-handler.js'
import { RouteIds } from '../../src/host/route-ids.js'
import { splitTarget } from '../../src/http/target.js'
import { BoundedMap } from '../../src/eviction/bounded-map.js'
import type { Mount } from '../../src/mount/mount.js'
import { stateOf } from '../../src/mount/request-state.js'
import type { Exchange, Route } from '../../src/wire/exchange.js'
import { ExpressExchange, type ExpressRequest } from './exchange.js'

const MAX_SHAPES = 4096

/**
 * Learns which paths lead to a route. A look-up at the mount is of no use to those, and would cost
 * each of their hits as much as a miss. Paths count as alike if their first segment and depth are.
 */
export class RoutedPaths {
  readonly handlerIds = new RouteIds()
  readonly #isRouted = new BoundedMap<boolean>(MAX_SHAPES)

  has(shape: string): boolean {
    return this.#isRouted.get(shape) === true
  }

  /** Once other middleware has answered such a path, all like it keep their look-up at the mount. */
  note(shape: string, isRouted: boolean): void {
    if (!isRouted || this.#isRouted.get(shape) === undefined) this.#isRouted.set(shape, isRouted)
  }
}

function shapeOf(path: string): string {
  const first = path.indexOf('/', 1)
  let depth = 0
  for (let at = first; at >= 0; at = path.indexOf('/', at + 1)) depth++
  return `${depth}${path.slice(0, Math.min(first < 0 ? path.length : first, 64))}`
}

/** A request at a mount that has a rule with `audience: 'auto'`. */
export class DeferringExchange extends ExpressExchange {
  constructor(
    mount: Mount,
    incoming: ExpressRequest,
    outgoing: ServerResponse,
    next: () => void,
    entered: Context | undefined,
    private readonly paths: RoutedPaths,
  ) {
    super(mount, incoming, outgoing, next, entered)
  }

  deferLookUp(lookUp: (later: Exchange) => void): boolean {
    const { isOnRoute } = this
    const deferral = new Deferral(this.mount, this, this.paths, lookUp)
    beforeLastHandlers(this.incoming, isOnRoute, deferral)
    return !isOnRoute && !this.paths.has(deferral.shape)
  }
}

/** Follows one request from the mount to whatever answers it. */
class Deferral implements RouteListener {
  readonly shape: string
  readonly #route: Route
  readonly #app: object | undefined
  readonly #onFinish = this.#answeredElsewhere.bind(this)
  #hasReachedRoute = false

  constructor(
    private readonly mount: Mount,
    private readonly atMount: ExpressExchange,
    private readonly paths: RoutedPaths,
    private readonly lookUp: (later: Exchange) => void,
  ) {
    this.shape = shapeOf(splitTarget(atMount.url).path)
    this.#route = atMount.route()
    this.#app = (atMount.incoming as { app?: object }).app
    this.#hasReachedRoute = atMount.isOnRoute
    atMount.outgoing.on('finish', this.#onFinish)
  }

  /** What a route answers is never stored at the mount, where a hit would skip all its guards. */
  reachedRoute(): void {
    if (this.#hasReachedRoute) return
    this.#hasReachedRoute = true
    const { outer, deferredBy } = stateOf(this.atMount.incoming)
    if (deferredBy !== this.mount) return
    outer?.telemetry.handOver(this.mount.engine)
    outer?.handOver()
    this.paths.note(this.shape, true)
  }

  beforeHandler(run: () => void, layer: Layer): void {
    this.atMount.outgoing.off('finish', this.#onFinish)
    const id = this.paths.handlerIds.of(layer, this.atMount.incoming, this.#app)
    this.lookUp(new HandlerExchange(this.mount, this.atMount, this.#route, run, id))
  }

  #answeredElsewhere(): void {
    const { incoming, outgoing } = this.atMount
    if (outgoing.statusCode >= 300 || stateOf(incoming).deferredBy !== this.mount) return
    if (!this.#hasReachedRoute) return this.paths.note(this.shape, false)
    this.mount.engine.reporter.warn(
      `a response of ${this.atMount.matchedRoute()} was not cached, because it did not come from ` +
        "its route's last handler. Put httpCache() with no audience just before the one that answers.",
    )
  }
}

/** The same request, once only its route's last handler is left. */
class HandlerExchange extends ExpressExchange {
  readonly movedTo: string | undefined

  constructor(
    mount: Mount,
    atMount: ExpressExchange,
    private readonly routeAtMount: Route,
    run: () => void,
    readonly handlerId: string,
  ) {
    super(mount, atMount.incoming, atMount.outgoing, run, undefined, atMount)
    // Middleware may have rewritten the URL, by who the caller is.
    const { baseUrl = '', url = '' } = this.incoming
    const path = baseUrl + splitTarget(url).path
    this.movedTo = path === this.base + splitTarget(this.url).path ? undefined : path
  }

  override route(): Route {
    return this.routeAtMount
  }

  override followedBy() {
    return 'handler' as const
  }
}
