import { type Check, count, fields, invalid } from '../options/check.js'

/** How to purge a CDN, or another cache in front of the app. */
export interface CdnOptions {
  /**
   * Removes every response that lists one of these keys in `Surrogate-Key` or `Cache-Tag`. It is tried
   * again if it throws, takes over 10 s, or returns a `fetch` response that is not `ok`.
   */
  purge: (keys: string[]) => unknown
  /** The most keys for one call. Default 100. */
  batch?: number
  /** The most calls in a second, for all processes that share a store. It may be below 1. Default 10. */
  perSecond?: number
}

export type CdnSettings = Required<CdnOptions>

const purge: Check<CdnOptions['purge']> = (value, name) => {
  if (typeof value === 'function') return value as CdnOptions['purge']
  throw invalid(name, value, "Use a function that calls your CDN's API: async (keys) => {}.")
}

const rate: Check<number> = (value, name) => {
  if (typeof value === 'number' && value > 0 && Number.isFinite(value)) return value
  throw invalid(name, value, 'Use a number above 0.')
}

export const checkCdn: Check<CdnSettings> = (value, name) => {
  const checked = fields({ purge, batch: count, perSecond: rate })(value, name)
  return { batch: 100, perSecond: 10, ...checked, purge: purge(checked.purge, `${name}.purge`) }
}
