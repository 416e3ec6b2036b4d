import { Property, watch, type Watcher } from '../../host/watch.js'
import { isWrite } from '../../rules/rule-set.js'
import type { Exchange, Route } from '../../wire/exchange.js'
import { ResponseGate } from '../../wire/hold.js'
import type { Mount } from '../mount.js'
import { stateOf } from '../request-state.js'
import { WriteInvalidator } from './invalidator.js'

const METHOD = new Property('method', { isOnEveryMiss: true })

/** Makes a read invalidate like any other write if later middleware turns it into one. */
export function watchMethod(mount: Mount, exchange: Exchange): void {
  const { incoming } = exchange
  const { method = '' } = incoming
  if (isWrite(method) && !stateOf(incoming).isSafe) return
  watch(incoming, METHOD, new MethodWatcher(mount, exchange, method))
}

class MethodWatcher implements Watcher {
  /** It is taken now, because a router changes it as the request moves on. */
  readonly #route: Route
  #isGated = false

  constructor(
    private readonly mount: Mount,
    private readonly exchange: Exchange,
    private readonly arrived: string,
  ) {
    this.#route = exchange.route()
  }

  written(method: unknown): void {
    const { mount, exchange, arrived } = this
    if (typeof method !== 'string' || method === arrived || !isWrite(method.toUpperCase())) return
    const state = stateOf(exchange.incoming)
    if (state.replay) {
      // This is the cache's own copy of a request. The request itself will run too, and write then.
      exchange.incoming.method = arrived
      state.doNotStore = true
      return
    }
    state.isSafe = false
    if (this.#isGated) return
    this.#isGated = true
    new ResponseGate(exchange.outgoing, new WriteInvalidator(mount, exchange, this.#route))
  }
}
