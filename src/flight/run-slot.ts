import { AsyncLocalStorage } from 'node:async_hooks'
import type { Clock } from '../time/clock.js'
import type { Applicant, RunLimit } from './run-limit.js'

// A run that hangs loses its slot after this many of its timeouts, or it would keep it for ever.
const TIMEOUTS_HELD = 6

const storage = new AsyncLocalStorage<RunSlot>()
let slotsInUse = 0

/** True if the running code is part of a run that has a slot in `limit`. */
export function holdsSlot(limit: RunLimit): boolean {
  return slotsInUse > 0 && storage.getStore()?.covers(limit) === true
}

export interface SlotRequest {
  readonly limits: readonly RunLimit[]
  readonly clock: Clock
  /** The run's `handlerTimeout` or `loadTimeout`. */
  readonly timeout: number
  readonly isRefresh: boolean
  /** Called after a wait, in the middle of other work. `refusedBy` is undefined on admission. */
  decided(refusedBy: RunLimit | undefined): void
}

/** One run's place in each limit that applies to it, from the queue until the run has ended. */
export class RunSlot implements Applicant {
  #isRefresh: boolean
  #state: 'waiting' | 'held' | 'released' = 'waiting'
  readonly #missing: RunLimit[]
  readonly #taken: RunLimit[] = []
  #cancelTimer = () => {}

  constructor(private readonly request: SlotRequest) {
    this.#missing = [...request.limits]
    this.#isRefresh = request.isRefresh
  }

  get isRefresh(): boolean {
    return this.#isRefresh
  }

  /** Takes the slots that are free. Returns the limit that refuses the run, if one does. */
  acquire(mayWait = true): 'held' | 'waiting' | RunLimit {
    for (let limit; (limit = this.#missing[0]); this.#taken.push(...this.#missing.splice(0, 1))) {
      if (limit.take()) continue
      if (!mayWait || !limit.enqueue(this)) return (this.release(), limit)
      const full = limit
      this.#after(full.timeout, () => this.refuse(full))
      return 'waiting'
    }
    this.#state = 'held'
    slotsInUse++
    this.#after(TIMEOUTS_HELD * this.request.timeout, () => this.release())
    return 'held'
  }

  admit(): void {
    this.#taken.push(...this.#missing.splice(0, 1))
    const result = this.acquire()
    if (result !== 'waiting') this.request.decided(result === 'held' ? undefined : result)
  }

  refuse(limit: RunLimit): void {
    this.release()
    this.request.decided(limit)
  }

  /** A caller now waits for this run, so it no longer goes last. */
  promote(): void {
    const [limit] = this.#missing
    if (this.#state !== 'waiting' || !this.#isRefresh || !limit) return
    limit.dequeue(this)
    this.#isRefresh = false
    limit.enqueue(this)
  }

  /** A run that has a slot now waits for this one, which takes its place. */
  skipQueue(): void {
    if (this.#state !== 'waiting') return
    this.#missing.splice(0)[0]?.dequeue(this)
    this.acquire()
    this.request.decided(undefined)
  }

  covers(limit: RunLimit): boolean {
    return this.#state === 'held' && this.request.limits.includes(limit)
  }

  /** Runs `work` so that the loaders which it calls share this slot. */
  run<T>(work: () => T): T {
    return this.#state === 'held' ? storage.run(this, work) : work()
  }

  /** Nobody waits for the run any more, and its end may go unseen. It gets one more timeout. */
  releaseSoon(): void {
    if (this.#state === 'held') this.#after(this.request.timeout, () => this.release())
  }

  release(): void {
    // While the storage is on, every `await` in the process costs more.
    if (this.#state === 'held' && --slotsInUse === 0) storage.disable()
    this.#state = 'released'
    this.#cancelTimer()
    this.#missing.splice(0)[0]?.dequeue(this)
    for (const limit of this.#taken.splice(0)) limit.release()
  }

  #after(ms: number, action: () => void): void {
    this.#cancelTimer()
    this.#cancelTimer = this.request.clock.after(ms, action)
  }
}

export const inSlot = <T>(slot: RunSlot | undefined, work: () => T): T =>
  slot ? slot.run(work) : work()
