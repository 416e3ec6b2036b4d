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
  const dropped = droppedParameters(ctx)
  return dropped.length === 0 ? undefined : withoutParameters(ctx.exchange.originalUrl, dropped)
}

export function droppedParameters(ctx: RequestContext): string[] {
  const { rule, exchange, templateVars } = ctx
  const { query } = splitTarget(exchange.originalUrl)
  if (query === '' && templateVars.query === '') return []
  // A rewrite before the cache may have added parameters, so both queries are looked at.
  const pairs = `${query}&${templateVars.query}`.split('&').filter(Boolean)
  const names = [...new Set(pairs.map(parameterName))]
  return names.filter((name) => !rule.query(name) && !shapesKey(ctx, name))
}

/** Takes the dropped parameters out of a request that has reached the cache with them. */
export function hideDropped(ctx: RequestContext): void {
  const dropped = droppedParameters(ctx)
  if (dropped.length === 0) return
  const { request, incoming, originalUrl } = ctx.exchange
  for (const holder of new Set([incoming, request as object])) {
    for (const [field, value] of Object.entries(fieldsWithout(holder, dropped))) {
      const enumerable = Object.hasOwn(holder, field)
      Object.defineProperty(holder, field, {
        value,
        enumerable,
        writable: true,
        configurable: true,
      })
    }
  }
  ctx.url = withoutParameters(originalUrl, dropped)
  ctx.stripped = null
}

/** What a framework's request shows of its query, less the given parameters. */
function fieldsWithout(holder: object, parameters: readonly string[]): Record<string, unknown> {
  const request = holder as Record<string, unknown>
  const fields: Record<string, unknown> = {}
  for (const field of ['url', 'originalUrl']) {
    const url = request[field]
    if (typeof url === 'string') fields[field] = withoutParameters(url, parameters)
  }
  if (isRecord(request.query)) {
    const names = parameters.flatMap((name) => [name, /[^[\].]+/.exec(name)?.[0]])
    const kept = Object.entries(request.query).filter(([name]) => !names.includes(name))
    fields.query = Object.fromEntries(kept)
  }
  return fields
}

export function withoutParameters(url: string, names: readonly string[]): string {
  const { path, query } = splitTarget(url)
  const kept = query.split('&').filter((pair) => pair && !names.includes(parameterName(pair)))
  return kept.length > 0 ? `${path}?${kept.join('&')}` : path
}

/** A rule may leave a parameter out of `query` because its `key` has that parameter already. */
function shapesKey({ rule, exchange, templateVars, name }: RequestContext, parameter: string) {
  const { key } = rule
  if (key === undefined) return false
  if (key instanceof Template) return key.names('query').includes(parameter)
  // The only way to tell for a function is to call it again without the parameter.
  const request = exchange.request as Record<string, unknown>
  const view = fieldsWithout(request, [parameter])
  view.params = paramsFor(request.params, templateVars.params)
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
