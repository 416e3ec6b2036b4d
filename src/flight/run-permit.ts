import type { Clock } from '../time/clock.js'
import { holdContext, releaseContext, runContext, runWith } from './run-context.js'
import type { Applicant, RunLimit } from './run-limit.js'

// A run that hangs loses its slot after this many of its timeouts, or it would keep it for ever.
const TIMEOUTS_HELD = 6

/** The slot of the run that the running code is part of, if that is a slot in one of `limits`. */
export function currentPermit(limits: readonly RunLimit[]): RunPermit | undefined {
  const permit = runContext().permit as RunPermit | undefined
  return limits.some((limit) => permit?.covers(limit)) ? permit : undefined
}

export interface PermitRequest {
  readonly limits: readonly RunLimit[]
  readonly clock: Clock
  /** The run's `handlerTimeout` or `loadTimeout`. */
  readonly timeout: number
  readonly isRefresh: boolean
  /** Called after a wait, in the middle of other work. `refusedBy` is undefined on admission. */
  decided(refusedBy: RunLimit | undefined): void
}

/** One run's place in each limit that applies to it, from the queue until the run has ended. */
export class RunPermit implements Applicant {
  #isRefresh: boolean
  #state: 'waiting' | 'held' | 'released' = 'waiting'
  #missing: RunLimit[]
  readonly #taken: RunLimit[] = []
  #lender: RunPermit | undefined
  #borrowers = 0
  #cancelTimer = () => {}

  constructor(private readonly request: PermitRequest) {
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
    holdContext()
    this.#after(TIMEOUTS_HELD * this.request.timeout, () => this.release())
    return 'held'
  }

  admit(): void {
    this.#taken.push(...this.#missing.splice(0, 1))
    this.#goOn()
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

  /** Shares the slots of a run that needs this one. They are free once both runs have ended. */
  borrow(lender: RunPermit): void {
    this.#missing = this.#missing.filter((limit) => !lender.covers(limit))
    this.#lender = lender
    lender.#borrowers++
  }

  /** A run that has a slot now waits for this one, which is in the queue. */
  skipQueue(lender: RunPermit): void {
    const [limit] = this.#missing
    if (this.#state !== 'waiting' || this.#lender || !limit || !lender.covers(limit)) return
    limit.dequeue(this)
    this.borrow(lender)
    this.#goOn()
  }

  covers(limit: RunLimit): boolean {
    return this.#state === 'held' && this.request.limits.includes(limit)
  }

  /** Runs `work` so that the loaders which it calls share this slot. */
  run<T>(work: () => T): T {
    return this.#state === 'held' ? runWith({ permit: this }, work) : work()
  }

  /** Nobody waits for the run any more, and its end may go unseen. It gets one more timeout. */
  releaseSoon(): void {
    if (this.#state === 'held') this.#after(this.request.timeout, () => this.release())
  }

  release(): void {
    if (this.#state === 'held') releaseContext()
    this.#state = 'released'
    this.#cancelTimer()
    this.#missing.splice(0)[0]?.dequeue(this)
    this.#giveBack()
  }

  #giveBack(): void {
    if (this.#state !== 'released' || this.#borrowers > 0) return
    for (const limit of this.#taken.splice(0)) limit.release()
    const lender = this.#lender
    if (!lender) return
    this.#lender = undefined
    lender.#borrowers--
    lender.#giveBack()
  }

  #goOn(): void {
    const result = this.acquire()
    if (result !== 'waiting') this.request.decided(result === 'held' ? undefined : result)
  }

  #after(ms: number, action: () => void): void {
    this.#cancelTimer()
    this.#cancelTimer = this.request.clock.after(ms, action)
  }
}

export const withPermit = <T>(permit: RunPermit | undefined, work: () => T): T =>
  permit ? permit.run(work) : work()
