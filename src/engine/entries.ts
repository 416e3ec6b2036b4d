import { type Entry, expiryOf } from '../entry/entry.js'
import type { TagSet } from '../entry/invalidation.js'
import type { MissCause } from '../entry/reasons.js'
import type { EntryValidator } from '../store/entry-validator.js'
import type { BoundedMap } from '../eviction/bounded-map.js'
import type { Tier } from '../store/tier.js'
import type { Reporter } from '../telemetry/reporter.js'
import type { Clock } from '../time/clock.js'
import { Departures, EVICTED, EXPIRED, INVALIDATED } from './departures.js'
import type { Invalidations } from './invalidations.js'
import { LocalTier } from './local-tier.js'
import { type ReadKind, RemoteTiers } from './remote-tiers.js'

interface EntriesHost {
  readonly clock: Clock
  readonly reporter: Reporter
  readonly storedName: (key: string) => string
}

/** Reads and writes entries across all tiers, and never returns one that was invalidated. */
export class Entries {
  /** L1, in this process's memory. */
  readonly local: LocalTier | undefined
  /** L2 and beyond. */
  readonly remote: RemoteTiers | undefined
  private readonly clock: Clock
  private readonly reporter: Reporter
  #closed = false
  #departures: Departures | undefined

  /** `memory` is the first tier's map, if that tier is this process's memory. */
  constructor(
    readonly tiers: readonly Tier[],
    memory: BoundedMap<Entry> | undefined,
    validator: EntryValidator,
    private readonly invalidations: Invalidations,
    { clock, reporter, storedName }: EntriesHost,
  ) {
    this.clock = clock
    this.reporter = reporter
    const isLive = (entry: Entry, now?: number) => this.isLive(entry, now)
    const [first] = tiers
    if (first && memory) this.local = new LocalTier(first, memory, isLive, invalidations)
    const remote = tiers.slice(memory ? 1 : 0)
    const host = {
      now: () => clock.now(),
      readVersion: () => invalidations.readVersion(),
      isLive,
      isDoubted: (entry: Entry) => invalidations.isDoubted(entry),
      storedName,
      rejected: (key: string, entry?: Entry) => {
        const hasExpired = entry && !entry.softened && expiryOf(entry) <= clock.now()
        this.#departures?.note(key, hasExpired ? EXPIRED : INVALIDATED, 0)
      },
    }
    if (remote.length > 0) this.remote = new RemoteTiers(remote, validator, host)
  }

  /** Why entries are gone. It is recorded only once somebody has asked for this. */
  get departures(): Departures {
    if (this.#departures) return this.#departures
    const departures = (this.#departures = new Departures())
    if (this.local)
      this.local.onDeparture = (key, entry) =>
        departures.note(key, this.#whyGone(entry), expiryOf(entry))
    return departures
  }

  #whyGone(entry: Entry): MissCause {
    const { invalidations } = this
    if (invalidations.isValid(entry) && !entry.softened) return EVICTED
    const hasExpired = !entry.softened && expiryOf(entry) <= this.clock.now()
    return hasExpired ? EXPIRED : invalidations.culpritOf(entry)
  }

  /** True once nothing more is stored. */
  get closed(): boolean {
    return this.#closed
  }

  /** True if the entry is neither invalidated nor past its last stale window. */
  isLive(entry: Entry, now = this.clock.now()): boolean {
    return this.invalidations.isValid(entry) && expiryOf(entry) > now
  }

  /** Returns the live entry that this process holds, without asking a remote tier. */
  peek(key: string): Entry | undefined {
    return this.local?.get(key) ?? this.remote?.pending(key)
  }

  /** Returns the freshest live entry in any tier. It never rejects. */
  async read(key: string, tagSet: TagSet, kind: ReadKind = 'look-up'): Promise<Entry | undefined> {
    const remote = await this.remote?.read(key, tagSet, kind)
    const local = this.peek(key)
    if (!remote || !this.isLive(remote) || (local && local.staleAt >= remote.staleAt)) return local
    this.local?.set(key, remote)
    return remote
  }

  /** Says why no tier can hold an entry of this size, or returns undefined if one can. */
  sizeRefusal(bytes: number): 'too-large' | 'too-small' | undefined {
    if (this.local && bytes <= this.local.map.maxBytes) return undefined
    const tiers = this.remote?.tiers ?? []
    if (tiers.some((tier) => tier.fits(bytes))) return undefined
    const isSmall = !this.local && tiers.every(({ settings }) => bytes < settings.minEntryBytes)
    return isSmall ? 'too-small' : 'too-large'
  }

  /** Stores in memory at once. The promise settles when the remote tiers have the entry too. */
  write(key: string, entry: Entry): Promise<void> | undefined {
    const now = this.clock.now()
    if (this.#closed || !this.isLive(entry, now)) return undefined
    if (this.local) this.local.set(key, entry, now)
    // A store does not tell when it drops an entry, so that is assumed if the entry is ever missed.
    else this.#departures?.note(key, EVICTED, expiryOf(entry))
    return this.remote?.write(key, entry)
  }

  async remove(
    key: string,
    tagSet: TagSet,
    route: string | undefined,
    cause = INVALIDATED,
  ): Promise<void> {
    this.reporter.emit('cache.delete', { route: this.reporter.route(route) })
    this.local?.delete(key)
    this.#departures?.note(key, cause, Infinity)
    await this.remote?.remove(key, tagSet)
  }

  /** Refuses further writes, and waits for those that are under way. */
  async close(): Promise<void> {
    this.#closed = true
    this.local?.sweeper.stop()
    await this.remote?.drain()
  }
}
