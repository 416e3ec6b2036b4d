import type { IncomingMessage, ServerResponse } from 'node:http'

/**
 * A V8 optimisation. Express replaces the prototype of each request and response, after which they
 * share no hidden class: every property access misses its inline cache, and every new property
 * copies the class. Deleting an early property switches an object to dictionary mode, which has
 * neither cost. The property is restored at once, so only the key order changes.
 */
export function toDictionaryMode(incoming: IncomingMessage, outgoing: ServerResponse): void {
  const { complete } = incoming
  if (Reflect.deleteProperty(incoming, 'complete')) incoming.complete = complete
  const { sendDate } = outgoing
  if (Reflect.deleteProperty(outgoing, 'sendDate')) outgoing.sendDate = sendDate
}
