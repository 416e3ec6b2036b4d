import type { IncomingMessage, ServerResponse } from 'node:http'
import { Readable } from 'node:stream'
import type { FastifyReply, FastifyRequest } from 'fastify'
import type { Method } from '../../src/host/node.js'
import { addVary } from '../../src/http/vary.js'
import type { Params } from '../../src/rules/template.js'
import {
  addDefaultsLast,
  bytesFor,
  deliver,
  PLAIN,
  type ResponseBody,
  swapFor,
} from '../../src/wire/deliver.js'
import type { Exchange, Route } from '../../src/wire/exchange.js'
import { ResponseGate, type WriteGate } from '../../src/wire/hold.js'
import { RawHead } from '../../src/wire/raw-head.js'
import type { Recorder } from '../../src/wire/recorder.js'
import { Chunk, ResponseTap } from '../../src/wire/tap.js'
import { retag } from './hook-etag.js'
import { trailersOf } from './internals.js'
import { discard, formOf, sendFlagsOf, tee, unwrapResponse } from './payload.js'
import { ReplyHead } from './reply-head.js'
import type { RouteInfo } from './route.js'

/** What becomes of a request after the cache: it goes on to the app, or it has been answered. */
export interface Continuation {
  proceed(): void
  sent(): void
}

/**
 * Responses are captured before any `onSend` hook runs, and hits pass through all the hooks. Each
 * hook therefore transforms a body exactly once, and adds fresh headers.
 */
export class FastifyExchange implements Exchange {
  readonly incoming: IncomingMessage
  readonly outgoing: ServerResponse
  readonly head: ReplyHead
  readonly base: string
  readonly url: string
  readonly originalUrl: string
  readonly routedBy: readonly string[] | undefined
  error: unknown
  #recorder: Recorder | undefined
  #hold: ResponseGate | undefined
  #responseBody: ResponseBody | undefined
  #payload: unknown
  #phase: 'open' | 'hit' | 'preempted' | 'sending' = 'open'
  #setsCookie = false

  constructor(
    readonly request: FastifyRequest,
    readonly response: FastifyReply,
    private readonly attachment: RouteInfo,
    private readonly then: Continuation,
    private readonly known?: Partial<Route>,
  ) {
    this.incoming = request.raw
    this.outgoing = response.raw
    this.head = new ReplyHead(response)
    this.routedBy = attachment.routing.names
    this.originalUrl = (request.raw as { originalUrl?: string }).originalUrl ?? request.url
    ;[this.base, this.url] = attachment.split(request.url)
  }

  route(): Route {
    const { pattern, template, rule, constraints } = this.attachment
    return {
      pattern,
      template,
      params: this.request.params as Params,
      rule,
      constraints,
      ...this.known,
    }
  }

  matchedRoute(): string {
    return this.attachment.template
  }

  routesBeside(): readonly string[] {
    return this.attachment.ledger?.reads ?? []
  }

  followedBy() {
    return this.attachment.skipsHooks() ? 'hooks' : 'handler'
  }

  hasPendingCookie(): boolean {
    return this.#setsCookie
  }

  isBodyWrapped(): boolean {
    return ResponseTap.isBodyWrapped(this.outgoing)
  }

  get hooksChangeBodies(): boolean {
    return this.attachment.hooksChangeBodies
  }

  proceed(recorder?: Recorder): void {
    this.#recorder = recorder
    recorder?.start()
    if (recorder?.listener.inspect) this.#watchCookies()
    this.then.proceed()
  }

  proceedGated(gate: WriteGate): void {
    this.#hold = new ResponseGate(this.outgoing, gate)
    this.then.proceed()
  }

  /** The handler's promise has settled, or it has sent its reply. */
  handled(): void {
    this.#hold?.answeredIfGone()
  }

  /** The handler finished after a timeout response was sent, and may have changed data since. */
  finishedAfterTimeout(): void {
    this.#hold?.answeredAgain()
  }

  send(responseBody: ResponseBody): void {
    const { response: reply, outgoing } = this
    const recorder = this.#recorder
    recorder?.passThrough()
    if (responseBody.form === 'raw') {
      // The handler wrote to `reply.raw` and bypassed Fastify's hooks, so the hit does too.
      reply.hijack()
      for (const [name, value] of Object.entries(reply.getHeaders()))
        if (value !== undefined) outgoing.setHeader(name, value)
      deliver(new RawHead(outgoing), responseBody, outgoing)
    } else {
      this.#responseBody = responseBody
      this.#phase = 'hit'
      // Stop @fastify/compress from compressing a body that our compressed copy will replace.
      if (responseBody.encoded && this.attachment.hasOtherOnSend())
        this.incoming.headers['x-no-compression'] = '1'
      // Our first `onSend` hook supplies the body, so Fastify does not guess a content type.
      reply.send()
      if (recorder) this.#phase = 'preempted'
    }
    if (recorder) outgoing.once('finish', () => recorder.mute())
    else this.then.sent()
  }

  sendsRaw(): boolean {
    return !this.attachment.hasOtherOnSend()
  }

  tookOver(): void {
    this.response.hijack()
    this.then.sent()
  }

  replay(incoming: IncomingMessage, outgoing: ServerResponse): void {
    this.request.server.routing(incoming, outgoing)
  }

  /** Runs before all other `onSend` hooks. */
  firstOnSend(given: unknown, done: (payload: unknown) => void): void {
    const phase = this.#phase
    // The client was answered while the handler ran, and a second reply must go no further.
    if (phase === 'preempted' && this.outgoing.statusCode < 500) return discard(given)
    this.#phase = 'sending'
    this.handled()
    if (phase === 'hit') return done(this.#payloadOf(this.#responseBody as ResponseBody))
    this.#responseBody = undefined
    const recorder = this.#recorder
    if (!recorder || this.outgoing.headersSent) done(given)
    else done(phase === 'open' ? this.#show(recorder, given) : this.#recover(recorder, given))
  }

  /** Runs after the other hooks. */
  lastOnSend(payload: unknown): unknown {
    const responseBody = this.#responseBody
    const trailers = trailersOf(this.response)
    if (!responseBody) {
      // Another hook made this 304. Node would refuse its head, and then Fastify's second try too.
      if (trailers && this.#recorder && this.head.status === 304) this.#dropTrailers(trailers)
      return this.#retag(payload)
    }
    addDefaultsLast(this.head, responseBody, this.outgoing)
    // A hook may have replaced the hit's `Vary`. The recorder of a miss adds these names later.
    if (this.routedBy && !this.#recorder) addVary(this.head, this.routedBy)
    if (this.head.status === 304) {
      discard(payload)
      this.head.remove('content-length')
      if (trailers) this.#dropTrailers(trailers)
      return null
    }
    const finished = this.#finish(this.#retag(payload), responseBody)
    if (trailers) this.head.remove('content-length')
    return finished
  }

  #retag(payload: unknown): unknown {
    if (this.#recorder?.listener.isPassive) return payload
    return retag(this.head, this.incoming.headers, this.#payload, payload)
  }

  /** A 304 cannot have trailers, but the listener must learn that the full response has them. */
  #dropTrailers(names: string[]): void {
    this.head.set('trailer', names)
    this.#recorder?.listener.review?.(this.head)
    this.head.remove('trailer')
    for (const name of names) this.response.removeTrailer(name)
  }

  /** Applies the range or encoding, but only if no hook has changed the body. */
  #finish(payload: unknown, responseBody: ResponseBody): unknown {
    const { body, range, encoded } = responseBody
    if (!body || !(range ?? encoded)) return payload
    if (payload !== this.#payload) {
      if (encoded) this.attachment.hooksChangeBodies = true
      return payload
    }
    discard(payload)
    const { head, outgoing } = this
    return swapFor(head, responseBody, outgoing) ? body : bytesFor(head, responseBody, outgoing)
  }

  #show(recorder: Recorder, given: unknown): unknown {
    recorder.passThrough()
    const payload = unwrapResponse(this.response, given)
    const form = formOf(payload)
    if (!form) {
      recorder.listener.abort('broken')
      return payload
    }
    // Fastify corrects a wrong length for non-stream payloads, so it does not mean truncation.
    if (
      form !== 'stream' &&
      this.incoming.method !== 'HEAD' &&
      this.head.get('content-length') !== undefined
    ) {
      this.head.set('content-length', String(Buffer.byteLength((payload ?? '') as string)))
    }
    // Fastify guesses a type even for a 304, which would replace the stored one.
    if (this.head.status === 304 && !recorder.listener.isPassive) this.head.remove('content-type')
    const whole = form === 'stream' ? undefined : new Chunk([payload])
    const responseBody = recorder.show(this.head, whole, form, sendFlagsOf(form))
    const stream = recorder.stream && tee(payload, recorder, !responseBody)
    if (!responseBody) return (this.#payload = stream ?? payload)
    if (!stream) discard(payload)
    this.#responseBody = responseBody
    return this.#payloadOf(responseBody)
  }

  /** Fastify sends again if the payload's stream or a hook fails before the head is written. */
  #recover(recorder: Recorder, given: unknown): unknown {
    const responseBody = recorder.listener.recover?.(this.head)
    if (!responseBody) return given
    discard(given)
    this.#responseBody = responseBody
    return this.#payloadOf(responseBody)
  }

  /** Gives the payload type that the handler sent, or the stored Buffer if nothing could tell. */
  #payloadOf({ body, form, sendFlags = PLAIN }: ResponseBody): unknown {
    const hooked = this.attachment.hasOtherOnSend()
    const typed = hooked || sendFlags !== PLAIN
    const bytes = body ?? Buffer.alloc(0)
    if (form === 'empty') this.#payload = undefined
    else if (typed && form === 'text') this.#payload = bytes.toString()
    else if (typed && form === 'stream' && this.incoming.method !== 'HEAD') {
      // A hook may change its length, which Fastify does not check for a stream.
      if (hooked) this.head.remove('content-length')
      this.#payload = Readable.from([bytes], { objectMode: false })
    } else this.#payload = bytes
    // A hook's `undefined` means "unchanged", so use an empty Buffer to replace a payload.
    return this.#recorder ? (this.#payload ??= bytes) : this.#payload
  }

  /**
   * Detects cookies set by the handler. @fastify/cookie writes cookies only in its own `onSend`
   * hook, where the handler's cannot be told from a session plugin's.
   */
  #watchCookies(): void {
    const reply = this.response as unknown as Record<string, Method | undefined>
    const { setCookie, cookie, clearCookie } = reply
    if (typeof setCookie === 'function') reply.setCookie = this.#noteCookie.bind(this, setCookie)
    if (typeof cookie === 'function') reply.cookie = this.#noteCookie.bind(this, cookie)
    if (typeof clearCookie === 'function')
      reply.clearCookie = this.#noteCookie.bind(this, clearCookie)
  }

  #noteCookie(method: Method, ...args: unknown[]): unknown {
    this.#setsCookie = true
    return method.apply(this.response, args)
  }
}
