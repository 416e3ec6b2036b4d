import { AsyncResource } from 'node:async_hooks'
import { Breaker, StoreTimeout } from '../store/breaker.js'
import type { Position } from '../entry/codec.js'
import type { Tier } from '../store/tier.js'
import { Pauses, wallTimeOf } from '../time/pauses.js'
import type { Coordinator, InvalidationRecord } from './coordinator.js'
import { type LogListener, LogReader } from './log-reader.js'

export interface LeaseListener extends LogListener {
  /** The time on the cache's monotonic clock, which need not be the coordinator's. */
  monotonic(): number
  /** Sends the invalidations that were queued while the store was unreachable. Rejects on failure. */
  replay(timeout?: number): Promise<void>
}

// Smaller changes in clock skew are ignored, so that entry ages do not jitter with each renewal.
const SKEW_TOLERANCE = 250
// A probe may have to connect first. Its timeout doubles up to the longest, for a very slow link.
const PROBE_MS = 2000
const LONGEST_PROBE_MS = 8000
const RETRY_MS = 25

/** Holds this process's lease, and gets it back after an outage or a pause. */
export class Lease {
  /**
   * Opens after a single failure, because an invalidation that was not delivered must be resent
   * before anything is read from the store.
   */
  readonly breaker: Breaker
  readonly log: LogReader
  readonly pauses: Pauses
  /** The timeout of a renewal or an append. Only a slower reply would leave a gap in the lease. */
  readonly timeout: number
  /** The coordinator's wall clock minus ours. */
  skew = 0
  /** When the last renewal was sent, on the cache's monotonic clock. */
  renewedAt = -Infinity
  #leasedUntil = -Infinity
  #leasedUntilWall = -Infinity
  #renewing: Promise<void> | undefined
  #recovering: Promise<void> | undefined
  #probeTimeout = PROBE_MS
  #tried = false
  #stopped = false
  #cancelBeat = () => {}
  /** Runs the heartbeat outside the async context of any request. */
  readonly #background = new AsyncResource('herdless.lease')

  constructor(
    private readonly coordinator: Coordinator,
    readonly tier: Tier,
    private readonly listener: LeaseListener,
  ) {
    const { clock, lease } = coordinator
    const settings = { ...tier.breaker.settings, threshold: 1 }
    this.timeout = Math.max(settings.timeout, lease / 2)
    this.log = new LogReader(clock, listener)
    this.pauses = new Pauses(clock, lease)
    this.breaker = new Breaker(settings, clock, {
      probe: () => this.#probe(),
      changed: (state, error) => {
        tier.changed(error)
        if (state === 'closed') this.#beatAfter(0)
      },
    })
    tier.dependOn(this.breaker)
    this.#beatAfter(lease / 3)
  }

  /**
   * True while the lease is valid, which guarantees that every confirmed invalidation has been
   * applied in this process. It ends by either clock, because the monotonic one may stand still
   * while the machine is suspended, and the wall clock may be set back.
   */
  get leased(): boolean {
    const { clock } = this.coordinator
    return clock.monotonic() < this.#leasedUntil && wallTimeOf(clock) < this.#leasedUntilWall
  }

  get up(): boolean {
    return this.breaker.state === 'closed' && !this.#stopped
  }

  get joined(): boolean {
    return this.log.applied !== undefined
  }

  /** True just after a pause. A failure then says more about the old connection than the store. */
  get justWoke(): boolean {
    return !this.#stopped && this.pauses.awakeFor < 1.5 * this.coordinator.lease
  }

  /** Renews the lease. It never rejects: a failure opens the breaker instead. */
  async sync(): Promise<void> {
    if (this.up) await this.#renew().catch((error: unknown) => this.fail('renew', error))
  }

  /** Resolves once the lease has been renewed, or the store has proved to be out of reach. */
  async catchUp(): Promise<void> {
    await this.sync()
    // That renewal may have been sent before this process was paused, and have expired already.
    if (!this.leased) await this.sync()
    await this.recover()
  }

  /** Just after a pause, this reconnects at once. The process may soon be frozen again. */
  recover(): Promise<void> {
    if (this.up || !this.justWoke) return Promise.resolve()
    return (this.#recovering ??= this.#reconnect().finally(() => (this.#recovering = undefined)))
  }

  /** Reads the log if necessary, and resolves to true if it has been applied up to `position`. */
  async reach(position: Position): Promise<boolean> {
    // Try twice, because the first call may only join a renewal that was sent too early.
    if (!this.log.hasReached(position)) await this.sync()
    if (!this.log.hasReached(position)) await this.sync()
    return this.log.hasReached(position)
  }

  /** Applies a broadcast record. If it is out of sequence, the log is read to fill the gap. */
  receive(line: InvalidationRecord, position: Position): void {
    if (!this.log.receive(line, position)) void this.reach(position)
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
    await this.breaker.timed(() => this.coordinator.leave(), this.timeout).catch(() => {})
  }

  async #reconnect(): Promise<void> {
    const { coordinator } = this
    coordinator.reconnect()
    while (!this.up && this.justWoke) {
      await this.breaker.probeNow()
      if (!this.up) await new Promise<void>((resolve) => coordinator.clock.after(RETRY_MS, resolve))
    }
  }

  /**
   * Other processes wait for whoever holds a lease, so a link has to prove fast enough before one is
   * taken. Queued invalidations go out over any link that works at all.
   */
  async #probe(): Promise<void> {
    const { coordinator, breaker } = this
    const timeout = Math.max(this.#probeTimeout, breaker.settings.timeout)
    try {
      await breaker.timed(() => coordinator.members(), timeout)
      await this.listener.replay(timeout)
    } catch (error) {
      if (error instanceof StoreTimeout && !this.#stopped) {
        this.#probeTimeout = Math.min(2 * timeout, LONGEST_PROBE_MS)
        coordinator.reconnect()
      }
      throw error
    }
    this.#probeTimeout = PROBE_MS
    await breaker.timed(() => coordinator.members(), this.timeout)
    if (!this.#stopped) await this.#renew()
  }

  /** Only one renewal runs at a time, so that replies cannot be applied out of order. */
  #renew(): Promise<void> {
    return (this.#renewing ??= this.#ask().finally(() => (this.#renewing = undefined)))
  }

  async #ask(): Promise<void> {
    const { coordinator, breaker, log } = this
    const { clock, lease } = coordinator
    // The first renewal also has to connect, so it gets more time.
    const timeout = Math.max(this.timeout, this.#tried ? 0 : lease)
    this.#tried = true
    const [sentAt, sentAtWall] = [clock.monotonic(), wallTimeOf(clock)]
    const renewedAt = this.listener.monotonic()
    const renewal = await breaker.timed(() => coordinator.renew(log.applied), timeout)
    if (this.#stopped) return
    const took = clock.monotonic() - sentAt
    log.follow(renewal)
    // Count from when the request was sent, so the lease expires here before it does in the store.
    this.#leasedUntil = sentAt + lease
    this.#leasedUntilWall = sentAtWall + lease
    this.renewedAt = renewedAt
    if (this.leased) this.pauses.forgetHidden()
    const skew = renewal.time - (clock.now() - took / 2)
    // A slow reply gives only a rough reading of the store's clock, so it widens the tolerance.
    if (Math.abs(skew - this.skew) > SKEW_TOLERANCE + took) this.skew = Math.round(skew)
    this.tier.took(took)
    this.#warnIfTooFar(took)
    breaker.succeeded()
    this.#beatAfter(Math.max(0, lease / 3 - took))
  }

  #warnIfTooFar(took: number): void {
    const { name, breaker, reporter, latency = 0 } = this.tier
    if (breaker.state === 'closed' || Math.min(took, latency) <= breaker.settings.timeout) return
    reporter.warn(
      `a round trip to the ${name} store takes longer than its timeout, so this process shares ` +
        'invalidations but no entries. Give the store a timeout of four round trips or more.',
    )
  }

  /** The heartbeat goes on through an outage, since a missing beat is how a pause shows. */
  #beatAfter(ms: number): void {
    this.#cancelBeat()
    if (this.#stopped) return
    this.pauses.note()
    const beat = () => {
      this.#beatAfter(this.coordinator.lease / 3)
      if (this.up) this.listener.replay().catch(() => {})
      void this.sync()
    }
    this.#cancelBeat = this.#background.runInAsyncScope(() =>
      this.coordinator.clock.after(ms, beat),
    )
  }
}
