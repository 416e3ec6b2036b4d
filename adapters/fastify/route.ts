import type { FastifyInstance, RouteOptions } from 'fastify'
import type { Rule } from '../../src/rules/rule.js'
import type { RuleSet } from '../../src/rules/rule-set.js'
import { onSendHooksOf } from './internals.js'

/** The names of a Fastify pattern's parameters. `::` is a literal colon. */
export function paramsOf(pattern: string): string[] {
  const bare = pattern.replaceAll('::', '').replace(/\((?:[^()\\]|\\.|\([^()]*\))*\)/g, '')
  return Array.from(bare.matchAll(/:([^/.:?-]+)|\*$/g), (match) => match[1] ?? '*')
}

/** What the plugin works out about one route when it is added. */
export class RouteInfo {
  /** The route's pattern, relative to the plugin's prefix. */
  readonly pattern: string
  readonly template: string
  readonly rule: Rule | false | undefined
  readonly constraints: string | undefined
  /** Set once a hook has changed a body. Compressed copies are then not used on this route. */
  hooksChangeBodies = false
  readonly #prefix: RegExp | undefined
  readonly #semicolons: boolean
  #hasOtherOnSend: boolean | undefined

  constructor(
    private readonly context: FastifyInstance,
    private readonly route: RouteOptions,
    prefix: string,
    ruleSet: RuleSet,
  ) {
    const methods = [route.method].flat()
    const depth = prefix.split('/').filter(Boolean).length
    this.#prefix = depth > 0 ? new RegExp(`^(?:/+[^/?#]+){${depth}}`) : undefined
    this.template = route.url
    this.pattern = route.url.slice(prefix.replace(/\/$/, '').length) || '/'

    const given = route.config?.cache
    const option = `config.cache of ${methods.join(',')} ${route.url}`
    const params = paramsOf(this.pattern)
    this.rule =
      given === undefined
        ? undefined
        : ruleSet.declare(given, option, methods, this.pattern, params)

    const constraints = Object.entries(route.constraints ?? {})
    const named = constraints.map(([name, value]) => [
      name,
      value instanceof RegExp ? String(value) : value,
    ])
    this.constraints = named.length > 0 ? JSON.stringify(named) : undefined

    const config = context.initialConfig as SemicolonConfig & { routerOptions?: SemicolonConfig }
    this.#semicolons = Boolean(
      config.routerOptions?.useSemicolonDelimiter || config.useSemicolonDelimiter,
    )
  }

  /** Splits a URL into the plugin's prefix and the rest. */
  split(target: string): [base: string, url: string] {
    let url = this.#semicolons ? target.replace(/^([^?#;]*);/, '$1?') : target
    if (!this.#prefix) return ['', url]
    url = url.replace(/^https?:\/\/[^/?#]*/i, '')
    const base = this.#prefix.exec(url)?.[0] ?? ''
    const rest = url.slice(base.length)
    return [base, rest.startsWith('/') ? rest : `/${rest}`]
  }

  /** Whether hooks other than the plugin's own two see the payload. Known once the app is ready. */
  hasOtherOnSend(): boolean {
    return (this.#hasOtherOnSend ??=
      onSendHooksOf(this.context).length + [this.route.onSend].flat().length > 2)
  }
}

interface SemicolonConfig {
  useSemicolonDelimiter?: boolean
}
