import type { IncomingMessage, ServerResponse } from 'node:http'
import { isRegExp } from 'node:util/types'
import type { Routed, RoutedRequest } from '../host/express.js'
import { mountPatternOf, routesAlong } from '../host/route-tree.js'
import type { Head } from '../http/head.js'
import type { Following } from '../observe/guards.js'
import type { Rule } from '../rules/rule.js'
import type { Params } from '../rules/template.js'
import { deliver, type ResponseBody } from './deliver.js'
import { ResponseGate, type WriteGate } from './hold.js'
import { RawHead } from './raw-head.js'
import type { Recorder } from './recorder.js'
import { ResponseTap } from './tap.js'

/** What the framework knows about the route when the request reaches the cache. */
export interface Route {
  /** The pattern relative to the mount path. Undefined if the cache is not on a route. */
  readonly pattern: string | undefined
  /** The full pattern including the mount path, if the framework knows it. */
  readonly template?: string | undefined
  readonly params: Params
  /** The route's own rule, which beats the mount's. */
  readonly rule?: Rule | false | undefined
  /** Anything besides the URL that selected this route. It becomes part of the key. */
  readonly constraints?: string | undefined
}

/** The interface that a framework adapter implements for one request at one mount. */
export interface Exchange {
  /** The framework's own objects, for the user's functions. */
  readonly request: unknown
  readonly response: unknown
  readonly incoming: IncomingMessage
  readonly outgoing: ServerResponse
  readonly head: Head
  /** The mount path, as it appears in this request's URL. */
  readonly base: string
  /** The path and query below the mount point. */
  readonly url: string
  /** As the client sent it, before any rewriting. */
  readonly originalUrl: string
  route(): Route
  /**
   * The request headers that chose the route. The key has the route, so they split no entry here,
   * but caches downstream need them in `Vary`. The list is replaced when it changes.
   */
  readonly routedBy?: readonly string[] | undefined
  /** The template of the route that the request has reached by now. */
  matchedRoute(): string | undefined
  /** The templates of the GET routes that it could have reached, and maybe of others. */
  routesBeside(): readonly string[]
  /** Absent where the framework has chosen the route before the cache runs. */
  routed?(): Routed
  /** What the handler threw, where the framework tells. */
  readonly error?: unknown
  followedBy(): Following
  /**
   * Arranges for `lookUp` to be called just before the last handler of each route that the request
   * reaches. Returns false if it is known to reach one, so that no look-up is needed here. It is
   * absent where the guards have run already.
   */
  deferLookUp?(lookUp: (later: Exchange) => void): boolean
  /** After such a delay, this tells the handler from others that the same URL may lead to. */
  readonly handlerId?: string
  /** The path by then, if it is another. */
  readonly movedTo?: string | undefined
  /** Whether the handler set a cookie that is not in the head yet. */
  hasPendingCookie(): boolean
  /** True if code outside the cache has wrapped `write` or `end`, and so could change a body. */
  isBodyWrapped(): boolean
  /** True if the framework's own hooks have been seen to change bodies. */
  readonly hooksChangeBodies?: boolean
  /** Starts the recorder, if there is one, and runs the handler. */
  proceed(recorder?: Recorder): void
  /** Runs the handler of a write. */
  proceedGated(gate: WriteGate): void
  /** Responds with the current `head`. After `proceed`, the handler's further output is dropped. */
  send(responseBody: ResponseBody): void
  /** True if no framework hook could change a hit, so it may be written directly to `outgoing`. */
  sendsRaw(): boolean
  /** Tells the framework that the cache will write directly to `outgoing`. */
  tookOver(): void
  /** False if neither a server nor the app itself can be given a copy of the request. */
  canReplay?(): boolean
  /** Sends a background refresh straight to the app. It is used only where there is no server. */
  replay(incoming: IncomingMessage, outgoing: ServerResponse): void
}

/** The base of adapters that work directly on Node's request and response. */
export abstract class RawExchange<Request extends RoutedRequest> {
  readonly request: Request
  readonly response: ServerResponse
  readonly head: RawHead
  abstract readonly originalUrl: string
  #recorder: Recorder | undefined

  constructor(
    readonly incoming: Request,
    readonly outgoing: ServerResponse,
  ) {
    this.request = incoming
    this.response = outgoing
    this.head = new RawHead(outgoing)
  }

  /** Runs whatever comes after the mount. */
  protected abstract next(watched: boolean): void

  /** The app, if the cache is its server's listener in its place. */
  protected get wrapped(): object | undefined {
    return undefined
  }

  /** The whole pattern, with `*` for mount points that cannot be told. */
  matchedRoute(): string | undefined {
    const path = this.routePath()
    if (path === undefined) return undefined
    const above = mountPatternOf(this.incoming, this.originalUrl, this.wrapped) ?? '*'
    return path === '/' && above.startsWith('/') ? above : above + path
  }

  /** The route's own path, below the mount points of its routers. */
  protected routePath(): string | undefined {
    const path = this.incoming.route?.path
    return typeof path === 'string' || isRegExp(path) || Array.isArray(path)
      ? String(path)
      : undefined
  }

  routesBeside(): readonly string[] {
    return routesAlong(this.incoming, this.originalUrl, this.wrapped)
  }

  hasPendingCookie(): boolean {
    return false
  }

  isBodyWrapped(): boolean {
    return this.#recorder?.isBodyWrapped() ?? ResponseTap.isBodyWrapped(this.outgoing)
  }

  sendsRaw(): boolean {
    return true
  }

  tookOver(): void {}

  proceed(recorder?: Recorder): void {
    this.#recorder = recorder
    recorder?.start()
    this.next(recorder !== undefined)
  }

  proceedGated(gate: WriteGate): void {
    new ResponseGate(this.outgoing, gate)
    this.next(false)
  }

  send(responseBody: ResponseBody): void {
    if (this.#recorder) return this.#recorder.preempt(responseBody)
    deliver(this.head, responseBody, this.outgoing)
  }
}
