import { setImmediate as nextTurn } from 'node:timers/promises'
import type { Engine } from '../engine/engine.js'
import type { Entry } from '../entry/entry.js'
import { decodeEntry, headLength } from '../entry/codec.js'
import { HEAD_READER, type HeadReader } from '../store/store.js'
import type { Tier } from '../store/tier.js'
import { untraced } from '../telemetry/span.js'

/** A live entry in one tier. */
export interface ScannedEntry {
  /** The entry's key in the remote tiers. */
  readonly id: string
  readonly tier: string
  /** The body may be missing or truncated unless the scan used `withBody`. */
  readonly entry: Entry
  readonly bytes: number
}

const LOCAL_PAGE = 200
// Enough for the header and metadata of most entries.
const HEAD_BYTES = 2048
const [HEADS_AT_ONCE, BODIES_AT_ONCE] = [100, 8]
const SLOWEST_MS = 10_000

/** True for responses and values. Variant indexes are internal, so they are not listed. */
const isContent = ({ meta }: Entry) => (meta as { kind?: string }).kind !== 'directory'

/**
 * One pass over a cache's entries. It works a page at a time, so that it blocks neither the store
 * nor this process. Its reads do not count as uses for in-memory eviction, and its failed reads do
 * not open a breaker.
 */
export class EntryScan {
  /** The number of entries examined so far. */
  scanned = 0
  /** Tiers that could not be scanned completely, with the reason. */
  readonly gaps: { tier: string; reason: string }[] = []

  /** The tiers in which each entry was found, if the option `notesTiers` is on. */
  readonly tiersOf = new Map<string, string[]>()

  constructor(
    private readonly engine: Engine,
    private readonly wanted: (entry: Entry) => boolean,
    private readonly options: {
      withBody?: boolean
      notesTiers?: boolean
      perTier?: number
      tier?: string | undefined
    } = {},
  ) {}

  async *pages(): AsyncGenerator<ScannedEntry[]> {
    const { engine, options } = this
    if (engine.invalidations.leaseExpired) await engine.invalidations.catchUp(engine.deadline())
    for (const tier of engine.entries.tiers) {
      if ((options.tier ?? tier.name) !== tier.name) continue
      const stopAt = this.scanned + (options.perTier ?? Infinity)
      try {
        const isLocal = tier === engine.entries.local?.tier
        for await (const page of isLocal ? this.#local(tier, stopAt) : this.#remote(tier, stopAt)) {
          for (const { id } of options.notesTiers ? page : [])
            this.tiersOf.set(id, [...new Set([...(this.tiersOf.get(id) ?? []), tier.name])])
          yield page
        }
      } catch (error) {
        this.gaps.push({ tier: tier.name, reason: (error as Error).message })
      }
    }
  }

  /** Looks up the given engine keys in every tier, without scanning. */
  async at(keys: readonly string[]): Promise<ScannedEntry[]> {
    const { local, remote } = this.engine.entries
    const held = keys.flatMap((key) =>
      local ? this.#held(local.tier, key, local.map.nodeOf(key)?.value) : [],
    )
    const reads = (remote?.tiers ?? []).flatMap((tier) =>
      keys.map((key) => this.read(tier, this.engine.storedName(key)).catch(() => [])),
    )
    return [...held, ...(await Promise.all(reads)).flat()]
  }

  /** Reads one entry from a remote tier. Rejects if the store fails, but skips a corrupt entry. */
  async read(tier: Tier, id: string): Promise<ScannedEntry[]> {
    const { engine } = this
    const validator = engine.entries.remote?.validator
    if (!validator || tier.state !== 'closed') throw new Error('it is out of reach')
    const readVersion = engine.invalidations.readVersion()
    const { start, size } = await this.#fetch(tier, id)
    let decoded: ReturnType<typeof decodeEntry>
    try {
      decoded = decodeEntry(
        start.length === size ? id : undefined,
        start,
        readVersion,
        validator.skew,
      )
    } catch {
      return []
    }
    const { entry, position } = decoded
    if (!isContent(entry) || !this.wanted(entry)) return []
    const isGood =
      (await untraced(() => validator.validate(entry, position))) && engine.entries.isLive(entry)
    if (!validator.reachable || tier.state !== 'closed') throw new Error('it is out of reach')
    return isGood ? [{ id, tier: tier.name, entry, bytes: size - headLength(start) }] : []
  }

  #held(tier: Tier, key: string, entry: Entry | undefined): ScannedEntry[] {
    if (!entry || !isContent(entry) || !this.wanted(entry) || !this.engine.entries.isLive(entry))
      return []
    return [{ id: this.engine.storedName(key), tier: tier.name, entry, bytes: entry.body.length }]
  }

  async *#local(tier: Tier, stopAt: number): AsyncGenerator<ScannedEntry[]> {
    // Copy the keys, because a Map iterator also visits new entries and so might never finish.
    const keys = this.engine.entries.local?.map.keys() ?? []
    for (const page of this.#paged(keys, LOCAL_PAGE, stopAt)) {
      yield page.flatMap((key) =>
        this.#held(tier, key, this.engine.entries.local?.map.nodeOf(key)?.value),
      )
      await nextTurn()
    }
  }

  async *#remote(tier: Tier, stopAt: number): AsyncGenerator<ScannedEntry[]> {
    if (!tier.store.keys) throw new Error('it cannot list its keys')
    if (tier.state !== 'closed') throw new Error('it is out of reach')
    const size =
      HEAD_READER in tier.store && !this.options.withBody ? HEADS_AT_ONCE : BODIES_AT_ONCE
    const pages = tier.store.keys()[Symbol.asyncIterator]()
    for (;;) {
      const next = await tier.breaker.timed(() => pages.next(), SLOWEST_MS)
      if (next.done) return
      for (const ids of this.#paged(next.value, size, stopAt)) {
        yield (
          await tier.breaker.timed(
            () => Promise.all(ids.map((id) => this.read(tier, id))),
            SLOWEST_MS,
          )
        ).flat()
        await nextTurn()
      }
    }
  }

  *#paged(keys: readonly string[], size: number, stopAt: number): Generator<string[]> {
    for (let at = 0; at < keys.length;) {
      if (this.scanned >= stopAt)
        throw new Error(`only its first ${this.options.perTier} entries were looked at`)
      const page = keys.slice(at, at + Math.min(size, stopAt - this.scanned))
      at += page.length
      this.scanned += page.length
      yield page
    }
  }

  async #fetch({ store }: Tier, id: string): ReturnType<HeadReader> {
    const readHead = (store as { [HEAD_READER]?: HeadReader })[HEAD_READER]
    if (!readHead || this.options.withBody) {
      const start = Buffer.from((await store.get(id)) ?? [])
      return { start, size: start.length }
    }
    const first = await readHead(id, HEAD_BYTES)
    const length = Math.min(headLength(first.start), first.size)
    return length > first.start.length ? readHead(id, length) : first
  }
}
