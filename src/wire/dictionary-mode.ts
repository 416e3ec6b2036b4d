import type { IncomingMessage, ServerResponse } from 'node:http'

/**
 * Express gives each request and response a new prototype. After that V8 shares no shape between
 * them, so every property access misses its cache, and each added property copies the shape.
 * Deleting an early property turns an object into a plain table, which has neither cost. The
 * property is put straight back, so only the order of keys changes.
 */
export function toDictionaryMode(incoming: IncomingMessage, outgoing: ServerResponse): void {
  const { complete } = incoming
  if (Reflect.deleteProperty(incoming, 'complete')) incoming.complete = complete
  const { sendDate } = outgoing
  if (Reflect.deleteProperty(outgoing, 'sendDate')) outgoing.sendDate = sendDate
}
