import type { FastifyInstance } from 'fastify'

/**
 * The `onSend` hooks of a context, in the order that they run. Fastify has no public way to put a
 * hook first, so this is the adapter's one use of its internals.
 */
export function onSendHooksOf(instance: FastifyInstance): unknown[] {
  const symbol = Object.getOwnPropertySymbols(instance).find(
    (one) => one.description === 'fastify.hooks',
  )
  const hooks = symbol && (Reflect.get(instance, symbol) as { onSend?: unknown }).onSend
  if (!Array.isArray(hooks)) {
    throw new Error(
      `herdless: cannot order its hooks in Fastify ${instance.version}. Upgrade herdless.`,
    )
  }
  return hooks
}
