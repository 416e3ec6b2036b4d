import { count, fields, invalid, word } from '../options/check.js'
import { positiveDuration } from '../options/duration.js'
import type { TierOptions } from './store.js'

/** Checks for the options that every store accepts. Spread them into a store's own checks. */
export const TIER_CHECKS = {
  name: word,
  maxTtl: positiveDuration,
  minEntryBytes: count,
  maxEntryBytes: count,
  timeout: positiveDuration,
}

/**
 * Picks the tier options out of a store's options, unparsed, to be copied onto the store object.
 */
export function tierOptionsIn(options: TierOptions): TierOptions {
  const given = Object.entries(options)
  return Object.fromEntries(
    given.filter(([name, value]) => Object.hasOwn(TIER_CHECKS, name) && value !== undefined),
  )
}

/** Parses a store's tier options and applies the defaults. Durations become milliseconds. */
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
