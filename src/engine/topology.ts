import { coordinatorOf } from '../fleet/coordinator.js'
import { memoryOf } from '../store/memory-store.js'
import { type Check, invalid, text } from '../options/check.js'
import { checkStore, isRouter, type TierSpec, tierSpecsOf } from '../store/router.js'
import type { Store } from '../store/store.js'
import { tierSettingsOf } from '../store/tier-options.js'

/** A cache's stores, and how invalidations reach other processes through them. */
export interface Topology {
  readonly tierSpecs: readonly TierSpec[]
  /** The store through which processes coordinate. */
  readonly coordinating?: Store | undefined
  /** Used instead of a coordinator with eventual consistency: the store that holds tag versions. */
  readonly marked?: Store | undefined
}

// Memory stores and coordinators hold positions in one cache's invalidation log. Those mean nothing
// to another cache, so two caches cannot share such a store.
const stateOf = (store: Store) => memoryOf(store) ?? coordinatorOf(store)
const taken = new WeakSet<object>()

export const checkTierSpecs: Check<TierSpec[]> = (value, name) => {
  const given: unknown[] = [value].flat()
  const tierSpecs = given.flatMap((one, index): TierSpec[] => {
    const option = Array.isArray(value) ? `${name}[${index}]` : name
    return isRouter(one) ? tierSpecsOf(one) : [{ store: checkStore(one, option) }]
  })
  const stores = tierSpecs.map(({ store }) => store)
  if (stores.length === 0) throw invalid(name, value, 'Give at least one store.')
  if (new Set(stores).size < stores.length) throw invalid(name, value, 'List each store once.')
  const names = stores.map((store, index) => text(store.name, `${name}[${index}].name`))
  stores.forEach(tierSettingsOf)
  const isMisplaced = ({ store, serves }: TierSpec, index: number) =>
    !serves && memoryOf(store) && !stores.slice(0, index).every(memoryOf)
  if (tierSpecs.some(isMisplaced)) {
    throw invalid(name, names, 'Put the nearest first: memory before the others.')
  }
  if (stores.some((store) => taken.has(stateOf(store) ?? {}))) {
    const fix = 'Another cache has one of these. Share that cache, or make new stores.'
    throw invalid(name, names, fix)
  }
  return tierSpecs
}

/** Marks the stores as in use, so that no other cache can be created with them. */
export function claim(topology: Topology): Topology {
  for (const { store } of topology.tierSpecs) taken.add(stateOf(store) ?? {})
  return topology
}

export function buildTopology(tierSpecs: readonly TierSpec[], eventual: boolean): Topology {
  const stores = tierSpecs.map(({ store }) => store)
  const networked = stores.find((store) => coordinatorOf(store)?.reach === 'network')
  const shared = networked ? undefined : stores.find((store) => store.shared)
  if (shared && !eventual) {
    throw invalid(
      'store',
      stores.map(({ name }) => name),
      `${shared.name} cannot tell other processes of an invalidation, so they would go on serving ` +
        "old data. Add a redisStore to the list, or accept that with consistency: 'eventual'.",
    )
  }
  if (shared) return { tierSpecs, marked: shared }
  return { tierSpecs, coordinating: networked ?? stores.find(coordinatorOf) }
}
