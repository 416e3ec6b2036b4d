import { type TagSet, tagSetOf } from '../../entry/invalidation.js'
import type { Reason } from '../../entry/reasons.js'
import { segmentsOf, splitTarget } from '../../http/target.js'
import { BASE_RULE, type Rule } from '../../rules/rule.js'
import { Template } from '../../rules/template.js'
import type { Exchange } from '../../wire/exchange.js'
import type { RequestContext } from './context.js'
import { matchRule, matchSafeRule } from './match-rule.js'
import { coversOtherRoute } from './other-route.js'

/** What a request's entry takes from the path that later middleware rewrote it to. */
export interface Destination {
  /** That path, and the name that its rule's `key` gives it, so that either invalidates the entry. */
  readonly aliases: TagSet
  /** The request as the rule for that path sees it, if a pattern in `routes` matches. */
  readonly ctx: RequestContext | undefined
}

/** The options that can still be honoured once the handler has run, or that are safe to leave out. */
const LATE_OPTIONS: readonly (keyof Rule)[] = [
  'ttl',
  'overrideTtl',
  'staleWhileRevalidate',
  'staleIfError',
  'jitter',
  'tags',
  'key',
  'ignoreParams',
  'invalidates',
  'softInvalidates',
  'maxConcurrentRuns',
  'autoInvalidate',
  'refreshAhead',
  'handlerTimeout',
  'encodings',
  'shared',
  'user',
  'query',
  'vary',
  'verify',
]

/**
 * The rule and the key were chosen before the app routed the request. This checks them against
 * where it ended up. Returns undefined if that changes nothing.
 */
export function destinationOf(ctx: RequestContext): Destination | Reason | undefined {
  const { mount, exchange } = ctx
  const { method } = exchange.incoming
  if (ctx.body ? method !== ctx.method : method !== 'GET' && method !== 'HEAD') return 'rewritten'
  if (coversOtherRoute(ctx, ctx.path)) return 'other-route'
  const rewrite = rewriteOf(exchange)
  if (!rewrite) return undefined

  const { whole, below } = rewrite
  const paths = [whole, below ?? whole]
  const unruled = { aliases: tagSetOf({ paths }), ctx: undefined }
  // A mount that awaits its route's parameters has no patterns.
  if (below === undefined || mount.ruleSet.awaitsParams.read) return unruled
  if (ctx.body && mount.ruleSet.withBody(ctx.method, below).length === 0) return unruled
  const match = (ctx.body ? matchSafeRule : matchRule)(mount, exchange, below)
  if (!match) return 'rewritten'
  const { rule, params } = match
  if (rule === mount.ruleSet.defaults) return unruled
  if (match.refusal || !keeps(ctx.rule, rule)) return 'rewritten'
  if (coversOtherRoute(ctx, below)) return 'other-route'

  const templateVars = { ...ctx.templateVars, params }
  const key =
    rule.key instanceof Template
      ? rule.key.render(templateVars)
      : rule.key && mount.call(rule.key, exchange, params)
  if (rule.key && typeof key !== 'string') return 'no-key'
  // The key is left out of `names`, because the first key there chooses the entry's store.
  const { tags } = tagSetOf({ paths, keys: typeof key === 'string' ? [key] : [] })
  return {
    aliases: { ...unruled.aliases, tags },
    ctx: { ...ctx, rule, templateVars, tags: undefined },
  }
}

/** True if an entry that is kept under the rule `used` reaches nobody whom `wanted` would refuse. */
function keeps(used: Rule, wanted: Rule): boolean {
  const audience = wanted.shared || (!used.shared && (!wanted.user || wanted.user === used.user))
  return (
    audience &&
    (used.query === wanted.query || used.query === BASE_RULE.query) &&
    wanted.vary.every((name) => used.vary.includes(name)) &&
    (Object.keys(wanted) as (keyof Rule)[]).every(
      (option) => used[option] === wanted[option] || LATE_OPTIONS.includes(option),
    )
  )
}

/** The path that middleware after the cache gave a request. */
export interface Rewrite {
  /** The path with its mount point. */
  readonly whole: string
  /** The path below the mount point, or undefined if it is no longer there. */
  readonly below: string | undefined
}

/** Returns `path` without the mount point `base`, or undefined if it is somewhere else. */
export function pathBelow(base: string, path: string): string | undefined {
  return `${path}/`.startsWith(`${base}/`) ? path.slice(base.length) || '/' : undefined
}

/** Returns undefined unless the request's path has changed since it reached the cache. */
export function rewriteOf(exchange: Exchange): Rewrite | undefined {
  const routed = exchange.routed?.()
  if (!routed) return undefined
  const whole = routed.base + routed.path
  const arrived = exchange.base + splitTarget(exchange.url).path
  // A router adds or drops a slash where it splits a path at a mount point.
  if (whole === arrived || segmentsOf(whole).join('/') === segmentsOf(arrived).join('/'))
    return undefined
  return { whole, below: pathBelow(exchange.base, whole) }
}
