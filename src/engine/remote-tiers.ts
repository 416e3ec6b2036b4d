import { decodeEntry, encodeEntry, type Position } from '../entry/codec.js'
import { type Entry, expiryOf, type ReadVersion, ttlOf } from '../entry/entry.js'
import { nameOf, type TagSet } from '../entry/invalidation.js'
import type { EntryValidator } from '../store/entry-validator.js'
import { SharedBodies } from '../store/shared-bodies.js'
import type { Tier } from '../store/tier.js'

/**
 * A `recheck` must see what was stored a moment ago, so it joins no read that is under way. So does
 * a `handover`, which follows another process's run and is spared the round trip of validation. A
 * `claim` is a look-up that also takes the fleet's lock if it finds nothing, where the store can.
 */
export type ReadKind = 'look-up' | 'claim' | 'recheck' | 'handover'

interface TierHost {
  now(): number
  readVersion(): ReadVersion
  isLive(entry: Entry): boolean
  isDoubted(entry: Entry): boolean
  storedName(key: string): string
  /** A store had an entry that was of no use. If it kept that to itself, the entry was invalid. */
  rejected(key: string, entry?: Entry): void
}

interface Read {
  promise: Promise<Entry | undefined>
  /**
   * Set if this process wrote or deleted the key during the read. It overrides the read's result.
   */
  overtaken?: { entry: Entry | undefined }
}

/** The tiers that are read and written asynchronously (L2 and beyond), nearest first. */
export class RemoteTiers {
  /** Entries that are still being written. They are served from here, so that no request misses. */
  readonly #pending = new Map<string, { entry: Entry; done: Promise<void> }>()
  readonly #reads = new Map<string, Set<Read>>()
  readonly #bodies = new SharedBodies()

  constructor(
    readonly tiers: readonly Tier[],
    readonly validator: EntryValidator,
    private readonly host: TierHost,
  ) {}

  get usable(): boolean {
    return this.validator.reachable && this.tiers.some((tier) => tier.state === 'closed')
  }

  get writes(): number {
    return this.#pending.size
  }

  get underWay(): Promise<unknown>[] {
    return Array.from(this.#pending.values(), ({ done }) => done)
  }

  pending(key: string): Entry | undefined {
    const entry = this.#pending.get(key)?.entry
    return entry && this.host.isLive(entry) ? entry : undefined
  }

  /** Concurrent reads of a key share one store call if they are look-ups. */
  read(key: string, tagSet: TagSet, kind: ReadKind): Promise<Entry | undefined> {
    const pending = this.pending(key)
    const isLookUp = kind === 'look-up' || kind === 'claim'
    if (pending && isLookUp) return Promise.resolve(pending)
    const reads = this.#reads.get(key) ?? new Set()
    const [running] = reads
    if (running && isLookUp) return running.promise
    const horizon = kind === 'handover' ? this.validator.horizon?.() : undefined
    const read: Read = {
      overtaken: pending && { entry: pending },
      promise: this.#fetch(this.#chainFor(tagSet), key, horizon, kind === 'claim').then((entry) => {
        reads.delete(read)
        if (reads.size === 0) this.#reads.delete(key)
        return read.overtaken ? read.overtaken.entry : entry
      }),
    }
    this.#reads.set(key, reads.add(read))
    return read.promise
  }

  write(key: string, entry: Entry): Promise<void> {
    this.#overtake(key, entry)
    if (!this.usable) {
      this.#pending.delete(key)
      return Promise.resolve()
    }
    const isCurrent = () => this.#pending.get(key)?.entry === entry
    const isWanted = () => isCurrent() && this.host.isLive(entry) && !this.host.isDoubted(entry)
    const { direct } = this.validator
    const [name, chain] = [this.host.storedName(key), this.#chainFor(entry)]
    const store = async () => {
      const isDirect = chain.length === 1 && chain[0] === direct?.tier
      const isDone = isDirect && (await direct?.put(name, entry, isWanted, () => done))
      const position = isDone ? undefined : await this.validator.commit(entry)
      if (position && isWanted()) {
        const bytes = encodeEntry(
          name,
          entry,
          position,
          this.validator.skew,
          direct?.markerList(entry),
        )
        await this.#replace(chain, name, bytes, entry)
      }
      if (isCurrent()) this.#pending.delete(key)
    }
    const done: Promise<void> = store()
    this.#pending.set(key, { entry, done })
    return done
  }

  async remove(key: string, tagSet: TagSet): Promise<void> {
    this.#overtake(key, undefined)
    this.#pending.delete(key)
    await this.#delete(this.#chainFor(tagSet), this.host.storedName(key))
  }

  /** Resolves when all pending writes have finished. */
  async drain(): Promise<void> {
    await Promise.all(Array.from(this.#pending.values(), ({ done }) => done))
  }

  #overtake(key: string, entry: Entry | undefined): void {
    for (const read of this.#reads.get(key) ?? []) read.overtaken = { entry }
  }

  #chainFor(tagSet: TagSet): Tier[] {
    const name = nameOf(tagSet)
    return this.tiers.filter((tier) => tier.serves(name))
  }

  async #fetch(
    chain: readonly Tier[],
    key: string,
    horizon: Position | undefined,
    claims: boolean,
  ): Promise<Entry | undefined> {
    const name = this.host.storedName(key)
    // Take the version before reading, so that an invalidation during the read still applies.
    const readVersion = this.host.readVersion()
    let best: Entry | undefined
    for (const [index, tier] of chain.entries()) {
      const direct =
        tier === this.validator.direct?.tier && !horizon ? this.validator.direct : undefined
      // With other tiers, a miss here does not show that a run is needed.
      const checked = direct && (await direct.fetch(name, claims && chain.length === 1))
      if (checked === 'invalid') {
        this.host.rejected(key)
        continue
      }
      const bytes = direct ? checked?.bytes : await tier.call('get', () => tier.store.get(name))
      if (bytes == null) continue
      const entry = await this.#open(
        tier,
        key,
        name,
        bytes,
        readVersion,
        horizon,
        checked ?? this.validator,
      )
      if (!entry || (best && best.staleAt >= entry.staleAt)) continue
      entry.tier = tier.name
      best = entry
      void this.#put(chain.slice(0, index), name, bytes, entry)
      if (entry.staleAt > this.host.now()) break
    }
    return best
  }

  async #open(
    tier: Tier,
    key: string,
    name: string,
    bytes: Uint8Array,
    readVersion: ReadVersion,
    horizon: Position | undefined,
    validator: Pick<EntryValidator, 'validate'>,
  ): Promise<Entry | undefined> {
    const openedAt = this.host.now()
    try {
      const keep = (body: Buffer) => this.#bodies.bodyFor(name, body)
      const { entry, position } = decodeEntry(name, bytes, readVersion, this.validator.skew, keep)
      const isRecent = horizon?.epoch === position.epoch && horizon.counter <= position.counter
      const good =
        expiryOf(entry) > this.host.now() &&
        (isRecent || (await validator.validate(entry, position)))
      // These times come from other clocks. An entry that was softened, or that was stale when it was
      // made, is stale here too, however far this clock is behind.
      if (entry.softened || entry.staleAt <= entry.createdAt)
        entry.staleAt = Math.min(entry.staleAt, openedAt)
      if (good && this.host.isLive(entry)) return entry
      this.host.rejected(key, entry)
      return undefined
    } catch (error) {
      tier.report('decode', error)
      return undefined
    }
  }

  async #replace(chain: Tier[], name: string, bytes: Uint8Array, entry: Entry): Promise<void> {
    // Delete the key from nearer tiers whose size limits reject this entry. An older copy there
    // would hide the new one.
    const nearer = chain.slice(
      0,
      Math.max(
        0,
        chain.findIndex((tier) => tier.fits(bytes.length)),
      ),
    )
    await Promise.all([this.#put(chain, name, bytes, entry), this.#delete(nearer, name)])
  }

  async #put(tiers: readonly Tier[], name: string, bytes: Uint8Array, entry: Entry): Promise<void> {
    const ttl = ttlOf(entry, this.host.now())
    const put = (tier: Tier) =>
      tier.call('set', () => tier.store.set(name, bytes, Math.min(ttl, tier.settings.maxTtl)))
    await Promise.all(tiers.filter((tier) => tier.fits(bytes.length)).map(put))
  }

  async #delete(tiers: readonly Tier[], name: string): Promise<void> {
    await Promise.all(tiers.map((tier) => tier.call('delete', () => tier.store.delete(name))))
  }
}
