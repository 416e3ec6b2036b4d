import type { StoreOperation } from '../telemetry/events.js'
import type { BreakerState } from '../telemetry/health.js'
import type { Reporter } from '../telemetry/reporter.js'
import { type Span, within } from '../telemetry/span.js'
import type { Clock } from '../time/clock.js'
import { Breaker, type BreakerSettings, promiseOf } from './breaker.js'
import type { TierSpec } from './router.js'
import type { Store } from './store.js'
import { tierSettingsOf } from './tier-options.js'

const CLEAR_MS = 60_000

/** A store behind its circuit breaker. Store failures are reported as events instead of thrown. */
export class Tier {
  readonly breaker: Breaker
  #leaseBreaker: Breaker | undefined
  /** A moving average of recent call durations, in milliseconds. */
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
    /** Surrounds each call of the store. It must reject, and not throw, if the call throws. */
    private readonly around = promiseOf,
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
    const lease = this.#leaseBreaker?.state ?? 'closed'
    return lease === 'closed' ? this.breaker.state : lease
  }

  /** Takes the tier out of use whenever the breaker of the fleet's lease is open too. */
  dependOn(leaseBreaker: Breaker): void {
    this.#leaseBreaker = leaseBreaker
  }

  fits(bytes: number): boolean {
    return bytes >= this.settings.minEntryBytes && bytes <= this.settings.maxEntryBytes
  }

  /**
   * Calls the store. Resolves to undefined if the breaker is open, or the call fails or times out.
   */
  call<T>(operation: StoreOperation, work: () => Promise<T>): Promise<T | undefined> {
    if (this.state !== 'closed') return Promise.resolve(undefined)
    const { breaker, clock } = this
    const started = clock.monotonic()
    const span = this.span(operation)
    const timer = this.reporter.startTimer(clock)
    const attempt = () => this.around(work)
    // Only reads are retried, because they have no side effects. Both attempts share one timeout.
    const repeatable = operation === 'get' || operation === 'check'
    const withRetry = () =>
      attempt().catch((error: unknown) => {
        if (clock.monotonic() - started >= breaker.settings.timeout) throw error
        return attempt()
      })
    // Every miss comes through here twice, so this makes as few promises as it can.
    return within(span, () => breaker.timed(repeatable ? withRetry : attempt)).then(
      (result) => {
        breaker.succeeded()
        if (operation === 'get') span?.set({ 'herdless.found': result != null })
        this.called(operation, timer)
        span?.end()
        this.took(clock.monotonic() - started)
        return result
      },
      (error: unknown) => {
        within(span, () => breaker.failed(error))
        span?.fail(error)
        span?.end()
        this.report(operation, error)
        return undefined
      },
    )
  }

  /**
   * Clears the store. This may take many round trips, and no request waits for it, so its timeout
   * is longer than that of other calls.
   */
  async clear(): Promise<void> {
    if (this.state !== 'closed') return
    const clear = () => this.breaker.timed(() => this.around(() => this.store.clear()), CLEAR_MS)
    await this.observe('clear', clear).catch((error) => this.report('clear', error))
  }

  async close(): Promise<void> {
    this.breaker.stop()
    await this.breaker
      .timed(async () => this.store.close?.())
      .catch((error) => this.report('close', error))
  }

  /** Runs `work` in a span and times it. Unlike `call`, it rejects if `work` does. */
  async observe<T>(operation: StoreOperation, work: () => Promise<T>): Promise<T> {
    const span = this.span(operation)
    const started = this.reporter.startTimer(this.clock)
    try {
      const result = await within(span, work)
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
    const { reporter, name: tier } = this
    const durationMs = reporter.since(started, this.clock)
    reporter.publish({
      type: 'store.call',
      cache: reporter.name,
      at: reporter.now(),
      tier,
      operation,
      durationMs,
    })
  }

  took(ms: number): void {
    this.latency = this.latency === undefined ? ms : this.latency * 0.9 + ms * 0.1
  }

  report(operation: string, error: unknown): void {
    // Other calls keep succeeding, so a command that the server forbids may never open the breaker.
    if ((error as { isLasting?: boolean } | undefined)?.isLasting)
      this.reporter.warn(`the ${this.name} store refuses a command: ${(error as Error).message}`)
    const { reporter } = this
    if (operation === 'decode') reporter.tracing.active()?.fail(error)
    reporter.emit('store.error', { tier: this.name, operation, ...reporter.failure(error) })
  }

  /** Reports an outage once when it starts and once when it ends, not at every probe in between. */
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
