import type { Exchange } from '../../exchange/exchange.js'
import { isWrite } from '../../rules/rule-set.js'
import { watchProperty } from '../../wire/property-watch.js'
import { ResponseGate } from '../../wire/response-gate.js'
import type { Mount } from '../request/mount.js'
import { doNotStore, ensureNesting, isRefresh, nestingOf } from '../request/nesting.js'
import { WriteInvalidator } from './invalidator.js'

/** Makes a read invalidate like any other write if later middleware turns it into one. */
export function watchMethod(mount: Mount, exchange: Exchange): void {
  const { incoming, outgoing } = exchange
  const { method: arrived = '' } = incoming
  if (isWrite(arrived) && !nestingOf(incoming)?.isSafe) return
  // The route is taken now, because a router changes it as the request moves on.
  const route = exchange.route()
  let gate: ResponseGate | undefined
  watchProperty(incoming, 'method', (method) => {
    if (typeof method !== 'string' || method === arrived || !isWrite(method.toUpperCase())) return
    if (isRefresh(incoming)) {
      // This is the cache's own copy of a request. The request itself will run too, and write then.
      incoming.method = arrived
      return doNotStore(incoming)
    }
    ensureNesting(incoming).isSafe = false
    gate ??= new ResponseGate(outgoing, new WriteInvalidator(mount, exchange, route))
  })
}
