import { shorten } from '../../entry/digest.js'
import { BoundedMap } from '../../eviction/bounded-map.js'
import { serverOf } from '../../host/node.js'
import { type Branch, linksOf, probe } from '../../host/route-tree.js'
import { splitTarget } from '../../http/target.js'
import type { Exchange } from '../../wire/exchange.js'

/** The part of a request's context that says which route it is for. */
interface Routable {
  readonly owner: string
  readonly path: string
  readonly exchange: Exchange
}

const MAX_ROUTES = 1000

/**
 * The routes whose latest response was a slow stream. A waiter learns that of its leader only after the
 * leader's first byte, and then has to wait for a first byte of its own. So misses there do not wait.
 */
export class SlowStreams {
  readonly #routes = new BoundedMap<true>(MAX_ROUTES)

  has(ctx: Routable): boolean {
    return this.#routes.size > 0 && this.#routes.get(routeOf(ctx)) === true
  }

  add(ctx: Routable): void {
    this.#routes.set(routeOf(ctx), true)
  }

  delete(ctx: Routable): void {
    if (this.#routes.size > 0) this.#routes.delete(routeOf(ctx))
  }
}

/**
 * A name that is the same before and after the app has routed the request. The rule alone would not do,
 * since one streamed page would then stop the misses of a whole app from sharing their runs. For the
 * same reason, a wildcard or a proxy counts as one route for each top-level folder.
 */
function routeOf({ owner, path, exchange }: Routable): string {
  const route = exchange.routed ? routeAhead(exchange) : exchange.matchedRoute()
  const isExact = route !== undefined && !route.includes('*')
  const folder = isExact ? '' : path.slice(0, path.indexOf('/', 1) + 1)
  return shorten(`${owner} ${route ?? ''} ${folder}`)
}

/** Express chooses a route only after the look-up, so its routers are asked which one they would. */
function routeAhead({ incoming, originalUrl }: Exchange): string | undefined {
  const listeners = serverOf(incoming)?.listeners('request') ?? []
  const app = listeners.find((listener) => 'handle' in listener)
  return app && firstRoute(app as Branch, splitTarget(originalUrl).path)
}

/** The position and path of the first route that has a handler for a GET of `path`. */
function firstRoute(branch: Branch, path: string): string | undefined {
  for (const [at, link] of linksOf(branch).entries()) {
    const { route, handle } = link
    const { methods } = (route ?? {}) as { methods?: { get?: boolean } }
    const match = (route ? methods?.get : linksOf(handle).length > 0) && probe(link, path)
    if (!match) continue
    if (route) return `${at} ${String(route.path)}`
    const below = firstRoute(handle, path.slice(match.path?.replace(/\/$/, '').length) || '/')
    if (below !== undefined) return `${at}/${below}`
  }
  return undefined
}
