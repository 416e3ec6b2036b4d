import { type CacheOptions, checkCacheOptions, DEFAULT_BREAKER } from './cache-options.js'
import { type RunMethods, runMethodsOf } from './dependencies/api.js'
import { Engine } from './engine/engine.js'
import { InvalidationGroup } from './engine/invalidation-group.js'
import { reportOf } from './engine/process-report.js'
import { warnOfSiblings } from './engine/siblings.js'
import { buildTopology, claim } from './engine/topology.js'
import {
  type InvalidateResult,
  type Invalidation,
  requestedInvalidation,
} from './entry/invalidation.js'
import { splitTarget } from './http/target.js'
import { boolean, type Check, fields, invalid, isRecord, listOf, text } from './options/check.js'
import { memoryStore } from './store/memory-store.js'
import type { CacheEvent, EventType } from './telemetry/events.js'
import type { Health } from './telemetry/health.js'
import type { InvalidationSource } from './telemetry/invalidation.js'
import { LEVELS } from './telemetry/log.js'
import { Reporter } from './telemetry/reporter.js'
import { Statistics, type Stats, type StatsOptions } from './telemetry/stats/statistics.js'
import { Tracing } from './telemetry/tracing.js'
import { keptAlive } from './time/keep-alive.js'
import { SteadyClock } from './time/steady-clock.js'
import { systemClock } from './time/system-clock.js'
import { type ValueCache, valueCacheOf } from './values/api.js'
import { Values } from './values/values.js'

export interface InvalidateOptions {
  tags?: readonly string[]
  /**
   * Paths or whole URLs. Each covers all its spellings, hosts, queries, users, variants and mounts.
   * `*` and `:name` stand for any run of characters.
   */
  paths?: readonly string[]
  /** Values' keys, and names made by a rule's `key`. */
  keys?: readonly string[]
  /**
   * Matches keys and paths. `*` stands for any run of characters. For paths so does `:name`, and a
   * host or a query in the pattern is ignored.
   */
  pattern?: string
  /** Only marks entries stale, so that their stale windows still apply. */
  soft?: boolean
  /** Also waits for the first purge of the `cdn`, for 10 s at most, and reports it as `purged`. */
  waitForPurge?: boolean
}

export interface Cache extends ValueCache, RunMethods {
  /** No request that begins after this resolves as confirmed gets what it covers. */
  invalidate(options: InvalidateOptions): Promise<InvalidateResult>
  /** Invalidates everything, and frees the space. */
  clear(options?: Pick<InvalidateOptions, 'waitForPurge'>): Promise<InvalidateResult>
  /** A snapshot of this process's figures. All counts are 0 under `metrics: false`. */
  stats(options?: StatsOptions): Stats
  resetStats(): void
  /** Returns a function that removes the listener. */
  on<Type extends EventType>(type: Type, listener: (event: CacheEvent<Type>) => unknown): () => void
  /** The state of each tier, as last seen. It asks no store. */
  health(): Health
  /** Waits for refreshes under way, then gives up locks, lease and stores. Nothing is stored after. */
  close(): Promise<void>
}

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
  waitForPurge: boolean,
})

/** Checks the options of `invalidate()`, and gives what they cover. */
export function invalidationFrom(given: unknown): Invalidation {
  const targets = checkInvalidation(given, 'invalidate()')
  if (!(targets.tags ?? targets.paths ?? targets.keys ?? targets.pattern))
    throw invalid('invalidate()', given, 'Give tags, paths, keys or a pattern, or call clear().')
  return requestedInvalidation(targets)
}

/** Makes an invalidation through `send`, and waits for the CDN too if that is wanted. */
export async function resultOf(
  source: InvalidationSource,
  waitsForPurge: boolean,
  send: (source: InvalidationSource) => boolean | Promise<boolean>,
): Promise<InvalidateResult> {
  let outcome: Promise<boolean> | undefined
  const onPurge = (own: Promise<boolean>) => void (outcome = own)
  const confirmed = await keptAlive(send(waitsForPurge ? { ...source, onPurge } : source))
  return outcome ? { confirmed, purged: await keptAlive(outcome) } : { confirmed }
}

const BY_CODE = { cause: 'code' } as const

const engines = new WeakMap<Cache, Engine>()

/**
 * A cache that several mounts can share.
 *
 * @example
 * const cache = createCache({ store: memoryStore({ maxBytes: 64 * 1024 * 1024 }) })
 * await cache.invalidate({ tags: ['product:7'] })
 */
export function createCache(options: CacheOptions = {}): Cache {
  return cacheIn(new InvalidationGroup(), options)
}

const implicitGroup = new InvalidationGroup()

/** The cache of a mount that was given none. All of these hear each other's invalidations. */
export function implicitCache(enabled: boolean): Cache {
  return cacheIn(implicitGroup, enabled ? {} : { enabled })
}

function cacheIn(group: InvalidationGroup, options: CacheOptions): Cache {
  const checked = checkCacheOptions(options, '')
  const {
    enabled = true,
    consistency,
    values,
    breaker,
    name = 'default',
    logger,
    metrics = {},
    tracing = {},
  } = checked
  const clock = checked.clock ? new SteadyClock(checked.clock) : systemClock
  const statistics = new Statistics(name, clock.monotonic())
  const reporter = new Reporter({
    name,
    clock,
    logger,
    statistics: metrics ? statistics : undefined,
    collectors: metrics ? [...new Set(metrics.collectors)] : [],
    sampleRate: metrics ? (metrics.sampleRate ?? 1) : 1,
    tracing: new Tracing(name, tracing !== false, (tracing && tracing.include) || []),
  })
  const store = (enabled && checked.store) || [{ store: memoryStore() }]
  const topology = claim(buildTopology(store, consistency === 'eventual'))
  const engine = new Engine({
    ...topology,
    group,
    clock,
    reporter,
    breaker: { ...DEFAULT_BREAKER, ...breaker },
    replicaLag: checked.replicaLag ?? 0,
    cdn: enabled ? checked.cdn : undefined,
    version: checked.version,
    isEnabled: enabled,
    runLimit: enabled ? checked.maxConcurrentRuns : undefined,
    rawOptions: options,
  })
  if (enabled && !topology.coordinating && consistency !== 'eventual') warnOfSiblings(reporter)
  if (engine.entries.remote && 'version' in options && options.version === undefined) {
    reporter.warn(
      'version is undefined, so this release shares entries with every other. Is its environment variable set?',
    )
  }
  engine.peers?.answerWith((question) => reportOf(engine, question))
  let closing: Promise<void> | undefined
  const stats = (given: StatsOptions = {}) =>
    statistics.snapshot([engine.gauges], clock.monotonic(), given)
  // `clear` may be passed as a callback, and so be given anything.
  const waitsForPurge = (given: { waitForPurge?: unknown } | undefined) => {
    if (given?.waitForPurge !== true) return false
    if (!checked.cdn) throw invalid('waitForPurge', true, 'Give createCache() a cdn, or remove it.')
    return true
  }
  const cache: Cache = {
    ...valueCacheOf(new Values(engine, values, checked.observeValues), stats),
    ...runMethodsOf(engine),
    async invalidate(given) {
      const invalidation = invalidationFrom(given)
      const send = (source: InvalidationSource) =>
        engine.invalidations.invalidate(invalidation, source)
      return resultOf(BY_CODE, waitsForPurge(given), send)
    },
    clear: async (given) =>
      resultOf(BY_CODE, waitsForPurge(given), (source) => engine.clear(source)),
    stats,
    resetStats() {
      reporter.discardTallies()
      reporter.notes.reset()
      statistics.reset(clock.monotonic())
    },
    on(type, listener) {
      if (!Object.hasOwn(LEVELS, type))
        throw invalid('the event', type, `Use one of ${Object.keys(LEVELS).join(', ')}.`)
      if (typeof listener !== 'function') throw invalid('the listener', listener, 'Use a function.')
      return reporter.on(type, (event) => listener(event as never))
    },
    health: () => engine.gauges.health(),
    close: () => (closing ??= keptAlive(engine.close())),
  }
  engines.set(cache, engine)
  return cache
}

export const isCache = (value: unknown): value is Cache => engines.has(value as Cache)

export function engineOf(cache: unknown, option: string): Engine {
  const engine = engines.get(cache as Cache)
  if (engine) return engine
  if (
    isRecord(cache) &&
    typeof cache.getOrSet === 'function' &&
    typeof cache.untracked === 'function'
  ) {
    throw new TypeError(
      `herdless: ${option} is a copy of a cache, or comes from a second copy of herdless. Pass ` +
        'the result of createCache() itself. Check for two installed versions, and in Jest load ' +
        'the package only by require or only by import.',
    )
  }
  throw invalid(option, cache, 'Use the result of createCache({ store }).')
}
