import type { ServerResponse } from 'node:http'
import { WRAPPED } from './layers.js'

type Method = (this: ServerResponse, ...args: unknown[]) => unknown

/** The methods through which a response reaches the wire. */
export type ResponseMethods = Record<'writeHead' | 'write' | 'end' | 'flushHeaders', Method>

/** A response's methods from before we patched them, including earlier middleware's wrappers. */
export class OriginalMethods {
  /** True while an original method runs. Its calls back into the response must pass through. */
  calling = false
  readonly #methods: ResponseMethods

  /** Replaces this response's methods with `own`, and saves the previous ones. */
  constructor(
    private readonly outgoing: ServerResponse,
    own: ResponseMethods,
  ) {
    const target = outgoing as unknown as ResponseMethods
    const { writeHead, write, end, flushHeaders } = target
    this.#methods = { writeHead, write, end, flushHeaders }
    target.writeHead = own.writeHead
    target.write = Object.assign(own.write, { [WRAPPED]: write })
    target.end = Object.assign(own.end, { [WRAPPED]: end })
    target.flushHeaders = own.flushHeaders
    // This deprecated alias points at Node's `writeHead`, so it would bypass the patch.
    if ('writeHeader' in target) target.writeHeader = own.writeHead
  }

  call(method: keyof ResponseMethods, args: unknown[]): unknown {
    const nested = this.calling
    this.calling = true
    try {
      return this.#methods[method].apply(this.outgoing, args)
    } finally {
      this.calling = nested
    }
  }
}

/** Makes a property of one response read true while `when` holds, as it would with no cache. */
export function pretend(
  outgoing: ServerResponse,
  name: 'headersSent' | 'writableEnded',
  when: () => boolean,
) {
  const own = Object.getOwnPropertyDescriptor(outgoing, name)
  const real = () =>
    Boolean(
      own?.get
        ? own.get.call(outgoing)
        : Reflect.get(Object.getPrototypeOf(outgoing) as object, name, outgoing),
    )
  Object.defineProperty(outgoing, name, { configurable: true, get: () => when() || real() })
}

/** The arguments of `write` or `end`. */
export class Chunk {
  readonly callback: (() => void) | undefined
  readonly #chunk: unknown
  readonly #encoding: BufferEncoding | undefined

  constructor(args: unknown[]) {
    const [chunk, encoding] = args
    this.callback = args.find((arg) => typeof arg === 'function') as (() => void) | undefined
    this.#chunk = typeof chunk === 'function' ? '' : chunk || ''
    this.#encoding = typeof encoding === 'string' ? (encoding as BufferEncoding) : undefined
  }

  /** An invalid chunk is passed on, so that Node throws its usual error. */
  get isValid(): boolean {
    return typeof this.#chunk === 'string' || this.#chunk instanceof Uint8Array
  }

  /** True for a string that Node sends as UTF-8. */
  get isText(): boolean {
    const isUtf8 = this.#encoding === undefined || this.#encoding === 'utf8'
    return typeof this.#chunk === 'string' && this.#chunk !== '' && isUtf8
  }

  get length(): number {
    return this.isValid ? Buffer.byteLength(this.#chunk as string, this.#encoding) : 0
  }

  /** Returns the bytes without copying, so the caller may still mutate them. */
  view(): Buffer {
    const chunk = this.#chunk as string | Uint8Array
    if (typeof chunk === 'string') return Buffer.from(chunk, this.#encoding)
    return Buffer.from(chunk.buffer, chunk.byteOffset, chunk.length)
  }

  /** Bytes that the caller cannot change afterwards. */
  copy(): Buffer {
    return typeof this.#chunk === 'string' ? this.view() : Buffer.from(this.view())
  }
}
