import type { IncomingMessage, RequestListener, ServerResponse } from 'node:http'
import {
  baseUrlOf,
  type Routed,
  routedIn,
  type RoutedRequest,
  toDictionaryMode,
} from '../../src/host/express.js'
import { watchRouters } from '../../src/mount/match/other-route.js'
import type { Mount } from '../../src/mount/mount.js'
import { watchMethod } from '../../src/mount/write/method-override.js'
import { unwatchedHeaders } from '../../src/observe/headers.js'
import { type Exchange, RawExchange, type Route } from '../../src/wire/exchange.js'

const NO_ROUTE: Route = { pattern: undefined, params: {} }

/** The app's request listener, and the caching listener that wraps it. */
export interface Listeners {
  readonly app: (incoming: IncomingMessage, outgoing: ServerResponse) => unknown
  readonly front: RequestListener
  readonly routedBy: readonly string[] | undefined
}

export class NodeExchange extends RawExchange<RoutedRequest> implements Exchange {
  readonly base = ''
  readonly url: string
  readonly originalUrl: string
  readonly routedBy: readonly string[] | undefined
  /** The mount point, if an outer Express app calls this listener. It is no part of `base`. */
  #outerBase = ''

  constructor(
    private readonly mount: Mount,
    incoming: IncomingMessage,
    outgoing: ServerResponse,
    private readonly listeners: Listeners,
  ) {
    super(incoming, outgoing)
    this.routedBy = listeners.routedBy
    this.url = incoming.url ?? '/'
    this.originalUrl = (incoming as { originalUrl?: string }).originalUrl ?? this.url
  }

  /**
   * Makes `Origin` part of the key. CORS middleware runs behind the cache here, and may omit
   * `Vary: Origin` when a request has no origin.
   */
  route(): Route {
    const { origin } = unwatchedHeaders(this.incoming)
    return origin === undefined ? NO_ROUTE : { ...NO_ROUTE, constraints: origin }
  }

  followedBy() {
    return 'app' as const
  }

  protected override get wrapped(): object {
    return this.listeners.app
  }

  routed(): Routed {
    return routedIn(this.incoming, this.#outerBase)
  }

  protected next(watched: boolean): void {
    const { app } = this.listeners
    const isExpress = 'handle' in app && 'response' in app
    if (isExpress) toDictionaryMode(this.incoming, this.outgoing)
    this.#outerBase = baseUrlOf(this.incoming)
    this.mount.ruleSet.mountPoint.check(this.#outerBase)
    watchMethod(this.mount, this)
    if (watched) watchRouters(this.mount, this)
    app(this.incoming, this.outgoing)
  }

  replay(incoming: IncomingMessage, outgoing: ServerResponse): void {
    this.listeners.front(incoming, outgoing)
  }
}
