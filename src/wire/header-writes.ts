import type { ServerResponse } from 'node:http'
import type { Method } from '../host/node.js'
import type { Fields } from '../http/fields.js'
import { type Head, snapshot } from '../http/head.js'
import { isInfrastructure } from '../http/infrastructure-headers.js'

/** A handler's head, with what is needed to tell the handler's part of it. */
export interface HandlerHead {
  readonly status: number
  readonly fields: Fields
  /** The headers that are not the handler's. */
  readonly baseline: Fields
  /** The headers as the handler found them. It may have overwritten the tags in them. */
  readonly before: Fields
}

type Setters = Record<'setHeader' | 'header' | 'type', Method | undefined>
type Shared = Record<'getHeader' | 'getHeaders' | 'removeHeader', Method>

/**
 * Records which response headers a handler sets and removes. Comparing values would miss a header
 * that an earlier layer happened to give the same value, or did not set, on this one request.
 */
export class HeaderWrites {
  /** The handler gave a successful response its length, so it had the body at hand. */
  madeBody = false
  /** The earlier layers' headers that the handler has neither looked at nor replaced yet. */
  #untouched: string[]
  /** Set without a look at the earlier value, so that no part of the new one can be a copy of it. */
  #replaced: string[] | undefined
  #removed: Set<string> | undefined
  #stopped = false

  /** The headers that earlier layers had set when the handler began. */
  readonly before: Fields
  private readonly outgoing: ServerResponse

  /** `response` is the framework's own object, which in Fastify keeps headers of its own. */
  constructor(
    { outgoing, response, head }: { outgoing: ServerResponse; response: unknown; head: Head },
    needsMadeBody: boolean,
  ) {
    this.outgoing = outgoing
    this.before = snapshot(head)
    this.#untouched = Object.keys(this.before)
    // Without earlier headers, every header of the response is the handler's.
    const watchesSets = needsMadeBody || this.#untouched.length > 0
    this.#watch(outgoing, watchesSets)
    if (response !== outgoing) this.#watch(response as object, watchesSets)
  }

  /** Stops recording, and says what the handler has made of the head. */
  finish(head: Head): HandlerHead {
    this.#stopped = true
    const fields = head.fields()
    return { status: head.status, fields, baseline: this.#baseline(fields), before: this.before }
  }

  /** The headers to compare `fields` with. Whatever differs from them is the handler's doing. */
  #baseline(fields: Fields): Fields {
    if (!this.#replaced && !this.#removed) return this.before
    const baseline = { ...this.before }
    // A request id is this request's, no matter who copies it into the response.
    for (const name of this.#replaced ?? [])
      if (name in fields && !isPerRequest(name)) delete baseline[name]
    for (const name of this.#removed ?? []) if (!(name in fields)) baseline[name] ??= ''
    return baseline
  }

  #watch(object: object, watchesSets: boolean): void {
    const target = object as Shared & Setters
    target.removeHeader = this.#removeHeader.bind(this, object, target.removeHeader)
    if (!watchesSets) return
    target.getHeader = this.#getHeader.bind(this, object, target.getHeader)
    target.getHeaders = this.#getHeaders.bind(this, object, target.getHeaders)
    if (object === this.outgoing)
      target.setHeader = this.#setHeader.bind(this, object, target.setHeader as Method)
    else if (target.header && target.type) {
      target.header = this.#setHeader.bind(this, object, target.header)
      target.type = this.#type.bind(this, object, target.type)
    }
  }

  #removeHeader(object: object, method: Method, name: unknown): unknown {
    if (!this.#stopped) (this.#removed ??= new Set()).add(lowerCase(name))
    return method.call(object, name)
  }

  #getHeader(object: object, method: Method, name: unknown): unknown {
    if (!this.#stopped) this.#touch(lowerCase(name))
    return method.call(object, name)
  }

  #getHeaders(object: object, method: Method): unknown {
    if (!this.#stopped) this.#untouched = []
    return method.call(object)
  }

  #setHeader(object: object, method: Method, ...args: unknown[]): unknown {
    if (!this.#stopped) this.#set(lowerCase(args[0]))
    return method.apply(object, args)
  }

  #type(object: object, method: Method, type: unknown): unknown {
    if (!this.#stopped) this.#set('content-type')
    return method.call(object, type)
  }

  #set(name: string): void {
    if (this.#touch(name)) (this.#replaced ??= []).push(name)
    if (name === 'content-length' && this.outgoing.statusCode < 300) this.madeBody = true
  }

  /** True if this is the first use of an earlier layer's header. */
  #touch(name: string): boolean {
    const at = this.#untouched.indexOf(name)
    if (at >= 0) this.#untouched.splice(at, 1)
    return at >= 0
  }
}

const lowerCase = (name: unknown) => (typeof name === 'string' ? name.toLowerCase() : '')

function isPerRequest(name: string): boolean {
  return name !== 'cache-control' && name !== 'pragma' && isInfrastructure(name)
}
