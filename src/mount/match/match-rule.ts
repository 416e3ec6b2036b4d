import type { Match } from '../../rules/route-table.js'
import { checkParams, type Rule } from '../../rules/rule.js'
import type { Params } from '../../rules/template.js'
import type { Exchange, Route } from '../../wire/exchange.js'
import type { Mount } from '../mount.js'

/** The rule that covers a request, and the route that it was found by. */
export interface RuleMatch {
  readonly rule: Rule
  readonly pattern: string | undefined
  /** What statistics and spans call the route. */
  readonly template: string | undefined
  readonly params: Params
  readonly constraints: string | undefined
  /** Why the request cannot be cached under this rule. */
  readonly refusal: 'odd-url' | 'no-key' | 'request-body' | 'not-a-query' | undefined
}

/** Finds the rule for a read. Returns undefined if a `false` rule turns caching off. */
export function matchRule(mount: Mount, exchange: Exchange, path: string): RuleMatch | undefined {
  const route = exchange.route()
  if (route.rule !== undefined) return route.rule ? byRoute(route.rule, route) : undefined

  const { ruleSet } = mount
  const matches = ruleSet.reads(path)
  // File servers treat `%2F` as a slash, so `false` rules must match that form too.
  const unescaped =
    path.includes('%') && /%2f/i.test(path) ? ruleSet.reads(path.replace(/%2f/gi, '/')) : []
  if (matches.some(isOff) || unescaped.some(isOff)) return undefined

  return bestOf(mount, route, matches)
}

/** Finds the rule for a POST or a QUERY, if one says that it may be a read. */
export function matchSafeRule(
  mount: Mount,
  exchange: Exchange,
  path: string,
): RuleMatch | undefined {
  const route = exchange.route()
  if (route.rule !== undefined)
    return route.rule && route.rule.safe ? byRoute(route.rule, route) : undefined
  const { ruleSet, engine } = mount
  const matches = ruleSet.withBody(exchange.incoming.method ?? '', path)
  // Routers differ, so it is a write if any of them could take it for one.
  if (matches.some(({ value }) => !value || !value.safe)) return undefined
  if (matches.length === 0 && !ruleSet.defaults.safe) return undefined
  const coversMany = route.pattern === undefined && (exchange.base === '' || path !== '/')
  if (matches.length === 0 && ruleSet.defaults.safe === true && coversMany) {
    engine.reporter.warn(
      'safe is ignored on a mount for more than one path. Put it on the route that reads.',
    )
    return undefined
  }
  return bestOf(mount, route, matches)
}

function bestOf(mount: Mount, route: Route, matches: Match<Rule | false>[]): RuleMatch {
  const { ruleSet } = mount
  const [best] = matches
  if (!best?.value) {
    const fits = fitsDefaults(mount, route, 'read')
    return byRoute(ruleSet.defaults, route, fits ? undefined : 'no-key')
  }
  const rule = best.value
  // If several patterns could match, bypass unless they agree on `shared` and `user`.
  const disputed = matches.some(
    ({ value }) =>
      value &&
      (value.shared !== rule.shared ||
        value.user !== rule.user ||
        value.audience !== rule.audience),
  )
  return {
    rule,
    pattern: best.pattern.text,
    template: route.template ?? best.pattern.text,
    params: ruleSet.withMountParams(best.params, route.params),
    constraints: route.constraints,
    refusal: disputed ? 'odd-url' : undefined,
  }
}

const isOff = ({ value }: { value: Rule | false }) => value === false

function byRoute(rule: Rule, route: Route, refusal?: 'no-key'): RuleMatch {
  return {
    rule,
    pattern: route.pattern,
    template: route.template ?? route.pattern,
    params: route.params,
    constraints: route.constraints,
    refusal,
  }
}

/**
 * Checks the default rule's templates against the route. Express reveals a route's parameters only
 * when a request arrives, so this cannot be done at start-up.
 */
export function fitsDefaults(mount: Mount, route: Route, use: 'read' | 'write'): boolean {
  if (!mount.ruleSet.awaitsParams[use]) return true
  try {
    checkParams(mount.ruleSet.defaults, use, Object.keys(route.params))
    return true
  } catch (error) {
    mount.engine.reporter.callbackFailed(`a template for ${route.pattern ?? 'this mount'}`, error)
    return false
  }
}
