import { DEFAULT_BREAKER } from '../cache-options.js'
import type { Engine } from '../engine/engine.js'
import { limitsFrom } from '../mount/mount.js'
import { isRecord } from '../options/check.js'
import { BASE_RULE } from '../rules/rule.js'

const MASK = '***'
const SECRET = /pass(?:word|phrase)?$|secret|token|authorization|cookie$|api-?key|accesskey|^pfx$/i

const asDuration = (ms: number) => (ms === 0 ? 0 : ms % 1000 === 0 ? `${ms / 1000}s` : `${ms}ms`)

/**
 * Returns a copy that is safe to display: secrets are masked and functions become a placeholder.
 */
export function masked(value: unknown, hide = false, depth = 0): unknown {
  if (typeof value === 'function') return '(a function)'
  if (Array.isArray(value)) return value.map((one) => masked(one, hide, depth + 1))
  if (isRecord(value) && depth < 16) {
    const pairs = Object.entries(value).map(([name, inner]) => {
      // The name alone is not enough: a route or table may be called `tokens`, and a rule's `key`
      // is not a TLS key.
      const isTlsKey = name === 'key' && 'cert' in value
      const isSecret =
        name === 'headers' || isTlsKey || (SECRET.test(name) && !isRecord(inner) && inner !== false)
      return [name, masked(inner, hide || isSecret, depth + 1)]
    })
    return Object.fromEntries(pairs)
  }
  if (hide || isRecord(value)) return MASK
  return typeof value === 'string' ? maskedText(value) : value
}

/** Masks passwords and tokens in a URL or a list of addresses. */
export function maskedText(text: string): string {
  return text
    .trim()
    .replace(/^((?:[a-z][\w+.-]*:\/\/)?[^:/@]*:)(?!\/\/).*@/is, `$1${MASK}@`)
    .replace(/([?&\s][\w-]{0,30}(?:password|secret|token|key|signature)=)[^&\s]*/gi, `$1${MASK}`)
}

/** A mount's options, with the defaults filled in. */
export function effectiveMount({ routes, limits, ...rules }: Record<string, unknown>) {
  const defaults = Object.entries(BASE_RULE).flatMap(([name, value]): [string, unknown][] => {
    if (name === 'mode' || name === 'verify') return [[name, value]]
    if (typeof value === 'number') return [[name, asDuration(value)]]
    return typeof value === 'boolean' || name === 'credentials' ? [[name, value]] : []
  })
  return {
    rules: { ...Object.fromEntries(defaults), query: true, encodings: true, ...rules },
    routes: routes ?? {},
    limits: limitsFrom(limits as object | undefined),
  }
}

export function effectiveCache({
  name = 'default',
  enabled,
  version,
  consistency = 'strict',
  maxConcurrentRuns,
  breaker,
  values,
  observeValues = true,
  replicaLag = 0,
  cdn,
}: Record<string, unknown>) {
  const { timeout, threshold, maxBackoff } = DEFAULT_BREAKER
  return {
    name,
    ...(enabled !== undefined && { enabled }),
    ...(version !== undefined && { version }),
    consistency,
    ...(maxConcurrentRuns !== undefined && { maxConcurrentRuns }),
    breaker: {
      timeout: asDuration(timeout),
      threshold,
      maxBackoff: asDuration(maxBackoff),
      ...(breaker as object),
    },
    values: { ttl: '1h', serializer: 'json', ...(values as object) },
    observeValues,
    replicaLag,
    cdn,
  }
}

/** The settings of a running cache, with secrets masked. Stores do not expose their addresses. */
export function settingsOf({ rawOptions, entries: { tiers, local } }: Engine): unknown {
  const stores = tiers.map(({ name, store, breaker }) => {
    const { maxTtl, minEntryBytes, maxEntryBytes } = store
    const maxBytes = local?.tier.store === store ? local.map.maxBytes : undefined
    return {
      name,
      timeout: asDuration(breaker.settings.timeout),
      maxBytes,
      maxTtl,
      minEntryBytes,
      maxEntryBytes,
    }
  })
  return masked({
    ...effectiveCache({ ...rawOptions.cache }),
    stores,
    mounts: rawOptions.mounts.map((mount) => effectiveMount({ ...mount })),
  })
}
