// A batch loader sends one query for several runs, in the context of only the first. Its result then
// wakes the others at once, before any other event can. So every run that goes on in that moment is
// given what the query read.
import { promiseHooks } from 'node:v8'
import { latestSerial, RunScope } from '../dependencies/scope.js'
import type { Engine } from '../engine/engine.js'
import { widened } from '../entry/sql-tags.js'
import { currentOwner, whileOwnersAreHeld } from '../flight/run-context.js'
import { notesOf } from './report/notes.js'
import { giveRead, type Read } from './session/reader.js'

/** The result of one call, as it is handed to its sender. */
interface Delivery {
  readonly engine: Engine
  readonly owner: object | undefined
  readonly reads: readonly Read[]
  /** The latest run that had begun. */
  readonly serial: number
}

const KEPT = 512
const MAX_LENT = 64

const recent: Delivery[] = []
/** The deliveries that the code now running follows from, with the runs that have their reads. */
let current: (readonly [Delivery, Set<RunScope>])[] = []
let stopHook: (() => void) | undefined
let steps = 0

/** From Node 24 on, an `await` is seen only if some hook was there when it began. */
export function prepareForBatches(): void {
  if (parseInt(process.versions.node) >= 24)
    whileOwnersAreHeld(() => promiseHooks.onBefore(() => {}) as () => void)
}

/** Call this just before the sender of a call gets its result. `isAlone` if no other run is under way. */
export function delivering(delivery: Omit<Delivery, 'serial'>, isAlone: boolean): void {
  lend(delivery)
  if (isAlone) return void (recent.length = 0)
  const made = { ...delivery, serial: latestSerial() }
  if (made.reads.length > 0 && recent.push(made) > 2 * KEPT) recent.splice(0, KEPT)
  current.push([made, new Set()])
  if (stopHook) return
  stopHook = promiseHooks.onBefore(onStep) as () => void
  stopWhenQuiet(-1)
}

/** Promises and ticks can take turns, so this waits for a round in which no promise went on. */
function stopWhenQuiet(seen: number): void {
  if (steps !== seen) {
    const now = steps
    return queueMicrotask(() => process.nextTick(stopWhenQuiet, now))
  }
  stopHook?.()
  stopHook = undefined
  current = []
}

function onStep(): void {
  steps++
  const run = currentOwner()
  if (!(run instanceof RunScope) || !run.isOpen) return
  for (const [delivery, given] of current) {
    const { engine, owner, serial } = delivery
    if (run === owner || run.serial > serial || given.has(run)) continue
    given.add(run)
    // A run gets what its own values read from those values, unless it has asked not to.
    if (isWithin(owner, run) || (run.engine !== engine && run.engine.sql)) continue
    for (const { reads } of batchEndingIn(delivery, run))
      for (const read of reads) giveRead(engine, run, read)
  }
}

const isWithin = (owner: object | undefined, run: RunScope): boolean =>
  owner instanceof RunScope && (owner === run || isWithin(owner.parent, run))

/** A batch can take several calls, of which only the last wakes anyone, and that may be a COMMIT. */
const batchEndingIn = (last: Delivery, run: RunScope) =>
  recent.filter(
    ({ owner, engine, serial }) =>
      owner === last.owner && engine === last.engine && serial >= run.serial,
  )

const rootOf = (scope: RunScope): RunScope => (scope.parent ? rootOf(scope.parent) : scope)

/** A batch loader remembers its results for the rest of its request. */
function lend({ owner, reads }: Omit<Delivery, 'serial'>): void {
  // The scope of untracked work is never open.
  if (!(owner instanceof RunScope) || !owner.isOpen) return
  const { lent } = notesOf(rootOf(owner))
  if (lent.push(...reads) <= MAX_LENT) return
  const all = lent.splice(0)
  lent.push({
    tags: [...widened(all.flatMap(({ tags }) => tags))],
    since: all[0]?.since,
    refusal: all.find(({ refusal }) => refusal)?.refusal,
    hasList: all.some(({ hasList }) => hasList),
    staleAt: all.find(({ staleAt }) => staleAt)?.staleAt,
  })
}

/**
 * A value that was loaded with no wait may have come from that memory, and so is given all that its
 * request has read. One that sent SQL of its own is given what was read for lists of values. Call the
 * result when its loader has ended.
 */
export function borrowing(engine: Engine, scope: RunScope): (() => void) | undefined {
  const root = rootOf(scope)
  const lent = root.isOpen && root.sql ? notesOf(root).lent.slice() : []
  if (lent.length === 0) return undefined
  let hasWaited = false
  const timer = setImmediate(() => (hasWaited = true))
  return () => {
    clearImmediate(timer)
    for (const read of lent)
      if (scope.sql ? read.hasList : !hasWaited) giveRead(engine, scope, read)
  }
}
