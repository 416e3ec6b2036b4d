import type { Cdn } from '../cdn/cdn.js'
import { demote, type Entry, type ReadVersion } from '../entry/entry.js'
import { EVERYTHING, type Invalidation, type TagSet } from '../entry/invalidation.js'
import type { MissCause } from '../entry/reasons.js'
import type { Fleet } from '../fleet/fleet.js'
import type { TagVersions } from '../fleet/tag-versions.js'
import { type InvalidationSource, observeInvalidation } from '../telemetry/invalidation.js'
import type { Reporter } from '../telemetry/reporter.js'
import type { Deadline } from '../time/deadline.js'
import type { SteadyClock } from '../time/steady-clock.js'
import type { InvalidationGroup } from './invalidation-group.js'
import { InvalidationHistory } from './invalidation-history.js'
import type { InvalidationLog } from './invalidation-log.js'

/** Sends invalidations, and tells whether one has covered an entry or a run. */
export class Invalidations {
  readonly history = new InvalidationHistory()
  readonly #log: InvalidationLog
  /** `clear()` does not apply to the other caches of a group, so it stays out of their log. */
  #clearedAt = 0
  #clearedTime = -Infinity
  /** Where the log stood when the fleet's was lost, and when that was. */
  #doubtedAt = 0
  #doubtedTime = -Infinity
  #closed = false

  constructor(
    private readonly group: InvalidationGroup,
    private readonly fleet: Fleet | undefined,
    private readonly tagVersions: TagVersions | undefined,
    private readonly clock: SteadyClock,
    private readonly reporter: Reporter,
    readonly replicaLag: number,
    private readonly cdn: Cdn | undefined,
  ) {
    this.#log = group.log
  }

  /** True if the two hear the same invalidations, so that a read version holds for both. */
  sharesLog(other: Invalidations): boolean {
    return this.#log === other.#log
  }

  /** Where the log stands now. */
  get position(): number {
    return this.#log.position
  }

  /** How many tags and globs the log has examined. */
  get steps(): number {
    return this.#log.steps
  }

  /** Take this before reading the source, so that an invalidation during the read is noticed. */
  readVersion(): ReadVersion {
    return {
      position: this.#log.position,
      at: this.clock.monotonic(),
      trustedSince: this.trustedSince(),
    }
  }

  /** True if this process may be missing its fleet's invalidations. */
  get isCutOff(): boolean {
    return this.fleet !== undefined && !this.fleet.lease.leased
  }

  /** Nothing that was read before this time, on the monotonic clock, may be used. */
  trustedSince(): number {
    if (!this.isCutOff) return -Infinity
    const since = this.#offlineSince()
    return this.#vouchedAt() >= since ? -Infinity : since
  }

  /** How much longer something that was read at `at` may be used, if the fleet stays out of reach. */
  trustLeft(at: number): number {
    return this.isCutOff ? Math.max(at, this.#vouchedAt()) - this.#offlineSince() : Infinity
  }

  /** True if the lease has lapsed, as after a pause, though the fleet may well be in reach. */
  get leaseExpired(): boolean {
    const lease = this.fleet?.lease
    return lease !== undefined && !lease.leased && (lease.up || lease.justWoke)
  }

  /** Renews the lease, and so applies the invalidations that this process has missed. */
  async catchUp(deadline: Deadline): Promise<void> {
    if (this.fleet && !deadline.spent) await deadline.race(this.fleet.lease.catchUp(), () => {})
  }

  /** False if the entry was invalidated. A soft invalidation makes it stale instead. */
  isValid(entry: Entry): boolean {
    if (entry.checkedTo < this.#doubtedAt) demote(entry, this.#doubtedTime)
    return entry.checkedTo >= this.#clearedAt && this.#log.isValid(entry)
  }

  /** Says what has invalidated an entry, hard or softly. */
  culpritOf(entry: Entry): MissCause {
    const since = entry.softened ? entry.readVersion.position : entry.checkedTo
    return { kind: 'invalidated', ...this.#log.culpritOf(entry, since) }
  }

  /** Voids the runs under way, and leaves the entries that are held for stale-if-error only. */
  doubt(): void {
    this.#doubtedAt = this.#log.advance()
    this.#doubtedTime = this.clock.now()
  }

  isDoubted(entry: Entry): boolean {
    return entry.readVersion.position < this.#doubtedAt
  }

  /** The position of the first invalidation of `tagSet` since a read began, or Infinity. */
  invalidatedAt(
    tagSet: TagSet,
    { position }: Pick<ReadVersion, 'position'>,
    orSoft = false,
  ): number {
    const cleared = this.#clearedAt > position ? this.#clearedAt : Infinity
    const doubted = this.#doubtedAt > position ? this.#doubtedAt : Infinity
    return Math.min(cleared, doubted, this.#log.firstAfter(tagSet, position, orSoft))
  }

  /** True if this very tag was invalidated since `position`. After a long time, it may be a guess. */
  wasNamed(tag: string, position: number): boolean {
    return this.#log.hasRecord(tag, position)
  }

  /**
   * Until when a replica may lack a write that covers `tagSet`, or any write if none is given. It is
   * -Infinity without `replicaLag`.
   */
  lagEndsAt(tagSet?: TagSet): number {
    if (this.replicaLag === 0) return -Infinity
    return (
      Math.max(this.#clearedTime, this.#doubtedTime, this.#log.lastHeardAt(tagSet)) +
      this.replicaLag
    )
  }

  /** Takes effect in this process at once, and says whether the other processes confirmed it. */
  invalidate(invalidation: Invalidation, source: InvalidationSource): boolean | Promise<boolean> {
    return observeInvalidation(this.reporter, invalidation, source, () => {
      this.#record(invalidation, source)
      return this.#send(invalidation, source)
    })
  }

  /** For an invalidation that nobody waits on. Other processes receive it in a batch. */
  invalidateSoon(invalidation: Invalidation, source: InvalidationSource): void {
    void observeInvalidation(this.reporter, invalidation, source, () => {
      this.#record(invalidation, source)
      const record = this.history.made(invalidation, source, this.clock.wall())
      this.fleet?.outbox.sendSoon(invalidation)
      void this.tagVersions?.invalidate(invalidation)
      const isSent = this.fleet?.reachable ?? true
      if (this.cdn) this.history.purging(record, this.cdn.follow(invalidation, isSent))
      return isSent
    })
  }

  /** Invalidates all of this cache's entries, and none of the other caches' in its group. */
  async clear(source: InvalidationSource): Promise<boolean> {
    this.#clearedAt = this.#log.advance()
    this.#clearedTime = this.clock.now()
    return this.#send(EVERYTHING, source)
  }

  /** Sends what is still queued, and reports it if that fails. */
  async close(): Promise<void> {
    this.#closed = true
    const others = this.fleet ?? this.tagVersions
    if (others && !(await others.close()))
      this.reporter.emit('invalidation.lost', { tier: others.tier.name })
  }

  #record(invalidation: Invalidation, source: InvalidationSource): void {
    const now = this.clock.now()
    this.group.record(invalidation, now, now, source)
  }

  #send(invalidation: Invalidation, source: InvalidationSource): boolean | Promise<boolean> {
    const origin = this.history.made(invalidation, source, this.clock.wall())
    const confirmed =
      this.fleet?.invalidate(invalidation, origin) ??
      this.tagVersions?.invalidate(invalidation) ??
      true
    const purge = this.cdn?.follow(invalidation, confirmed)
    if (!purge) return confirmed
    this.history.purging(origin, purge)
    source.onPurge?.(purge.outcome())
    return confirmed
  }

  /** The time on the monotonic clock that lies `offlineTtl` back. */
  #offlineSince(): number {
    const { fleet } = this
    const span = this.#closed ? 0 : fleet?.lease.pauses.monotonicSpan(fleet.coordinator.offlineTtl)
    return this.clock.monotonic() - (span ?? 0)
  }

  /** With `offlineTtl`, everything that is held counts as read at the last renewal, or later. */
  #vouchedAt(): number {
    const { fleet } = this
    if (!fleet || this.#closed || fleet.coordinator.offlineTtl === fleet.coordinator.lease)
      return -Infinity
    return fleet.lease.renewedAt
  }
}
