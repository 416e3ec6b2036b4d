import { AsyncLocalStorage } from 'node:async_hooks'
import { systemClock } from '../time/system-clock.js'

/** What the code that is running now works for. It is shared by all the caches of a process. */
export interface RunContext {
  /** The scope that takes note of what the code uses, or a marker in place of one. */
  readonly owner?: object | undefined
  /** The run's place under `maxConcurrentRuns`. */
  readonly permit?: object | undefined
  /** Timers and sockets that a verification opens keep its context, so it says when it is over. */
  readonly verification?: { readonly isOver: boolean } | undefined
}

const storage = new AsyncLocalStorage<RunContext>()
const NO_CONTEXT: RunContext = {}
let holders = 0
let ownerHolders = 0
let withOwners: (() => () => void) | undefined
let stopWithOwners: (() => void) | undefined

export const runContext = () => (holders > 0 && storage.getStore()) || NO_CONTEXT

/**
 * Keeps the context flowing until `releaseContext` is called. On Node 20 that makes every `await` in
 * the process about three times as dear, so it is switched off whenever nothing holds it.
 */
export function holdContext(): void {
  holders++
}

export function releaseContext(): void {
  if (--holders === 0) storage.disable()
}

/** Runs `work` with a part of the context replaced. Hold the context first. */
export function runWith<T>(change: RunContext, work: () => T): T {
  const { owner, permit, verification } = runContext()
  return storage.run({ owner, permit, verification, ...change }, work)
}

/** Like `holdContext`, for something that follows the context's owner. */
export function holdOwners(): void {
  if (ownerHolders++ === 0) stopWithOwners = withOwners?.()
  holdContext()
}

export function releaseOwners(): void {
  if (--ownerHolders === 0) stopWithOwners?.()
  releaseContext()
}

/** Has `start` called whenever the owners come to be held, and its result when they no longer are. */
export function whileOwnersAreHeld(start: () => () => void): void {
  if (!withOwners && ownerHolders > 0) stopWithOwners = start()
  withOwners = start
}

/** At least as many as there are runs under way. */
export const ownersHeld = () => ownerHolders

export const currentOwner = () => (ownerHolders > 0 ? storage.getStore()?.owner : undefined)

/** Runs `work` for `owner`. If nothing holds the owners, nobody can be interested in it. */
export function runFor<T>(owner: object | undefined, work: () => T): T {
  return ownerHolders > 0 ? runWith({ owner }, work) : work()
}

/** Makes a callback run for the current owner, and not for whoever happens to call it. */
export function bindOwner<Args extends unknown[], Result>(
  callback: (...args: Args) => Result,
): (...args: Args) => Result {
  const owner = currentOwner()
  return function (this: unknown, ...args) {
    return runFor(owner, () => callback.apply(this, args))
  }
}

const LINGER_MS = 1000
let isLingering = false

/** Keeps `AsyncLocalStorage` on for a second, since toggling it for each hit is slower. */
export function lingerOwners(): void {
  if (isLingering) return
  isLingering = true
  holdOwners()
  systemClock.after(LINGER_MS, () => {
    isLingering = false
    releaseOwners()
  })
}

/** The owner of a cache's own calls to a store. */
export const STORE_CALL = {}

let marksStoreCalls = false

/** A store may keep its entries in the tracked database, and its writes must invalidate nothing. */
export function markStoreCalls(): void {
  marksStoreCalls = true
}

export async function asStoreCall<T>(work: () => Promise<T>): Promise<T> {
  if (!marksStoreCalls) return work()
  holdOwners()
  try {
    return await runFor(STORE_CALL, work)
  } finally {
    releaseOwners()
  }
}

/** True if the running code works for a verification, and so must not be given cached values. */
export const needsRealData = () => runContext().verification?.isOver === false

/** Whatever `work` runs through `enter` needs real data, until the promise of `work` has settled. */
export async function withRealData<T>(
  work: (enter: <R>(step: () => R) => R) => Promise<T>,
): Promise<T> {
  const verification = { isOver: false }
  holdContext()
  try {
    return await work((step) => (verification.isOver ? step() : runWith({ verification }, step)))
  } finally {
    verification.isOver = true
    releaseContext()
  }
}
