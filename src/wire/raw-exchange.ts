import type { IncomingMessage, ServerResponse } from 'node:http'
import { isRegExp } from 'node:util/types'
import type { ResponseBody, ResponseObserver, WriteGate } from '../exchange/exchange.js'
import { deliver } from './deliver.js'
import { ResponseInterceptor } from './interceptor.js'
import { passesEncoded } from './layers.js'
import { RawHead } from './raw-head.js'
import { ResponseGate } from './response-gate.js'
import { holdsUser } from './signed-in.js'

export interface RoutedRequest extends IncomingMessage {
  /** Express sets it once the request has reached a route. */
  route?: { path?: unknown }
}

/** The base of adapters that work directly on Node's request and response. */
export abstract class RawExchange<Request extends RoutedRequest> {
  readonly request: Request
  readonly response: ServerResponse
  readonly head: RawHead
  #interceptor: ResponseInterceptor | undefined
  /** The answer from before later middleware could wrap the response. */
  #passedEncoded: boolean | undefined

  constructor(
    readonly incoming: Request,
    readonly outgoing: ServerResponse,
    head = new RawHead(outgoing),
  ) {
    this.request = incoming
    this.response = outgoing
    this.head = head
  }

  /** Runs whatever comes after the mount. */
  protected abstract next(watched: boolean): void

  matchedRoute(): string | undefined {
    const path = this.incoming.route?.path
    return typeof path === 'string' || isRegExp(path) || Array.isArray(path)
      ? String(path)
      : undefined
  }

  isSignedIn(): boolean {
    return holdsUser(this.incoming) || holdsUser((this.outgoing as { locals?: unknown }).locals)
  }

  hasPendingCookie(): boolean {
    return false
  }

  passesEncoded(): boolean {
    return this.#passedEncoded ?? passesEncoded(this.outgoing)
  }

  sendsRaw(): boolean {
    return true
  }

  tookOver(): void {}

  proceed(observer?: ResponseObserver): void {
    if (observer) {
      this.#passedEncoded = passesEncoded(this.outgoing)
      this.#interceptor = new ResponseInterceptor(this.incoming, this.outgoing, observer, 'bytes')
    }
    this.next(observer !== undefined)
  }

  proceedGated(gate: WriteGate): void {
    new ResponseGate(this.outgoing, gate)
    this.next(false)
  }

  send(responseBody: ResponseBody): void {
    if (this.#interceptor) return this.#interceptor.preempt(responseBody)
    deliver(this.head, responseBody, this.outgoing)
  }
}
