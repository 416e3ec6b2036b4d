import { resolve } from 'node:path'
import { setImmediate as nextTurn } from 'node:timers/promises'
import { asBuffer } from '../../src/entry/bytes.js'
import { coordinatedBy } from '../../src/fleet/fleet.js'
import { FLEET_CHECKS, FLEET_DEFAULTS, type FleetOptions } from '../../src/fleet/options.js'
import { count, fields, invalid, text } from '../../src/options/check.js'
import { checkPeer } from '../../src/options/peers.js'
import type { Store, TierOptions } from '../../src/store/store.js'
import { TIER_CHECKS, tierOptionsIn } from '../../src/store/tier-options.js'
import { RecordsCoordinator } from './coordinator.js'
import { File } from './file.js'

export interface SqliteStoreOptions extends TierOptions, FleetOptions {
  /**
   * The size limit, at least 1 MiB. Beyond it, the least recently used entries are evicted.
   * Default: 1 GiB.
   */
  maxBytes?: number
}

const SMALLEST = 2 ** 20
const PAGE = 200

const checkOptions = fields({ ...TIER_CHECKS, ...FLEET_CHECKS, maxBytes: count })

/**
 * Creates a store in an SQLite file, which survives restarts. Processes on one host that open the
 * same file also share handler runs and invalidations. `maxEntryBytes` defaults to half of
 * `maxBytes`.
 *
 * @example
 * const cache = createCache({ store: [memoryStore(), sqliteStore('cache.db')] })
 */
export function sqliteStore(path: string, options: SqliteStoreOptions = {}): Store {
  checkPeer('better-sqlite3', 'sqliteStore')
  const checked = { maxBytes: 2 ** 30, ...FLEET_DEFAULTS, ...checkOptions(options, 'sqliteStore') }
  const { maxBytes, lease, queuedInvalidations } = checked
  if (text(path, "sqliteStore's path") === ':memory:')
    throw invalid("sqliteStore's path", path, 'Use memoryStore().')
  if (maxBytes < SMALLEST) throw invalid('sqliteStore.maxBytes', maxBytes, 'Use 1 MiB or more.')
  const file = new File(resolve(path), maxBytes)

  async function* keys() {
    for (let after = 'e:'; ; await nextTurn()) {
      const page = await file.use((table) => table.keysBetween(after, 'e;', PAGE))
      if (page.length === 0) return
      after = page.at(-1) ?? ''
      yield page.map((key) => key.slice(2))
    }
  }
  const remove = (names: string[]) =>
    file.use((table) =>
      table.transact('write', () => names.forEach((name) => table.delete(`e:${name}`))),
    )

  const store: Store = {
    name: 'sqlite',
    // Without this limit, one huge entry could evict all the others and then itself.
    maxEntryBytes: Math.floor(maxBytes / 2),
    ...tierOptionsIn(options),
    get: (key) => file.use((table) => table.get(`e:${key}`)),
    set: (key, bytes, ttlMs) =>
      file.use((table) =>
        table.transact('write', () => table.set(`e:${key}`, asBuffer(bytes), ttlMs)),
      ),
    delete: (key) => remove([key]),
    keys,
    async clear() {
      for await (const page of keys()) await remove(page)
    },
    close: () => Promise.resolve(file.close()),
  }
  return Object.assign(
    store,
    coordinatedBy(new RecordsCoordinator(file, lease, queuedInvalidations)),
  )
}
