import { isPromise } from 'node:util/types'
import type {
  FastifyReply,
  FastifyRequest,
  onRequestHookHandler,
  RouteHandlerMethod,
} from 'fastify'
import type { FastifyExchange } from './exchange.js'
import { nested } from './internals.js'

/** Passes a request to the cache, which calls one of the `then` callbacks, now or later. */
export type Dispatch = (
  request: FastifyRequest,
  reply: FastifyReply,
  then: { proceed(): void; sent(): void },
) => void

/** `proceeding` is called for each request that the cache passes on to the later hooks. */
export function asHook(
  enter: Dispatch,
  proceeding: (request: FastifyRequest) => void,
): onRequestHookHandler {
  return (request, reply, done) => {
    const proceed = () => {
      proceeding(request)
      done()
    }
    enter(request, reply, { proceed, sent() {} })
  }
}

type Ending = { result: unknown } | { error: unknown }

const SENT: Ending = { result: undefined }

/** Wrapping the handler puts the look-up after every hook, even one that a later plugin adds. */
export function beforeHandler(
  handler: RouteHandlerMethod,
  enter: Dispatch,
  exchangeOf: (request: FastifyRequest) => FastifyExchange | null | undefined,
): RouteHandlerMethod {
  return function herdless(request, reply) {
    let ending: Ending | undefined
    let end = (given: Ending) => void (ending = given)
    // Catch the handler's error and rethrow it to Fastify, so it does not unwind the cache.
    const run = (): Ending => {
      try {
        const result: unknown = nested(request, () => handler.call(this, request, reply))
        if (isPromise(result) && request.method !== 'GET') {
          const handled = () => {
            if (reply.sent && reply.statusCode >= 500) exchangeOf(request)?.finishedAfterTimeout()
            else setImmediate(() => exchangeOf(request)?.handled())
          }
          result.then(handled, handled)
        }
        return { result }
      } catch (error) {
        return { error }
      }
    }
    enter(request, reply, { proceed: () => end(run()), sent: () => end(SENT) })
    if (ending) return resultOf(ending)
    // The cache is still waiting. If the handler returns nothing it will send later, so resolve to
    // `reply` to stop Fastify from sending an empty response.
    return new Promise<Ending>((resolve) => (end = (given) => void resolve(given))).then(
      (given) => {
        const result = resultOf(given)
        return result === undefined ? reply : result
      },
    )
  }
}

function resultOf(ending: Ending): unknown {
  if ('error' in ending) throw ending.error
  return ending.result
}
