import type { ServerResponse } from 'node:http'
import { asBuffer, ownedCopy } from '../entry/bytes.js'
import { beforeSerializing, isWrapper, type Method } from '../host/node.js'
import { RawHead } from './raw-head.js'

/** The methods through which a response reaches the wire. */
export type ResponseMethods = Record<'writeHead' | 'write' | 'end' | 'flushHeaders', Method>

const TAP = Symbol('herdless.tap')

type Tapped = ResponseMethods & { writeHeader?: Method; [TAP]?: ResponseTap }

/**
 * Puts a listener between a handler and its response. Middleware that patches the response later
 * sees each call first. The tap's own methods are the earlier ones, for the listener to pass calls to.
 */
export class ResponseTap implements ResponseMethods {
  readonly writeHead: Method
  readonly write: Method
  readonly end: Method
  readonly flushHeaders: Method
  /** True while an earlier method runs. Its calls back into the response must pass through. */
  calling = false
  readonly #ownWriteHead: Method
  readonly #ownWrite: Method
  readonly #ownEnd: Method
  readonly #earlierTap: ResponseTap | undefined

  constructor(
    private readonly outgoing: ServerResponse,
    listener: ResponseMethods,
  ) {
    const target = outgoing as unknown as Tapped
    this.writeHead = target.writeHead
    this.write = target.write
    this.end = target.end
    this.flushHeaders = target.flushHeaders
    this.#earlierTap = target[TAP]
    target[TAP] = this
    // V8 allocates a closure that is assigned to a property in the old generation, where it would
    // keep its whole request alive until a full collection. A bound function dies young.
    target.writeHead = this.#ownWriteHead = listener.writeHead.bind(listener)
    target.write = this.#ownWrite = listener.write.bind(listener)
    target.end = this.#ownEnd = listener.end.bind(listener)
    target.flushHeaders = listener.flushHeaders.bind(listener)
    // This deprecated alias points at Node's `writeHead`, so it would bypass the tap.
    if (target.writeHeader) target.writeHeader = this.#ownWriteHead
  }

  /** True if any code but a tap has wrapped the methods that send a response's body. */
  static isBodyWrapped(outgoing: ServerResponse): boolean {
    const target = outgoing as unknown as Tapped
    return ResponseTap.#isBodyWrapped(outgoing, target, target[TAP])
  }

  /** The same for the middleware that came before this tap. */
  isBodyWrapped(): boolean {
    return ResponseTap.#isBodyWrapped(this.outgoing, this, this.#earlierTap)
  }

  static #isBodyWrapped(outgoing: ServerResponse, methods: ResponseMethods, last?: ResponseTap) {
    let { write, end } = methods
    for (let tap = last; tap; tap = tap.#earlierTap) {
      if (write === tap.#ownWrite) write = tap.write
      if (end === tap.#ownEnd) end = tap.end
    }
    return isWrapper(outgoing, 'write', write) || isWrapper(outgoing, 'end', end)
  }

  /** Calls one of the earlier methods. */
  call(method: Method, args: unknown[]): unknown {
    const nested = this.calling
    this.calling = true
    try {
      return method.apply(this.outgoing, args)
    } finally {
      this.calling = nested
    }
  }

  /** Node will call `writeHead` again, and the wrappers of later middleware must not run twice. */
  skipLaterMiddleware(): void {
    ;(this.outgoing as unknown as Tapped).writeHead = this.#ownWriteHead
  }
}

/** Calls `listener` when no outer layer can change the head any more, but the cache still can. */
export function onFinalHead(outgoing: ServerResponse, listener: () => void): void {
  if (beforeSerializing(outgoing, listener)) return
  const target = outgoing as unknown as Tapped
  const { writeHead } = target
  target.writeHead = (...args) => {
    if (outgoing.headersSent) return writeHead.apply(outgoing, args)
    new RawHead(outgoing).merge(args)
    listener()
    return writeHead.call(outgoing, outgoing.statusCode)
  }
}

export type Callback = () => void

const isCallback = (arg: unknown): arg is Callback => typeof arg === 'function'

/** The arguments of `write` or `end`. */
export class Chunk {
  readonly callback: Callback | undefined
  readonly #data: string | Uint8Array
  readonly #encoding: BufferEncoding | undefined

  constructor(args: readonly unknown[]) {
    const data = args[0]
    this.callback = args.find(isCallback)
    this.#data = (isCallback(data) ? '' : data || '') as string | Uint8Array
    this.#encoding = typeof args[1] === 'string' ? (args[1] as BufferEncoding) : undefined
  }

  /** An invalid chunk is passed on, so that Node throws its usual error. */
  get isValid(): boolean {
    return typeof this.#data === 'string' || this.#data instanceof Uint8Array
  }

  /** True for a string that Node sends as UTF-8. */
  get isText(): boolean {
    const isUtf8 = this.#encoding === undefined || this.#encoding === 'utf8'
    return typeof this.#data === 'string' && this.#data !== '' && isUtf8
  }

  get length(): number {
    return this.isValid ? Buffer.byteLength(this.#data, this.#encoding) : 0
  }

  /** Returns the bytes without copying, so the caller may still change them. */
  view(): Buffer {
    const data = this.#data
    return typeof data === 'string' ? Buffer.from(data, this.#encoding) : asBuffer(data)
  }

  /** Bytes that the caller cannot change afterwards. */
  copy(): Buffer {
    return typeof this.#data === 'string' ? this.view() : Buffer.from(this.#data)
  }

  /** A copy that is fit to store. Above `limit`, nothing will be stored, so a view will do. */
  owned(limit: number): Buffer {
    const { length } = this
    if (length > limit) return this.view()
    // The length of base64 or hex is only an estimate.
    if (!this.isText) return ownedCopy([typeof this.#data === 'string' ? this.view() : this.#data])
    const bytes = Buffer.allocUnsafeSlow(length)
    bytes.write(this.#data as string)
    return bytes
  }
}
