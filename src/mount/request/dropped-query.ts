import { splitTarget } from '../../http/target.js'
import { isRecord } from '../../options/check.js'
import { parameterName } from '../../rules/query.js'
import type { UserCallback } from '../../rules/rule.js'
import { paramsFor, Template } from '../../rules/template.js'
import type { RequestContext } from './context.js'

/**
 * The request's URL without the query parameters that are not in its key, or undefined if it has
 * none. Only a run that was given this URL may be stored.
 */
export function strippedUrl(ctx: RequestContext): string | undefined {
  if (ctx.stripped === undefined) ctx.stripped = strip(ctx) ?? null
  return ctx.stripped ?? undefined
}

function strip(ctx: RequestContext): string | undefined {
  const { rule, exchange, scope } = ctx
  const { path, query } = splitTarget(exchange.originalUrl)
  if (query === '' && scope.query === '') return undefined
  // A rewrite before the cache may have added parameters, so both queries are looked at.
  const pairs = `${query}&${scope.query}`.split('&').filter(Boolean)
  const names = [...new Set(pairs.map(parameterName))]
  const dropped = names.filter((name) => !rule.query(name) && !shapesKey(ctx, name))
  return dropped.length === 0 ? undefined : withoutParameters(`${path}?${query}`, dropped)
}

export function withoutParameters(url: string, names: readonly string[]): string {
  const { path, query } = splitTarget(url)
  const kept = query.split('&').filter((pair) => pair && !names.includes(parameterName(pair)))
  return kept.length > 0 ? `${path}?${kept.join('&')}` : path
}

/** A rule may leave a parameter out of `query` because its `key` has that parameter already. */
function shapesKey({ rule, exchange, scope, name }: RequestContext, parameter: string) {
  const { key } = rule
  if (key === undefined) return false
  if (key instanceof Template) return key.names('query').includes(parameter)
  // The only way to tell for a function is to call it again without the parameter.
  const request = exchange.request as Record<string, unknown>
  const view: Record<string, unknown> = {}
  for (const field of ['url', 'originalUrl']) {
    const url = request[field]
    if (typeof url === 'string') view[field] = withoutParameters(url, [parameter])
  }
  if (isRecord(request.query)) {
    const root = /[^[\].]+/.exec(parameter)?.[0]
    const kept = Object.entries(request.query).filter(([one]) => one !== parameter && one !== root)
    view.query = Object.fromEntries(kept)
  }
  view.params = paramsFor(request.params, scope.params)
  return keyFrom(key, request, view, exchange.response) !== name
}

function keyFrom(key: UserCallback, request: object, view: object, response: unknown): unknown {
  const facade = Object.create(request, Object.getOwnPropertyDescriptors(view)) as unknown
  try {
    return key.call(facade, response)
  } catch {
    // The function cannot do without the parameter.
    return undefined
  }
}
