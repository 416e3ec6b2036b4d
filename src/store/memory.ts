import { type Entry, ownedCopy } from '../engine/entry.js'
import { count, fields } from '../options/check.js'
import { Lru } from './lru.js'
import type { Store } from './store.js'

export interface MemoryStoreOptions {
  /** Counts bodies, keys, headers and bookkeeping. Default 128 MiB. */
  maxBytes?: number
  /** Default: no limit on the count. */
  maxEntries?: number
}

const checkOptions = fields({ maxBytes: count, maxEntries: count })
const BYTES_OVERHEAD = 400

const memories = new WeakMap<Store, Lru<Entry | Buffer>>()

/**
 * A store in this process's memory, which drops the least recently used entries when it is full.
 *
 * @example
 * const cache = createCache({ store: memoryStore({ maxBytes: 256 * 1024 * 1024 }) })
 */
export function memoryStore(options: MemoryStoreOptions = {}): Store {
  const { maxBytes = 128 * 2 ** 20, maxEntries = Infinity } = checkOptions(options, 'memoryStore')
  const lru = new Lru<Entry | Buffer>(maxEntries, maxBytes)
  const store: Store = {
    name: 'memory',
    get: (key) => Promise.resolve(lru.get(key) as Buffer | undefined),
    set: (key, bytes) =>
      Promise.resolve(lru.set(key, ownedCopy([bytes]), BYTES_OVERHEAD + key.length + bytes.length)),
    delete: (key) => Promise.resolve(lru.delete(key)),
    clear: () => Promise.resolve(lru.clear()),
  }
  memories.set(store, lru)
  return store
}

/**
 * The map behind a memory store. As the nearest tier it holds entries as they are, and is read
 * directly, so that a hit needs no promise and no decoding.
 */
export function memoryOf(store: Store): Lru<Entry> | undefined {
  return memories.get(store) as Lru<Entry> | undefined
}
