import type { BreakerState } from '../telemetry/health.js'
import type { Clock } from '../time/clock.js'
import { Deadline } from '../time/deadline.js'

export interface BreakerSettings {
  readonly timeout: number
  /** The number of consecutive failures that opens the breaker. */
  readonly threshold: number
  readonly maxBackoff: number
}

export interface BreakerOwner {
  /** Resolves if the store works again. It runs in the background, so no request waits for it. */
  probe(): Promise<unknown>
  changed(state: BreakerState, error: unknown): void
}

export class StoreTimeout extends Error {
  override readonly name = 'StoreTimeout'
}

const FIRST_BACKOFF = 100

/** Calls `work` as an async function would, but makes no further promise if it returns one. */
export function promiseOf<T>(work: () => Promise<T>): Promise<T> {
  try {
    return Promise.resolve(work())
  } catch (error) {
    // eslint-disable-next-line @typescript-eslint/prefer-promise-reject-errors -- as it was thrown
    return Promise.reject(error)
  }
}

/** A circuit breaker. It stops calls to a store that keeps failing, until a probe succeeds. */
export class Breaker {
  state: BreakerState = 'closed'
  #failures = 0
  #probes = 0
  #openedAt = 0
  #hurried = false
  #stopped = false
  #cancelProbe = () => {}
  #probing = Promise.resolve()

  constructor(
    readonly settings: BreakerSettings,
    private readonly clock: Clock,
    private readonly owner: BreakerOwner,
  ) {}

  /** Rejects if `work` fails or times out. The caller must check `state` first. */
  async run<T>(work: () => Promise<T>): Promise<T> {
    try {
      const result = await this.timed(work)
      this.succeeded()
      return result
    } catch (error) {
      this.failed(error)
      throw error
    }
  }

  /** Like `run`, but the outcome does not affect the breaker's state. */
  timed<T>(work: () => Promise<T>, timeout = this.settings.timeout): Promise<T> {
    return new Deadline(this.clock, timeout).race(promiseOf(work), () => {
      throw new StoreTimeout(`no reply in ${timeout} ms`)
    })
  }

  succeeded(): void {
    if (this.state === 'closed') this.#failures = this.#probes = 0
  }

  failed(error: unknown): void {
    if (this.state === 'closed' && ++this.#failures >= this.settings.threshold) this.#open(error)
  }

  /**
   * Probes early instead of waiting out the backoff. Call it on any sign that the store is back.
   */
  hurry(): void {
    const waited = this.clock.monotonic() - this.#openedAt
    if (this.state !== 'open' || this.#stopped || this.#hurried) return
    this.#hurried = true
    this.#cancelProbe()
    this.#cancelProbe = this.clock.after(Math.max(0, FIRST_BACKOFF - waited), () => this.#probe())
  }

  /** Probes without any pause, or joins the probe under way. Resolves when that has ended. */
  probeNow(): Promise<void> {
    if (this.state === 'open' && !this.#stopped) {
      this.#cancelProbe()
      this.#probe()
    }
    return this.#probing
  }

  #probe(): void {
    this.#enter('half-open')
    this.#probing = this.owner.probe().then(
      () => {
        // Keep the backoff until a real call succeeds, in case only probes work.
        this.#failures = 0
        this.#enter('closed')
      },
      (error: unknown) => this.#open(error),
    )
  }

  stop(): void {
    this.#stopped = true
    this.#cancelProbe()
  }

  #open(error: unknown): void {
    if (this.#stopped) return
    const backoff = Math.min(FIRST_BACKOFF * 2 ** this.#probes++, this.settings.maxBackoff)
    // Jitter stops all processes from probing at the same moment.
    this.#cancelProbe = this.clock.after(backoff * (0.5 + Math.random() / 2), () => this.#probe())
    this.#openedAt = this.clock.monotonic()
    this.#hurried = false
    this.#enter('open', error)
  }

  #enter(state: BreakerState, error?: unknown): void {
    this.state = state
    this.owner.changed(state, error)
  }
}
