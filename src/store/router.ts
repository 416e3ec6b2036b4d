import { invalid, isRecord, listOf, withMethods } from '../options/check.js'
import type { Store } from './store.js'

/** What `prefixRouter` gives. It stands where a store would. */
export interface StoreRouter {
  readonly prefixes: ReadonlyMap<string, readonly Store[]>
}

/** A store as a tier. `serves` is asked about an entry's name, behind its letter. */
export interface TierSpec {
  readonly store: Store
  readonly serves?: (name: string | undefined) => boolean
}

export const checkStore = withMethods<Store>(
  ['get', 'set', 'delete', 'clear'],
  'a store such as memoryStore()',
)

/**
 * Sends each entry to the store, or list of stores, with the longest prefix of its key or else its
 * path. `''` takes all the rest.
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

/** Each store becomes one tier, with a breaker of its own. */
export function tierSpecsOf({ prefixes }: StoreRouter): TierSpec[] {
  const longestFirst = [...prefixes]
    .sort(([a], [b]) => b.length - a.length)
    .map(([prefix, stores]) => ({ key: `k${prefix}`, path: `p${prefix.toLowerCase()}`, stores }))
  const chainFor = (name = 'k') =>
    longestFirst.find(({ key, path }) => name.startsWith(key) || name.startsWith(path))?.stores
  // A store that is in several lists goes as deep as it does in any.
  const depthOf = (store: Store) =>
    Math.max(...longestFirst.map(({ stores }) => stores.indexOf(store)))
  return [...new Set([...prefixes.values()].flat())]
    .sort((a, b) => depthOf(a) - depthOf(b))
    .map((store) => ({ store, serves: (name) => chainFor(name)?.includes(store) ?? false }))
}
