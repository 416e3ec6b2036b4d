import type { ServerResponse } from 'node:http'
import { freezeHead, hasEnded, hasMockSocket, isClosed, isHttp2 } from '../host/node.js'
import { Property, watch } from '../host/watch.js'
import type { Head } from '../http/head.js'
import { OutputHold } from './output-hold.js'
import { RawHead } from './raw-head.js'
import { Chunk, type ResponseMethods, ResponseTap } from './tap.js'

/** Delays the response to a write request until its invalidation completes. */
export interface WriteGate {
  /**
   * The handler has answered. Its bytes are held back until the promise settles. `whole` is the
   * body, if that came in one piece.
   */
  answered(head: Head, whole?: { view(): Buffer }): Promise<unknown> | undefined
  /** Invalidates the same again, since a layer outside the cache may have committed meanwhile. */
  repeat(): Promise<unknown> | undefined
  /** The client left before the response was ready. */
  clientLeft(head: Head): void
}

// Beyond this, `write` returns false to apply backpressure, as a full socket would.
const MAX_HELD_BYTES = 64 * 1024

const HEADERS_SENT = new Property('headersSent')
const WRITABLE_ENDED = new Property('writableEnded')

/** Delays the first and last bytes of a write's response until its invalidation completes. */
export class ResponseGate implements ResponseMethods {
  #answered = false
  #complete = false
  #ended = false
  #written = 0
  #queue: Promise<unknown> | undefined
  #heldBytes = 0
  #pretending = false
  #thaw: (() => void) | undefined
  #hold: OutputHold | undefined
  readonly #isWrapped: boolean
  readonly #head: RawHead
  readonly #tap: ResponseTap

  constructor(
    private readonly outgoing: ServerResponse,
    private readonly gate: WriteGate,
  ) {
    this.#head = new RawHead(outgoing)
    this.#isWrapped = Object.hasOwn(outgoing, 'end') || Object.hasOwn(outgoing, 'write')
    this.#tap = new ResponseTap(outgoing, this)
    const closed = () => {
      // A streaming handler may have changed data until it was cut off, so invalidate again.
      if (!this.#answered && !outgoing.errored) gate.clientLeft(this.#head)
      else if (!this.#complete) void gate.answered(this.#head)
      else if (this.#hold && !hasEnded(outgoing)) gate.clientLeft(this.#head)
    }
    if (isClosed(outgoing)) closed()
    else outgoing.once('close', closed)
    outgoing.once('pipe', () => this.answeredIfGone())
  }

  /** Call when the handler finishes. If the client has left, it may never write a response. */
  answeredIfGone(): void {
    if (isClosed(this.outgoing) && !this.#complete) void this.gate.answered(this.#head)
  }

  answeredAgain(): void {
    void this.gate.answered(this.#head)
  }

  write(...args: unknown[]): boolean {
    return this.#pass('write', args) !== false
  }

  end(...args: unknown[]): ServerResponse {
    this.#pass('end', args)
    return this.outgoing
  }

  flushHeaders(): void {
    this.#pass('flushHeaders', [])
  }

  writeHead(...args: unknown[]): unknown {
    if (this.#tap.calling || this.outgoing.headersSent) return this.#call('writeHead', args)
    this.#head.merge(args)
    // HTTP/1 keeps the head until the first write. HTTP/2 sends it at once.
    if (isHttp2(this.outgoing)) this.#pass('writeHead', [this.#head.status])
    else this.#call('writeHead', [this.#head.status])
    return this.outgoing
  }

  #pass(method: keyof ResponseMethods, args: unknown[]): unknown {
    if (this.#tap.calling) return this.#call(method, args)
    const length = method === 'writeHead' ? 0 : new Chunk(args).length
    this.#written += length
    // With `Content-Length`, the client is done at the last byte, even before `end` is called.
    const last =
      method === 'end' || this.#written >= Number(this.#head.get('content-length') ?? NaN)
    const due = !this.#answered || (last && !this.#complete)
    this.#answered = true
    this.#complete ||= last
    const whole = method === 'end' && this.#written === length ? new Chunk(args) : undefined
    const shut = due
      ? this.gate.answered(this.#head, whole?.isValid ? whole : undefined)
      : undefined
    if (!shut && !this.#queue) return this.#send(method, args, false)

    this.#freezeHead(method === 'end' ? length : undefined)
    this.#ended ||= method === 'end'
    this.#heldBytes += length
    const queue = Promise.all([this.#queue, shut])
      .then(() => {
        this.#thaw?.()
        this.#thaw = undefined
        const accepted = this.#send(method, args, true)
        if (this.#queue !== queue) return
        const waiting = this.#heldBytes > MAX_HELD_BYTES
        this.#queue = undefined
        this.#heldBytes = 0
        if (waiting && accepted === true) this.outgoing.emit('drain')
      })
      .catch((error: unknown) => void this.outgoing.destroy(error as Error))
    this.#queue = queue
    return this.#heldBytes <= MAX_HELD_BYTES
  }

  /**
   * Passes a call to the outer layers. One of them may commit in its `end`, and a read that comes
   * between our invalidation and that commit stores old data. No read can come between them if
   * nothing `waited` and the response ends at once. Otherwise the invalidation is repeated.
   */
  #send(method: keyof ResponseMethods, args: unknown[], waited: boolean): unknown {
    const { outgoing, gate } = this
    if (method !== 'end' || this.#hold || hasEnded(outgoing)) return this.#call(method, args)
    const hold = () => new OutputHold(outgoing, () => gate.repeat())
    if (waited && this.#isWrapped) this.#hold = hold()
    const result = this.#call(method, args)
    if (!hasEnded(outgoing)) {
      this.#hold ??= hold()
      if (isClosed(outgoing)) gate.clientLeft(this.#head)
    }
    this.#hold?.endReturned()
    return result
  }

  #call(method: keyof ResponseMethods, args: unknown[]): unknown {
    return this.#tap.call(this.#tap[method], args)
  }

  /** To the handler and its framework, a held response must look sent. */
  #freezeHead(wholeLength: number | undefined): void {
    const { outgoing } = this
    const isOpen = !outgoing.headersSent && !isHttp2(outgoing)
    if (isOpen && this.#isWrapped) {
      // The layer that wraps `write` or `end` may still set headers when it gets the call.
      const [status, thaw] = [outgoing.statusCode, freezeHead(outgoing)]
      this.#thaw = () => {
        thaw()
        outgoing.statusCode = status
      }
    } else if (isOpen) {
      if (wholeLength !== undefined) this.#head.declareLength(wholeLength)
      outgoing.writeHead(outgoing.statusCode)
    }
    if (this.#pretending) return
    this.#pretending = true
    const isHeld = () => this.#queue !== undefined && !this.#tap.calling
    watch(outgoing, HEADERS_SENT, { read: (real) => isHeld() || real })
    // A Lambda adapter would take the response as it is now, with no body.
    if (!hasMockSocket(outgoing))
      watch(outgoing, WRITABLE_ENDED, { read: (real) => (this.#ended && isHeld()) || real })
  }
}
