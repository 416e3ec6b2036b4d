import { count, fields, invalid, word } from '../options/check.js'
import { positiveDuration } from '../options/duration.js'
import type { TierOptions } from './store.js'

/** For a store's own options to include. */
export const TIER_CHECKS = {
  name: word,
  maxTtl: positiveDuration,
  minEntryBytes: count,
  maxEntryBytes: count,
  timeout: positiveDuration,
}

/** Those among a store's options that go on the store, as they were given. */
export function tierOptionsIn(options: TierOptions): TierOptions {
  const given = Object.entries(options)
  return Object.fromEntries(
    given.filter(([name, value]) => Object.hasOwn(TIER_CHECKS, name) && value !== undefined),
  )
}

/** Durations are in milliseconds. */
export function tierSettingsOf(store: TierOptions) {
  const { name = 'store', maxTtl, minEntryBytes, maxEntryBytes, timeout } = store
  const settings = {
    maxTtl: Infinity,
    minEntryBytes: 0,
    maxEntryBytes: Infinity,
    ...fields(TIER_CHECKS)({ maxTtl, minEntryBytes, maxEntryBytes, timeout }, name),
  }
  if (settings.minEntryBytes > settings.maxEntryBytes) {
    throw invalid(`${name}.minEntryBytes`, minEntryBytes, 'Keep it at or below maxEntryBytes.')
  }
  return settings
}
