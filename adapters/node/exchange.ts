import type { IncomingMessage, RequestListener, ServerResponse } from 'node:http'
import type { Exchange, Route } from '../../src/exchange/exchange.js'
import { type RoutedRequest, RawExchange } from '../../src/wire/raw-exchange.js'
import { toDictionaryMode } from '../../src/wire/dictionary-mode.js'

const NO_ROUTE: Route = { pattern: undefined, params: {} }

/** The app's request listener, and the caching listener that wraps it. */
export interface Listeners {
  readonly app: (incoming: IncomingMessage, outgoing: ServerResponse) => unknown
  readonly front: RequestListener
}

export class NodeExchange extends RawExchange<RoutedRequest> implements Exchange {
  readonly base = ''
  readonly url: string
  readonly originalUrl: string

  constructor(
    incoming: IncomingMessage,
    outgoing: ServerResponse,
    private readonly listeners: Listeners,
  ) {
    super(incoming, outgoing)
    this.url = incoming.url ?? '/'
    this.originalUrl = (incoming as { originalUrl?: string }).originalUrl ?? this.url
  }

  /**
   * Makes `Origin` part of the key. CORS middleware runs behind the cache here, and may omit
   * `Vary: Origin` when a request has no origin.
   */
  route(): Route {
    const { origin } = this.incoming.headers
    return origin === undefined ? NO_ROUTE : { ...NO_ROUTE, constraints: origin }
  }

  protected next(): void {
    const { app } = this.listeners
    const isExpress = 'handle' in app && 'response' in app
    if (isExpress) toDictionaryMode(this.incoming, this.outgoing)
    app(this.incoming, this.outgoing)
  }

  replay(incoming: IncomingMessage, outgoing: ServerResponse): void {
    this.listeners.front(incoming, outgoing)
  }
}
