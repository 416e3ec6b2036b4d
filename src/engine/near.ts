import type { Lru } from '../store/lru.js'
import type { Tier } from '../store/tier.js'
import { bytesOf, type Entry } from './entry.js'

/** The tier in this process's memory. It answers synchronously. */
export class NearTier {
  constructor(
    readonly tier: Tier,
    readonly lru: Lru<Entry>,
    private readonly isLive: (entry: Entry) => boolean,
  ) {}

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
    if (this.tier.breaker.state !== 'closed') return
    try {
      // With no timers, dead entries are cleared out as new ones come.
      this.lru.sweep(2, this.isLive)
      this.lru.set(key, entry, bytesOf(key, entry))
      this.tier.breaker.succeeded()
    } catch (error) {
      this.#failed('set', error)
    }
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
