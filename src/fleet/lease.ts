import { AsyncResource } from 'node:async_hooks'
import { Breaker, StoreTimeout } from '../store/breaker.js'
import type { Position } from '../entry/codec.js'
import type { Tier } from '../store/tier.js'
import type { Coordinator, InvalidationRecord, Renewal } from './coordinator.js'

export interface LogListener {
  /** Applies the next log records. The last of them is at `position`. */
  apply(lines: readonly InvalidationRecord[], position: Position): void
  /** Called when log records were missed, which means that anything may have been invalidated. */
  missed(): void
  /** The coordinator's clock was set back, so the entries that it holds look younger than they are. */
  clockWentBack(): void
  /**
   * Sends the invalidations that were queued while the store was unreachable. Rejects on failure.
   */
  replay(): Promise<void>
}

// Smaller changes in clock skew are ignored, so that entry ages do not jitter with each renewal.
const SKEW_TOLERANCE = 250
// A smaller step back, such as a leap second, is not worth emptying the cache for.
const STEP_TOLERANCE = 1000

/**
 * Holds this process's lease, and tracks how much of the shared invalidation log it has applied.
 */
export class Lease {
  /**
   * Opens after a single failure, because an invalidation that was not delivered must be resent
   * before anything is read from the store.
   */
  readonly breaker: Breaker
  /** The coordinator's wall clock minus ours. */
  skew = 0
  #applied: Position | undefined
  #leasedUntil = -Infinity
  /** The coordinator's time at the last renewal. */
  #lastTime = -Infinity
  #renewing: Promise<void> | undefined
  #tried = false
  #stopped = false
  #cancelBeat = () => {}
  /** Runs the heartbeat outside the async context of any request. */
  readonly #background = new AsyncResource('herdless.lease')

  constructor(
    private readonly coordinator: Coordinator,
    readonly tier: Tier,
    private readonly listener: LogListener,
  ) {
    const settings = { ...tier.breaker.settings, threshold: 1 }
    this.breaker = new Breaker(settings, coordinator.clock, {
      probe: () => this.#probe(),
      changed: (state, error) => {
        tier.changed(error)
        if (state === 'closed') this.#beatAfter(0)
      },
    })
    tier.dependOn(this.breaker)
  }

  /**
   * True while the lease is valid, which guarantees that every confirmed invalidation has been
   * applied in this process.
   */
  get leased(): boolean {
    return this.coordinator.clock.monotonic() < this.#leasedUntil
  }

  get up(): boolean {
    return this.breaker.state === 'closed' && !this.#stopped
  }

  get joined(): boolean {
    return this.#applied !== undefined
  }

  /** Renews the lease. It never rejects: a failure opens the breaker instead. */
  async sync(): Promise<void> {
    if (this.up) await this.#renew().catch((error: unknown) => this.fail('renew', error))
  }

  /** Resolves once the lease has been renewed or the breaker has opened. */
  async catchUp(): Promise<void> {
    await this.sync()
    // That renewal may have been sent before this process was paused, and have expired already.
    if (!this.leased) await this.sync()
  }

  /** Reads the log if necessary, and resolves to true if it has been applied up to `position`. */
  async reach({ epoch, counter }: Position): Promise<boolean> {
    const there = () => this.#applied?.epoch === epoch && this.#applied.counter >= counter
    // Try twice, because the first call may only join a renewal that was sent too early.
    if (!there()) await this.sync()
    if (!there()) await this.sync()
    return there()
  }

  /** Applies a broadcast record. If it is out of sequence, the log is read to fill the gap. */
  receive(line: InvalidationRecord, position: Position): void {
    const applied = this.#applied
    if (applied?.epoch === position.epoch && applied.counter + 1 === position.counter) {
      this.#applied = position
      this.listener.apply([line], position)
    } else void this.reach(position)
  }

  fail(operation: string, error: unknown): void {
    if (this.#stopped) return
    this.tier.report(operation, error)
    this.breaker.failed(error)
  }

  /**
   * Gives up the lease. It ends locally first, because other processes stop waiting for
   * acknowledgements from a process that has left.
   */
  async leave(): Promise<void> {
    const wasUp = this.up
    this.#stopped = true
    this.#leasedUntil = -Infinity
    this.#cancelBeat()
    this.breaker.stop()
    if (!wasUp) return
    await this.#renewing?.catch(() => {})
    await this.breaker.timed(() => this.coordinator.leave()).catch(() => {})
  }

  async #probe(): Promise<void> {
    try {
      await this.#renew()
      await this.listener.replay()
    } catch (error) {
      if (error instanceof StoreTimeout) this.coordinator.reconnect()
      throw error
    }
  }

  /** Only one renewal runs at a time, so that replies cannot be applied out of order. */
  #renew(): Promise<void> {
    return (this.#renewing ??= this.#ask().finally(() => (this.#renewing = undefined)))
  }

  async #ask(): Promise<void> {
    const { coordinator, breaker } = this
    const { clock, lease } = coordinator
    // The first renewal also has to connect, so it gets more time.
    const timeout = Math.max(breaker.settings.timeout, this.#tried ? 0 : lease)
    this.#tried = true
    const sentAt = clock.monotonic()
    const renewal = await breaker.timed(() => coordinator.renew(this.#applied), timeout)
    if (this.#stopped) return
    const took = clock.monotonic() - sentAt
    const sameEpoch = this.#applied?.epoch === renewal.position.epoch
    this.#follow(renewal)
    if (sameEpoch && renewal.time < this.#lastTime - STEP_TOLERANCE) this.listener.clockWentBack()
    this.#lastTime = renewal.time
    // Count from when the request was sent, so the lease expires here before it does in the store.
    this.#leasedUntil = sentAt + lease
    const skew = renewal.time - (clock.now() - took / 2)
    // A slow reply gives only a rough reading of the store's clock, so it widens the tolerance.
    if (Math.abs(skew - this.skew) > SKEW_TOLERANCE + took) this.skew = Math.round(skew)
    this.tier.took(took)
    breaker.succeeded()
    this.#beatAfter(Math.max(0, lease / 3 - took))
  }

  #follow({ position, lines }: Renewal): void {
    const applied = this.#applied
    const behind = applied?.epoch === position.epoch ? position.counter - applied.counter : Infinity
    if (behind <= 0) return
    this.#applied = position
    if (lines && behind <= lines.length) this.listener.apply(lines.slice(-behind), position)
    else this.listener.missed()
  }

  #beatAfter(ms: number): void {
    this.#cancelBeat()
    if (this.#stopped) return
    const beat = () => {
      if (this.up) this.listener.replay().catch(() => {})
      void this.sync()
    }
    this.#cancelBeat = this.#background.runInAsyncScope(() =>
      this.coordinator.clock.after(ms, beat),
    )
  }
}
