import { randomBytes } from 'node:crypto'
import { asBuffer } from '../entry/bytes.js'
import type { Position } from '../entry/codec.js'
import { digest } from '../entry/digest.js'
import { type Entry, expiryOf } from '../entry/entry.js'
import type { Invalidation } from '../entry/invalidation.js'
import type { EntryValidator } from '../store/entry-validator.js'
import type { Tier } from '../store/tier.js'
import type { SteadyClock } from '../time/steady-clock.js'
import { InvalidationBatch } from './invalidation-batch.js'

// An implicit tag on every entry. It cannot clash with a real one, which starts with a letter or
// `#`.
const ALL = '*'
const SHORTEST_LIFE = 24 * 3_600_000
const QUEUE_LIMIT = 10_000
const RETRY_MS = 1000
// The clocks of two hosts may differ by this much.
const CLOCK_TOLERANCE_MS = 5000
const MAX_SEEN = 10_000

const keyOf = (tag: string) => `m-${digest(tag)}`
const token = () => randomBytes(9).toString('base64url')

/**
 * Invalidation for a store that supports only get and set. Each tag has a random version in the
 * store, which an invalidation replaces. An entry is valid while its tags have the versions it was
 * stored with. A version is never reused, so losing one cannot revive an invalidated entry.
 */
export class TagVersions implements EntryValidator {
  readonly reachable = true
  readonly #id = token()
  #backlog = new InvalidationBatch()
  readonly #making = new Map<string, Promise<string | undefined>>()
  /** When this process first read each recent version, on its monotonic clock. */
  readonly #seenAt = new Map<string, number>()
  #sending = Promise.resolve(true)
  #cancelRetry = () => {}

  constructor(
    readonly tier: Tier,
    private readonly clock: SteadyClock,
  ) {}

  /** Entries are stored in wall time, which is all that the processes have in common. */
  get skew(): number {
    return this.clock.skew
  }

  get queued(): number {
    return this.#backlog.size
  }

  /** Resolves to true if the invalidation reached the store. */
  invalidate(invalidation: Invalidation): Promise<boolean> {
    this.#backlog.add(invalidation)
    return this.#flush()
  }

  async commit(entry: Entry): Promise<Position | undefined> {
    if (!(await this.#flush())) return undefined
    const { clock } = this
    const life = Math.max(SHORTEST_LIFE, 2 * Math.ceil(expiryOf(entry) - clock.now()))
    const tagVersions = await Promise.all(
      [ALL, ...entry.tags].map((tag) => this.#ensure(tag, life)),
    )
    const isUsable = (marker: string | undefined) =>
      marker !== undefined && this.#precedes(marker, entry.readVersion.at)
    return tagVersions.every(isUsable)
      ? { epoch: digest(tagVersions.join()), counter: 0 }
      : undefined
  }

  async validate(entry: Entry, { epoch }: Position): Promise<boolean> {
    // The wall clock has been set back since the entry was stored, so nobody knows its age.
    if (entry.createdAt > this.clock.now() + CLOCK_TOLERANCE_MS) return false
    if (!(await this.#flush())) return false
    const tagVersions = await Promise.all([ALL, ...entry.tags].map((tag) => this.#read(tag)))
    return digest(tagVersions.join()) === epoch
  }

  /** Resolves to true if every invalidation reached the store. */
  async close(): Promise<boolean> {
    const sent = await this.#flush()
    this.#cancelRetry()
    return sent
  }

  /**
   * Reads a tag's version. Resolves to null if it is missing, and to undefined if the store failed.
   */
  #read(tag: string): Promise<string | null | undefined> {
    return this.tier.call('check', async () => {
      const bytes = await this.tier.store.get(keyOf(tag))
      const marker = bytes ? asBuffer(bytes).toString() : null
      if (marker !== null) this.#noteSeen(marker)
      return marker
    })
  }

  /**
   * True if a version was written before a run began at `began`, on the monotonic clock. There is no
   * shared log to show that. Having read the version by then is proof. Otherwise its time, which
   * comes from the writer's clock, must be earlier by more than clocks can differ.
   */
  #precedes(marker: string, began: number): boolean {
    const [, from, at] = marker.split(' ')
    if (from === this.#id || (this.#seenAt.get(marker) ?? Infinity) <= began) return true
    const beganAt = this.clock.wall() - (this.clock.monotonic() - began)
    // A version that no invalidation wrote has the time 0.
    return Number(at) === 0 || Number(at) + CLOCK_TOLERANCE_MS <= beganAt
  }

  #noteSeen(marker: string): void {
    const now = this.clock.monotonic()
    if (this.#precedes(marker, now)) return
    const [oldest] = this.#seenAt.keys()
    if (oldest !== undefined && this.#seenAt.size >= MAX_SEEN) this.#seenAt.delete(oldest)
    this.#seenAt.set(marker, now)
  }

  #write(tag: string, at: number, life: number): Promise<string | undefined> {
    const marker = `${token()} ${this.#id} ${at}`
    const write = () => this.tier.store.set(keyOf(tag), Buffer.from(marker), life)
    return this.tier.call('commit', () => write().then(() => marker))
  }

  /**
   * Reads a tag's version, and creates one if it is missing. Concurrent fills share the call,
   * because each new version would invalidate the entries of the others.
   */
  #ensure(tag: string, life: number): Promise<string | undefined> {
    const making =
      this.#making.get(tag) ??
      this.#read(tag)
        .then((marker) => (marker === null ? this.#write(tag, 0, life) : marker))
        .finally(() => this.#making.delete(tag))
    this.#making.set(tag, making)
    return making
  }

  /** Sends batches one at a time, so that awaiting one also awaits all earlier ones. */
  #flush(): Promise<boolean> {
    return (this.#sending = this.#sending.then(() => this.#send()))
  }

  async #send(): Promise<boolean> {
    // Wait for versions that are being created, so that they cannot overwrite this invalidation.
    if (this.queued > 0) await Promise.all(this.#making.values())
    const pieces = this.#backlog.pieces()
    this.#backlog = new InvalidationBatch()
    for (const piece of pieces) {
      const tags = piece.all || piece.patterns.length > 0 ? [ALL] : piece.tags
      const replace = (tag: string) => this.#write(tag, this.clock.wall(), SHORTEST_LIFE)
      if ((await Promise.all(tags.map(replace))).every(Boolean)) continue
      for (const one of pieces.slice(pieces.indexOf(piece))) this.#backlog.add(one)
      this.#backlog.shrinkTo(QUEUE_LIMIT)
      this.#cancelRetry()
      this.#cancelRetry = this.clock.after(RETRY_MS, () => void this.#flush())
      return false
    }
    return true
  }
}
