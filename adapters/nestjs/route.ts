import { splitTarget } from '../../src/http/target.js'
import type { RuleSet } from '../../src/rules/rule-set.js'
import type { Params } from '../../src/rules/template.js'
import type { Route } from '../../src/wire/exchange.js'
import type { Handler } from './handlers.js'

export interface RoutedRequest {
  readonly method: string
  readonly url: string
  readonly params: Params
}

/** Joins a handler's decorators with the pattern in `routes` that the request matches. */
export function routeOf(
  ruleSet: RuleSet,
  handler: Handler,
  request: RoutedRequest,
): Partial<Route> {
  const { method } = request
  const { path } = splitTarget(request.url)
  const { rule, isCached } = handler
  const isGet = method === 'GET' || method === 'HEAD'
  const isRead = isGet || Boolean(rule && rule.safe)
  const matches = isGet
    ? ruleSet.reads(path)
    : ruleSet[isRead ? 'withBody' : 'writes'](method, path)
  const [best] = matches
  // On Express 5, Nest renames a bare `*` to `path`.
  const rest = request.params['*'] ?? request.params.path ?? request.params[0]
  const params = {
    ...best?.params,
    ...request.params,
    ...(handler.hasWildcard && { '*': rest ?? '' }),
  }
  const own = { constraints: handler.id, params }

  // The module's options are only defaults, so a handler is cached only if something names it.
  if (isGet && !isCached) return { ...own, rule: best && rule !== false ? undefined : false }
  if (isRead && matches.some(({ value }) => value === false)) return { ...own, rule: false }
  return { ...own, rule: rule && best?.value ? handler.under(best.value) : rule }
}
