import type { ServerResponse } from 'node:http'
import {
  freezeHead,
  hasEnded,
  hasMockSocket,
  isClosed,
  isHttp2,
  type Method,
  outletOf,
  setEnded,
} from '../host/node.js'
import { Property, watch } from '../host/watch.js'
import type { Head } from '../http/head.js'
import { RawHead } from './raw-head.js'
import { Chunk, type ResponseMethods, ResponseTap } from './tap.js'

// A response is held in two places: `ResponseGate` works above the outer middleware, and `OutputHold`
// below it. Both are needed, since a layer may commit a transaction inside its `end`.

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

/**
 * Delays the end of a response underneath the middleware that wraps `end`. Such a layer may save a
 * session or commit a transaction before it calls Node's `end`. It took its reference to that method
 * before the cache ran, so the only place left to wait is where Node hands bytes to the connection.
 */
export class OutputHold {
  #held: (() => unknown)[] = []
  #passing = false
  /** The outer layers' `end` has returned, so they have had time to commit since. */
  #returned = false
  #lateOutput = false
  #waitedForLateOutput = false
  #waitedForEnd = false
  #endHidden = false

  constructor(
    private readonly outgoing: ServerResponse,
    /** Called before bytes that may complete the response. They wait for its promise. */
    private readonly beforeLast: () => Promise<unknown> | undefined,
  ) {
    const [outlet, names] = outletOf(outgoing)
    for (const name of names) this.#intercept(outlet, name)
    this.#holdFinish()
  }

  /** Call this once the outer layers' `end` has returned. */
  endReturned(): void {
    this.#returned = true
  }

  /** Fastify's `inject`, which Lambda adapters use too, hands the response over at `finish`. */
  #holdFinish(): void {
    const { outgoing } = this
    const emit = outgoing.emit.bind(outgoing) as (...args: unknown[]) => boolean
    let held: Promise<unknown> | undefined
    outgoing.emit = (event: string | symbol, ...args: unknown[]) => {
      if (event === 'finish') held ??= this.#due()
      if (!held || (event !== 'finish' && event !== 'close')) return emit(event, ...args)
      const pass = () => emit(event, ...args)
      void held.then(pass, pass)
      return true
    }
  }

  #intercept(target: Record<string, Method | undefined>, name: string): void {
    const original = target[name]
    if (!original) return
    target[name] = (...args) => {
      if (this.#passing) return original.apply(target, args)
      // Node would have ignored a second `end`, had it known of the first.
      if (this.#endHidden) return true
      // Whether these bytes are the last is known only when the call that wrote them has returned.
      if (this.#held.length === 0) queueMicrotask(() => this.#releaseWhenDone())
      this.#lateOutput ||= this.#returned
      this.#held.push(() => original.apply(target, args))
      // Node would otherwise send the HTTP/2 head a second time with the next chunk.
      if (name === 'respond')
        Object.defineProperty(target, 'headersSent', { value: true, configurable: true })
      // The handler has ended, so what is held here was in memory already.
      return true
    }
  }

  #due(): Promise<unknown> | undefined {
    if (this.#waitedForEnd) return undefined
    if (hasEnded(this.outgoing)) {
      this.#waitedForEnd = true
      return this.beforeLast()
    }
    // A client that knows the length is done at the last byte, even before `end` is called.
    if (!this.#lateOutput || this.#waitedForLateOutput || this.outgoing.chunkedEncoding)
      return undefined
    this.#waitedForLateOutput = true
    return this.beforeLast()
  }

  #releaseWhenDone(): void {
    const due = this.#due()
    const again = () => this.#releaseWhenDone()
    if (!due) return this.#release()
    if (this.#waitedForEnd && !isHttp2(this.outgoing)) this.#hideEnd(true)
    due.then(again, again)
  }

  #hideEnd(hidden: boolean): void {
    this.#endHidden = hidden
    setEnded(this.outgoing, !hidden)
  }

  #release(): void {
    const { outgoing } = this
    const socket = isHttp2(outgoing) ? undefined : outgoing.socket
    if (isHttp2(outgoing)) Reflect.deleteProperty(outletOf(outgoing)[0], 'headersSent')
    if (this.#endHidden) this.#hideEnd(false)
    this.#passing = true
    try {
      socket?.cork()
      for (const send of this.#held.splice(0)) send()
      socket?.uncork()
    } catch (error) {
      outgoing.destroy(error as Error)
    }
    this.#passing = this.#waitedForEnd
  }
}

/** Each of these is told of the response to every write request, maybe more than once. */
export const writeListeners = new Set<(outgoing: ServerResponse) => void>()
