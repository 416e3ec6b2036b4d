import { digest } from '../../src/entry/digest.js'
import { count, fields, invalid, word } from '../../src/options/check.js'
import type { Store, TierOptions } from '../../src/store/store.js'
import { TIER_CHECKS, tierOptionsIn } from '../../src/store/tier-options.js'
import { Connection } from './connection.js'
import { Items } from './items.js'

export interface MemcachedStoreOptions extends TierOptions {
  /** Caches with different namespaces share nothing. Default `'default'`. */
  namespace?: string
  /** The servers' `-I`. A larger entry is split. Default 1 MiB. */
  itemBytes?: number
}

const checkOptions = fields({ ...TIER_CHECKS, namespace: word, itemBytes: count })

/** No error shows the value, which may hold a password. */
function addressesIn(servers: unknown): string[] {
  const list: unknown[] = typeof servers === 'string' ? servers.split(',') : [servers].flat()
  const addresses = list.map((one) => (typeof one === 'string' ? one.trim() : ''))
  const isAddress = (one: string) => /^(?:[^:@,]+:[^:@,]+@)?[\w.-]+(?::\d{1,5})?$/.test(one)
  if (addresses.length > 0 && addresses.every(isAddress)) return [...new Set(addresses)]
  throw new TypeError(
    "herdless: memcachedStore needs servers such as 'localhost:11211' or ['a:11211', 'user:password@b:11211'].",
  )
}

/**
 * A store on one or more memcached servers.
 *
 * @example
 * createCache({ store: [memoryStore(), memcachedStore(['a:11211', 'b:11211']), redisStore(url)] })
 */
export function memcachedStore(
  servers: string | readonly string[] | undefined,
  options: MemcachedStoreOptions = {},
): Store {
  const { namespace = 'default', itemBytes = 2 ** 20 } = checkOptions(options, 'memcachedStore')
  if (itemBytes < 1024) throw invalid('memcachedStore.itemBytes', itemBytes, 'Use 1024 or more.')
  const all = addressesIn(servers).map(
    (address) => new Items(new Connection(address), namespace, itemBytes),
  )

  // Rendezvous hashing: a server that joins or leaves moves only its own share of the keys.
  function homeOf(key: string): Items {
    const scored = all.map((items) => ({
      items,
      score: all.length > 1 ? digest(`${items.connection.name} ${key}`) : '',
    }))
    return scored.reduce((best, next) => (next.score > best.score ? next : best)).items
  }

  return {
    name: 'memcached',
    shared: true,
    ...tierOptionsIn(options),
    async get(key) {
      const home = homeOf(key)
      // One dead server is only misses, and must not open the breaker for the others.
      const isOnlyOne =
        home.connection.isResting && all.some((other) => !other.connection.isResting)
      return isOnlyOne ? undefined : home.get(key)
    },
    set: (key, bytes, ttlMs) => homeOf(key).set(key, bytes, ttlMs),
    delete: (key) => homeOf(key).delete(key),
    clear: async () => void (await Promise.all(all.map((items) => items.clear()))),
    close: () => Promise.resolve(all.forEach(({ connection }) => connection.close())),
  }
}
