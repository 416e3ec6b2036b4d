import type { ServerResponse } from 'node:http'
import type { WriteGate } from '../exchange/exchange.js'
import { freezeHead } from './freeze.js'
import { OriginalMethods, type ResponseMethods, Chunk, pretend } from './methods.js'
import { hasEnded, OutputHold } from './output-hold.js'
import { hasMockSocket, isClosed, isHttp2, RawHead } from './raw-head.js'

// Beyond this, `write` returns false to apply backpressure, as a full socket would.
const MAX_HELD_BYTES = 64 * 1024

/** Delays the first and last bytes of a write's response until its invalidation completes. */
export class ResponseGate {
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
  readonly #outer: OriginalMethods

  constructor(
    private readonly outgoing: ServerResponse,
    private readonly gate: WriteGate,
  ) {
    this.#head = new RawHead(outgoing)
    this.#isWrapped = Object.hasOwn(outgoing, 'end') || Object.hasOwn(outgoing, 'write')
    this.#outer = new OriginalMethods(outgoing, {
      writeHead: (...args) => this.#writeHead(args),
      write: (...args) => this.#pass('write', args) !== false,
      end: (...args) => (this.#pass('end', args), outgoing),
      flushHeaders: () => this.#pass('flushHeaders', []),
    })
    const closed = () => {
      // A streaming handler may have changed data until it was cut off, so invalidate again.
      if (!this.#answered && !outgoing.errored) gate.deserted(this.#head)
      else if (!this.#complete) void gate.answered(this.#head)
      else if (this.#hold && !hasEnded(outgoing)) gate.deserted(this.#head)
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

  #writeHead(args: unknown[]): unknown {
    if (this.#outer.calling || this.outgoing.headersSent) return this.#outer.call('writeHead', args)
    this.#head.merge(args)
    // HTTP/1 keeps the head until the first write. HTTP/2 sends it at once.
    if (isHttp2(this.outgoing)) this.#pass('writeHead', [this.#head.status])
    else this.#outer.call('writeHead', [this.#head.status])
    return this.outgoing
  }

  #pass(method: keyof ResponseMethods, args: unknown[]): unknown {
    if (this.#outer.calling) return this.#outer.call(method, args)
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
    if (method !== 'end' || this.#hold || hasEnded(outgoing)) return this.#outer.call(method, args)
    const hold = () => new OutputHold(outgoing, () => gate.repeat())
    if (waited && this.#isWrapped) this.#hold = hold()
    const result = this.#outer.call(method, args)
    if (!hasEnded(outgoing)) {
      this.#hold ??= hold()
      if (isClosed(outgoing)) gate.deserted(this.#head)
    }
    this.#hold?.endReturned()
    return result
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
    const isHeld = () => this.#queue !== undefined && !this.#outer.calling
    pretend(outgoing, 'headersSent', isHeld)
    // A Lambda adapter would take the response as it is now, with no body.
    if (!hasMockSocket(outgoing)) pretend(outgoing, 'writableEnded', () => this.#ended && isHeld())
  }
}
