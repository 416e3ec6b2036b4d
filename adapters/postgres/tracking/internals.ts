// pg's private fields. Its other undocumented parts are listed in docs/internals/architecture.md.

/** A pool's clients. Undefined for anything that is not a pool. */
export function clientsOf(pool: object | undefined): object[] | undefined {
  const clients = (pool as { _clients?: unknown } | undefined)?._clients
  return Array.isArray(clients) ? (clients as object[]) : undefined
}

/** True for the prototype of pg's own pool, whose `query` always takes one of its clients. */
export const isPlainPool = (prototype: object) => Object.hasOwn(prototype, '_pulseQueue')

/** The class of the promises that a client returns. */
export const promiseClassOf = (client: object) =>
  (client as { _Promise?: PromiseConstructor })._Promise ?? Promise

/** True for the prototype of pg's JavaScript client. That of pg-native has no connection to follow. */
export const isSupportedClient = (prototype: object) => '_handleReadyForQuery' in prototype
