import type { Reporter } from '../telemetry/reporter.js'
import { within } from '../telemetry/span.js'
import { NEW_TRACE } from '../telemetry/tracing.js'
import type { Clock } from '../time/clock.js'
import { systemClock } from '../time/system-clock.js'
import { EVERY_RESPONSE } from './keys.js'
import type { CdnSettings } from './options.js'

const PURGE_TIMEOUT_MS = 10_000
const [FIRST_RETRY_MS, LONGEST_RETRY_MS] = [250, 30_000]

/** A queue that would take longer than this to send is replaced with one purge of everything. */
const LONGEST_QUEUE_S = 30
const MOST_KEYS = 10_000

/** Sends keys to the CDN in order, one call at a time. A failed call is repeated until it succeeds. */
export class PurgeQueue {
  /** The most keys that it holds. */
  readonly limit: number
  /** True from a failed call until one succeeds. */
  isFailing = false
  /** Each key with the number of the earliest addition that still needs it, in that order. */
  readonly #waiting = new Map<string, number>()
  #sending: (readonly [key: string, ticket: number])[] = []
  #tickets = 0
  #isRunning = false
  #isStopped = false
  #nextCallAt = -Infinity
  #isClosing = false
  /** Starts the pause that is under way again. */
  #repause: (() => void) | undefined
  readonly #watchers = new Set<(hasFailed: boolean) => void>()

  constructor(
    private readonly settings: CdnSettings,
    private readonly clock: Clock,
    private readonly reporter: Reporter,
    /** Resolves when no other process has made a call for this many milliseconds. */
    private readonly takeTurn: (ms: number) => Promise<void> | undefined,
  ) {
    const { batch, perSecond } = settings
    this.limit = Math.min(MOST_KEYS, batch * Math.ceil(perSecond * LONGEST_QUEUE_S))
  }

  get size(): number {
    return this.#waiting.size + this.#sending.length
  }

  get keys(): string[] {
    return [...this.#sending.map(([key]) => key), ...this.#waiting.keys()]
  }

  /** Returns a ticket for `isDone`. */
  add(keys: readonly string[]): number {
    const waiting = this.#waiting
    const ticket = ++this.#tickets
    for (const key of keys) if (!waiting.has(key)) waiting.set(key, ticket)
    if (waiting.size > this.limit || waiting.has(EVERY_RESPONSE)) {
      const [earliest = ticket] = waiting.values()
      waiting.clear()
      waiting.set(EVERY_RESPONSE, earliest)
    }
    if (!this.#isRunning) void this.#run()
    return ticket
  }

  isDone(ticket: number): boolean {
    const [earliest = this.#tickets + 1] = this.#waiting.values()
    return ticket < (this.#sending[0]?.[1] ?? earliest)
  }

  /** Resolves to true once the ticket is done, and to false if a call fails or it takes too long. */
  outcomeOf(ticket: number): Promise<boolean> {
    return new Promise((resolve) => {
      const end = () => {
        cancel()
        this.#watchers.delete(watcher)
        resolve(this.isDone(ticket))
      }
      const watcher = (hasFailed: boolean) => void ((hasFailed || this.isDone(ticket)) && end())
      const cancel = this.#after(PURGE_TIMEOUT_MS, end)
      this.#watchers.add(watcher)
      watcher(this.#isStopped)
    })
  }

  /** Sends these keys and all that wait, and then no more. False if some are left. */
  async close(keys: readonly string[]): Promise<boolean> {
    this.#isClosing = true
    this.#repause?.()
    const isSent = await this.outcomeOf(this.add(keys))
    this.#isStopped = true
    return isSent
  }

  /** A test's clock may never move again once its cache is closing. */
  #after(ms: number, callback: () => void): () => void {
    return (this.#isClosing ? systemClock : this.clock).after(ms, callback)
  }

  async #pause(): Promise<void> {
    await new Promise<void>((resolve) => {
      this.#repause = () => this.#after(this.#nextCallAt - this.clock.monotonic(), resolve)
      this.#repause()
    })
    this.#repause = undefined
  }

  async #run(): Promise<void> {
    const { clock, settings } = this
    const interval = 1000 / settings.perSecond
    this.#isRunning = true
    // The caller of `add` may be a write, which must not pay for the user's function.
    await new Promise(setImmediate)
    for (let failures = 0; this.size > 0 && !this.#isStopped;) {
      if (this.#nextCallAt > clock.monotonic()) await this.#pause()
      await this.takeTurn(interval)
      if (this.#isStopped) break
      this.#fillBatch()
      const began = clock.monotonic()
      this.isFailing = !(await this.#call(this.#sending.map(([key]) => key)))
      const retry = Math.min(FIRST_RETRY_MS * 2 ** failures, LONGEST_RETRY_MS)
      this.#nextCallAt = Math.max(began + interval, this.isFailing ? clock.monotonic() + retry : 0)
      failures = this.isFailing ? failures + 1 : 0
      if (!this.isFailing) this.#sending = []
      for (const watcher of this.#watchers) watcher(this.isFailing)
    }
    this.#isRunning = false
  }

  /** The keys of a failed call stay in the batch, and others join them while there is room. */
  #fillBatch(): void {
    const held = new Set(this.#sending.map(([key]) => key))
    for (const [key, ticket] of this.#waiting) {
      if (this.#sending.length >= this.settings.batch && !held.has(key)) break
      if (!held.has(key)) this.#sending.push([key, ticket])
      this.#waiting.delete(key)
    }
  }

  async #call(keys: string[]): Promise<boolean> {
    const { reporter, clock } = this
    const [count, all] = [keys.length, keys.includes(EVERY_RESPONSE)]
    const attributes = { 'herdless.targets': count, 'herdless.all': all }
    const span = reporter.tracing.start('purge', attributes, { parent: NEW_TRACE })
    const started = reporter.startTimer()
    let cancel = () => {}
    const late = new Promise<never>((_, reject) => {
      const error = new DOMException(`it took over ${PURGE_TIMEOUT_MS} ms`, 'TimeoutError')
      cancel = clock.after(PURGE_TIMEOUT_MS, () => reject(error))
    })
    let succeeded = true
    try {
      const result = await Promise.race([within(span, () => this.settings.purge(keys)), late])
      const { ok, status } = (result ?? {}) as Partial<Response>
      if (ok === false) throw new Error(`the CDN answered with status ${status}`)
    } catch (error) {
      succeeded = false
      span?.fail(error)
      reporter.emit('callback.error', { callback: 'cdn.purge', ...reporter.failure(error) })
    }
    cancel()
    span?.end()
    const durationMs = reporter.since(started)
    reporter.emit('cache.purge', { keys: count, all, succeeded, durationMs })
    return succeeded
  }
}
