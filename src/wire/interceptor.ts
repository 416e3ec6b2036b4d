import type { IncomingMessage, ServerResponse } from 'node:http'
import type { BodyForm, ResponseBody, ResponseObserver } from '../exchange/exchange.js'
import { bytesFor } from './deliver.js'
import { freezeHead, HEADER_SETTERS, refuseAsSent } from './freeze.js'
import { watchClose } from './interruption.js'
import { OriginalMethods, Chunk } from './methods.js'
import { isHttp2, RawHead } from './raw-head.js'

type State =
  | 'idle'
  /** The handler wrote its head, which waits to see whether the body comes in one piece. */
  | 'held'
  | 'streaming'
  /** The client has its 304, and the body is only being captured. */
  | 'draining'
  /** The client had another answer, and what the handler sends is dropped. */
  | 'muted'
  /** The cache has no more to do with it. */
  | 'through'

/** Shows a watcher what is written to one response. Layers added later run before it. */
export class ResponseInterceptor {
  #state: State = 'idle'
  /** A framework has shown the watcher the response already, and only the final head is left. */
  #opened = false
  #ended = false
  #whole: Chunk | undefined
  /** The status that the client has, or will have once the head is let go. */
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
    // If it throws after all, Express destroys the socket, which must serve nobody else by then.
    if (!isHttp2(this.outgoing)) this.outgoing.shouldKeepAlive = false
    this.#deliver(responseBody)
    this.mute()
  }

  /** Keeps a handler that goes on from throwing for headers that are already sent. */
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
    // While the copy is kept anyway, a slow client must not slow the handler, or its waiters.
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
    // Through the response's own method, so that the layers inside add their headers first.
    if (!this.outgoing.headersSent) return void this.outgoing.writeHead(this.outgoing.statusCode)
    // It was written by a way that goes round this layer.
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

  /** A status that changes after the head is an error handler's, and the body is not to be kept. */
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
    // To end the response now would stop the stream that feeds it.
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

  /** Layers outside add headers during this call, as express-session does its cookie. */
  #sendHead(): void {
    const { outgoing, observer } = this
    const head = this.#head
    // Where a framework showed the watcher the response, its hooks have run since.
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
