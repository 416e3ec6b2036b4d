import { digest } from '../../src/entry/digest.js'
import { count, fields, invalid, word } from '../../src/options/check.js'
import { checkPeer } from '../../src/options/peers.js'
import type { Store, TierOptions } from '../../src/store/store.js'
import { TIER_CHECKS, tierOptionsIn } from '../../src/store/tier-options.js'
import { Connection } from './connection.js'
import { Items } from './items.js'

export interface MemcachedStoreOptions extends TierOptions {
  /**
   * Prefixes all keys. Caches with different namespaces share nothing. Default: `'default'`.
   *
   * Warning: unrelated apps on the same servers need different namespaces, or they can be served
   * each other's entries.
   */
  namespace?: string
  /**
   * The servers' maximum item size (memcached's `-I` option). Larger entries are split into several
   * items. Default: 1 MiB.
   */
  itemBytes?: number
}

const checkOptions = fields({ ...TIER_CHECKS, namespace: word, itemBytes: count })

/** Parses the server list. The error never includes the value, which may contain a password. */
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
 * Creates a store on one or more memcached servers.
 *
 * @example
 * createCache({ store: [memoryStore(), memcachedStore(['a:11211', 'b:11211']), redisStore(url)] })
 */
export function memcachedStore(
  servers: string | readonly string[] | undefined,
  options: MemcachedStoreOptions = {},
): Store {
  checkPeer('memjs', 'memcachedStore')
  const { namespace = 'default', itemBytes = 2 ** 20 } = checkOptions(options, 'memcachedStore')
  if (itemBytes < 1024) throw invalid('memcachedStore.itemBytes', itemBytes, 'Use 1024 or more.')
  const all = addressesIn(servers).map(
    (address) => new Items(new Connection(address), namespace, itemBytes),
  )

  // Rendezvous hashing: adding or removing a server moves only that server's share of the keys.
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
      // While other servers work, treat a failed one as a miss, so it cannot open the breaker for
      // all.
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
