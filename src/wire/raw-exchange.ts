import type { ServerResponse } from 'node:http'
import { isRegExp } from 'node:util/types'
import type { RoutedRequest } from '../host/express.js'
import { deliver, type ResponseBody } from './deliver.js'
import { RawHead } from './raw-head.js'
import type { Recorder } from './recorder.js'
import { ResponseGate, type WriteGate } from './response-gate.js'
import { ResponseTap } from './tap.js'

/** The base of adapters that work directly on Node's request and response. */
export abstract class RawExchange<Request extends RoutedRequest> {
  readonly request: Request
  readonly response: ServerResponse
  readonly head: RawHead
  #recorder: Recorder | undefined

  constructor(
    readonly incoming: Request,
    readonly outgoing: ServerResponse,
  ) {
    this.request = incoming
    this.response = outgoing
    this.head = new RawHead(outgoing)
  }

  /** Runs whatever comes after the mount. */
  protected abstract next(watched: boolean): void

  matchedRoute(): string | undefined {
    const path = this.incoming.route?.path
    return typeof path === 'string' || isRegExp(path) || Array.isArray(path)
      ? String(path)
      : undefined
  }

  hasPendingCookie(): boolean {
    return false
  }

  passesEncoded(): boolean {
    return this.#recorder?.passesEncoded() ?? ResponseTap.passesEncoded(this.outgoing)
  }

  sendsRaw(): boolean {
    return true
  }

  tookOver(): void {}

  proceed(recorder?: Recorder): void {
    this.#recorder = recorder
    recorder?.start()
    this.next(recorder !== undefined)
  }

  proceedGated(gate: WriteGate): void {
    new ResponseGate(this.outgoing, gate)
    this.next(false)
  }

  send(responseBody: ResponseBody): void {
    if (this.#recorder) return this.#recorder.preempt(responseBody)
    deliver(this.head, responseBody, this.outgoing)
  }
}
