import { type Entry, expiryOf, type ReadVersion } from '../entry/entry.js'
import { EVERYTHING, type Invalidation, type TagSet } from '../entry/invalidation.js'
import { coordinatorOf } from '../fleet/coordinator.js'
import { Fleet } from '../fleet/fleet.js'
import { TagVersions } from '../fleet/tag-versions.js'
import { Flight, type FlightOptions } from '../flight/flight.js'
import type { BreakerSettings } from '../store/breaker.js'
import { memoryOf } from '../store/memory-store.js'
import type { Tier } from '../store/tier.js'
import type { CacheGauges } from '../telemetry/events.js'
import type { Health } from '../telemetry/health.js'
import { type InvalidationSource, observeInvalidation } from '../telemetry/invalidation.js'
import type { Reporter } from '../telemetry/reporter.js'
import type { Clock } from '../time/clock.js'
import { Deadline } from '../time/deadline.js'
import { healthOf } from './health.js'
import type { InvalidationGroup } from './invalidation-group.js'
import type { InvalidationLog } from './invalidation-log.js'
import { LocalTier } from './local-tier.js'
import { RemoteTiers } from './remote-tiers.js'
import { makeTiers, ownValidator } from './tiers.js'
import type { Topology } from './topology.js'

/** Something that lives as long as the engine, and follows what happens in it. */
export interface EngineListener {
  /** The ledger has a new line. */
  invalidated?(): void
  /** A newer entry was stored under `key`. It comes along if that was in this process. */
  replaced?(key: string, entry?: Entry): void
  close(): Promise<void>
}

export interface EngineSettings extends Topology {
  readonly group: InvalidationGroup
  readonly clock: Clock
  readonly reporter: Reporter
  readonly breaker: BreakerSettings
}

/** Entries, invalidations and flights, for responses and values alike. It knows nothing of HTTP. */
export class Engine {
  readonly clock: Clock
  readonly reporter: Reporter
  readonly tiers: readonly Tier[]
  readonly local: LocalTier | undefined
  readonly remote: RemoteTiers | undefined
  /** The other processes, where a store coordinates with them. */
  readonly fleet: Fleet | undefined
  readonly gauges: CacheGauges
  /** The options of the cache and its mounts, to show to whoever runs it. */
  readonly given = { cache: {} as object, mounts: [] as object[] }
  readonly listeners = new Set<EngineListener>()
  /** No refresh starts once it is closing, and nothing is stored once it is closed. */
  closing = false
  #closed = false
  waiters = 0
  readonly #group: InvalidationGroup
  readonly #tagVersions: TagVersions | undefined
  readonly #timeout: number
  readonly #log: InvalidationLog
  readonly #flights = new Map<string, Flight<unknown>>()
  /** `clear()` is not for the other caches of a circle, so it stays out of their ledger. */
  #clearedAt = 0

  constructor(settings: EngineSettings) {
    const { tierSpecs, coordinating, marked, group, clock, reporter, breaker } = settings
    this.#group = group
    this.#log = group.log
    this.clock = clock
    this.reporter = reporter
    this.tiers = makeTiers(tierSpecs, breaker, clock, reporter)
    this.#timeout = Math.max(...this.tiers.map((tier) => tier.breaker.settings.timeout))

    const [first] = this.tiers
    const memory = first && !tierSpecs[0]?.serves ? memoryOf(first.store) : undefined
    if (first && memory)
      this.local = new LocalTier(first, memory.map, (entry, now) => this.isLive(entry, now))
    const remote = this.tiers.slice(memory ? 1 : 0)
    for (const tier of remote) {
      const coordinator = tier.store === coordinating && coordinatorOf(tier.store)
      if (coordinator) this.fleet = new Fleet(coordinator, tier, this)
      if (tier.store === marked) this.#tagVersions = new TagVersions(tier, clock)
    }
    const validator = this.#others ?? ownValidator(this.#log)
    if (remote.length > 0) this.remote = new RemoteTiers(remote, validator, this)
    group.add(this)
    this.gauges = {
      name: reporter.name,
      monotonic: () => clock.monotonic(),
      health: () => this.health(),
      usage: () => this.local?.usage() ?? [],
    }
    reporter.attach(this.gauges)
  }

  /** What carries invalidations to other processes, if anything does. */
  get #others(): Fleet | TagVersions | undefined {
    return this.fleet ?? this.#tagVersions
  }

  /** Flights, locks and writes to far tiers that are under way. */
  get work(): number {
    return this.#flights.size + (this.remote?.writes ?? 0) + (this.fleet?.locks.size ?? 0)
  }

  now(): number {
    return this.clock.now()
  }

  readVersion(): ReadVersion {
    return {
      position: this.#log.position,
      at: this.clock.monotonic(),
      trustedSince: this.trustedSince(),
    }
  }

  /** Cut off from its fleet, a process uses nothing that began more than a lease ago. */
  trustedSince(): number {
    const { fleet } = this
    if (fleet === undefined || fleet.link.leased) return -Infinity
    return this.clock.monotonic() - (this.#closed ? 0 : fleet.coordinator.lease)
  }

  /** The lease has lapsed, as after a pause, though the fleet seems to be in reach. */
  get leaseExpired(): boolean {
    return this.fleet !== undefined && !this.fleet.link.leased && this.fleet.link.up
  }

  async catchUp(deadline: Deadline): Promise<void> {
    if (this.fleet && !deadline.spent) await deadline.race(this.fleet.link.catchUp(), () => {})
  }

  /** What one request may spend on waiting for stores. */
  deadline(): Deadline {
    return new Deadline(this.fleet?.tier.clock ?? this.clock, this.#timeout)
  }

  /** Neither invalidated nor past its last stale window. */
  isLive(entry: Entry, now = this.clock.now()): boolean {
    return entry.checkedTo >= this.#clearedAt && this.#log.isValid(entry) && expiryOf(entry) > now
  }

  /** The position at which what began at `readVersion` was invalidated, or Infinity. */
  invalidatedAt(tagSet: TagSet, { position }: ReadVersion): number {
    const cleared = this.#clearedAt > position ? this.#clearedAt : Infinity
    return Math.min(cleared, this.#log.firstAfter(tagSet, position))
  }

  /** The live entry that this process has at hand. */
  peek(key: string): Entry | undefined {
    return this.local?.get(key) ?? this.remote?.pending(key)
  }

  /** The freshest live entry in any tier. Never rejects. */
  async read(key: string, tagSet: TagSet, skipCoalescing = false): Promise<Entry | undefined> {
    const remote = await this.remote?.read(key, tagSet, skipCoalescing)
    const local = this.peek(key)
    if (!remote || !this.isLive(remote) || (local && local.staleAt >= remote.staleAt)) return local
    this.local?.set(key, remote)
    return remote
  }

  /** Why no tier can hold this much, if none can. */
  sizeRefusal(bytes: number): 'too-large' | 'too-small' | undefined {
    if (this.local && bytes <= this.local.map.maxBytes) return undefined
    const tiers = this.remote?.tiers ?? []
    if (tiers.some((tier) => tier.fits(bytes))) return undefined
    const isSmall = !this.local && tiers.every(({ settings }) => bytes < settings.minEntryBytes)
    return isSmall ? 'too-small' : 'too-large'
  }

  /** The near tier has it at once, and far tiers in the background. */
  write(key: string, entry: Entry): Promise<void> | undefined {
    if (this.#closed || !this.isLive(entry)) return undefined
    this.local?.set(key, entry)
    return this.remote?.write(key, entry)
  }

  /** Another process has stored a newer entry. */
  forget(key: string): void {
    this.local?.delete(key)
    for (const listener of this.listeners) listener.replaced?.(key)
  }

  async remove(key: string, tagSet: TagSet, route: string | undefined): Promise<void> {
    this.reporter.emit('cache.delete', { route: this.reporter.route(route) })
    this.local?.delete(key)
    await this.remote?.remove(key, tagSet)
  }

  /** The flight for `key`, unless it is known to be older than an invalidation before `arrival`. */
  flightFor<Result>(key: string, arrival: ReadVersion): Flight<Result> | undefined {
    const flight = this.#flights.get(key)
    if (!flight) return undefined
    const { tagSet, readVersion } = flight.options
    if (readVersion.at < arrival.trustedSince) return undefined
    return this.invalidatedAt(tagSet, readVersion) > arrival.position
      ? (flight as Flight<Result>)
      : undefined
  }

  /** Newcomers join this flight from now on. An earlier one keeps the waiters that it has. */
  openFlight<Result>(key: string, options: FlightOptions): Flight<Result> {
    const flight = new Flight<unknown>(key, options, this.clock)
    this.#flights.set(key, flight)
    flight.onEnd(() => {
      if (this.#flights.get(key) === flight) this.#flights.delete(key)
    })
    return flight as Flight<Result>
  }

  wasInvalidated({ options }: Flight<unknown>): boolean {
    return this.invalidatedAt(options.tagSet, options.readVersion) !== Infinity
  }

  record(invalidation: Invalidation, at: number): void {
    this.#group.record(invalidation, at)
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
      void this.#tagVersions?.invalidate(invalidation)
      return this.fleet?.reachable ?? true
    })
  }

  onInvalidated({ patterns }: Invalidation): void {
    this.local?.sweep(patterns.length > 0 ? 512 : 32)
    this.fleet?.locks.releaseInvalidated()
    for (const listener of this.listeners) listener.invalidated?.()
  }

  async clear(): Promise<boolean> {
    return observeInvalidation(this.reporter, EVERYTHING, undefined, () => this.#clear())
  }

  async #clear(): Promise<boolean> {
    this.#clearedAt = this.#log.advance()
    this.local?.clear()
    const confirmed = (await this.#others?.invalidate(EVERYTHING)) ?? true
    await Promise.all(this.remote?.tiers.map((tier) => tier.clear()) ?? [])
    this.onInvalidated(EVERYTHING)
    return confirmed
  }

  health(): Health {
    return healthOf(this.tiers, this.fleet, this.#tagVersions, this.#closed)
  }

  async close(): Promise<void> {
    this.closing = true
    await Promise.all(Array.from(this.listeners, (listener) => listener.close()))
    const flights = [...this.#flights.values()].filter((flight) => flight.options.background)
    await Promise.all(flights.map((flight) => new Promise((resolve) => flight.onEnd(resolve))))
    this.#closed = true
    await this.remote?.drain()
    const others = this.#others
    if (others && !(await others.close())) {
      this.reporter.emit('invalidation.lost', { tier: others.tier.name })
    }
    for (const tier of this.tiers) await tier.close()
    await this.reporter.detach(this.gauges)
  }
}
