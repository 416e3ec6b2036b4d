import { AsyncLocalStorage } from 'node:async_hooks'
import { systemClock } from '../time/system-clock.js'

/** What the code that is running now works for. It is shared by all the caches of a process. */
const storage = new AsyncLocalStorage<object | undefined>()
let holders = 0

export const ambient = (): object | undefined => (holders > 0 ? storage.getStore() : undefined)

/**
 * Keeps the context flowing until `releaseAmbient` is called. On Node 20 that makes every `await` in
 * the process about three times as dear, so it is switched off whenever nothing holds it.
 */
export function holdAmbient(): void {
  holders++
}

export function releaseAmbient(): void {
  if (--holders === 0) storage.disable()
}

const LINGER_MS = 1000
let isLingering = false

/** Keeps it on for a moment. To switch it for each of a stream of hits would cost more than it saves. */
export function lingerAmbient(): void {
  if (isLingering) return
  isLingering = true
  holdAmbient()
  systemClock.after(LINGER_MS, () => {
    isLingering = false
    releaseAmbient()
  })
}

export const isAmbientHeld = () => holders > 0

/** Runs `work` for `owner`. If nothing holds the context, nobody can be interested in it. */
export function runFor<T>(owner: object | undefined, work: () => T): T {
  return holders > 0 ? storage.run(owner, work) : work()
}

/** Makes a callback run for the current owner, and not for whoever happens to call it. */
export function bindAmbient<Args extends unknown[], Result>(
  callback: (...args: Args) => Result,
): (...args: Args) => Result {
  const owner = ambient()
  return function (this: unknown, ...args) {
    return runFor(owner, () => callback.apply(this, args))
  }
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
  holdAmbient()
  try {
    return await runFor(STORE_CALL, work)
  } finally {
    releaseAmbient()
  }
}
