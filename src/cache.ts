import { type Clock, systemClock } from './clock.js'
import { Circle } from './engine/circle.js'
import { Engine } from './engine/engine.js'
import type { Health } from './engine/health.js'
import { invalidationOf } from './engine/invalidation.js'
import { type Logger, Reporter } from './engine/reporter.js'
import { coordinatorOf } from './fleet/coordinator.js'
import { splitTarget } from './http/target.js'
import {
  boolean,
  type Check,
  count,
  fields,
  invalid,
  listOf,
  text,
  withMethods,
} from './options/check.js'
import { type Duration, positiveDuration } from './options/duration.js'
import { memoryOf, memoryStore } from './store/memory.js'
import type { Store } from './store/store.js'

export interface CacheOptions {
  /** One store, or a list with the nearest first. Default: `memoryStore()`. */
  store?: Store | readonly Store[]
  /** The circuit breaker round each store. */
  breaker?: {
    /** For one operation, and for all that one request waits on. Default `'250ms'`. */
    timeout?: Duration
    /** Failures in a row that open it. Default 5. */
    threshold?: number
    /** The longest pause between probes. Default `'10s'`. */
    maxBackoff?: Duration
  }
  /** Hears of faults that fail no request. Without one they are process warnings, once each. */
  logger?: Logger
  clock?: Clock
}

export interface InvalidateOptions {
  tags?: readonly string[]
  /** Each covers all its spellings, hosts, queries, users, variants and mounts. */
  paths?: readonly string[]
  /** Names made by a rule's `key`. */
  keys?: readonly string[]
  /** Matches keys and paths. `*` stands for any run of characters. */
  pattern?: string
  /** Only marks entries stale, so that their stale windows still apply. */
  soft?: boolean
}

export interface InvalidateResult {
  /** False when a store could not be told yet. The invalidation holds in this process either way. */
  confirmed: boolean
}

export interface Cache {
  /** No request that begins after this resolves as confirmed gets what it covers. */
  invalidate(options: InvalidateOptions): Promise<InvalidateResult>
  /** Invalidates everything, and frees the space. */
  clear(): Promise<InvalidateResult>
  /** The state of each tier, as last seen. It asks no store. */
  health(): Health
  /** Waits for refreshes under way, then gives up locks, lease and stores. Nothing is stored after. */
  close(): Promise<void>
}

const store = withMethods<Store>(['get', 'set', 'delete', 'clear'], 'a store such as memoryStore()')

// These hold positions in one cache's order of invalidations, which mean nothing in another's.
const stateOf = (one: Store) => memoryOf(one) ?? coordinatorOf(one)
const taken = new WeakSet<object>()

const stores: Check<Store[]> = (value, name) => {
  const list = Array.isArray(value) ? listOf(store, '')(value, name) : [store(value, name)]
  if (list.length === 0) throw invalid(name, value, 'Give at least one store.')
  if (new Set(list).size < list.length) throw invalid(name, value, 'List each store once.')
  list.forEach((one, index) => text(one.name, `${name}[${index}].name`))
  if (list.some((one, index) => memoryOf(one) && !list.slice(0, index).every(memoryOf))) {
    throw invalid(
      name,
      list.map((one) => one.name),
      'Put the nearest first: memory before the others.',
    )
  }
  const names = list.map((one) => one.name)
  if (list.filter(coordinatorOf).length > 1) {
    throw invalid(name, names, 'Keep one store that processes coordinate through, such as Redis.')
  }
  if (list.some((one) => taken.has(stateOf(one) ?? {}))) {
    throw invalid(
      name,
      names,
      'Another cache has one of these. Share that cache, or make new stores.',
    )
  }
  return list
}

const checkOptions = fields({
  store: stores,
  breaker: fields({ timeout: positiveDuration, threshold: count, maxBackoff: positiveDuration }),
  logger: withMethods<Logger>(['debug', 'info', 'warn', 'error'], 'a pino-style logger'),
  clock: withMethods<Clock>(['now', 'monotonic', 'after'], 'a clock'),
})

const path: Check<string> = (value, name) => {
  const given = text(value, name)
  if (!/^(?:\/|https?:\/\/)/i.test(given))
    throw invalid(name, value, "Use a path such as '/products/7'.")
  return splitTarget(given).path
}

const checkInvalidation = fields({
  tags: listOf(text, "['product:7']"),
  paths: listOf(path, "['/products/7']"),
  keys: listOf(text, "['product:7']"),
  pattern: text,
  soft: boolean,
})

const engines = new WeakMap<Cache, Engine>()

/**
 * A cache that several mounts can share.
 *
 * @example
 * const cache = createCache({ store: memoryStore({ maxBytes: 64 * 1024 * 1024 }) })
 * await cache.invalidate({ tags: ['product:7'] })
 */
export function createCache(options: CacheOptions = {}): Cache {
  return cacheIn(new Circle(), options)
}

const implicitCircle = new Circle()

/** The cache of a mount that was given none. All of these hear each other's invalidations. */
export function implicitCache(): Cache {
  return cacheIn(implicitCircle, {})
}

function cacheIn(circle: Circle, options: CacheOptions): Cache {
  const { store, breaker, logger, clock = systemClock } = checkOptions(options, '')
  for (const one of store ?? []) taken.add(stateOf(one) ?? {})
  const engine = new Engine({
    stores: store ?? [memoryStore()],
    circle,
    clock,
    reporter: new Reporter(logger),
    breaker: { timeout: 250, threshold: 5, maxBackoff: 10_000, ...breaker },
  })
  let closing: Promise<void> | undefined
  const cache: Cache = {
    async invalidate(given) {
      const targets = checkInvalidation(given, 'invalidate()')
      if (!(targets.tags ?? targets.paths ?? targets.keys ?? targets.pattern)) {
        throw invalid(
          'invalidate()',
          given,
          'Give tags, paths, keys or a pattern, or call clear().',
        )
      }
      return { confirmed: await engine.invalidate(invalidationOf(targets)) }
    },
    clear: async () => ({ confirmed: await engine.clear() }),
    health: () => engine.health(),
    close: () => (closing ??= engine.close()),
  }
  engines.set(cache, engine)
  return cache
}

export function engineOf(cache: unknown, option: string): Engine {
  const engine = engines.get(cache as Cache)
  if (!engine) throw invalid(option, cache, 'Use the result of createCache({ store }).')
  return engine
}
