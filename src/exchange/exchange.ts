import type { IncomingMessage, ServerResponse } from 'node:http'
import type { Encoded } from '../http/encoding.js'
import type { Head } from '../http/head.js'
import type { ByteRange } from '../http/range.js'
import type { Rule } from '../rules/rule.js'
import type { Params } from '../rules/template.js'

/** How the handler gave its body, so that a framework's hooks can be given the same on a hit. */
export type BodyForm = 'bytes' | 'text' | 'stream' | 'empty' | 'raw'

/** What to send after the head. */
export interface ResponseBody {
  /** Undefined where the status allows none. */
  readonly body: Buffer | undefined
  readonly form: BodyForm
  /** To be cut out by `applyRange` once nothing else will change the body. */
  readonly range?: ByteRange | undefined
  /** To take the body's place by `applyEncoding`, at the same point. */
  readonly encoded?: Encoded | undefined
}

/** The route that the framework has chosen, as far as it has when the request reaches the mount. */
export interface Route {
  /** Below the mount point. Undefined if the mount is not on a route. */
  readonly pattern: string | undefined
  /** The whole of it, where the framework knows the mount point's template too. */
  readonly template?: string
  readonly params: Params
  /** The route's own rule, which beats the mount's. */
  readonly rule?: Rule | false | undefined
  /** Whatever else, beside the URL, chose this route. */
  readonly constraints?: string | undefined
}

/** Why a response will not end as a stored one does. */
export type Interruption =
  /** The client left, and the handler has no listener for that. */
  | 'client-unnoticed'
  /** The client left, and the handler may cut its work short. */
  | 'client'
  /** The server broke it off. */
  | 'broken'
  /** It ends with trailers, which no entry keeps. */
  | 'trailers'

/** Follows a handler's response. The calls come in this order, apart from `lose`. */
export interface ResponseObserver {
  /** The handler's head is ready. True asks for the body too, if it comes in one piece. */
  inspect(head: Head): boolean
  /** The last chance to change the head. A delivery is sent in place of the handler's body. */
  open(head: Head, whole: Buffer | undefined, form: BodyForm): ResponseBody | undefined
  /** Layers outside the cache may have changed the head, which has yet to be written. */
  review(head: Head): void
  /** The head is written. `touched`: since `open`, a layer outside the cache has had it. */
  seal(head: Head, touched: boolean): void
  /** True while `chunk` and `end` are wanted. */
  readonly capturing: boolean
  /** The watcher may keep `bytes`. */
  chunk(bytes: Buffer): void
  end(): void
  lose(how: Interruption): void
}

/** Stands between the handler of a write and its client. */
export interface WriteGate {
  /** The handler has answered. Its bytes are held back until the promise settles. */
  answered(head: Head): Promise<unknown> | undefined
  /** The client left before the handler answered. */
  deserted(head: Head): void
}

/** One request at one mount, as a framework adapter translates it. */
export interface Exchange {
  /** The framework's own objects, for the user's functions. */
  readonly request: unknown
  readonly response: unknown
  readonly incoming: IncomingMessage
  readonly outgoing: ServerResponse
  readonly head: Head
  /** The mount point, as this request spelled it. */
  readonly base: string
  /** The path and query below the mount point. */
  readonly url: string
  /** As the client sent it, before any rewriting. */
  readonly originalUrl: string
  route(): Route
  /** The template of the route that the request has reached by now. */
  matchedRoute(): string | undefined
  /** What the handler threw, where the framework tells. */
  readonly error?: unknown
  /** Whether `user` or `auth` is set on the request. */
  isSignedIn(): boolean
  /** Whether the handler set a cookie that is not in the head yet. */
  hasPendingCookie(): boolean
  /** Whether the layers outside the cache would leave an encoded body alone. */
  passesEncoded(): boolean
  /** Runs the handler. */
  proceed(observer?: ResponseObserver): void
  /** Runs the handler of a write. */
  proceedGated(gate: WriteGate): void
  /** Answers with `head` as it stands. After `proceed`, whatever the handler still sends is dropped. */
  send(responseBody: ResponseBody): void
  /** Whether a hit would reach `outgoing` with no step of the framework's that could change it. */
  sendsRaw(): boolean
  /** The cache is about to answer on `outgoing` itself. */
  tookOver(): void
  /** Sends a made-up request through the whole app. */
  replay(incoming: IncomingMessage, outgoing: ServerResponse): void
}
