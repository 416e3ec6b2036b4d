import { AsyncResource } from 'node:async_hooks'
import type { Flight, Outcome, Waiter } from '../../flight/flight.js'
import { CLIENT_LEFT } from '../../http/cache-status.js'
import type { RequestContext } from '../request/context.js'
import type { FlightResult } from '../stored/response-entry.js'

/** Keeps a request waiting until the flight has something for it, or its client leaves. */
export function waitOn(
  flight: Flight<FlightResult>,
  ctx: RequestContext,
  who: Omit<Waiter<FlightResult>, 'wake'>,
  then: (outcome: Outcome<FlightResult>) => void,
): void {
  const { mount, exchange, telemetry } = ctx
  // Its handler must run in its own async context, not in the leader's.
  const context = new AsyncResource('herdless.waiter')
  const waited = telemetry.wait(flight)
  const leave = (outcome?: Outcome<FlightResult>) => {
    mount.engine.waiters--
    exchange.outgoing.off('close', closed)
    flight.leave(waiter)
    waited(outcome)
  }
  const closed = () => {
    leave()
    telemetry.end(CLIENT_LEFT, ctx)
  }
  const waiter: Waiter<FlightResult> = {
    readVersion: who.readVersion,
    hasFallback: () => who.hasFallback(),
    wake(outcome) {
      leave(outcome)
      context.runInAsyncScope(() => process.nextTick(then, outcome))
    },
  }
  mount.engine.waiters++
  exchange.outgoing.once('close', closed)
  flight.join(waiter)
}
