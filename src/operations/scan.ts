import { setImmediate as nextTurn } from 'node:timers/promises'
import { digest } from '../entry/digest.js'
import type { Engine } from '../engine/engine.js'
import type { Entry } from '../entry/entry.js'
import { decodeEntry, headLength } from '../entry/codec.js'
import { HEAD_READER, type HeadReader } from '../store/store.js'
import type { Tier } from '../store/tier.js'
import { untraced } from '../telemetry/span.js'

/** A live entry in one tier. */
export interface ScannedEntry {
  /** Its key in the far tiers. */
  readonly id: string
  readonly tier: string
  /** Its body may be missing or cut short, unless that was asked for. */
  readonly entry: Entry
  readonly bytes: number
}

const NEAR_PAGE = 500
// Enough for most descriptions.
const HEAD_BYTES = 2048
const [HEADS_AT_ONCE, BODIES_AT_ONCE] = [100, 8]
const SLOWEST_MS = 10_000

/** Only responses and values: the lists of variants are bookkeeping. */
const isContent = ({ meta }: Entry) => (meta as { kind?: string }).kind !== 'directory'

/**
 * One pass over a cache's entries, a page at a time, so that neither the store nor this process is
 * held up. It counts as no use of them, and it leaves the breakers alone.
 */
export class EntryScan {
  /** How many it has looked at. */
  scanned = 0
  /** Tiers that it could not go through to the end, with the reason. */
  readonly gaps: { tier: string; reason: string }[] = []

  constructor(
    private readonly engine: Engine,
    private readonly wanted: (entry: Entry) => boolean,
    private readonly options: {
      withBody?: boolean
      perTier?: number
      tier?: string | undefined
    } = {},
  ) {}

  async *pages(): AsyncGenerator<ScannedEntry[]> {
    const { engine, options } = this
    if (engine.leaseExpired) await engine.catchUp(engine.deadline())
    for (const tier of engine.tiers) {
      if ((options.tier ?? tier.name) !== tier.name) continue
      const stopAt = this.scanned + (options.perTier ?? Infinity)
      try {
        yield* tier === engine.local?.tier ? this.#local(tier, stopAt) : this.#remote(tier, stopAt)
      } catch (error) {
        this.gaps.push({ tier: tier.name, reason: (error as Error).message })
      }
    }
  }

  /** Straight to the entries under some of the engine's keys, in every tier. */
  async at(keys: readonly string[]): Promise<ScannedEntry[]> {
    const { local, remote } = this.engine
    const held = keys.flatMap((key) =>
      local ? this.#held(local.tier, key, local.map.slotOf(key)?.value) : [],
    )
    const reads = (remote?.tiers ?? []).flatMap((tier) =>
      keys.map((key) => this.read(tier, digest(key)).catch(() => [])),
    )
    return [...held, ...(await Promise.all(reads)).flat()]
  }

  /** Rejects if the store fails. A damaged entry is only left out. */
  async read(tier: Tier, id: string): Promise<ScannedEntry[]> {
    const { engine } = this
    const validator = engine.remote?.validator
    if (!validator || tier.state !== 'closed') throw new Error('it is out of reach')
    const readVersion = engine.readVersion()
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
      (await untraced(() => validator.validate(entry, position))) && engine.isLive(entry)
    if (!validator.reachable || tier.state !== 'closed') throw new Error('it is out of reach')
    return isGood ? [{ id, tier: tier.name, entry, bytes: size - headLength(start) }] : []
  }

  #held(tier: Tier, key: string, entry: Entry | undefined): ScannedEntry[] {
    if (!entry || !isContent(entry) || !this.wanted(entry) || !this.engine.isLive(entry)) return []
    return [{ id: digest(key), tier: tier.name, entry, bytes: entry.body.length }]
  }

  async *#local(tier: Tier, stopAt: number): AsyncGenerator<ScannedEntry[]> {
    // A copy, since a Map's iterator would follow new entries for ever.
    const keys = Array.from(this.engine.local?.map.entries() ?? [], ([key]) => key)
    for (const page of this.#paged(keys, NEAR_PAGE, stopAt)) {
      yield page.flatMap((key) => this.#held(tier, key, this.engine.local?.map.slotOf(key)?.value))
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
