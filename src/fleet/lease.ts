import { AsyncResource } from 'node:async_hooks'
import { Breaker, StoreTimeout } from '../store/breaker.js'
import type { Position } from '../entry/codec.js'
import type { Tier } from '../store/tier.js'
import type { Coordinator, InvalidationRecord, Renewal } from './coordinator.js'

export interface LogListener {
  /** The next lines of the log, which end at `position`. */
  apply(lines: readonly InvalidationRecord[], position: Position): void
  /** Lines were missed, so anything may have been invalidated. */
  missed(): void
  /** Sends what waited for the link. Rejects if it cannot. */
  replay(): Promise<void>
}

// Less than this between two clocks is left alone, so that ages do not wobble with each renewal.
const SKEW_TOLERANCE = 250

/** This process's lease, and how far it has followed the fleet's log. */
export class Lease {
  /** One failure opens it, since a lost invalidation must be replayed before anything is read. */
  readonly breaker: Breaker
  /** The coordinator's wall clock less ours. */
  skew = 0
  #applied: Position | undefined
  #leasedUntil = -Infinity
  #renewing: Promise<void> | undefined
  #tried = false
  #stopped = false
  #cancelBeat = () => {}
  /** So that the heartbeat belongs to no request. */
  readonly #background = new AsyncResource('herdless.lease')

  constructor(
    private readonly coordinator: Coordinator,
    readonly tier: Tier,
    private readonly follower: LogListener,
  ) {
    const settings = { ...tier.breaker.settings, threshold: 1 }
    this.breaker = tier.link = new Breaker(settings, coordinator.clock, {
      probe: () => this.#probe(),
      changed: (state, error) => {
        tier.changed(error)
        if (state === 'closed') this.#beatAfter(0)
      },
    })
  }

  /** Every invalidation that was confirmed by now has been applied here. */
  get leased(): boolean {
    return this.coordinator.clock.monotonic() < this.#leasedUntil
  }

  get up(): boolean {
    return this.breaker.state === 'closed' && !this.#stopped
  }

  get joined(): boolean {
    return this.#applied !== undefined
  }

  /** Renews the lease. Never rejects: a failure takes the link down. */
  async sync(): Promise<void> {
    if (this.up) await this.#renew().catch((error: unknown) => this.fail('renew', error))
  }

  /** Resolves with a lease, or with the link down. */
  async catchUp(): Promise<void> {
    await this.sync()
    // That renewal may have been sent before a pause of this process.
    if (!this.leased) await this.sync()
  }

  /** Whether the log is applied up to `position`, after reading it if need be. */
  async reach({ epoch, counter }: Position): Promise<boolean> {
    const there = () => this.#applied?.epoch === epoch && this.#applied.counter >= counter
    // The first may be a renewal that was under way already.
    if (!there()) await this.sync()
    if (!there()) await this.sync()
    return there()
  }

  /** A line that was broadcast. If it is not the next, the log fills the gap. */
  receive(line: InvalidationRecord, position: Position): void {
    const applied = this.#applied
    if (applied?.epoch === position.epoch && applied.counter + 1 === position.counter) {
      this.#applied = position
      this.follower.apply([line], position)
    } else void this.reach(position)
  }

  fail(operation: string, error: unknown): void {
    if (this.#stopped) return
    this.tier.report(operation, error)
    this.breaker.failed(error)
  }

  /** Trust ends first, since others stop waiting for a process that has left. */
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
      await this.follower.replay()
    } catch (error) {
      if (error instanceof StoreTimeout) this.coordinator.reconnect()
      throw error
    }
  }

  /** One at a time, so that replies cannot be applied out of order. */
  #renew(): Promise<void> {
    return (this.#renewing ??= this.#ask().finally(() => (this.#renewing = undefined)))
  }

  async #ask(): Promise<void> {
    const { coordinator, breaker } = this
    const { clock, lease } = coordinator
    // The first has a connection to make as well.
    const timeout = Math.max(breaker.settings.timeout, this.#tried ? 0 : lease)
    this.#tried = true
    const sentAt = clock.monotonic()
    const renewal = await breaker.timed(() => coordinator.renew(this.#applied), timeout)
    if (this.#stopped) return
    const took = clock.monotonic() - sentAt
    this.#follow(renewal)
    // Counted from the sending, so that it ends here before it ends in the store.
    this.#leasedUntil = sentAt + lease
    const skew = renewal.time - (clock.now() - took / 2)
    // A slow reply tells the time only roughly.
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
    if (lines && behind <= lines.length) this.follower.apply(lines.slice(-behind), position)
    else this.follower.missed()
  }

  #beatAfter(ms: number): void {
    this.#cancelBeat()
    if (this.#stopped) return
    const beat = () => {
      if (this.up) this.follower.replay().catch(() => {})
      void this.sync()
    }
    this.#cancelBeat = this.#background.runInAsyncScope(() =>
      this.coordinator.clock.after(ms, beat),
    )
  }
}
