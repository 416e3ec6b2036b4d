import type { ServerResponse } from 'node:http'
import type { Fields, FieldValue } from '../http/fields.js'
import type { Head } from '../http/head.js'
import { isInfrastructure } from '../http/infrastructure-headers.js'

type Method = (this: unknown, ...args: unknown[]) => unknown

/**
 * Records which response headers a handler sets and removes. Comparing values would miss a header
 * that an earlier layer happened to give the same value, or did not set, on this one request.
 */
export class HeaderWrites {
  readonly #read = new Set<string>()
  #readAll = false
  /** Set without a look at the earlier value, so that no part of the new one can be a copy of it. */
  readonly #replaced = new Set<string>()
  readonly #removed = new Set<string>()
  #stopped = false
  /** The handler gave a successful response its length, so it had the body at hand. */
  madeBody = false

  /** `response` is the framework's own object, which in Fastify keeps headers of its own. */
  constructor(
    private readonly outgoing: ServerResponse,
    response: unknown,
  ) {
    for (const object of new Set([outgoing, response as object])) {
      this.#watch(object, 'getHeader', (name) => this.#read.add(name))
      this.#watch(object, 'getHeaders', () => (this.#readAll = true))
      this.#watch(object, 'removeHeader', (name) => this.#removed.add(name))
    }
    this.#watch(outgoing, 'setHeader', (name) => this.#set(name))
    if (response === outgoing) return
    this.#watch(response as object, 'header', (name) => this.#set(name))
    this.#watch(response as object, 'type', () => this.#set('content-type'))
  }

  /**
   * Stops recording, and returns the headers to compare the response with. Whatever differs from
   * them is the handler's doing. `before` has the headers that earlier layers had set.
   */
  baseline(before: Fields, head: Head): Fields {
    this.#stopped = true
    const fields = head.fields()
    const baseline: Record<string, FieldValue | undefined> = {}
    for (const name in before) {
      // A request id is this request's, no matter who copies it into the response.
      const isOwn = this.#replaced.has(name) && name in fields && !isPerRequest(name)
      if (!isOwn) baseline[name] = before[name]
    }
    for (const name of this.#removed) if (!(name in fields)) baseline[name] ??= ''
    return baseline
  }

  #set(name: string): void {
    if (!this.#readAll && !this.#read.has(name)) this.#replaced.add(name)
    if (name === 'content-length' && this.outgoing.statusCode < 300) this.madeBody = true
  }

  #watch(object: object, method: string, note: (name: string) => void): void {
    const original = Reflect.get(object, method) as Method | undefined
    if (typeof original !== 'function') return
    Reflect.set(object, method, (...args: unknown[]) => {
      if (!this.#stopped) note(typeof args[0] === 'string' ? args[0].toLowerCase() : '')
      return original.apply(object, args)
    })
  }
}

function isPerRequest(name: string): boolean {
  return name !== 'cache-control' && name !== 'pragma' && isInfrastructure(name)
}
