import type { Reason } from '../../entry/reasons.js'
import { deltaMs } from '../../http/directives.js'
import type { Fields } from '../../http/fields.js'
import type { Freshness } from '../../http/freshness.js'
import { duration } from '../../options/duration.js'
import type { Rule } from '../../rules/rule.js'
import type { RequestContext } from '../match/context.js'
import { FAILED } from '../mount.js'

/** How long a response may be used. Durations are in milliseconds. */
export interface Lifetime {
  /** The remaining freshness, counted from now. */
  readonly freshFor: number
  readonly staleWhileRevalidate: number
  readonly staleIfError: number
  readonly revalidateFor: number
  /** `no-cache`: each use must be revalidated, so waiting requests cannot share the response. */
  readonly askAlways: boolean
  /** The rule's `ttl`, if that is where the freshness came from. */
  readonly ruleTtl: number | undefined
}

export const NO_LIFETIME: Lifetime = {
  freshFor: 0,
  staleWhileRevalidate: 0,
  staleIfError: 0,
  revalidateFor: 0,
  askAlways: false,
  ruleTtl: undefined,
}

const SHORTEST_KEEP = 60_000
const LONGEST_KEEP = 3_600_000

/** Takes the lifetime from the handler's headers if they give one, and otherwise from the rule. */
export function lifetimeOf(
  ctx: RequestContext,
  freshness: Freshness,
  own: Fields,
): Lifetime | Reason {
  const { rule } = ctx
  const { lifetime, directives } = freshness
  const ttl = lifetime === undefined || rule.overrideTtl ? ruleTtl(ctx) : undefined
  if (typeof ttl === 'string') return ttl
  if (ttl === undefined)
    return lifetime === undefined ? 'no-lifetime' : fromHeaders(rule, freshness, lifetime, own)
  if (ttl === 0) return 'no-lifetime'
  // An overridden `max-age=0` or `no-cache` does not shut the rule's windows either.
  const overridden = lifetime !== undefined
  const window = (name: string, given: number | undefined, fallback: number) =>
    (overridden ? deltaMs(directives.get(name)) : given) ?? fallback
  return {
    freshFor: jittered(rule, ttl),
    staleWhileRevalidate: window(
      'stale-while-revalidate',
      freshness.staleWhileRevalidate,
      rule.staleWhileRevalidate,
    ),
    staleIfError: window('stale-if-error', freshness.staleIfError, rule.staleIfError),
    revalidateFor: 0,
    askAlways: false,
    ruleTtl: ttl,
  }
}

function fromHeaders(
  rule: Rule,
  freshness: Freshness,
  lifetime: number,
  own: Fields,
): Lifetime | Reason {
  const left = lifetime - freshness.age
  // Express adds an ETag to everything, so only a handler that also set a lifetime is revalidated.
  const validated = (own.etag ?? own['last-modified']) !== undefined
  const life = {
    freshFor: jittered(rule, left),
    staleWhileRevalidate: freshness.staleWhileRevalidate ?? rule.staleWhileRevalidate,
    staleIfError: freshness.staleIfError ?? rule.staleIfError,
    revalidateFor: validated ? Math.min(Math.max(lifetime, SHORTEST_KEEP), LONGEST_KEEP) : 0,
    askAlways: freshness.directives.has('no-cache'),
    ruleTtl: undefined,
  }
  if (left + Math.max(life.staleWhileRevalidate, life.staleIfError) > 0) return life
  if (!life.askAlways) return 'no-lifetime'
  // An ETag is required, because `Last-Modified` cannot tell two callers' responses apart.
  return own.etag !== undefined ? { ...life, freshFor: 0 } : 'no-cache'
}

function jittered({ jitter }: Rule, ms: number): number {
  return ms > 0 && jitter ? ms - Math.floor(Math.random() * jitter(ms)) : ms
}

function ruleTtl({ rule: { ttl }, mount, exchange, templateVars }: RequestContext) {
  if (typeof ttl !== 'object') return ttl
  const given = mount.call(ttl, exchange, templateVars.params)
  if (given === FAILED) return 'callback-error'
  try {
    return given === undefined ? undefined : duration(given, 'its result')
  } catch (error) {
    mount.engine.reporter.callbackFailed(ttl.option, error)
    return 'callback-error'
  }
}

/**
 * A pattern's lifetime beats the mount's once an Express route has confirmed the rewrite. Otherwise
 * the shorter one holds, since other routers also shorten the URL when they enter a mounted app.
 */
export function joinLifetimes(
  { rule, mount, exchange }: RequestContext,
  own: Lifetime | Reason,
  ofDestination: Lifetime | Reason,
): Lifetime | Reason {
  if (typeof ofDestination === 'string') return ofDestination
  // Hits compare `ruleTtl` with the rule that they find, and that is not the destination's.
  if (rule === mount.ruleSet.defaults && exchange.routed?.().route !== undefined)
    return { ...ofDestination, ruleTtl: undefined }
  if (typeof own === 'string') return own
  return {
    ...own,
    freshFor: Math.min(own.freshFor, ofDestination.freshFor),
    staleWhileRevalidate: Math.min(own.staleWhileRevalidate, ofDestination.staleWhileRevalidate),
    staleIfError: Math.min(own.staleIfError, ofDestination.staleIfError),
  }
}
