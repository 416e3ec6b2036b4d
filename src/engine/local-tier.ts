import { bytesOf, type Entry } from '../entry/entry.js'
import type { BoundedMap } from '../eviction/bounded-map.js'
import type { QueueNode } from '../eviction/queue.js'
import type { Tier } from '../store/tier.js'
import type { Usage } from '../telemetry/events.js'
import { Sweeper } from './sweeper.js'

/** Clearing this many entries takes a few milliseconds. More are dropped over several turns. */
const MOST_CLEARED_AT_ONCE = 10_000

function unlist(entry: Entry): void {
  entry.indexRef?.[0].delete(entry.indexRef[1])
  entry.indexRef = undefined
}

/** The L1 tier, in this process's memory. All its operations are synchronous. */
export class LocalTier {
  readonly sweeper: Sweeper
  onDeparture: ((key: string, entry: Entry) => void) | undefined
  readonly #held = new Map<string | undefined, { entries: number; bytes: number }>()

  constructor(
    readonly tier: Tier,
    readonly map: BoundedMap<Entry>,
    private readonly isLive: (entry: Entry, now?: number) => boolean,
    private readonly log: { readonly steps: number; readonly position: number },
  ) {
    this.sweeper = new Sweeper(map, isLive, log)
    const { reporter } = tier
    map.clear()
    map.onChange = (change, entry, bytes) => {
      if (change !== 'grown' && entry.indexRef) unlist(entry)
      const route = reporter.route(entry.source.route)
      let held = this.#held.get(route)
      if (!held) this.#held.set(route, (held = { entries: 0, bytes: 0 }))
      const sign = change === 'added' || change === 'grown' ? 1 : -1
      if (change !== 'grown') held.entries += sign
      held.bytes += sign * bytes
      if (held.entries <= 0) this.#held.delete(route)
      if (sign < 0) this.onDeparture?.(entry.localKey as string, entry)
      if (change === 'evicted')
        reporter.publish({
          type: 'cache.evict',
          cache: reporter.name,
          at: reporter.now(),
          route,
          tier: tier.name,
        })
    }
  }

  usage(): Usage[] {
    const tier = this.tier.name
    const rows = Array.from(this.#held, ([route, held]) => ({ tier, route, ...held }))
    return rows.length > 0 ? rows : [{ tier, route: undefined, entries: 0, bytes: 0 }]
  }

  get(key: string | QueueNode<Entry>, now?: number): Entry | undefined {
    if (this.tier.breaker.state !== 'closed') return undefined
    try {
      const entry = typeof key === 'string' ? this.map.get(key) : this.map.read(key)
      if (entry === undefined) return undefined
      // A fresh entry is live if nothing was invalidated since its last check, as at most hits.
      if (now !== undefined && now < entry.staleAt && entry.checkedTo === this.log.position)
        return entry
      if (this.isLive(entry, now)) return entry
      this.map.delete(typeof key === 'string' ? key : key.key)
    } catch (error) {
      this.#failed('get', error)
    }
    return undefined
  }

  set(key: string, entry: Entry, now?: number): void {
    const { tier } = this
    if (tier.breaker.state !== 'closed') return
    const span = tier.span('set')
    const started = tier.reporter.startTimer()
    try {
      // There are no expiry timers. Instead, each write checks a few entries and drops dead ones.
      this.map.sweep(2, this.isLive, now)
      entry.localKey = key
      entry.derived = undefined
      this.map.set(key, entry, bytesOf(key, entry))
      tier.breaker.succeeded()
      tier.called('set', started)
    } catch (error) {
      span?.fail(error)
      this.#failed('set', error)
    }
    span?.end()
  }

  /** Reserves memory for data derived from an entry. Returns false if there is no room. */
  grow(entry: Entry, bytes: number): boolean {
    return entry.localKey !== undefined && this.map.grow(entry.localKey, entry, bytes)
  }

  delete(key: string): void {
    const span = this.tier.span('delete')
    this.map.delete(key)
    this.tier.called('delete', undefined)
    span?.end()
  }

  /** Frees the memory of all entries. The caller must have invalidated them first. */
  clear(): Promise<void> | undefined {
    if (this.map.size > MOST_CLEARED_AT_ONCE) return this.sweeper.sweepAll()
    for (const [key, entry] of this.map.entries()) {
      unlist(entry)
      this.onDeparture?.(key, entry)
    }
    this.map.clear()
    this.#held.clear()
    return undefined
  }

  #failed(operation: string, error: unknown): void {
    this.tier.report(operation, error)
    this.tier.breaker.failed(error)
  }
}
