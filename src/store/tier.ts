import type { Clock } from '../clock.js'
import { describe, type Reporter } from '../engine/reporter.js'
import { Breaker, type BreakerSettings, type BreakerState } from './breaker.js'
import { Patience } from './patience.js'
import type { Store } from './store.js'

export type Operation = 'get' | 'set' | 'delete' | 'check' | 'commit' | 'lock' | 'unlock'

const CLEAR_MS = 60_000

/** A store behind its circuit breaker. Nothing that it does throws. */
export class Tier {
  readonly breaker: Breaker
  /** A second breaker that can also take the tier out of use: the fleet's link to it. */
  link: Breaker | undefined
  /** A moving average over recent calls, in milliseconds. */
  latency: number | undefined
  #down = false

  constructor(
    readonly store: Store,
    settings: BreakerSettings,
    readonly clock: Clock,
    private readonly reporter: Reporter,
  ) {
    this.breaker = new Breaker(settings, clock, {
      probe: () => this.breaker.timed(() => store.get('probe')),
      changed: (_, error) => this.changed(error),
    })
  }

  get state(): BreakerState {
    return this.link && this.link.state !== 'closed' ? this.link.state : this.breaker.state
  }

  patience(): Patience {
    return new Patience(this.clock, this.breaker.settings.timeout)
  }

  /** It may take many steps, and no request waits for it, so it gets longer than other calls. */
  async clear(): Promise<void> {
    if (this.state !== 'closed') return
    await this.breaker
      .timed(async () => this.store.clear(), CLEAR_MS)
      .catch((error) => this.report('clear', error))
  }

  async close(): Promise<void> {
    this.breaker.stop()
    await this.breaker
      .timed(async () => this.store.close?.())
      .catch((error) => this.report('close', error))
  }

  /** Undefined if the store is out of use, fails or is too slow. */
  async call<T>(operation: Operation, work: () => Promise<T>): Promise<T | undefined> {
    if (this.state !== 'closed') return undefined
    const started = this.clock.monotonic()
    // A read changes nothing, so it alone is tried again, inside the same timeout.
    const attempt = async () => work()
    const repeatable = operation === 'get' || operation === 'check'
    const withRetry = () =>
      attempt().catch((error: unknown) => {
        if (this.clock.monotonic() - started >= this.breaker.settings.timeout) throw error
        return attempt()
      })
    try {
      const result = await this.breaker.run(repeatable ? withRetry : attempt)
      this.took(this.clock.monotonic() - started)
      return result
    } catch (error) {
      this.report(operation, error)
      return undefined
    }
  }

  took(ms: number): void {
    this.latency = this.latency === undefined ? ms : this.latency * 0.9 + ms * 0.1
  }

  report(operation: string, error: unknown): void {
    this.reporter.storeFailed(this.store.name, operation, error)
  }

  /** Announces an outage when it starts and when it ends, not at each probe between. */
  changed(error: unknown): void {
    const down = this.state !== 'closed'
    if (down === this.#down) return
    this.#down = down
    const tier = this.store.name
    if (down) {
      const message = `the ${tier} store is down (${describe(error)}); requests are served without it`
      this.reporter.announce('warn', 'breaker.open', { tier, err: error }, message)
    } else {
      this.reporter.announce('info', 'breaker.close', { tier }, `the ${tier} store is back`)
    }
  }
}
