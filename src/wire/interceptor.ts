import type { IncomingMessage, ServerResponse } from 'node:http'
import type { BodyForm, ResponseBody, ResponseObserver } from '../exchange/exchange.js'
import { bytesFor } from './deliver.js'
import { freezeHead, HEADER_SETTERS, refuseAsSent } from './freeze.js'
import { watchClose } from './interruption.js'
import { OriginalMethods, Chunk } from './methods.js'
import { isHttp2, RawHead } from './raw-head.js'

type State =
  | 'idle'
  /** The handler wrote its head, which is held until we know if the body is a single chunk. */
  | 'held'
  | 'streaming'
  /** The client has its 304, and the body is only being captured. */
  | 'draining'
  /** The client got a different response, so the handler's output is discarded. */
  | 'muted'
  /** The cache is finished with the response, and calls pass straight through. */
  | 'through'

/**
 * Patches one response to report its writes to an observer. Middleware that patches the response
 * later sees each write first.
 */
export class ResponseInterceptor {
  #state: State = 'idle'
  /** The adapter has already passed the response to the observer; only the final head remains. */
  #opened = false
  #ended = false
  #whole: Chunk | undefined
  /** The status sent to the client, or to be sent when the held head is released. */
  #status = 0
  #thaw: (() => void) | undefined
  #hasTrailers = false
  readonly #head: RawHead
  readonly #outer: OriginalMethods
  readonly #hasOuterLayers: boolean

  constructor(
    incoming: IncomingMessage,
    private readonly outgoing: ServerResponse,
    private readonly observer: ResponseObserver,
    private readonly form: BodyForm,
  ) {
    this.#head = new RawHead(outgoing)
    this.#hasOuterLayers = Object.hasOwn(outgoing, 'writeHead')
    this.#outer = new OriginalMethods(outgoing, {
      writeHead: (...args) => this.#writeHead(args),
      write: (...args) => this.#write(args),
      end: (...args) => this.#end(args),
      flushHeaders: () => this.#flushHeaders(),
    })
    // eslint-disable-next-line @typescript-eslint/unbound-method -- it is called on the response
    const { addTrailers } = outgoing
    outgoing.addTrailers = this.#addTrailers.bind(this, addTrailers)
    watchClose(incoming, outgoing, (how) => {
      if (!this.#ended) observer.lose(how)
    })
  }

  markOpened(): void {
    this.#opened = true
  }

  /** Answers in place of a handler that is still running. */
  preempt(responseBody: ResponseBody): void {
    // If the handler throws later, Express destroys the socket, so it must not be reused.
    if (!isHttp2(this.outgoing)) this.outgoing.shouldKeepAlive = false
    this.#deliver(responseBody)
    this.mute()
  }

  /** Discards the handler's further output, and stops its header calls from throwing. */
  mute(): void {
    this.#state = 'muted'
    for (const name of HEADER_SETTERS) {
      Object.assign(this.outgoing, { [name]: () => this.outgoing })
    }
  }

  #writeHead(args: unknown[]): unknown {
    if (this.#outer.calling || this.#state === 'streaming' || this.#state === 'through') {
      return this.#outer.call('writeHead', args)
    }
    if (this.#state === 'held') refuseAsSent()
    if (this.#state !== 'idle') return this.outgoing
    this.#head.merge(args)
    if (this.#opened) {
      this.#sendHead()
      this.#state = 'through'
    } else if (!this.observer.inspect(this.#head)) this.#open(undefined)
    else if (this.#whole) this.#open(this.#whole.view())
    else {
      this.#state = 'held'
      this.#status = this.#head.status
      this.#thaw = freezeHead(this.outgoing)
    }
    return this.outgoing
  }

  #write(args: unknown[]): unknown {
    const piece = new Chunk(args)
    if (this.#outer.calling || !piece.isValid || args[0] == null)
      return this.#outer.call('write', args)
    this.#startStream()
    if (this.#state === 'through') return this.#outer.call('write', args)
    let accepted: unknown = true
    if (this.#state !== 'muted') {
      const bytes = piece.copy()
      this.observer.chunk(bytes)
      if (this.#state === 'streaming') accepted = this.#outer.call('write', [bytes])
      if (!this.observer.capturing) this.#stopCapturing()
    }
    // The body is buffered anyway, so ignore backpressure: a slow client must not delay the handler
    // or the requests waiting for it.
    if (piece.callback) process.nextTick(piece.callback)
    return this.observer.capturing || accepted
  }

  #end(args: unknown[]): unknown {
    const piece = new Chunk(args)
    if (this.#outer.calling || !piece.isValid) return this.#outer.call('end', args)
    if (this.#state === 'idle' || this.#state === 'held') this.#whole = piece
    this.#ensureHead()
    if (this.#state === 'held') this.#release(piece.view())

    if (this.#state === 'streaming' || this.#state === 'draining') {
      this.#checkStatus()
      if (this.#hasTrailers) this.observer.lose('trailers')
      this.observer.chunk(piece.view())
      this.observer.end()
      this.#stopCapturing()
    }
    this.#ended = true
    if (this.#state !== 'muted') return this.#outer.call('end', args)
    if (piece.callback) process.nextTick(piece.callback)
    return this.outgoing
  }

  #flushHeaders(): void {
    if (!this.#outer.calling) this.#startStream()
    if (this.#state !== 'muted') this.#outer.call('flushHeaders', [])
  }

  #addTrailers(
    add: ServerResponse['addTrailers'],
    trailers: Parameters<ServerResponse['addTrailers']>[0],
  ): void {
    this.#hasTrailers = true
    add.call(this.outgoing, trailers)
  }

  #ensureHead(): void {
    if (this.#state !== 'idle') return
    // Call the response's current method, so that later middleware adds its headers first.
    if (!this.outgoing.headersSent) return void this.outgoing.writeHead(this.outgoing.statusCode)
    // The head was written without passing through this interceptor.
    this.#state = 'through'
    this.observer.lose('broken')
  }

  #startStream(): void {
    this.#ensureHead()
    if (this.#state === 'held') this.#release(undefined)
  }

  #release(whole: Buffer | undefined): void {
    this.#thaw?.()
    this.#checkStatus()
    this.#head.status = this.#status
    this.#open(whole)
  }

  /** A status change after the head was written comes from an error handler: do not store. */
  #checkStatus(): void {
    if (this.#head.status !== this.#status) this.observer.lose('broken')
  }

  #open(whole: Buffer | undefined): void {
    this.#state = 'through'
    const responseBody = this.observer.open(this.#head, whole, this.form)
    if (!responseBody) {
      if (this.#whole) this.#head.declareLength(this.#whole.length)
      this.#sendHead()
      if (this.observer.capturing) this.#state = 'streaming'
      return
    }
    if (!this.observer.capturing) return this.#deliver(responseBody)
    // Send only the head. Ending the response now would stop the stream being captured.
    this.#sendHead()
    this.#outer.call('flushHeaders', [])
    this.#state = 'draining'
    if (!this.observer.capturing) this.#stopCapturing()
  }

  #stopCapturing(): void {
    if (this.#state !== 'draining') {
      this.#state = 'through'
      return
    }
    this.#finish(undefined)
  }

  #deliver(responseBody: ResponseBody): void {
    const bytes = bytesFor(this.#head, responseBody, this.outgoing)
    this.#sendHead()
    this.#finish(bytes)
  }

  #finish(bytes: Buffer | undefined): void {
    this.#state = 'muted'
    this.#ended = true
    this.#outer.call('end', [bytes])
  }

  /** Writes the head. Earlier middleware may add headers meanwhile, such as a session cookie. */
  #sendHead(): void {
    const { outgoing, observer } = this
    const head = this.#head
    // Framework hooks may have changed the headers since the observer saw them.
    if (this.#opened) observer.review(head)
    if (!this.#hasOuterLayers) this.#outer.call('writeHead', [head.status])
    else {
      // eslint-disable-next-line @typescript-eslint/unbound-method -- it is put back as it was
      const { setHeader } = outgoing
      const reviewing: typeof setHeader = (name, value) => {
        outgoing.setHeader = setHeader
        outgoing.setHeader(name, value)
        observer.review(head)
        outgoing.setHeader = reviewing
        return outgoing
      }
      outgoing.setHeader = reviewing
      try {
        this.#outer.call('writeHead', [head.status])
      } finally {
        outgoing.setHeader = setHeader
      }
    }
    this.#status = head.status
    observer.seal(head, this.#opened || this.#hasOuterLayers)
  }
}
