import { Cdn } from '../cdn/cdn.js'
import type { CdnSettings } from '../cdn/options.js'
import { digest } from '../entry/digest.js'
import type { Entry } from '../entry/entry.js'
import { EVERYTHING, type Invalidation } from '../entry/invalidation.js'
import { coordinatorOf, FLEET } from '../fleet/coordinator.js'
import type { Fleet, FleetHost } from '../fleet/fleet.js'
import { TagVersions } from '../fleet/tag-versions.js'
import type { RunLimit } from '../flight/run-limit.js'
import type { BreakerSettings } from '../store/breaker.js'
import { recentNames } from '../store/recent-names.js'
import { memoryOf } from '../store/memory-store.js'
import type { CacheGauges } from '../telemetry/events.js'
import { type InvalidationSource, observeInvalidation } from '../telemetry/invalidation.js'
import type { Reporter } from '../telemetry/reporter.js'
import { Deadline } from '../time/deadline.js'
import { keptAlive } from '../time/keep-alive.js'
import type { SteadyClock } from '../time/steady-clock.js'
import { Entries } from './entries.js'
import { Flights } from './flights.js'
import { healthOf } from './health.js'
import type { SqlHooks } from './sql-hooks.js'
import type { InvalidationGroup } from './invalidation-group.js'
import { shareOfLog } from './invalidation-log.js'
import { Invalidations } from './invalidations.js'
import { Peers } from './peers.js'
import { isOnLambda } from './platform.js'
import { makeTiers, ownValidator } from './tiers.js'
import type { Topology } from './topology.js'

/** Something that lives as long as the engine, and follows what happens in it. */
export interface EngineListener {
  /** An invalidation has been recorded in this process. */
  invalidated?(): void
  /** A newer entry was stored under `key`. It is passed along if this process stored it. */
  replaced?(key: string, entry?: Entry): void
  /** Resolves when the background run that it has under way, if any, has ended. */
  idle?(): Promise<unknown> | undefined
  close(): Promise<void>
}

export interface EngineSettings extends Topology {
  readonly group: InvalidationGroup
  readonly clock: SteadyClock
  readonly reporter: Reporter
  readonly breaker: BreakerSettings
  readonly replicaLag: number
  readonly cdn: CdnSettings | undefined
  readonly version: string | undefined
  readonly isEnabled: boolean
  readonly runLimit: RunLimit | undefined
  /** The cache's options as the user wrote them. */
  readonly rawOptions: object
}

// Each invalidation checks at least this many entries in memory.
const FEWEST_SWEPT = 32

// A store call that takes less than this share of the timeout is not charged to a request. A run
// that reads a thousand values from a healthy store would otherwise load most of them again.
const FREE_SHARE = 1 / 25

const MAX_MOUNTS_SHOWN = 1000

/** Puts entries, invalidations and flights together for one cache. It knows nothing of HTTP. */
export class Engine {
  readonly clock: SteadyClock
  readonly reporter: Reporter
  readonly entries: Entries
  readonly invalidations: Invalidations
  readonly flights: Flights
  /** Undefined unless a store coordinates this process with others. */
  readonly peers: Peers | undefined
  readonly cdn: Cdn | undefined
  readonly gauges: CacheGauges
  /** The cache's `enabled`. */
  readonly isEnabled: boolean
  /** True if a store could miss what is still being sent when a caller gets its answer. */
  readonly freezesAfterAnswer: boolean
  /** The cache's `maxConcurrentRuns`. */
  readonly runLimit: RunLimit | undefined
  /** The name of a key's entry and lock in the remote tiers. Each `version` has its own. */
  readonly storedName: (key: string) => string
  /** The modes of the rules and values that have used this cache so far. */
  readonly modes = new Set<'live' | 'shadow'>()
  /** Set while SQL is tracked. */
  sql: SqlHooks | undefined
  private readonly fleet: Fleet | undefined
  readonly #tagVersions: TagVersions | undefined
  readonly #listeners = new Set<EngineListener>()
  readonly #afterClose: (() => void)[] = []
  readonly #rawOptions: { cache: object; mounts: object[] }
  readonly #timeout: number
  #state: 'open' | 'closing' | 'closed' = 'open'
  #pauses = 0
  /** The group holds this only weakly, so the engine has to keep it alive. */
  readonly #member = { onInvalidated: this.#onInvalidated.bind(this) }

  constructor(settings: EngineSettings) {
    const { tierSpecs, coordinating, marked, group, clock, reporter, breaker } = settings
    this.clock = clock
    this.reporter = reporter
    this.isEnabled = settings.isEnabled
    this.runLimit = settings.runLimit
    const { version } = settings
    // No key begins with a quote, so these never meet the names of a cache with no version.
    const prefix = version === undefined ? '' : JSON.stringify(version)
    this.storedName = recentNames((key) => digest(prefix + key))
    this.#rawOptions = { cache: settings.rawOptions, mounts: [] }
    const tiers = makeTiers(tierSpecs, breaker, clock, reporter)
    this.#timeout = Math.max(...tiers.map((tier) => tier.breaker.settings.timeout))
    for (const tier of tiers) {
      const coordinator = tier.store === coordinating && coordinatorOf(tier.store)
      if (coordinator) {
        const OwnFleet = Reflect.get(tier.store, FLEET) as typeof Fleet
        this.fleet = new OwnFleet(coordinator, tier, this.#fleetHost(group))
      }
      if (tier.store === marked) this.#tagVersions = new TagVersions(tier, clock)
    }

    const { fleet } = this
    const memory = tiers[0] && !tierSpecs[0]?.serves ? memoryOf(tiers[0].store)?.map : undefined
    const validator = fleet ?? this.#tagVersions ?? ownValidator(group.log)
    this.cdn = settings.cdn && new Cdn(settings.cdn, clock, reporter, fleet)
    this.invalidations = new Invalidations(
      group,
      fleet,
      this.#tagVersions,
      clock,
      reporter,
      settings.replicaLag,
      this.cdn,
    )
    this.entries = new Entries(tiers, memory, validator, this.invalidations, this)
    this.freezesAfterAnswer = this.entries.remote !== undefined && isOnLambda()
    this.flights = new Flights(this.entries, this.invalidations, fleet, clock)
    this.peers = fleet && new Peers(fleet)
    group.add(this.#member)
    this.gauges = {
      name: reporter.name,
      monotonic: () => clock.monotonic(),
      health: () =>
        healthOf(
          tiers,
          fleet,
          this.#tagVersions,
          this.#state === 'closed',
          this.sql?.lateWrites,
          this.cdn?.health,
        ),
      usage: () => this.entries.local?.usage() ?? [],
    }
    reporter.attach(this.gauges)
  }

  /** True from the call of `close()` on. */
  get closing(): boolean {
    return this.#state !== 'open'
  }

  /** False while an app that uses the cache shuts down, and once the cache itself does. */
  get runsInBackground(): boolean {
    return this.#state === 'open' && this.#pauses === 0
  }

  /** True if nothing here is ever served from the cache, so no write need wait for its invalidation. */
  get onlyShadows(): boolean {
    return this.modes.has('shadow') && !this.modes.has('live')
  }

  /** How many flights, locks and remote writes are under way. */
  get pendingWork(): number {
    return this.flights.size + (this.entries.remote?.writes ?? 0) + (this.fleet?.locks.size ?? 0)
  }

  /** The options of the cache and its mounts, for the dashboard and the command to show. */
  get rawOptions(): { readonly cache: object; readonly mounts: readonly object[] } {
    return this.#rawOptions
  }

  addMountOptions(options: object): void {
    if (this.#rawOptions.mounts.length < MAX_MOUNTS_SHOWN) this.#rawOptions.mounts.push(options)
  }

  /** The time that entries age by. Use `clock.wall()` to compare with a date from outside. */
  now(): number {
    return this.clock.now()
  }

  /** A new budget for the time that one request may spend waiting for stores. */
  deadline(): Deadline {
    return new Deadline(
      this.fleet?.tier.clock ?? this.clock,
      this.#timeout,
      this.#timeout * FREE_SHARE,
    )
  }

  /** Waits, for one timeout at most, until entries are in the stores and their locks are free. */
  flush(): Promise<unknown> | undefined {
    const work = [this.entries.remote?.underWay ?? [], this.fleet?.locks.releasing ?? []].flat()
    return work.length > 0 ? this.deadline().race(Promise.all(work), () => {}) : undefined
  }

  subscribe(listener: EngineListener): void {
    this.#listeners.add(listener)
  }

  /** Calls back once `close()` has stored its last entry. */
  afterClose(callback: () => void): void {
    this.#afterClose.push(callback)
  }

  unsubscribe(listener: EngineListener): void {
    this.#listeners.delete(listener)
  }

  /** Tells this process's listeners of a newer entry now, and other processes once it is written. */
  announceReplaced(key: string, written: Promise<unknown> | undefined, entry?: Entry): void {
    if (entry) for (const listener of this.#listeners) listener.replaced?.(key, entry)
    void written?.then(() => this.fleet?.announceReplaced(key))
  }

  /** Invalidates everything and frees the space. Says whether the other processes confirmed it. */
  async clear(source: InvalidationSource): Promise<boolean> {
    return observeInvalidation(this.reporter, EVERYTHING, source, async () => {
      const { local, remote } = this.entries
      const invalidated = this.invalidations.clear(source)
      const freed = local?.clear()
      const confirmed = await invalidated
      await freed
      await Promise.all(remote?.tiers.map((tier) => tier.clear()) ?? [])
      this.#onInvalidated(EVERYTHING)
      return confirmed
    })
  }

  /**
   * Waits for the background runs, which use the app's resources, and starts no more until the
   * returned function is called. The cache stays open, since it may serve other apps.
   */
  async pauseBackground(): Promise<() => void> {
    this.#pauses++
    const others = Array.from(this.#listeners, async (listener) => listener.idle?.())
    await keptAlive(Promise.all([this.flights.drain(), ...others]))
    return () => void this.#pauses--
  }

  async close(): Promise<void> {
    this.#state = 'closing'
    await Promise.all(Array.from(this.#listeners, (listener) => listener.close()))
    await this.flights.drain()
    this.#state = 'closed'
    await this.entries.close()
    for (const callback of this.#afterClose.splice(0)) callback()
    await this.invalidations.close()
    await this.cdn?.close()
    for (const tier of this.entries.tiers) await tier.close()
    await this.reporter.detach(this.gauges)
  }

  #fleetHost(group: InvalidationGroup): FleetHost {
    return {
      now: () => this.now(),
      monotonic: () => this.clock.monotonic(),
      storedName: this.storedName,
      doubt: () => {
        this.invalidations.doubt()
        this.cdn?.repeat(EVERYTHING)
        this.#onInvalidated(EVERYTHING)
      },
      sending: (invalidation) => (this.cdn?.repeat(invalidation), this.cdn !== undefined),
      record: (invalidation, at) => {
        const { by, isPurged } = invalidation
        if (!isPurged) this.cdn?.repeat(invalidation)
        // `at` comes from another clock. If it lay ahead, a softened entry would stay fresh until then.
        const now = this.now()
        group.record(invalidation, Math.min(at, now), now, by)
        this.sql?.heard(invalidation, by)
        if (by)
          this.invalidations.history.heard(invalidation, by, at + this.clock.wall() - this.now())
      },
      wasInvalidated: (flight) => this.flights.wasInvalidated(flight),
      forget: (key) => {
        this.entries.local?.delete(key)
        for (const listener of this.#listeners) listener.replaced?.(key)
      },
    }
  }

  #onInvalidated(invalidation: Invalidation): void {
    // Memory is swept twice while the log fills once, so even an unread entry is checked in time.
    const { local } = this.entries
    const count = Math.ceil(2 * (local?.map.size ?? 0) * shareOfLog(invalidation))
    local?.sweeper.sweep(Math.max(FEWEST_SWEPT, count))
    this.fleet?.locks.releaseInvalidated()
    for (const listener of this.#listeners) listener.invalidated?.()
  }
}
