import { encodeEntry, type Position } from '../entry/codec.js'
import { type Entry, ttlOf } from '../entry/entry.js'
import type { Checked, DirectAccess } from '../store/entry-validator.js'
import type { Tier } from '../store/tier.js'
import { type Fetched, LOCK_MS, type Shortcuts, type ValidityCheck } from './coordinator.js'
import type { Lease } from './lease.js'
import type { Locks } from './locks.js'
import type { Outbox } from './outbox.js'

// While invalidations keep moving the log on, an attempt would only send its entry twice.
const PAUSE_MS = 1000

interface Member {
  readonly lease: Lease
  readonly locks: Locks
  readonly outbox: Outbox
  validate(entry: Entry, position: Position): Promise<boolean>
  accept(entry: Entry, validity: ValidityCheck | undefined): boolean
}

/** Reads and writes entries in the coordinator's own store with one round trip each. */
export class SingleTripAccess implements DirectAccess {
  #pausedUntil = -Infinity

  constructor(
    readonly tier: Tier,
    private readonly shortcuts: Shortcuts,
    private readonly member: Member,
    private readonly now: () => number,
  ) {}

  markerList(entry: Entry): unknown {
    return this.shortcuts.markerList(entry)
  }

  fetch(name: string, claims: boolean): Promise<Checked | 'invalid' | undefined> {
    const { member, shortcuts } = this
    const owner = claims ? member.locks.ownerForClaim(name) : undefined
    const sentAt = this.tier.clock.monotonic()
    // The store's verdict knows nothing of the invalidations that this process has yet to deliver.
    const unsent = member.outbox.unsent
    const open = ({
      bytes,
      validity,
      isLocked,
      isInvalid,
    }: Fetched): Checked | 'invalid' | undefined => {
      if (owner && isLocked) member.locks.claimed(name, owner, sentAt)
      if (!bytes) return isInvalid ? 'invalid' : undefined
      const validate = async (entry: Entry, position: Position) =>
        validity && !unsent.some((batch) => batch.touches(entry.tags))
          ? member.lease.up && member.accept(entry, validity)
          : member.validate(entry, position)
      return { bytes, validate }
    }
    return this.tier.call('get', () => shortcuts.fetch(name, owner, LOCK_MS).then(open))
  }

  /**
   * The entry is valid as far as this process has applied the log. So it may be stored under that
   * position, provided that the store's log has gone no further.
   */
  async put(name: string, entry: Entry, isWanted: () => boolean, write: () => unknown) {
    const { tier, shortcuts } = this
    const { lease, locks, outbox } = this.member
    if (!(await outbox.clearFor(entry.tags)) || !isWanted()) return true
    const position = lease.log.applied
    if (!position || tier.clock.monotonic() < this.#pausedUntil) return false
    const bytes = encodeEntry(name, entry, position, lease.skew, shortcuts.markerList(entry))
    if (!tier.fits(bytes.length)) return false
    const ttlMs = Math.min(ttlOf(entry, this.now()), tier.settings.maxTtl)
    const release = locks.releaseAfter(name, write())
    const storable = { name, bytes, tags: entry.tags, ttlMs }
    const isStored = await tier.call('set', () => shortcuts.put(storable, position, release))
    if (isStored) release?.done()
    else if (isStored === false) this.#pausedUntil = tier.clock.monotonic() + PAUSE_MS
    return isStored !== false
  }
}
