import type { Clock } from '../time/clock.js'
import type { StoreOperation } from '../telemetry/events.js'
import type { Reporter } from '../telemetry/reporter.js'
import { type Span, within } from '../telemetry/span.js'
import { Breaker, type BreakerSettings, type BreakerState } from './breaker.js'
import { Deadline } from '../time/deadline.js'
import type { TierSpec } from './router.js'
import type { Store } from './store.js'
import { tierSettingsOf } from './tier-options.js'

const CLEAR_MS = 60_000

/** A store behind its circuit breaker. Nothing that it does throws. */
export class Tier {
  readonly breaker: Breaker
  /** A second breaker that can also take the tier out of use: the fleet's link to it. */
  link: Breaker | undefined
  /** A moving average over recent calls, in milliseconds. */
  latency: number | undefined
  #down = false

  readonly store: Store
  readonly serves: NonNullable<TierSpec['serves']>
  readonly settings: ReturnType<typeof tierSettingsOf>

  constructor(
    { store, serves = () => true }: TierSpec,
    readonly name: string,
    defaults: BreakerSettings,
    readonly clock: Clock,
    readonly reporter: Reporter,
  ) {
    this.store = store
    this.serves = serves
    this.settings = tierSettingsOf(store)
    const settings = { ...defaults, timeout: this.settings.timeout ?? defaults.timeout }
    this.breaker = new Breaker(settings, clock, {
      probe: () => this.breaker.timed(() => store.get('probe')),
      changed: (_, error) => this.changed(error),
    })
  }

  get state(): BreakerState {
    return this.link && this.link.state !== 'closed' ? this.link.state : this.breaker.state
  }

  fits(bytes: number): boolean {
    return bytes >= this.settings.minEntryBytes && bytes <= this.settings.maxEntryBytes
  }

  deadline(): Deadline {
    return new Deadline(this.clock, this.breaker.settings.timeout)
  }

  /** Undefined if the store is out of use, fails or is too slow. */
  async call<T>(operation: StoreOperation, work: () => Promise<T>): Promise<T | undefined> {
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
      const result = await this.observe(operation, () =>
        this.breaker.run(repeatable ? withRetry : attempt),
      )
      this.took(this.clock.monotonic() - started)
      return result
    } catch (error) {
      this.report(operation, error)
      return undefined
    }
  }

  /** It may take many steps, and no request waits for it, so it gets longer than other calls. */
  async clear(): Promise<void> {
    if (this.state !== 'closed') return
    const clear = () => this.breaker.timed(async () => this.store.clear(), CLEAR_MS)
    await this.observe('clear', clear).catch((error) => this.report('clear', error))
  }

  async close(): Promise<void> {
    this.breaker.stop()
    await this.breaker
      .timed(async () => this.store.close?.())
      .catch((error) => this.report('close', error))
  }

  /** Runs `work` in a span, and times it. It rejects as `work` does. */
  async observe<T>(operation: StoreOperation, work: () => Promise<T>): Promise<T> {
    const span = this.span(operation)
    const started = this.reporter.startTimer(this.clock)
    try {
      const result = await within(span, work)
      if (operation === 'get') span?.set({ 'herdless.found': result != null })
      this.called(operation, started)
      return result
    } catch (error) {
      span?.fail(error)
      throw error
    } finally {
      span?.end()
    }
  }

  span(operation: StoreOperation): Span | undefined {
    const { tracing } = this.reporter
    if (!tracing.on) return undefined
    const name = operation.endsWith('lock') ? operation : `store.${operation}`
    return tracing.start(name, { 'herdless.tier': this.name })
  }

  called(operation: StoreOperation, started: number | undefined): void {
    const durationMs = this.reporter.since(started, this.clock)
    this.reporter.emit('store.call', { tier: this.name, operation, durationMs })
  }

  took(ms: number): void {
    this.latency = this.latency === undefined ? ms : this.latency * 0.9 + ms * 0.1
  }

  report(operation: string, error: unknown): void {
    const { reporter } = this
    if (operation === 'decode') reporter.tracing.active()?.fail(error)
    reporter.emit('store.error', { tier: this.name, operation, ...reporter.failure(error) })
  }

  /** Announces an outage when it starts and when it ends, not at each probe between. */
  changed(error: unknown): void {
    const down = this.state !== 'closed'
    if (down === this.#down) return
    this.#down = down
    const { reporter } = this
    const tier = this.name
    reporter.tracing.event(`herdless.breaker.${down ? 'open' : 'close'}`, { 'herdless.tier': tier })
    if (down) reporter.emit('breaker.open', { tier, ...reporter.failure(error) })
    else reporter.emit('breaker.close', { tier })
  }
}
