import { randomBytes } from 'node:crypto'
import type { Clock } from '../time/clock.js'
import { digest } from '../entry/digest.js'
import { type Entry, expiryOf } from '../entry/entry.js'
import type { EntryValidator } from '../engine/remote-tiers.js'
import type { Invalidation } from '../entry/invalidation.js'
import type { Position } from '../entry/codec.js'
import { asBuffer } from '../store/store.js'
import type { Tier } from '../store/tier.js'
import { InvalidationBatch } from './invalidation-batch.js'

// Every entry has this one too. It is no tag, since all those begin with a letter.
const ALL = '*'
const SHORTEST_LIFE = 24 * 3_600_000
const QUEUE_LIMIT = 10_000
const RETRY_MS = 1000

const keyOf = (tag: string) => `m-${digest(tag)}`
const token = () => randomBytes(9).toString('base64url')

/**
 * Invalidation through a store that can only get and set. Each tag has a marker with random text,
 * which an invalidation replaces, and an entry is good while its markers read as they did. A marker
 * is never rewritten otherwise, so a lost one revives nothing.
 */
export class TagVersions implements EntryValidator {
  readonly reachable = true
  readonly skew = 0
  readonly #id = token()
  readonly #backlog = new InvalidationBatch(QUEUE_LIMIT)
  readonly #making = new Map<string, Promise<string | undefined>>()
  #sending = Promise.resolve(true)
  #cancelRetry = () => {}

  constructor(
    readonly tier: Tier,
    private readonly clock: Clock,
  ) {}

  get queued(): number {
    return this.#backlog.size
  }

  /** Says whether the store has it. */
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
    // With no shared order, only wall clocks tell of another's invalidation during the run.
    const beganAt = clock.now() - (clock.monotonic() - entry.readVersion.at)
    const isUsable = (marker: string | undefined) => {
      const [, from, at] = marker?.split(' ') ?? []
      return marker !== undefined && (from === this.#id || Number(at) <= beganAt)
    }
    return tagVersions.every(isUsable)
      ? { epoch: digest(tagVersions.join()), counter: 0 }
      : undefined
  }

  async validate(entry: Entry, { epoch }: Position): Promise<boolean> {
    if (!(await this.#flush())) return false
    const tagVersions = await Promise.all([ALL, ...entry.tags].map((tag) => this.#read(tag)))
    return digest(tagVersions.join()) === epoch
  }

  /** Says whether every invalidation reached the store. */
  async close(): Promise<boolean> {
    const sent = await this.#flush()
    this.#cancelRetry()
    return sent
  }

  /** Null if it is missing, and undefined if the store failed. */
  #read(tag: string): Promise<string | null | undefined> {
    return this.tier.call('check', async () => {
      const bytes = await this.tier.store.get(keyOf(tag))
      return bytes ? asBuffer(bytes).toString() : null
    })
  }

  #write(tag: string, at: number, life: number): Promise<string | undefined> {
    const marker = `${token()} ${this.#id} ${at}`
    const write = () => this.tier.store.set(keyOf(tag), Buffer.from(marker), life)
    return this.tier.call('commit', () => write().then(() => marker))
  }

  /** Concurrent fills share one marker, or each would undo the others. */
  #ensure(tag: string, life: number): Promise<string | undefined> {
    const making =
      this.#making.get(tag) ??
      this.#read(tag)
        .then((marker) => (marker === null ? this.#write(tag, 0, life) : marker))
        .finally(() => this.#making.delete(tag))
    this.#making.set(tag, making)
    return making
  }

  /** One batch at a time, so that whoever waits for this has waited for all before it. */
  #flush(): Promise<boolean> {
    return (this.#sending = this.#sending.then(() => this.#send()))
  }

  async #send(): Promise<boolean> {
    // A marker that is being made must not land on top of its invalidation.
    if (this.queued > 0) await Promise.all(this.#making.values())
    const pieces = this.#backlog.take()
    for (const piece of pieces) {
      const tags = piece.all || piece.patterns.length > 0 ? [ALL] : piece.tags
      const replace = (tag: string) => this.#write(tag, this.clock.now(), SHORTEST_LIFE)
      if ((await Promise.all(tags.map(replace))).every(Boolean)) continue
      for (const one of pieces) this.#backlog.add(one)
      this.#cancelRetry()
      this.#cancelRetry = this.clock.after(RETRY_MS, () => void this.#flush())
      return false
    }
    return true
  }
}
