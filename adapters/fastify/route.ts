import type { FastifyInstance, RouteOptions } from 'fastify'
import type { RoutingHeaders } from '../../src/observe/routing.js'
import type { Rule } from '../../src/rules/rule.js'
import type { RuleSet } from '../../src/rules/rule-set.js'
import { hooksOf, onSendHooksOf } from './internals.js'

/** The names of a Fastify pattern's parameters. `::` is a literal colon. */
export function paramsOf(pattern: string): string[] {
  const bare = pattern.replaceAll('::', '').replace(/\((?:[^()\\]|\\.|\([^()]*\))*\)/g, '')
  return Array.from(bare.matchAll(/:([^/.:?-]+)|\*$/g), (match) => match[1] ?? '*')
}

/** Values such as functions have no JSON, so two routes can have the same text. */
function constraintsOf({ constraints }: RouteOptions): string | undefined {
  const named = Object.entries(constraints ?? {}).map(([name, value]) => [
    name,
    value instanceof RegExp ? String(value) : value,
  ])
  return named.length > 0 ? JSON.stringify(named) : undefined
}

/** Relates each new route to the earlier ones, by what was declared and not by their functions. */
export class RouteLedger {
  /** The URLs of the GET routes. */
  readonly reads: string[] = []
  readonly #counts = new Map<string, number>()
  /** The GET routes for which Fastify makes a HEAD route. */
  readonly #exposed = new Set<string>()

  constructor(private readonly app: FastifyInstance) {}

  /**
   * Returns how many earlier routes look the same. Returns undefined for a HEAD route defined by
   * the app, whose hooks may differ from the GET route's.
   */
  add(route: RouteOptions): number | undefined {
    const methods = [route.method].flat()
    const place = `${route.url.replace(/\/$/, '')} ${constraintsOf(route)}`
    const countOf = (method: string) => this.#counts.get(`${method} ${place}`) ?? 0
    if (methods.includes('HEAD') && !methods.includes('GET')) {
      // Older releases of Fastify have no flag, but they refuse a second HEAD route for one URL.
      const { isGeneratedHeadRoute } = route as { isGeneratedHeadRoute?: boolean }
      const isGenerated = isGeneratedHeadRoute ?? this.#exposed.has(place)
      return isGenerated ? Math.max(0, countOf('GET') - 1) : undefined
    }
    const { exposeHeadRoutes } = this.app.initialConfig as { exposeHeadRoutes?: boolean }
    if (methods.includes('GET') && (route.exposeHeadRoute ?? exposeHeadRoutes))
      this.#exposed.add(place)
    if (methods.includes('GET')) this.reads.push(route.url)
    const twins = Math.max(...methods.map(countOf))
    for (const method of methods) this.#counts.set(`${method} ${place}`, twins + 1)
    return twins
  }
}

const LATER_STAGES = ['preParsing', 'preValidation', 'preHandler'] as const

/** What the plugin works out about one route when it is added. */
export class RouteInfo {
  /** The route's pattern, relative to the plugin's prefix. */
  readonly pattern: string
  readonly template: string
  readonly rule: Rule | false | undefined
  readonly constraints: string | undefined
  /** Set once a hook has changed a body. Compressed copies are then not used on this route. */
  hooksChangeBodies = false
  /** The cache's own hook, if the look-up is in `onRequest` and not just before the handler. */
  lookUpHook: unknown
  #skipsHooks: boolean | undefined
  readonly #prefix: RegExp | undefined
  readonly #semicolons: boolean
  #hasOtherOnSend: boolean | undefined

  constructor(
    private readonly context: FastifyInstance,
    private readonly route: RouteOptions,
    prefix: string,
    ruleSet: RuleSet,
    readonly routing: RoutingHeaders,
    /** How many earlier routes have the same method, URL and text of constraints. */
    twins = 0,
    readonly ledger?: RouteLedger,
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

    this.constraints = constraintsOf(route)?.concat(twins > 0 ? String(twins) : '')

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

  /** True if a hit skips some of the app's hooks. Known once the app is ready. */
  skipsHooks(): boolean {
    const { context, route, lookUpHook } = this
    if (!lookUpHook) return false
    const hasAny = (stage: (typeof LATER_STAGES)[number]) =>
      hooksOf(context, stage).length + [route[stage] ?? []].flat().length > 0
    return (this.#skipsHooks ??=
      [route.onRequest].flat().at(-1) !== lookUpHook || LATER_STAGES.some(hasAny))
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
