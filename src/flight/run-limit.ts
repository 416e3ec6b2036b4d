import { type Check, count, fields, invalid, isRecord } from '../options/check.js'
import { type Duration, positiveDuration } from '../options/duration.js'

/** How many runs may be under way at once, with or without settings for the queue. */
export type MaxConcurrentRuns =
  | number
  | {
      limit: number
      /** How many runs may wait for a slot. With 0, none waits. Default 1,000. */
      queue?: number
      /** How long a run waits for a slot. Default `'5s'`. */
      timeout?: Duration
    }

/** A run that waits for a slot. */
export interface Applicant {
  readonly isRefresh: boolean
  /** The slot is the applicant's now, until it calls `release`. */
  admit(limit: RunLimit): void
  refuse(limit: RunLimit): void
}

/** Counts the runs that are under way, and queues the rest with refreshes last. */
export class RunLimit {
  #running = 0
  readonly #requests = new Set<Applicant>()
  readonly #refreshes = new Set<Applicant>()

  constructor(
    readonly limit: number,
    readonly queue: number,
    readonly timeout: number,
  ) {}

  get queued(): number {
    return this.#requests.size + this.#refreshes.size
  }

  /** Takes a slot if one is free. */
  take(): boolean {
    if (this.#running >= this.limit) return false
    this.#running++
    return true
  }

  /** Returns false if the queue is full. A refresh gives up its place to a request. */
  enqueue(applicant: Applicant): boolean {
    if (this.queued >= this.queue) {
      const [refresh] = applicant.isRefresh ? [] : this.#refreshes
      if (!refresh) return false
      this.#refreshes.delete(refresh)
      refresh.refuse(this)
    }
    ;(applicant.isRefresh ? this.#refreshes : this.#requests).add(applicant)
    return true
  }

  dequeue(applicant: Applicant): void {
    this.#requests.delete(applicant)
    this.#refreshes.delete(applicant)
  }

  release(): void {
    const [next] = this.#requests.size > 0 ? this.#requests : this.#refreshes
    if (!next) return void this.#running--
    this.dequeue(next)
    next.admit(this)
  }
}

const checkSettings = fields({
  limit: count,
  queue: (value: unknown, name: string) => (value === 0 ? 0 : count(value, name)),
  timeout: positiveDuration,
})

export const runLimit: Check<RunLimit> = (value, name) => {
  const settings = isRecord(value) ? checkSettings(value, name) : { limit: count(value, name) }
  const { limit, queue = 1000, timeout = 5000 } = settings
  if (limit === undefined)
    throw invalid(`${name}.limit`, limit, 'Give the number of runs that may be under way at once.')
  return new RunLimit(limit, queue, timeout)
}
