import { AsyncResource } from 'node:async_hooks'
import type { Engine } from '../engine/engine.js'
import type { Flight } from '../flight/flight.js'
import type { RunLimit } from '../flight/run-limit.js'
import { holdsSlot, RunSlot } from '../flight/run-slot.js'

/** A run that `maxConcurrentRuns` applies to. Exactly one of its callbacks is called. */
export interface RunRequest {
  readonly limits: readonly RunLimit[]
  readonly timeout: number
  readonly flight: Flight<unknown> | undefined
  /** A `stand-by` run has a stale copy to serve instead, so it never waits. */
  readonly kind: 'request' | 'refresh' | 'stand-by'
  admitted(slot: RunSlot | undefined, waited: boolean): void
  refused(limit: RunLimit): void
}

const queued = new WeakMap<Flight<unknown>, Set<RunSlot>>()
/** Flights that a run with a slot waits for. */
const sponsored = new WeakSet<Flight<unknown>>()

const NO_LIMITS: readonly RunLimit[] = []

/** The rule's limit comes first, so that a run which waits for it takes no slot from other rules. */
export function limitsOf({ runLimit }: Engine, own?: RunLimit): readonly RunLimit[] {
  return (own ?? runLimit) ? [own ?? [], runLimit ?? []].flat() : NO_LIMITS
}

/** Gets a slot for a run. If it has to wait, this returns a function that gives up its place. */
export function admit({ clock }: Engine, request: RunRequest): (() => void) | undefined {
  const { flight, kind, timeout } = request
  const isRefresh = kind === 'refresh'
  const limits = request.limits.filter((limit) => isRefresh || !holdsSlot(limit))
  if (limits.length === 0) return void request.admitted(undefined, false)

  const context = new AsyncResource('herdless.admission')
  let withdrawn = false
  const decided = (refusedBy: RunLimit | undefined) => {
    if (flight) queued.get(flight)?.delete(slot)
    const go = () => {
      if (withdrawn) return
      if (refusedBy) return request.refused(refusedBy)
      // The time in the queue says nothing about how slow the source is.
      flight?.restartTimer()
      request.admitted(slot, true)
    }
    context.runInAsyncScope(() => queueMicrotask(go))
  }
  const slot = new RunSlot({ limits, clock, timeout, isRefresh, decided })
  const isSponsored = flight !== undefined && sponsored.has(flight)
  const result = isSponsored ? undefined : slot.acquire(kind !== 'stand-by')
  if (result === 'held') return void request.admitted(slot, false)
  if (typeof result === 'object') return void request.refused(result)
  if (isSponsored) slot.skipQueue()
  else if (flight) queued.set(flight, (queued.get(flight) ?? new Set()).add(slot))
  return () => {
    withdrawn = true
    slot.release()
  }
}

/**
 * Call this when a caller starts to wait for a flight. If that caller holds a slot, the flight takes
 * its place. Otherwise all the slots could be held by runs that wait for one in the queue.
 */
export function noteWaiter(engine: Engine, awaited: Flight<unknown>, ownSlot: boolean): void {
  for (const flight of engine.flights.withThoseAhead(awaited)) {
    if (ownSlot) sponsored.add(flight)
    for (const slot of [...(queued.get(flight) ?? [])]) {
      if (ownSlot) slot.skipQueue()
      else slot.promote()
    }
  }
}

/** The `Retry-After` for a caller that `limit` has turned away, in seconds. */
export const retryAfter = ({ timeout }: RunLimit) => Math.ceil(timeout / 1000)
