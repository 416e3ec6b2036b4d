import { type Check, invalid } from './check.js'

/**
 * A number with a unit, such as `'250ms'`, `'30s'`, `'5m'`, `'2h'` or `'30d'`; or 0. Any string
 * compiles, so that it can come from the environment, and is checked at start-up.
 */
export type Duration = string | 0

const UNITS: Record<string, number> = { ms: 1, s: 1e3, m: 6e4, h: 36e5, d: 864e5 }

export const duration: Check<number> = (value, name) => {
  if (value === 0 || value === '0') return 0
  if (typeof value === 'number' && value > 0 && Number.isFinite(value)) {
    throw invalid(name, value, `Give it a unit: '${value}s' for seconds or '${value}ms'.`)
  }
  const [, amount, unit] =
    (typeof value === 'string' && /^(\d{1,15}(?:\.\d+)?)(ms|s|m|h|d)$/.exec(value)) || []
  const scale = unit && UNITS[unit]
  if (!scale)
    throw invalid(name, value, "Use a duration such as '250ms', '30s', '5m', '2h', '30d', or 0.")
  return Math.round(Number(amount) * scale)
}

export const positiveDuration: Check<number> = (value, name) => {
  const ms = duration(value, name)
  if (ms === 0) throw invalid(name, value, "Use a duration above 0, such as '1s'.")
  return ms
}

/**
 * Accepts part of a lifetime: either a fraction, or a duration that is capped at half the lifetime.
 */
export const portion: Check<(lifetime: number) => number> = (value, name) => {
  if (typeof value !== 'number') {
    const ms = duration(value, name)
    return (lifetime) => Math.min(ms, lifetime / 2)
  }
  if (!(value >= 0 && value < 1)) {
    throw invalid(
      name,
      value,
      "Use a fraction of the lifetime such as 0.1, or a duration such as '5s'.",
    )
  }
  return (lifetime) => lifetime * value
}
