import type { IncomingMessage, Server, ServerResponse } from 'node:http'
import type { Context } from '@opentelemetry/api'
import type { Delivery, Exchange, Gate, Route, Watcher } from '../../src/mount/exchange.js'
import type { Params } from '../../src/rules/template.js'
import { bytesFor } from '../../src/wire/deliver.js'
import { Hold } from '../../src/wire/hold.js'
import { RawHead } from '../../src/wire/raw-head.js'
import { Tap } from '../../src/wire/tap.js'
import { nextWithin, spanAbove } from './nesting.js'

interface App {
  (incoming: IncomingMessage, outgoing: ServerResponse): void
  parent?: App
}

/** What the adapter uses of an Express request. It is the same in Express 4 and 5. */
export interface ExpressRequest extends IncomingMessage {
  app: App
  baseUrl: string
  originalUrl: string
  params: Params
  route?: { path: unknown }
  next?: unknown
  user?: unknown
  auth?: unknown
}

export class ExpressExchange implements Exchange {
  readonly request: ExpressRequest
  readonly response: ServerResponse
  readonly head: RawHead
  // Routers change these as the request moves on.
  readonly base: string
  readonly url: string
  readonly originalUrl: string
  #tap: Tap | undefined

  constructor(
    readonly incoming: ExpressRequest,
    readonly outgoing: ServerResponse,
    private readonly next: () => void,
    /** The trace context that the middleware was called in, if there is tracing. */
    private readonly entered: Context | undefined,
  ) {
    this.request = incoming
    this.response = outgoing
    this.head = new RawHead(outgoing)
    this.base = incoming.baseUrl
    this.url = incoming.url ?? '/'
    this.originalUrl = incoming.originalUrl
  }

  route(): Route {
    const { route, params } = this.incoming
    // `route` stays set after a route passes a request on, but only a route has a `next` of its own.
    const onRoute = route !== undefined && this.next !== this.incoming.next
    return { pattern: onRoute ? String(route.path) : undefined, params }
  }

  matchedRoute(): string | undefined {
    const { route } = this.incoming
    return route && String(route.path)
  }

  isSignedIn(): boolean {
    return this.incoming.user != null || this.incoming.auth != null
  }

  hasPendingCookie(): boolean {
    return false
  }

  proceed(watcher?: Watcher): void {
    if (watcher) this.#tap = new Tap(this.incoming, this.outgoing, watcher, 'bytes')
    const above = watcher && this.entered && spanAbove(this.entered)
    if (above) nextWithin(this.next, above)
    else this.next()
  }

  proceedGated(gate: Gate): void {
    new Hold(this.outgoing, gate)
    this.next()
  }

  send(delivery: Delivery): void {
    if (this.#tap) return this.#tap.preempt(delivery)
    this.outgoing.end(bytesFor(this.head, delivery, this.outgoing))
  }

  replay(incoming: IncomingMessage, outgoing: ServerResponse): void {
    // An app that was mounted on a router does not know its parent, but the server knows the root.
    const { server } = incoming.socket as { server?: Server }
    let root = server?.listeners('request').find((listener) => 'handle' in listener) as
      App | undefined
    root ??= this.incoming.app
    while (root.parent) root = root.parent
    root(incoming, outgoing)
  }
}
