import { context } from '@opentelemetry/api'
import type { FastifyInstance, FastifyReply, FastifyRequest } from 'fastify'
import { symbolOn } from '../../src/host/node.js'

/**
 * The `onSend` hooks of a context, in the order that they run. Fastify has no public way to put a
 * hook first.
 */
export function onSendHooksOf(instance: FastifyInstance): unknown[] {
  return hooksOf(instance, 'onSend')
}

export function onRequestHooksOf(instance: FastifyInstance): unknown[] {
  return hooksOf(instance, 'onRequest')
}

function hooksOf(instance: FastifyInstance, stage: string): unknown[] {
  const symbol = symbolOn(instance, 'fastify.hooks')
  const hooks = symbol && (Reflect.get(instance, symbol) as Record<string, unknown>)[stage]
  if (!Array.isArray(hooks)) {
    throw new Error(
      `herdless: cannot order its hooks in Fastify ${instance.version}. Upgrade herdless.`,
    )
  }
  return hooks
}

let trailersSlot: symbol | undefined

/** The names given to `reply.trailer`. Fastify declares them only after the last hook. */
export function trailersOf(reply: FastifyReply): string[] | undefined {
  // Two copies of Fastify have a symbol each.
  if (!trailersSlot || !(trailersSlot in reply))
    trailersSlot = symbolOn(reply, 'fastify.reply.trailers')
  const trailers = trailersSlot && (Reflect.get(reply, trailersSlot) as object | null)
  return trailers ? Object.keys(trailers) : undefined
}

/**
 * @fastify/otel takes a handler span's parent from the request, not from the active context. This
 * swaps the active context in, so that the handler's spans nest under the cache's span.
 */
export function nested<T>(request: FastifyRequest, handler: () => T): T {
  if (!('opentelemetry' in request)) return handler()
  const slot = symbolOn(request, 'fastify otel request context')
  const own: unknown = slot && Reflect.get(request, slot)
  if (!slot || !own) return handler()
  Reflect.set(request, slot, context.active())
  try {
    return handler()
  } finally {
    Reflect.set(request, slot, own)
  }
}
