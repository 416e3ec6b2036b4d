import type { Clock } from './clock.js'
import { coordinatorOf } from './fleet/coordinator.js'
import { type Check, count, fields, invalid, listOf, text, withMethods } from './options/check.js'
import { type Duration, positiveDuration } from './options/duration.js'
import { memoryOf } from './store/memory.js'
import type { Store } from './store/store.js'
import { TELEMETRY_CHECKS, type TelemetryOptions } from './telemetry/options.js'

export interface CacheOptions extends TelemetryOptions {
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
  clock?: Clock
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

const checkFields = fields({
  store: stores,
  breaker: fields({ timeout: positiveDuration, threshold: count, maxBackoff: positiveDuration }),
  ...TELEMETRY_CHECKS,
  clock: withMethods<Clock>(['now', 'monotonic', 'after'], 'a clock'),
})

/** Also claims the stores for the cache that is about to be made. */
export function checkCacheOptions(options: unknown) {
  const checked = checkFields(options, '')
  for (const one of checked.store ?? []) taken.add(stateOf(one) ?? {})
  return checked
}
