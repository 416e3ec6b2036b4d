import { AsyncResource } from 'node:async_hooks'
import type { Engine } from '../engine/engine.js'
import type { Flight } from '../flight/flight.js'
import type { RunLimit } from '../flight/run-limit.js'
import { currentSlot, RunSlot } from '../flight/run-slot.js'

/** A run that `maxConcurrentRuns` applies to. Exactly one of its callbacks is called. */
export interface RunRequest {
  readonly limits: readonly RunLimit[]
  readonly timeout: number
  readonly flight: Flight<unknown> | undefined
  /** A `stand-by` run has a stale copy to serve instead, so it never waits. Nor does a `check`. */
  readonly kind: 'request' | 'refresh' | 'stand-by' | 'check'
  admitted(slot: RunSlot | undefined, waited: boolean): void
  refused(limit: RunLimit): void
}

const queued = new WeakMap<Flight<unknown>, Set<RunSlot>>()
/** The slots of the runs that wait for a flight. */
const waitingSlots = new WeakMap<Flight<unknown>, RunSlot[]>()

const NO_LIMITS: readonly RunLimit[] = []

/** The rule's limit comes first, so that a run which waits for it takes no slot from other rules. */
export function limitsOf({ runLimit }: Engine, own?: RunLimit): readonly RunLimit[] {
  return (own ?? runLimit) ? [own ?? [], runLimit ?? []].flat() : NO_LIMITS
}

/** Gets a slot for a run. If it has to wait, this returns a function that gives up its place. */
export function admit({ clock, flights }: Engine, request: RunRequest): (() => void) | undefined {
  const { flight, kind, timeout, limits } = request
  const isRefresh = kind === 'refresh' || kind === 'check'
  if (limits.length === 0) return void request.admitted(undefined, false)

  const context = new AsyncResource('herdless.admission')
  let withdrawn = false
  const decided = (refusedBy: RunLimit | undefined) => {
    if (flight) queued.get(flight)?.delete(slot)
    const go = async () => {
      if (withdrawn) return
      if (refusedBy) return request.refused(refusedBy)
      // The time in the queue says nothing about how slow the source is.
      flight?.restartTimer()
      if (takeLock) await takeLock()
      if (!withdrawn) request.admitted(slot, true)
    }
    context.runInAsyncScope(() => queueMicrotask(() => void go()))
  }
  const slot = new RunSlot({ limits, clock, timeout, isRefresh, decided })
  const waiting = (flight && waitingSlots.get(flight)) ?? []
  const lender =
    (isRefresh ? undefined : currentSlot(limits)) ??
    waiting.find((one) => limits.some((limit) => one.covers(limit)))
  if (lender) slot.borrow(lender)
  const result = slot.acquire(kind === 'request' || kind === 'refresh')
  if (result === 'held') return void request.admitted(slot, false)
  if (typeof result === 'object') return void request.refused(result)
  const takeLock = flight && flights.releaseLockWhileQueued(flight)
  if (flight) queued.set(flight, (queued.get(flight) ?? new Set()).add(slot))
  return () => {
    withdrawn = true
    slot.release()
  }
}

/**
 * Call this when a caller starts to wait for a flight, and the result when it stops. If that caller
 * holds a slot, the flight borrows it. Otherwise all the slots could be held by runs that wait for
 * one in the queue.
 */
export function noteWaiter(engine: Engine, awaited: Flight<unknown>, limits: readonly RunLimit[]) {
  const own = currentSlot(limits)
  const flights = engine.flights.withThoseAhead(awaited)
  for (const flight of flights) {
    if (own) waitingSlots.set(flight, [...(waitingSlots.get(flight) ?? []), own])
    for (const slot of [...(queued.get(flight) ?? [])]) {
      if (own) slot.skipQueue(own)
      slot.promote()
    }
  }
  return () => {
    for (const slots of flights.map((flight) => waitingSlots.get(flight) ?? []))
      if (own && slots.includes(own)) slots.splice(slots.indexOf(own), 1)
  }
}

/** The `Retry-After` for a caller that `limit` has turned away, in seconds. */
export const retryAfter = ({ timeout }: RunLimit) => Math.ceil(timeout / 1000)
