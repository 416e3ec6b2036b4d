import type { Collector } from '../events.js'
import { Attached } from '../metrics.js'
import { Statistics, type Stats, type StatsOptions } from './statistics.js'

export interface StatsCollector extends Collector {
  /** Returns the statistics of each cache, keyed by its name. */
  stats(options?: StatsOptions): Readonly<Record<string, Stats>>
  reset(): void
}

/**
 * Collects the statistics of several caches in one place.
 *
 * @example
 * const all = statsCollector()
 * createCache({ name: 'pages', metrics: { collectors: [all] } })
 * all.stats().pages?.hitRate
 */
export function statsCollector(): StatsCollector {
  const named = new Map<string, { statistics: Statistics; caches: Attached; now: number }>()
  // A closed cache keeps its statistics, and its clock stays at the last reading.
  const timeOf = (name: string) => {
    const own = named.get(name)
    return own ? (own.now = own.caches.list()[0]?.monotonic() ?? own.now) : 0
  }
  return {
    attach(cache) {
      const now = cache.monotonic()
      const own = named.get(cache.name) ?? {
        statistics: new Statistics(cache.name, now),
        caches: new Attached(),
        now,
      }
      named.set(cache.name, own)
      own.caches.add(cache)
    },
    detach(cache) {
      timeOf(cache.name)
      named.get(cache.name)?.caches.delete(cache)
    },
    record: (event) => named.get(event.cache)?.statistics.record(event),
    stats(options = {}) {
      const pairs = Array.from(named, ([name, { statistics, caches }]) => {
        return [name, statistics.snapshot(caches.list(), timeOf(name), options)] as const
      })
      return Object.freeze(Object.fromEntries(pairs))
    },
    reset: () => named.forEach(({ statistics }, name) => statistics.reset(timeOf(name))),
  }
}
