import { type Cluster, Redis } from 'ioredis'
import { asBuffer } from '../../src/entry/bytes.js'
import { COORDINATOR } from '../../src/fleet/coordinator.js'
import { HEAD_READER, type HeadReader, type Store } from '../../src/store/store.js'
import { tierOptionsIn } from '../../src/store/tier-options.js'
import { Commands, isCluster } from './commands.js'
import { RedisCoordinator } from './coordinator.js'
import { Keys } from './keys.js'
import { checkOptions, checkSource, type RedisStoreOptions, tlsFor } from './options.js'
import { clearEntries, scanEntries } from './scan.js'
import { retryDelay } from './subscriber.js'

export type { RedisStoreOptions }

// The circuit breaker decides when to retry, so the client must not queue or resend commands.
const OWN_CLIENT = {
  lazyConnect: true,
  enableOfflineQueue: false,
  autoResendUnfulfilledCommands: false,
  maxRetriesPerRequest: 0,
  disconnectTimeout: 100,
  retryStrategy: retryDelay,
  // READONLY follows a failover. Reconnecting to the same host name reaches the new primary.
  reconnectOnError: (error: Error) => error.message.startsWith('READONLY'),
}

/**
 * Creates a Redis store. Processes that use it also share handler runs and invalidations. For
 * Sentinel or Cluster, pass an ioredis client; herdless never closes a client that you pass in.
 *
 * @example
 * const cache = createCache({ store: [memoryStore(), redisStore(process.env.REDIS_URL)] })
 */
export function redisStore(
  urlOrClient: string | Redis | Cluster | undefined,
  options: RedisStoreOptions = {},
): Store {
  const source = checkSource(urlOrClient)
  const { namespace, lease, queuedInvalidations, keyPrefix, tls } = checkOptions(options, source)
  const owned = typeof source === 'string'
  const client = owned
    ? new Redis(source, { ...OWN_CLIENT, keyPrefix, tls: tlsFor(source, tls) })
    : source
  const database = isCluster(client) ? 0 : (client.options.db ?? 0)
  const keys = new Keys(namespace, String(client.options.keyPrefix ?? ''), database)
  const commands = new Commands(client, owned)
  const coordinator = new RedisCoordinator(commands, keys, lease, queuedInvalidations)

  const store: Store = {
    name: 'redis',
    ...tierOptionsIn(options),
    get: async (key) => (await commands.read(keys.entry(key))) ?? undefined,
    async set(key, bytes, ttlMs) {
      const value = asBuffer(bytes)
      await commands.send(() => client.set(keys.entry(key), value, 'PX', Math.ceil(ttlMs)))
    },
    delete: async (key) => void (await commands.send(() => client.unlink(keys.entry(key)))),
    clear: () => clearEntries(commands, keys),
    keys: () => scanEntries(commands, keys),
    close() {
      coordinator.close()
      commands.close()
      return Promise.resolve()
    },
  }
  const readHead: HeadReader = async (key, length) => {
    const name = keys.entry(key)
    const [start, size] = await commands.send(() =>
      Promise.all([client.getrangeBuffer(name, 0, length - 1), client.strlen(name)]),
    )
    return { start, size: Number(size) }
  }
  return Object.assign(store, { [COORDINATOR]: coordinator, [HEAD_READER]: readHead })
}
