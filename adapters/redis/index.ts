// This adapter relies on ioredis's `stream` and its routing of `EVAL`, on node-redis's
// `_keyPrefix`, and on the fields that tell clients apart. If they change, commands are not
// batched, a refused login is noticed late, reads lag on a replica, or a warning says that the
// prefix is unused.
import { asBuffer } from '../../src/entry/bytes.js'
import { coordinatedBy } from '../../src/fleet/fleet.js'
import { HEAD_READER, type HeadReader, type Store } from '../../src/store/store.js'
import { tierOptionsIn } from '../../src/store/tier-options.js'
import { addressOf } from './address.js'
import { clientFor } from './clients/library.js'
import { Commands } from './commands.js'
import { RedisCoordinator } from './coordinator.js'
import { Keys } from './keys.js'
import { checkOptions, checkSource, type RedisClient, type RedisStoreOptions } from './options.js'
import { clearEntries, scanEntries } from './scan.js'
import { RedisShortcuts } from './shortcuts.js'

export type { RedisClient, RedisStoreOptions }

/**
 * Creates a Redis store. Processes that use it also share handler runs and invalidations. A URL
 * uses ioredis, iovalkey or node-redis, whichever is installed. For Sentinel or Cluster, pass a
 * client of one of them; herdless never closes a client that you pass in.
 *
 * @example
 * const cache = createCache({ store: [memoryStore(), redisStore(process.env.REDIS_URL)] })
 */
export function redisStore(
  urlOrClient: string | RedisClient | undefined,
  options: RedisStoreOptions = {},
): Store {
  const source = checkSource(urlOrClient)
  const checked = checkOptions(options, source)
  const { namespace, lease, queuedInvalidations, offlineTtl } = checked
  const target = typeof source === 'string' ? addressOf(source, checked) : source
  const keys = new Keys(namespace, target.keyPrefix, target.database)
  const commands = new Commands('socket' in target ? clientFor(target) : target)
  const plain: Pick<Store, 'get' | 'set'> = {
    get: async (key) => (await commands.readBytes('get', keys.entry(key))) ?? undefined,
    async set(key, bytes, ttlMs) {
      await commands.onKey('set', keys.entry(key), asBuffer(bytes), 'PX', Math.ceil(ttlMs))
    },
  }
  const shortcuts = new RedisShortcuts(commands, keys, plain)
  const coordinator = new RedisCoordinator(
    commands,
    keys,
    lease,
    queuedInvalidations,
    offlineTtl,
    shortcuts,
  )

  const store: Store = {
    name: 'redis',
    ...tierOptionsIn(options),
    ...plain,
    delete: async (key) => void (await commands.onKey('unlink', keys.entry(key))),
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
    const [start, size] = await Promise.all([
      commands.readBytes('getrange', name, 0, length - 1),
      commands.onKey('strlen', name),
    ])
    return { start: start ?? Buffer.alloc(0), size: Number(size) }
  }
  return Object.assign(store, coordinatedBy(coordinator), { [HEAD_READER]: readHead })
}
