import { invalid, isRecord, listOf, withMethods } from '../options/check.js'
import type { Store } from './store.js'

/** The result of `prefixRouter`. Use it in the `store` option in place of a store. */
export interface StoreRouter {
  readonly prefixes: ReadonlyMap<string, readonly Store[]>
}

/**
 * A store used as a tier. `serves` takes an entry's prefixed name (see `nameOf`) and says whether
 * the tier holds it.
 */
export interface TierSpec {
  readonly store: Store
  readonly serves?: (name: string | undefined) => boolean
}

export const checkStore = withMethods<Store>(
  ['get', 'set', 'delete', 'clear'],
  'a store such as memoryStore()',
)

/**
 * Routes each entry to a store, or a list of stores, by the longest prefix that matches its key (or
 * its path, if it has no key). The prefix `''` is required and matches everything else.
 *
 * @example
 * prefixRouter({ '/reports/': sqliteStore('reports.db'), '': redisStore(url) })
 */
export function prefixRouter(
  stores: Readonly<Record<string, Store | readonly Store[]>>,
): StoreRouter {
  if (!isRecord(stores) || !Object.hasOwn(stores, '')) {
    const fix = "Give stores by prefix, with '' for all other keys. An empty list stands for none."
    throw invalid('prefixRouter()', stores, fix)
  }
  const pairs = Object.entries(stores).map(([prefix, given]) => {
    return [prefix, listOf(checkStore, '')([given].flat(), `prefixRouter['${prefix}']`)] as const
  })
  return { prefixes: new Map(pairs) }
}

export const isRouter = (value: unknown): value is StoreRouter =>
  isRecord(value) && value.prefixes instanceof Map

/** Turns each of a router's stores into one tier, with its own circuit breaker. */
export function tierSpecsOf({ prefixes }: StoreRouter): TierSpec[] {
  const longestFirst = [...prefixes]
    .sort(([a], [b]) => b.length - a.length)
    .map(([prefix, stores]) => ({ key: `k${prefix}`, path: `p${prefix.toLowerCase()}`, stores }))
  const chainFor = (name = 'k') =>
    longestFirst.find(({ key, path }) => name.startsWith(key) || name.startsWith(path))?.stores
  // A store that appears in several lists takes the deepest position it has in any of them.
  const depthOf = (store: Store) =>
    Math.max(...longestFirst.map(({ stores }) => stores.indexOf(store)))
  return [...new Set([...prefixes.values()].flat())]
    .sort((a, b) => depthOf(a) - depthOf(b))
    .map((store) => ({ store, serves: (name) => chainFor(name)?.includes(store) ?? false }))
}
