import { Readable } from 'node:stream'
import { ownedCopy } from '../entry/bytes.js'
import type { Entry } from '../entry/entry.js'
import { BoundedMap } from '../eviction/bounded-map.js'
import { Lfu } from '../eviction/lfu.js'
import { Lru } from '../eviction/lru.js'
import { S3Fifo } from '../eviction/s3-fifo.js'
import { type Check, count, fields, invalid, isRecord, word } from '../options/check.js'
import { type Duration, positiveDuration } from '../options/duration.js'
import { type EvictionPolicy, Policies } from './policies.js'
import type { Store } from './store.js'

type Eviction = 's3-fifo' | 'lru' | 'lfu' | EvictionPolicy

export interface MemoryStoreOptions {
  /** The tier's name in health reports, statistics and logs. Default `'memory'`. */
  name?: string
  /** The memory budget in bytes, including keys, headers and bookkeeping. Default 128 MiB. */
  maxBytes?: number
  /** The most entries to keep. Default: no limit. */
  maxEntries?: number
  /**
   * Drops an entry this long after it entered this tier, even if it is still fresh. Default: no
   * limit.
   */
  maxTtl?: Duration
  /** Drops an entry that has not been read for this long. Default: no limit. */
  maxIdle?: Duration
  /**
   * How to choose entries to evict when the store is full. A list combines your own policies with
   * at most one built-in policy. Default `'s3-fifo'`.
   */
  eviction?: Eviction | readonly Eviction[]
}

const ORDERS = { 's3-fifo': S3Fifo, lru: Lru, lfu: Lfu }
const METHODS = ['added', 'read', 'removed', 'isInvalid', 'victim']
const BYTES_OVERHEAD = 400

const isOrder = (value: unknown): value is keyof typeof ORDERS =>
  typeof value === 'string' && Object.hasOwn(ORDERS, value)

const isPolicy = (value: unknown): value is EvictionPolicy =>
  isRecord(value) && METHODS.some((method) => typeof value[method] === 'function')

const eviction: Check<Eviction[]> = (value, name) => {
  const list: unknown[] = [value].flat()
  if (!list.every((one) => isOrder(one) || isPolicy(one))) {
    const fix = `Use 's3-fifo', 'lru', 'lfu', or an object with any of ${METHODS.join(', ')}.`
    throw invalid(name, value, fix)
  }
  if (list.filter(isOrder).length > 1) throw invalid(name, value, 'Keep one built-in policy.')
  return list
}

const checkOptions = fields({
  name: word,
  maxBytes: count,
  maxEntries: count,
  maxTtl: positiveDuration,
  maxIdle: positiveDuration,
  eviction,
})

interface Memory {
  readonly map: BoundedMap<Entry>
  readonly policies: Policies | undefined
}

const memories = new WeakMap<Store, Memory>()

/**
 * Creates a store in this process's memory.
 *
 * @example
 * const cache = createCache({ store: memoryStore({ maxBytes: 256 * 1024 * 1024 }) })
 */
export function memoryStore(options: MemoryStoreOptions = {}): Store {
  const checked = checkOptions(options, 'memoryStore')
  const { name = 'memory', maxBytes = 128 * 2 ** 20, maxEntries = Infinity } = checked
  const { maxTtl, maxIdle, eviction = [] } = checked
  const order = ORDERS[eviction.find(isOrder) ?? 's3-fifo']
  const map = new BoundedMap<Entry | Buffer>(maxEntries, maxBytes, order)

  const own = eviction.filter(isPolicy)
  if (maxTtl) own.push({ isInvalid: ({ addedAt }, now) => now - addedAt >= maxTtl })
  if (maxIdle) own.push({ isInvalid: ({ readAt }, now) => now - readAt >= maxIdle })
  const policies = (map.observer = own.length > 0 ? new Policies(own) : undefined)

  const store: Store = {
    name,
    get: (key) => Promise.resolve(map.get(key) as Buffer | undefined),
    set: (key, bytes) =>
      Promise.resolve(map.set(key, ownedCopy([bytes]), BYTES_OVERHEAD + key.length + bytes.length)),
    delete: (key) => Promise.resolve(map.delete(key)),
    clear: () => Promise.resolve(map.clear()),
    keys: () => Readable.from([map.keys()]),
  }
  memories.set(store, { map: map as BoundedMap<Entry>, policies })
  return store
}

/**
 * Returns the map behind a memory store. As L1, the map holds decoded entries and is read directly,
 * so a hit needs no promise and no decoding.
 */
export function memoryOf(store: Store): Memory | undefined {
  return memories.get(store)
}
