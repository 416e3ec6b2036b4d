import type { IncomingMessage, ServerResponse } from 'node:http'
import {
  allowListeners,
  freezeHead,
  hasEnded,
  hasOwnWrapper,
  hasTrailers,
  HEADER_SETTERS,
  isClosed,
  isHttp2,
  type Method,
  refuseAsSent,
} from '../host/node.js'
import type { Head } from '../http/head.js'
import { addVary } from '../http/vary.js'
import {
  AS_TEXT,
  type BodyForm,
  deliver,
  HEAD_FIRST,
  PLAIN,
  type ResponseBody,
  type SendFlags,
  STREAMED,
} from './deliver.js'
import { type Disconnect, DisconnectWatch } from './disconnect.js'
import { RawHead } from './raw-head.js'
import { type StreamBudget, StreamBuffer } from './stream-buffer.js'
import { Chunk, onFinalHead, type ResponseMethods, ResponseTap } from './tap.js'

/** Why a response did not end in a way that can be stored. */
export type Interruption =
  | Disconnect
  /** The stream that was to be the body failed. The framework may yet send an error response. */
  | 'source-failed'
  /** The response was sent, and yet the hook for its final head was never called. */
  | 'unsupported-runtime'
  | 'trailers'
  | 'too-large'
  | 'capture-limit'

/**
 * Follows a handler's response. `inspect` and `open` come first. Outer layers decide when the head
 * is written, so `seal` can come before or after `streamEnded`.
 */
export interface ResponseListener {
  /** It only watches, so the response must go out exactly as it would without it. */
  readonly isPassive: boolean
  /** The handler's head is ready. Returns true if `open` should wait to be given a one-chunk body. */
  inspect?(head: Head): boolean
  /**
   * The head is about to go to the outer layers. A returned body is sent instead of the handler's.
   * Call `recordStream` here to be given a body that does not come in one chunk.
   */
  open(head: Head, body: Buffer | undefined, form: BodyForm, flags: SendFlags): ResponseBody | void
  /** Judges the head before it is final, because the adapter is about to take something off it. */
  review?(head: Head): void
  /** The framework began another response after `open`. A returned body is sent instead of that. */
  recover?(head: Head): ResponseBody | void
  /** Every outer layer has had its turn. The headers can still be changed, but not the status. */
  seal?(head: Head): void
  streamEnded?(body: Buffer): void
  abort(how: Interruption): void
}

/** The part of an `Exchange` that a recorder needs. */
interface Recorded {
  readonly incoming: IncomingMessage
  readonly outgoing: ServerResponse
  readonly response: unknown
  readonly routedBy?: readonly string[] | undefined
}

type Phase =
  | 'idle'
  /** The handler wrote its head, which is held until we know if the body is a single chunk. */
  | 'held'
  | 'streaming'
  /** The client has its 304, and the body is only being recorded. */
  | 'draining'
  /** The client got a different response, so the handler's output is discarded. */
  | 'muted'
  /** The cache is finished with the response, and calls pass straight through. */
  | 'through'

/**
 * Records a handler's response for a listener: its head, its body and its final head. Earlier
 * middleware gets the calls that the handler made and no others. If the handler left it to Node to
 * write the head, so does the recorder.
 */
export class Recorder implements ResponseMethods {
  #phase: Phase = 'idle'
  #ended = false
  /** Node has serialized the head, which outer layers can put off until well after `end`. */
  #sealed = false
  /** True once the handler has begun its body. `#whole` is that body, if it came with `end`. */
  #hasBegun = false
  #whole: Chunk | undefined
  #flags = PLAIN
  #wantsBody = false
  /** The status sent to the client, or to be sent when the held head is released. */
  #status = 0
  #thaw: (() => void) | undefined
  #stream: StreamBuffer | undefined
  #isRecording = false
  #hasOuterLayers = false
  readonly #outgoing: ServerResponse
  readonly #head: RawHead
  #tap!: ResponseTap
  #disconnects: DisconnectWatch | undefined

  constructor(
    private readonly exchange: Recorded,
    readonly listener: ResponseListener,
    private readonly budget: StreamBudget,
  ) {
    this.#head = new RawHead((this.#outgoing = exchange.outgoing))
  }

  /** The adapter calls this just before the handler. */
  start(): void {
    const outgoing = this.#outgoing
    if (this.listener.seal || (this.exchange.routedBy && !this.listener.isPassive)) {
      this.#hasOuterLayers = hasOwnWrapper(outgoing)
      onFinalHead(outgoing, this.#seal.bind(this))
    }
    this.#tap = new ResponseTap(outgoing, this)
    this.#disconnects = new DisconnectWatch(this.exchange.incoming, outgoing, this)
  }

  /** True if layers outside the cache get the response's body. */
  isBodyWrapped(): boolean {
    return this.#tap.isBodyWrapped()
  }

  /** True while an outer layer or Node is handling one of the handler's calls. */
  get isCallingOut(): boolean {
    return this.#tap?.calling === true
  }

  /** The buffer of the streamed body, while that is being recorded. */
  get stream(): StreamBuffer | undefined {
    return this.#isRecording ? this.#stream : undefined
  }

  recordStream(): void {
    const stream = new StreamBuffer(this.budget, (reason) => this.listener.abort(reason))
    this.#stream = stream
    this.#isRecording = true
    allowListeners(this.#outgoing, 2)
    this.#outgoing.on('close', () => stream.caughtUp())
  }

  dropStream(): void {
    this.stream?.drop()
    this.#isRecording = false
  }

  endStream(): void {
    const body = this.stream?.take()
    this.#isRecording = false
    if (body) this.listener.streamEnded?.(body)
  }

  /** For an adapter that gets the response from its framework's hooks, and not through the tap. */
  show(head: Head, whole: Chunk | undefined, form: BodyForm, flags: SendFlags) {
    const wantsBody = this.listener.inspect?.(head)
    const body = wantsBody ? whole?.owned(this.budget.limits.bodyBytes) : undefined
    return this.listener.open(head, body, form, flags)
  }

  /** The framework is sending the response, so only the final head is left to report. */
  passThrough(): void {
    this.#disconnects?.answering()
    if (this.#phase === 'idle') this.#phase = 'through'
  }

  /** Answers in place of a handler that is still running. */
  preempt(responseBody: ResponseBody): void {
    // If the handler throws later, Express destroys the socket, so it must not be reused.
    if (!isHttp2(this.#outgoing)) this.#outgoing.shouldKeepAlive = false
    this.#deliver(responseBody)
    this.mute()
  }

  /** Discards the handler's further output, and stops its header calls from throwing. */
  mute(): void {
    const outgoing = this.#outgoing
    this.#phase = 'muted'
    for (const name of HEADER_SETTERS) {
      const setter = Reflect.get(outgoing, name) as Method
      const lenient = (...args: unknown[]) =>
        outgoing.headersSent ? outgoing : setter.apply(outgoing, args)
      Reflect.set(outgoing, name, lenient)
    }
  }

  closed(how: Disconnect): void {
    if (!this.#ended) this.listener.abort(how)
    // Outer layers may never write the head of a response that has closed.
    else if (!this.#sealed) this.listener.abort('client')
  }

  writeHead(...args: unknown[]): unknown {
    const outgoing = this.#outgoing
    const phase = this.#phase
    if (phase === 'held') refuseAsSent()
    if (phase !== 'idle') {
      if ((phase === 'muted' || phase === 'draining') && outgoing.headersSent) return outgoing
      // Node ignores the arguments once an HTTP/2 stream has closed, but the listener needs them.
      if (isHttp2(outgoing) && isClosed(outgoing) && !outgoing.headersSent) this.#head.merge(args)
      return this.#tap.call(this.#tap.writeHead, args)
    }
    this.#disconnects?.answering()
    this.#head.merge(args)
    this.#wantsBody = this.listener.inspect?.(this.#head) ?? false
    if (this.#hasBegun) {
      this.#tap.skipLaterMiddleware()
      this.#open(PLAIN)
    } else if (this.#wantsBody && !this.listener.isPassive) {
      this.#phase = 'held'
      this.#status = this.#head.status
      this.#thaw = freezeHead(outgoing)
    } else this.#open(HEAD_FIRST)
    return outgoing
  }

  write(...args: unknown[]): unknown {
    const tap = this.#tap
    const chunk = this.#phase === 'through' || tap.calling ? undefined : new Chunk(args)
    if (!chunk?.isValid || args[0] == null) return tap.call(tap.write, args)
    this.#begin(chunk, false)
    if (!this.#isRecording) this.#stopRecording()
    if (this.#phase === 'through') return tap.call(tap.write, args)
    const { stream } = this
    let mayGoOn: unknown = true
    if (stream && this.#phase !== 'muted') {
      const bytes = chunk.copy()
      stream.add(bytes)
      if (this.#phase === 'streaming') {
        // A source that may not run ahead waits for its client, as it would with no cache.
        const isPaced = !this.#isRecording || !stream.mayRunAhead(bytes.length)
        const data = typeof args[0] === 'string' ? args.filter(isData) : [bytes]
        mayGoOn = tap.call(tap.write, isPaced ? args : data)
        if (mayGoOn === false && this.#isRecording) mayGoOn = stream.fellBehind(bytes.length)
        if (isPaced) return mayGoOn
      } else if (!this.#isRecording) this.#stopRecording()
    }
    if (chunk.callback) process.nextTick(chunk.callback)
    return mayGoOn
  }

  end(...args: unknown[]): unknown {
    const tap = this.#tap
    const chunk = new Chunk(args)
    if (tap.calling || !chunk.isValid) return tap.call(tap.end, args)
    this.#begin(chunk, true)
    if (this.#phase === 'streaming' || this.#phase === 'draining') {
      if (this.#isRecording) this.#checkStatus()
      if (this.#isRecording && hasTrailers(this.#outgoing)) this.listener.abort('trailers')
      this.stream?.add(chunk.view())
      this.endStream()
      this.#stopRecording()
    }
    this.#ended = true
    if (this.#phase !== 'muted') {
      const outgoing = this.#outgoing
      const result = tap.call(tap.end, args)
      if (this.#sealed) this.#disconnects?.stop()
      else if (isClosed(outgoing)) this.#sealIfClosed()
      else if (this.listener.seal && hasEnded(outgoing) && outgoing.headersSent)
        this.listener.abort('unsupported-runtime')
      return result
    }
    // The handler is done, so any further call is from an outer layer that is still sending.
    if (!this.#sealed) this.#phase = 'through'
    if (chunk.callback) process.nextTick(chunk.callback)
    return this.#outgoing
  }

  flushHeaders(): void {
    if (!this.#tap.calling) this.#begin(undefined, false)
    if (this.#phase !== 'muted') this.#tap.call(this.#tap.flushHeaders, [])
  }

  /** Shows the head to the listener, if this is the first that the handler sends of its body. */
  #begin(chunk: Chunk | undefined, isWhole: boolean): void {
    const outgoing = this.#outgoing
    if (this.#phase !== 'idle' && this.#phase !== 'held') return
    this.#hasBegun = true
    this.#whole = isWhole ? chunk : undefined
    this.#flags = chunk?.isText ? AS_TEXT : PLAIN
    if (this.#phase === 'held') {
      this.#thaw?.()
      this.#checkStatus()
      this.#head.status = this.#status
      return this.#open(HEAD_FIRST)
    }
    // Call the response's current method, so that later middleware adds its headers first.
    if (!outgoing.headersSent) outgoing.writeHead(outgoing.statusCode)
    if (this.#phase !== 'idle') return
    // The head did not pass through this recorder.
    this.#phase = 'through'
    this.listener.abort('broken')
  }

  /** A status change after the head was written comes from an error handler: do not store. */
  #checkStatus(): void {
    if (this.#head.status !== this.#status) this.listener.abort('broken')
  }

  #open(headFlag: SendFlags): void {
    const head = this.#head
    const whole = this.#whole
    this.#whole = undefined
    this.#phase = 'through'
    const body = this.#wantsBody ? whole?.owned(this.budget.limits.bodyBytes) : undefined
    // A handler that writes to Node's response under a framework's own bypasses that framework.
    const form = this.exchange.response === this.#outgoing ? 'bytes' : 'raw'
    const flags = headFlag | this.#flags | (whole ? PLAIN : STREAMED)
    const instead = this.listener.open(head, body, form, flags)
    this.#status = head.status
    if (instead && !this.#isRecording) return this.#deliver(instead)
    if (headFlag === HEAD_FIRST) this.writeHead(head.status)
    const { stream } = this
    if (instead) {
      // Send only the head. Ending the response now would stop the stream being recorded.
      this.#tap.call(this.#tap.flushHeaders, [])
      this.#phase = 'draining'
      if (!this.#isRecording) this.#stopRecording()
    } else if (stream) {
      this.#phase = 'streaming'
      this.#outgoing.on('drain', () => stream.caughtUp())
    }
  }

  #stopRecording(): void {
    if (this.#phase === 'streaming') this.#phase = 'through'
    if (this.#phase !== 'draining') return
    this.#phase = 'muted'
    this.#ended = true
    this.#tap.call(this.#tap.end, [])
  }

  #deliver(responseBody: ResponseBody): void {
    const tap = this.#tap
    tap.skipLaterMiddleware()
    this.#phase = 'muted'
    this.#ended = true
    deliver(this.#head, responseBody, this.#outgoing, {
      writeHead: (status) => tap.call(tap.writeHead, [status]),
      write: (chunk) => tap.call(tap.write, [chunk]),
      end: (chunk) => tap.call(tap.end, [chunk]),
    })
    this.#sealIfClosed()
  }

  #seal(): void {
    if (this.#sealed) return
    this.#sealed = true
    this.#status = this.#head.status
    this.listener.seal?.(this.#head)
    // This comes after the listener has read `Vary`, so that these names do not split the entry.
    const { routedBy } = this.exchange
    if (routedBy && !this.listener.isPassive) addVary(this.#head, routedBy)
  }

  /** Node may write no head once the client has left, but the waiters still want the response. */
  #sealIfClosed(): void {
    const outgoing = this.#outgoing
    if (this.#sealed || !this.listener.seal || !isClosed(outgoing)) return
    // An outer layer that has not passed `end` on yet could still set a cookie.
    if (!outgoing.writableEnded && this.#hasOuterLayers) return this.listener.abort('client')
    if (!outgoing.headersSent) this.#tap.call(this.#tap.writeHead, [this.#head.status])
    this.#seal()
  }
}

const isData = (arg: unknown) => typeof arg !== 'function'
