import type { Lru } from '../store/lru.js'
import type { Tier } from '../store/tier.js'
import type { Usage } from '../telemetry/events.js'
import { bytesOf, type Entry } from './entry.js'

/** The tier in this process's memory. It answers synchronously. */
export class NearTier {
  readonly #held = new Map<string | undefined, { entries: number; bytes: number }>()

  constructor(
    readonly tier: Tier,
    readonly lru: Lru<Entry>,
    private readonly isLive: (entry: Entry) => boolean,
  ) {
    const { reporter, store } = tier
    lru.clear()
    lru.onChange = (change, { source }, bytes) => {
      const route = reporter.route(source.route)
      const held = this.#held.get(route) ?? { entries: 0, bytes: 0 }
      const sign = change === 'added' || change === 'grown' ? 1 : -1
      if (change !== 'grown') held.entries += sign
      held.bytes += sign * bytes
      if (held.entries > 0) this.#held.set(route, held)
      else this.#held.delete(route)
      if (change === 'evicted') reporter.emit('cache.evict', { route, tier: store.name })
    }
  }

  usage(): Usage[] {
    const tier = this.tier.store.name
    const rows = Array.from(this.#held, ([route, held]) => ({ tier, route, ...held }))
    return rows.length > 0 ? rows : [{ tier, route: undefined, entries: 0, bytes: 0 }]
  }

  get(key: string): Entry | undefined {
    if (this.tier.breaker.state !== 'closed') return undefined
    try {
      const entry = this.lru.get(key)
      if (entry === undefined || this.isLive(entry)) return entry
      this.lru.delete(key)
    } catch (error) {
      this.#failed('get', error)
    }
    return undefined
  }

  set(key: string, entry: Entry): void {
    const { tier } = this
    if (tier.breaker.state !== 'closed') return
    const span = tier.span('set')
    const started = tier.reporter.startTimer()
    try {
      // With no timers, dead entries are cleared out as new ones come.
      this.lru.sweep(2, this.isLive)
      entry.nearKey = key
      entry.forms = undefined
      this.lru.set(key, entry, bytesOf(key, entry))
      tier.breaker.succeeded()
      tier.called('set', started)
    } catch (error) {
      span?.fail(error)
      this.#failed('set', error)
    }
    span?.end()
  }

  /** Makes room for something derived from an entry. False if there is none. */
  grow(entry: Entry, bytes: number): boolean {
    return entry.nearKey !== undefined && this.lru.grow(entry.nearKey, entry, bytes)
  }

  delete(key: string): void {
    const span = this.tier.span('delete')
    this.lru.delete(key)
    this.tier.called('delete', undefined)
    span?.end()
  }

  clear(): void {
    this.lru.clear()
    this.#held.clear()
  }

  /** Checks a few entries, so that even unread ones are checked before the ledger forgets. */
  sweep(count: number): void {
    this.lru.sweep(count, this.isLive)
  }

  #failed(operation: string, error: unknown): void {
    this.tier.report(operation, error)
    this.tier.breaker.failed(error)
  }
}
