import { context } from '@opentelemetry/api'
import type { FastifyInstance, FastifyReply, FastifyRequest, onSendHookHandler } from 'fastify'
import { symbolOn } from '../../src/host/node.js'

const unsupported = (instance: FastifyInstance) =>
  new Error(`herdless: cannot order its hooks in Fastify ${instance.version}. Upgrade herdless.`)

/** A context inherits from its parent, and so from the instance that `fastify()` returned. */
export function rootOf(instance: FastifyInstance): FastifyInstance {
  const parent = Object.getPrototypeOf(instance) as FastifyInstance | null
  return parent && 'addHook' in parent ? rootOf(parent) : instance
}

/** The constraint strategies that were given to `fastify()`. */
export function strategiesOf(instance: FastifyInstance): { name: string }[] {
  type Options = { constraints?: Record<string, { name: string }>; routerOptions?: Options }
  const root = rootOf(instance)
  const symbol = symbolOn(root, 'fastify.options')
  const options = symbol && (Reflect.get(root, symbol) as Options | undefined)
  return Object.values(options?.routerOptions?.constraints ?? options?.constraints ?? {})
}

function withDescendants(instance: FastifyInstance): FastifyInstance[] {
  const symbol = symbolOn(instance, 'fastify.children')
  const children = symbol && (Reflect.get(instance, symbol) as FastifyInstance[])
  if (!Array.isArray(children)) throw unsupported(instance)
  return [instance, ...children.flatMap(withDescendants)]
}

/**
 * Puts a hook before all others, as it is. An agent may wrap what `addHook` is given, so the entries
 * that the call adds are found by position. They also prove that these lists are the ones in use.
 */
export async function prependOnSend(instance: FastifyInstance, hook: onSendHookHandler) {
  let before = new Map<FastifyInstance, number>()
  let failure: Error | undefined
  // Fastify adds a hook in its turn among the plugins, and does not catch what these steps throw.
  const inTurn = (step: () => void) =>
    void instance.after(() => {
      try {
        step()
      } catch (error) {
        failure ??= error as Error
      }
    })
  inTurn(() => {
    before = new Map(withDescendants(instance).map((one) => [one, onSendHooksOf(one).length]))
  })
  instance.addHook('onSend', hook)
  inTurn(() => {
    for (const [context, length] of before) {
      const hooks = onSendHooksOf(context)
      if (hooks.splice(length).length === 0) throw unsupported(instance)
      hooks.unshift(hook)
    }
  })
  await instance.after()
  if (failure) throw failure
}

/**
 * Close hooks run from the last added to the first, and Fastify adds its own just before `onReady`.
 * Call this from there. It uses avvio's method, because `addHook` may refuse by then.
 */
export function onCloseFirst(instance: FastifyInstance, hook: () => Promise<void>): void {
  const { onClose } = instance as { onClose?: (hook: () => Promise<void>) => void }
  if (!onClose) throw unsupported(instance)
  onClose.call(instance, hook)
}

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

export function hooksOf(instance: FastifyInstance, stage: string): unknown[] {
  const symbol = symbolOn(instance, 'fastify.hooks')
  const hooks = symbol && (Reflect.get(instance, symbol) as Record<string, unknown>)[stage]
  if (!Array.isArray(hooks)) throw unsupported(instance)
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
