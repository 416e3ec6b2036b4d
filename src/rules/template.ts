import type { IncomingHttpHeaders } from 'node:http'
import { unescape } from 'node:querystring'
import { cookiesIn } from '../http/cookies.js'
import { combined, isToken } from '../http/fields.js'
import { splitBraces } from '../options/braces.js'
import { invalid, isRecord, text } from '../options/check.js'
import { queryValues } from './query.js'

export type Params = Readonly<Record<string, unknown>>

/** The request data that fills a template's placeholders. */
export interface TemplateVars {
  readonly params: Params
  readonly query: string
  readonly headers: IncomingHttpHeaders
  readonly user: string | undefined
}

interface Placeholder {
  readonly source: 'param' | 'query' | 'header' | 'cookie' | 'user'
  readonly name: string
}

/** A key or tag template, such as `'product:{id}'`. */
export class Template {
  readonly text: string
  readonly #literals: string[]
  readonly #placeholders: Placeholder[]

  constructor(
    value: unknown,
    readonly option: string,
  ) {
    this.text = text(value, option)
    const { literals, names } = splitBraces(this.text, option)
    this.#literals = literals
    this.#placeholders = names.map((name) => this.#placeholder(name))
  }

  error(fix: string): TypeError {
    return invalid(this.option, this.text, fix)
  }

  names(source: Placeholder['source']): string[] {
    return this.#placeholders.filter((one) => one.source === source).map((one) => one.name)
  }

  /** Returns the text that users invalidate by. Different values can render the same text. */
  render(scope: TemplateVars): string {
    let result = this.#literals[0] ?? ''
    this.#placeholders.forEach((placeholder, index) => {
      const values = valuesOf(placeholder, scope)
      result +=
        (values.length === 1 ? values[0] : values.join(',')) + (this.#literals[index + 1] as string)
    })
    return result
  }

  /** True if it has a `*` of its own. One in a request's value is only text. */
  get hasStar(): boolean {
    return this.#literals.some((literal) => literal.includes('*'))
  }

  /** True if the request has exactly one value for each placeholder. */
  isComplete(scope: TemplateVars): boolean {
    return this.#placeholders.every((placeholder) => valuesOf(placeholder, scope).length === 1)
  }

  /** As `render`, but with `*` for each placeholder that has no value, or several. */
  glob(scope: TemplateVars): string {
    return this.#placeholders.reduce((result, placeholder, index) => {
      const values = valuesOf(placeholder, scope)
      return result + (values.length === 1 ? values.join() : '*') + this.#literals[index + 1]
    }, this.#literals[0] ?? '')
  }

  /**
   * Returns an unambiguous form for the cache key. Unlike `render`, it distinguishes ('1', '23')
   * from ('12', '3'), and a missing value from an empty one.
   */
  identity(scope: TemplateVars): string {
    let result = ''
    this.#literals.forEach((literal, index) => {
      result += `${literal.length}'${literal}`
      const placeholder = this.#placeholders[index]
      if (!placeholder) return
      for (const value of valuesOf(placeholder, scope)) result += `${value.length}=${value}`
    })
    return result
  }

  #placeholder(inside: string): Placeholder {
    if (inside === 'user') return { source: 'user', name: inside }
    if (/^(?:[\w$]+|\*)$/.test(inside)) return { source: 'param', name: inside }
    const [, source, name = ''] = /^(query|header|cookie)\.(.+)$/.exec(inside) ?? []
    if (source === 'query' || source === 'cookie') return { source, name }
    if (source === 'header' && isToken(name)) return { source, name: name.toLowerCase() }
    throw this.error(
      `Replace {${inside}} with {param}, {query.name}, {header.name}, {cookie.name} or {user}.`,
    )
  }
}

function valuesOf({ source, name }: Placeholder, scope: TemplateVars): string[] {
  if (source === 'query') return queryValues(scope.query, name)
  if (source === 'cookie')
    return cookiesIn(scope.headers.cookie).flatMap((one) =>
      one.name === name ? unescape(one.value ?? '') : [],
    )
  let value: string | undefined
  if (source === 'user') value = scope.user
  else if (source === 'param') value = paramText(scope.params, name)
  else if (Object.hasOwn(scope.headers, name)) value = combined(scope.headers[name])
  return value === undefined ? [] : [value]
}

/**
 * Returns a route parameter as a string. Express 5 passes a wildcard as an array, and a Fastify
 * schema may have coerced a parameter to another type.
 */
export function paramText(params: Params, name: string): string | undefined {
  const value = Object.hasOwn(params, name) ? params[name] : undefined
  if (value === undefined || typeof value === 'string') return value
  if (Array.isArray(value)) return value.join('/')
  return typeof value === 'object' ? JSON.stringify(value) : (value as number).toString()
}

/**
 * The `params` that a callback sees: those of its rule's pattern, over the framework's current ones.
 * Where both agree, the framework's value stays, since a schema may have given it a type.
 */
export function paramsFor(current: unknown, own: Params): Params {
  const params: Record<string, unknown> = isRecord(current) ? { ...current } : {}
  for (const name in own)
    if (paramText(params, name) !== paramText(own, name)) params[name] = own[name]
  return params
}
