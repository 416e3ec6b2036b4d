import type { ServerResponse } from 'node:http'
import { hasEnded, isHttp2, type Method, outletOf, setEnded } from '../host/node.js'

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
