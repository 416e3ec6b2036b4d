import type { Clock } from '../time/clock.js'
import { coordinatorOf } from '../fleet/coordinator.js'
import { Fleet } from '../fleet/fleet.js'
import { TagVersions } from '../fleet/tag-versions.js'
import { memoryOf } from '../store/memory-store.js'
import type { Topology } from './topology.js'
import type { BreakerSettings } from '../store/breaker.js'
import { Deadline } from '../time/deadline.js'
import type { Tier } from '../store/tier.js'
import type { CacheGauges } from '../telemetry/events.js'
import { type InvalidationSource, observeInvalidation } from '../telemetry/invalidation.js'
import type { Reporter } from '../telemetry/reporter.js'
import type { InvalidationGroup } from './invalidation-group.js'
import { type Entry, expiryOf, type ReadVersion } from '../entry/entry.js'
import { RemoteTiers } from './remote-tiers.js'
import { Flight, type FlightOptions } from '../flight/flight.js'
import { type Health, healthOf } from './health.js'
import { EVERYTHING, type Invalidation, type TagSet } from '../entry/invalidation.js'
import type { InvalidationLog } from './invalidation-log.js'
import { LocalTier } from './local-tier.js'
import { makeTiers, ownValidator } from './tiers.js'

/** Something that lives as long as the engine, and follows what happens in it. */
export interface EngineListener {
  /** The ledger has a new line. */
  invalidated?(): void
  /** A newer entry was stored under `key`. It comes along if that was in this process. */
  replaced?(key: string, entry?: Entry): void
  close(): Promise<void>
}

export interface EngineSettings extends Topology {
  readonly circle: InvalidationGroup
  readonly clock: Clock
  readonly reporter: Reporter
  readonly breaker: BreakerSettings
}

/** Entries, invalidations and flights, for responses and values alike. It knows nothing of HTTP. */
export class Engine {
  readonly clock: Clock
  readonly reporter: Reporter
  readonly tiers: readonly Tier[]
  readonly near: LocalTier | undefined
  readonly far: RemoteTiers | undefined
  /** The other processes, where a store coordinates with them. */
  readonly fleet: Fleet | undefined
  readonly gauges: CacheGauges
  /** The options of the cache and its mounts, to show to whoever runs it. */
  readonly given = { cache: {} as object, mounts: [] as object[] }
  readonly companions = new Set<EngineListener>()
  /** No refresh starts once it is closing, and nothing is stored once it is closed. */
  closing = false
  #closed = false
  waiters = 0
  readonly #circle: InvalidationGroup
  readonly #markers: TagVersions | undefined
  readonly #timeout: number
  readonly #ledger: InvalidationLog
  readonly #flights = new Map<string, Flight<unknown>>()
  /** `clear()` is not for the other caches of a circle, so it stays out of their ledger. */
  #clearedAt = 0

  constructor(settings: EngineSettings) {
    const { places, coordinating, marked, circle, clock, reporter, breaker } = settings
    this.#circle = circle
    this.#ledger = circle.ledger
    this.clock = clock
    this.reporter = reporter
    this.tiers = makeTiers(places, breaker, clock, reporter)
    this.#timeout = Math.max(...this.tiers.map((tier) => tier.breaker.settings.timeout))

    const [first] = this.tiers
    const memory = first && !places[0]?.serves ? memoryOf(first.store) : undefined
    if (first && memory)
      this.near = new LocalTier(first, memory.map, (entry, now) => this.isLive(entry, now))
    const far = this.tiers.slice(memory ? 1 : 0)
    for (const tier of far) {
      const coordinator = tier.store === coordinating && coordinatorOf(tier.store)
      if (coordinator) this.fleet = new Fleet(coordinator, tier, this)
      if (tier.store === marked) this.#markers = new TagVersions(tier, clock)
    }
    const authority = this.#others ?? ownValidator(this.#ledger)
    if (far.length > 0) this.far = new RemoteTiers(far, authority, this)
    circle.add(this)
    this.gauges = {
      name: reporter.name,
      monotonic: () => clock.monotonic(),
      health: () => this.health(),
      usage: () => this.near?.usage() ?? [],
    }
    reporter.attach(this.gauges)
  }

  /** What carries invalidations to other processes, if anything does. */
  get #others(): Fleet | TagVersions | undefined {
    return this.fleet ?? this.#markers
  }

  /** Flights, locks and writes to far tiers that are under way. */
  get work(): number {
    return this.#flights.size + (this.far?.writes ?? 0) + (this.fleet?.locks.size ?? 0)
  }

  now(): number {
    return this.clock.now()
  }

  stamp(): ReadVersion {
    return { position: this.#ledger.position, at: this.clock.monotonic(), horizon: this.horizon() }
  }

  /** Cut off from its fleet, a process uses nothing that began more than a lease ago. */
  horizon(): number {
    const { fleet } = this
    if (fleet === undefined || fleet.link.leased) return -Infinity
    return this.clock.monotonic() - (this.#closed ? 0 : fleet.coordinator.lease)
  }

  /** The lease has lapsed, as after a pause, though the fleet seems to be in reach. */
  get isBehind(): boolean {
    return this.fleet !== undefined && !this.fleet.link.leased && this.fleet.link.up
  }

  async catchUp(patience: Deadline): Promise<void> {
    if (this.fleet && !patience.spent) await patience.race(this.fleet.link.catchUp(), () => {})
  }

  /** What one request may spend on waiting for stores. */
  patience(): Deadline {
    return new Deadline(this.fleet?.tier.clock ?? this.clock, this.#timeout)
  }

  /** Neither invalidated nor past its last stale window. */
  isLive(entry: Entry, now = this.clock.now()): boolean {
    return entry.checkedTo >= this.#clearedAt && this.#ledger.admits(entry) && expiryOf(entry) > now
  }

  /** The position at which what began at `stamp` was invalidated, or Infinity. */
  invalidatedAt(subject: TagSet, { position }: ReadVersion): number {
    const cleared = this.#clearedAt > position ? this.#clearedAt : Infinity
    return Math.min(cleared, this.#ledger.firstAfter(subject, position))
  }

  /** The live entry that this process has at hand. */
  peek(key: string): Entry | undefined {
    return this.near?.get(key) ?? this.far?.pending(key)
  }

  /** The freshest live entry in any tier. Never rejects. */
  async read(key: string, subject: TagSet, anew = false): Promise<Entry | undefined> {
    const far = await this.far?.read(key, subject, anew)
    const near = this.peek(key)
    if (!far || !this.isLive(far) || (near && near.staleAt >= far.staleAt)) return near
    this.near?.set(key, far)
    return far
  }

  /** Why no tier can hold this much, if none can. */
  sizeRefusal(bytes: number): 'too-large' | 'too-small' | undefined {
    if (this.near && bytes <= this.near.map.maxBytes) return undefined
    const tiers = this.far?.tiers ?? []
    if (tiers.some((tier) => tier.fits(bytes))) return undefined
    const isSmall = !this.near && tiers.every(({ settings }) => bytes < settings.minEntryBytes)
    return isSmall ? 'too-small' : 'too-large'
  }

  /** The near tier has it at once, and far tiers in the background. */
  write(key: string, entry: Entry): Promise<void> | undefined {
    if (this.#closed || !this.isLive(entry)) return undefined
    this.near?.set(key, entry)
    return this.far?.write(key, entry)
  }

  /** Another process has stored a newer entry. */
  forget(key: string): void {
    this.near?.delete(key)
    for (const companion of this.companions) companion.replaced?.(key)
  }

  async remove(key: string, subject: TagSet, route: string | undefined): Promise<void> {
    this.reporter.emit('cache.delete', { route: this.reporter.route(route) })
    this.near?.delete(key)
    await this.far?.remove(key, subject)
  }

  /** The flight for `key`, unless it is known to be older than an invalidation before `arrival`. */
  flightFor<Result>(key: string, arrival: ReadVersion): Flight<Result> | undefined {
    const flight = this.#flights.get(key)
    if (!flight) return undefined
    const { subject, stamp } = flight.plan
    if (stamp.at < arrival.horizon) return undefined
    return this.invalidatedAt(subject, stamp) > arrival.position
      ? (flight as Flight<Result>)
      : undefined
  }

  /** Newcomers join this flight from now on. An earlier one keeps the waiters that it has. */
  openFlight<Result>(key: string, plan: FlightOptions): Flight<Result> {
    const flight = new Flight<unknown>(key, plan, this.clock)
    this.#flights.set(key, flight)
    flight.onEnd(() => {
      if (this.#flights.get(key) === flight) this.#flights.delete(key)
    })
    return flight as Flight<Result>
  }

  isOvertaken({ plan }: Flight<unknown>): boolean {
    return this.invalidatedAt(plan.subject, plan.stamp) !== Infinity
  }

  record(invalidation: Invalidation, at: number): void {
    this.#circle.record(invalidation, at)
  }

  /** Says whether it is confirmed. It holds in this process from the moment of the call. */
  invalidate(invalidation: Invalidation, cause?: InvalidationSource): boolean | Promise<boolean> {
    return observeInvalidation(this.reporter, invalidation, cause, () => {
      this.record(invalidation, this.now())
      return this.#others?.invalidate(invalidation) ?? true
    })
  }

  /** For what nobody waits on. Other processes hear of it in a batch. */
  invalidateSoon(invalidation: Invalidation, cause: InvalidationSource): void {
    void observeInvalidation(this.reporter, invalidation, cause, () => {
      this.record(invalidation, this.now())
      this.fleet?.outbox.sendSoon(invalidation)
      void this.#markers?.invalidate(invalidation)
      return this.fleet?.reachable ?? true
    })
  }

  heard({ patterns }: Invalidation): void {
    this.near?.sweep(patterns.length > 0 ? 512 : 32)
    this.fleet?.locks.releaseOvertaken()
    for (const companion of this.companions) companion.invalidated?.()
  }

  async clear(): Promise<boolean> {
    return observeInvalidation(this.reporter, EVERYTHING, undefined, () => this.#clear())
  }

  async #clear(): Promise<boolean> {
    this.#clearedAt = this.#ledger.advance()
    this.near?.clear()
    const confirmed = (await this.#others?.invalidate(EVERYTHING)) ?? true
    await Promise.all(this.far?.tiers.map((tier) => tier.clear()) ?? [])
    this.heard(EVERYTHING)
    return confirmed
  }

  health(): Health {
    return healthOf(this.tiers, this.fleet, this.#markers, this.#closed)
  }

  async close(): Promise<void> {
    this.closing = true
    await Promise.all(Array.from(this.companions, (companion) => companion.close()))
    const flights = [...this.#flights.values()].filter((flight) => flight.plan.background)
    await Promise.all(flights.map((flight) => new Promise((resolve) => flight.onEnd(resolve))))
    this.#closed = true
    await this.far?.drain()
    const others = this.#others
    if (others && !(await others.close())) {
      this.reporter.emit('invalidation.lost', { tier: others.tier.name })
    }
    for (const tier of this.tiers) await tier.close()
    await this.reporter.detach(this.gauges)
  }
}
