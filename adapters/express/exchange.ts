import type { IncomingMessage, Server, ServerResponse } from 'node:http'
import type { Context } from '@opentelemetry/api'
import { type Routed, routedIn, type RoutedRequest } from '../../src/host/express.js'
import { splitTarget } from '../../src/http/target.js'
import { entranceOf } from '../../src/mount/arrival.js'
import { watchRouters } from '../../src/mount/match/other-route.js'
import type { Mount } from '../../src/mount/mount.js'
import { watchMethod } from '../../src/mount/write/method-override.js'
import type { Following } from '../../src/observe/guards.js'
import type { Params } from '../../src/rules/template.js'
import { type Exchange, RawExchange, type Route } from '../../src/wire/exchange.js'
import { nextWithin, spanAbove } from './nesting.js'

interface App {
  (incoming: IncomingMessage, outgoing: ServerResponse): void
  parent?: App
}

/** What the adapter uses of an Express request. A Connect-style stack sets at most `originalUrl`. */
export interface ExpressRequest extends RoutedRequest {
  app?: App
  baseUrl?: string
  originalUrl?: string
  params?: Params
  next?: unknown
}

const NO_PARAMS: Params = Object.freeze({})

/** Connect takes the mount point off `url`, and does not say what it was. */
function mountPointIn(originalUrl: string, url: string): string {
  if (originalUrl === url) return ''
  const [whole, rest] = [splitTarget(originalUrl).path, splitTarget(url).path]
  if (whole.endsWith(rest)) return whole.slice(0, -rest.length)
  return rest === '/' ? whole : ''
}

/** Express gives an empty path as `/`, whether or not the URL ended with one. */
const withoutAddedSlash = (url: string, originalUrl: string) =>
  splitTarget(url).path === '/' && !splitTarget(originalUrl).path.endsWith('/') ? url.slice(1) : url

export class ExpressExchange extends RawExchange<ExpressRequest> implements Exchange {
  // These are copied, because routers change them as the request moves on.
  readonly base: string
  readonly url: string
  readonly originalUrl: string

  constructor(
    protected readonly mount: Mount,
    incoming: ExpressRequest,
    outgoing: ServerResponse,
    private readonly callback: () => void,
    /** The trace context that the middleware was called in, if there is tracing. */
    private readonly entered: Context | undefined,
    /** Where the request was when it reached the mount, if it has moved on since. */
    earlier?: Pick<Exchange, 'base' | 'url' | 'originalUrl'>,
  ) {
    super(incoming, outgoing)
    const url = earlier?.url ?? incoming.url ?? '/'
    this.originalUrl = earlier?.originalUrl ?? incoming.originalUrl ?? url
    const base = earlier?.base ?? incoming.baseUrl ?? mountPointIn(this.originalUrl, url)
    // Express takes what a wildcard matched for part of the mount point, which leaves no path at all.
    const taken =
      base && !earlier && mount.ruleSet.mountPoint.wildcardIn(base, url, incoming.params)
    this.base = taken ? base.slice(0, -taken.length) : base
    this.url = taken ? taken + withoutAddedSlash(url, this.originalUrl) : url
  }

  route(): Route {
    const { params = NO_PARAMS } = this.incoming
    if (!this.isOnRoute) return { pattern: undefined, params }
    return { pattern: this.routePath(), template: this.matchedRoute(), params }
  }

  /** `req.route` stays set after a route calls `next()`, but then our `next` is the router's. */
  get isOnRoute(): boolean {
    return this.incoming.route !== undefined && this.callback !== this.incoming.next
  }

  followedBy(): Following {
    return this.isOnRoute ? 'route' : 'stack'
  }

  routed(): Routed {
    const routed = routedIn(this.incoming)
    // In Connect, the next layer may have the same mount point, which is then off the URL again.
    const isBelow = !this.incoming.app && this.incoming.url === this.url
    return isBelow ? { ...routed, base: this.base } : routed
  }

  protected next(watched: boolean): void {
    this.mount.ruleSet.mountPoint.check(this.base, this.incoming.params)
    watchMethod(this.mount, this)
    if (watched) watchRouters(this.mount, this)
    const above = watched && this.entered && spanAbove(this.entered)
    if (above) nextWithin(this.callback, above)
    else this.callback()
  }

  canReplay(): boolean {
    return this.incoming.app !== undefined || entranceOf(this.incoming) !== undefined
  }

  replay(incoming: IncomingMessage, outgoing: ServerResponse): void {
    // An app mounted on a router has no `parent`, so look for the root app on the server first.
    const { server } = incoming.socket as { server?: Server }
    let root = server?.listeners('request').find((listener) => 'handle' in listener) as
      App | undefined
    root ??= this.incoming.app
    while (root?.parent) root = root.parent
    root?.(incoming, outgoing)
  }
}
