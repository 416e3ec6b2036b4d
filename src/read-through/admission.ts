import { AsyncResource } from 'node:async_hooks'
import type { Engine } from '../engine/engine.js'
import type { Flight } from '../flight/flight.js'
import type { RunLimit } from '../flight/run-limit.js'
import { currentPermit, RunPermit } from '../flight/run-permit.js'
import type { Span } from '../telemetry/span.js'

/** A run that `maxConcurrentRuns` applies to. Exactly one of its callbacks is called. */
export interface RunRequest {
  readonly limits: readonly RunLimit[]
  readonly timeout: number
  readonly flight: Flight<unknown> | undefined
  /** A `stand-by` run has a stale copy to serve instead, so it never waits. Nor does a `check`. */
  readonly kind: 'request' | 'refresh' | 'stand-by' | 'check'
  /** The span that a wait in the queue goes under. */
  readonly span?: Span | undefined
  admitted(permit: RunPermit | undefined, waited: boolean): void
  refused(limit: RunLimit): void
}

const queued = new WeakMap<Flight<unknown>, Set<RunPermit>>()
/** The slots of the runs that wait for a flight. */
const waitingPermits = new WeakMap<Flight<unknown>, RunPermit[]>()

const NO_LIMITS: readonly RunLimit[] = []

/** The rule's limit comes first, so that a run which waits for it takes no slot from other rules. */
export function limitsOf({ runLimit }: Engine, own?: RunLimit): readonly RunLimit[] {
  return (own ?? runLimit) ? [own ?? [], runLimit ?? []].flat() : NO_LIMITS
}

/** Gets a slot for a run. If it has to wait, this returns a function that gives up its place. */
export function admit(
  { clock, flights, reporter }: Engine,
  request: RunRequest,
): (() => void) | undefined {
  const { flight, kind, timeout, limits } = request
  const isRefresh = kind === 'refresh' || kind === 'check'
  if (limits.length === 0) return void request.admitted(undefined, false)

  const context = new AsyncResource('herdless.admission')
  let withdrawn = false
  let span: Span | undefined = undefined
  const leave = (outcome: string) => {
    span?.set({ 'herdless.outcome': outcome }).end()
    span = undefined
  }
  const decided = (refusedBy: RunLimit | undefined) => {
    if (flight) queued.get(flight)?.delete(permit)
    leave(refusedBy ? 'shed' : 'admitted')
    const go = async () => {
      if (withdrawn) return
      if (refusedBy) return request.refused(refusedBy)
      // The time in the queue says nothing about how slow the source is.
      flight?.restartTimer()
      if (takeLock) await takeLock()
      if (!withdrawn) request.admitted(permit, true)
    }
    context.runInAsyncScope(() => queueMicrotask(() => void go()))
  }
  const permit = new RunPermit({ limits, clock, timeout, isRefresh, decided })
  const waiting = (flight && waitingPermits.get(flight)) ?? []
  const lender =
    (isRefresh ? undefined : currentPermit(limits)) ??
    waiting.find((one) => limits.some((limit) => one.covers(limit)))
  if (lender) permit.borrow(lender)
  const result = permit.acquire(kind === 'request' || kind === 'refresh')
  if (result === 'held') return void request.admitted(permit, false)
  if (typeof result === 'object') return void request.refused(result)
  span =
    request.span && reporter.tracing.start('queue', undefined, { parent: request.span.context })
  const takeLock = flight && flights.releaseLockWhileQueued(flight)
  if (flight) queued.set(flight, (queued.get(flight) ?? new Set()).add(permit))
  return () => {
    withdrawn = true
    leave('client-left')
    permit.release()
  }
}

/**
 * Call this when a caller starts to wait for a flight, and the result when it stops. If that caller
 * holds a slot, the flight borrows it. Otherwise all the slots could be held by runs that wait for
 * one in the queue.
 */
export function noteWaiter(engine: Engine, awaited: Flight<unknown>, limits: readonly RunLimit[]) {
  const own = currentPermit(limits)
  const flights = engine.flights.withThoseAhead(awaited)
  for (const flight of flights) {
    if (own) waitingPermits.set(flight, [...(waitingPermits.get(flight) ?? []), own])
    for (const permit of [...(queued.get(flight) ?? [])]) {
      if (own) permit.skipQueue(own)
      permit.promote()
    }
  }
  return () => {
    for (const permits of flights.map((flight) => waitingPermits.get(flight) ?? []))
      if (own && permits.includes(own)) permits.splice(permits.indexOf(own), 1)
  }
}

/** The `Retry-After` for a caller that `limit` has turned away, in seconds. */
export const retryAfter = ({ timeout }: RunLimit) => Math.ceil(timeout / 1000)
