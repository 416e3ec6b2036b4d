import { isPromise } from 'node:util/types'
import type {
  FastifyInstance,
  FastifyReply,
  FastifyRequest,
  onRequestHookHandler,
  RouteHandlerMethod,
} from 'fastify'
import type { Continuation, FastifyExchange } from './exchange.js'
import { nested } from './internals.js'

/** Passes a request to the cache, which calls one of the `then` callbacks, now or later. */
export type Dispatch = (request: FastifyRequest, reply: FastifyReply, then: Continuation) => void

/** `proceeding` is called for each request that the cache passes on to the later hooks. */
export function asHook(
  enter: Dispatch,
  proceeding: (request: FastifyRequest) => void,
): onRequestHookHandler {
  return (request, reply, done) =>
    enter(request, reply, new NextHook(() => (proceeding(request), done())))
}

/** Goes on to the later hooks, unless the cache has answered. */
export class NextHook implements Continuation {
  constructor(readonly proceed: () => void) {}

  sent(): void {}
}

type Ending = { result: unknown } | { error: unknown }

const SENT: Ending = { result: undefined }

type ExchangeOf = (request: FastifyRequest) => FastifyExchange | null | undefined

/** Wrapping the handler puts the look-up after every hook, even one that a later plugin adds. */
export function beforeHandler(
  handler: RouteHandlerMethod,
  enter: Dispatch,
  exchangeOf: ExchangeOf,
): RouteHandlerMethod {
  return function herdless(request, reply) {
    const call = new HandlerCall(handler, this, request, reply, exchangeOf)
    enter(request, reply, call)
    return call.result()
  }
}

/** One request's call of its handler, which the cache makes now, later or never. */
class HandlerCall implements Continuation {
  #ending: Ending | undefined
  #resolve: ((ending: Ending) => void) | undefined

  constructor(
    private readonly handler: RouteHandlerMethod,
    private readonly app: FastifyInstance,
    private readonly request: FastifyRequest,
    private readonly reply: FastifyReply,
    private readonly exchangeOf: ExchangeOf,
  ) {}

  /** The handler's error is caught and rethrown to Fastify, so that it does not unwind the cache. */
  proceed(): void {
    const { request } = this
    try {
      const result = nested(request, () => this.handler.call(this.app, request, this.reply))
      if (isPromise(result) && request.method !== 'GET') {
        const handled = () => this.#handled()
        result.then(handled, handled)
      }
      this.#end({ result })
    } catch (error) {
      this.#end({ error })
    }
  }

  sent(): void {
    this.#end(SENT)
  }

  /** What the wrapped handler gives to Fastify. */
  result(): unknown {
    if (this.#ending) return resultOf(this.#ending)
    // The cache is still waiting. If the handler returns nothing it will send later, so resolve to
    // `reply` to stop Fastify from sending an empty response.
    return new Promise<Ending>((resolve) => (this.#resolve = resolve)).then((ending) => {
      const result = resultOf(ending)
      return result === undefined ? this.reply : result
    })
  }

  #end(ending: Ending): void {
    if (this.#resolve) this.#resolve(ending)
    else this.#ending = ending
  }

  #handled(): void {
    const { request, reply, exchangeOf } = this
    if (reply.sent && reply.statusCode >= 500) exchangeOf(request)?.finishedAfterTimeout()
    else setImmediate(() => exchangeOf(request)?.handled())
  }
}

function resultOf(ending: Ending): unknown {
  if ('error' in ending) throw ending.error
  return ending.result
}
