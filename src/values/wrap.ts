import { registerPartition } from '../dependencies/partitions.js'
import { activateScopes } from '../dependencies/scope.js'
import type { InvalidateResult } from '../entry/invalidation.js'
import { fields, invalid } from '../options/check.js'
import type { Stats, StatsOptions } from '../telemetry/stats/statistics.js'
import { type Counts, countsOf } from '../telemetry/stats/tally.js'
import { keptAlive } from '../time/keep-alive.js'
import { ArgumentIndex } from './argument-index.js'
import { BY_VALUE, contextOf, idOf, ofGroup, qualifiedId } from './context.js'
import { HitCounter } from './hit-counter.js'
import { NAMING_CHECKS, namingOf } from './naming.js'
import { askingRun } from './pass-up.js'
import { checksBut, extendRule, VALUE_CHECKS } from './rule.js'
import { callSource } from './source.js'
import { getOrLoadSync } from './sync.js'
import type { Values } from './values.js'
import { type Way, wayOf } from './ways.js'

/** The methods attached to a wrapped function. */
export interface Wrapped<Args extends unknown[]> {
  /** Invalidates the value for these arguments, in every `scope`. */
  invalidate(...args: Args): Promise<InvalidateResult>
  /** Invalidates all of this function's values. */
  clear(): Promise<InvalidateResult>
  stats(options?: StatsOptions): Counts
}

const CHECKS = {
  wrap: fields({ ...VALUE_CHECKS, ...NAMING_CHECKS }),
  wrapSync: fields({
    ...checksBut('staleWhileRevalidate', 'refreshAhead', 'loadTimeout'),
    ...NAMING_CHECKS,
  }),
}

const NO_SCOPE = '!'
/** How the id of a call with no scope begins. */
const UNPARTITIONED = qualifiedId('', NO_SCOPE)

// eslint-disable-next-line @typescript-eslint/prefer-promise-reject-errors -- as it was thrown
const rejection = (error: unknown) => Promise.reject(error)

export function wrap(
  values: Values,
  stats: (options?: StatsOptions) => Stats,
  method: keyof typeof CHECKS,
  given: unknown,
  options: unknown = {},
) {
  const { engine } = values
  const isSync = method === 'wrapSync'
  if (typeof given !== 'function')
    throw invalid(`the first argument of ${method}()`, given, 'Use a function.')
  if (isSync && !engine.entries.local) {
    throw new TypeError(
      'herdless: wrapSync() serves from memory. Put a memoryStore() first in store.',
    )
  }
  if (isSync && given.constructor.name === 'AsyncFunction') {
    throw invalid('the first argument of wrapSync()', given, 'Use wrap() for an async function.')
  }
  const fn = given as (...args: unknown[]) => unknown
  const { key, tags, scope, ...own } = CHECKS[method](options, `${method}()`)
  const naming = namingOf(values, fn, own.name, key, isSync || !engine.entries.remote)
  const { name, group, idFor, author } = naming
  const rule = {
    ...extendRule(values.defaults, { ...own, name }),
    author,
    isPartitioned: Boolean(scope),
  }
  const unpartitionedRule = { ...rule, lacksPartition: true }
  const callee = { name, fn, idFor, hasKey: key !== undefined, scope }
  engine.modes.add(rule.mode)
  if (values.observesValues) activateScopes()
  if (scope) registerPartition(engine, name, scope)

  const partitionedId = (args: unknown[]): string => {
    if (!scope) return idFor(args)
    const current = scope()
    if (current === undefined) {
      engine.reporter.warn(
        `${name} was called while its scope returned nothing, and so was not cached.`,
      )
      return qualifiedId(idFor(args), NO_SCOPE)
    }
    askingRun(values)?.add({
      engine,
      tags: [],
      partitioned: { name, partition: current, read: scope },
    })
    return qualifiedId(idFor(args), `s${current}`)
  }
  const contextFor = (id: string, args: unknown[]) => {
    const applying = id.startsWith(UNPARTITIONED) ? unpartitionedRule : rule
    return contextOf(values, id, applying, tags?.(args), group, naming.aliasesOf(args))
  }
  const hits = new HitCounter(engine)
  // A scope depends on more than the arguments, so its calls cannot be indexed. A key function may
  // too, so it runs for every call, and the index is by its result.
  const index = scope ? undefined : new ArgumentIndex(engine, key ? undefined : idFor)
  const computeKey = scope ? undefined : key?.compute

  const callByArgument = (...args: unknown[]): Promise<unknown> => {
    const way = wayOf(rule)
    const slot = way === 'cached' && args.length === 1 ? index?.slotFor(args[0]) : undefined
    return (slot && values.fastHit(slot, rule, hits)) ?? callById(way, undefined, ...args)
  }
  const callByKey =
    computeKey &&
    ((...args: unknown[]): Promise<unknown> => {
      const way = wayOf(rule)
      let ownKey: string
      try {
        ownKey = computeKey(...args)
      } catch (error) {
        return rejection(error)
      }
      const slot = way === 'cached' ? index?.slotFor(ownKey) : undefined
      return (slot && values.fastHit(slot, rule, hits)) ?? callById(way, ownKey, ...args)
    })
  const callById = (way: Way, ownKey: string | undefined, ...args: unknown[]): Promise<unknown> => {
    try {
      const id = ownKey === undefined ? partitionedId(args) : idOf(ownKey)
      const hit = way === 'cached' ? values.fastHit(id, rule, hits) : undefined
      if (hit && (ownKey !== undefined || args.length === 1)) index?.learn(ownKey ?? args[0], id)
      return hit ?? values.getOrLoad(contextFor(id, args), method, callSource(callee, args), way)
    } catch (error) {
      return rejection(error)
    }
  }
  const callSync = (...args: unknown[]) => {
    const id = partitionedId(args)
    return getOrLoadSync(
      values,
      id,
      rule,
      hits,
      () => contextFor(id, args),
      () => fn(...args),
      () => callSource(callee, args),
    )
  }
  const controls: Wrapped<unknown[]> = {
    invalidate: async (...args) =>
      values.delete(contextOf(values, idFor(args), rule), naming.synonymsOf(args)),
    clear: async () => ({
      confirmed: await keptAlive(engine.invalidations.invalidate(ofGroup(group), BY_VALUE)),
    }),
    stats: (window) => {
      const { byRoute } = stats(window)
      return (Object.hasOwn(byRoute, name) && byRoute[name]) || Object.freeze(countsOf([]))
    },
  }
  const call = isSync ? callSync : (callByKey ?? callByArgument)
  const wrapped = Object.defineProperty(call, 'name', { value: fn.name })
  return Object.assign(wrapped, controls)
}
