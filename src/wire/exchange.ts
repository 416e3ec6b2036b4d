import type { IncomingMessage, ServerResponse } from 'node:http'
import type { Routed } from '../host/express.js'
import type { Head } from '../http/head.js'
import type { Rule } from '../rules/rule.js'
import type { Params } from '../rules/template.js'
import type { ResponseBody } from './deliver.js'
import type { Recorder } from './recorder.js'
import type { WriteGate } from './response-gate.js'

/** What the framework knows about the route when the request reaches the cache. */
export interface Route {
  /** The pattern relative to the mount path. Undefined if the cache is not on a route. */
  readonly pattern: string | undefined
  /** The full pattern including the mount path, if the framework knows it. */
  readonly template?: string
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
  /** The template of the route that the request has reached by now. */
  matchedRoute(): string | undefined
  /** Absent where the framework has chosen the route before the cache runs. */
  routed?(): Routed
  /** What the handler threw, where the framework tells. */
  readonly error?: unknown
  /** Whether the handler set a cookie that is not in the head yet. */
  hasPendingCookie(): boolean
  /** Whether the layers outside the cache would leave an encoded body alone. */
  passesEncoded(): boolean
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
