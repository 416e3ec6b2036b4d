import { METHODS } from 'node:http'
import { fields, invalid, isRecord, nestedName } from '../options/check.js'
import { MountPointCheck } from './mount-point.js'
import { parsePattern, type Pattern } from './pattern.js'
import { type Match, RouteTable } from './route-table.js'
import {
  BASE_RULE,
  checkParams,
  checkUser,
  credentialsWarning,
  extendRule,
  hasAudience,
  type Rule,
  RULE_CHECKS,
  type RuleFields,
  templatesOf,
} from './rule.js'
import { BODY_METHODS } from './safe.js'
import { type Params, Template } from './template.js'

/** What the rules need to know about a framework's router. */
export interface Routing {
  readonly emptyParams: boolean
  /** True if the cache comes before the whole app, so that no guard can run first. */
  readonly isInFront?: boolean
  /**
   * The parameters in the mount path. Undefined in Express, where the middleware may turn out to be
   * attached to a single route.
   */
  readonly mountParams: readonly string[] | undefined
}

const SAFE_METHODS = new Set(['GET', 'HEAD', 'OPTIONS', 'TRACE', 'QUERY'])
export const isWrite = (method: string) => !SAFE_METHODS.has(method)

const WRITE_FIELDS = ['invalidates', 'softInvalidates', 'autoInvalidate', 'user']
const checkRule = fields(RULE_CHECKS)

type Table = RouteTable<Rule | false>

/** Splits a key of `routes`, such as `PUT /a/:id`. `pattern` is undefined if its path is not valid. */
export function parseKey(key: string): {
  method: string | undefined
  pattern: Pattern | undefined
} {
  const [, method, path = ''] = /^(?:([A-Z-]+) +)?(.*)$/s.exec(key) ?? []
  return { method, pattern: parsePattern(path) }
}

/** The methods that a pattern with none applies to. */
export function methodsCoveredBy(given: unknown): string[] {
  if (!isRecord(given)) return ['GET']
  // In the report's copy of a rule a function is `null`, so that counts as given.
  const writes = [given.invalidates, given.softInvalidates, given.autoInvalidate].some(
    (field) => field !== undefined,
  )
  return [
    ...new Set([
      'GET',
      ...(given.safe ? BODY_METHODS : []),
      ...(writes ? METHODS.filter(isWrite) : []),
    ]),
  ]
}

/** What a `RuleSet` tells its mount. */
export interface RuleListener {
  warn(message: string): void
  added?(rule: Rule): void
}

/** The rules of one mounted middleware, validated at start-up. */
export class RuleSet {
  readonly defaults: Rule
  /**
   * True where the default rule's templates cannot be validated until a request reveals the route's
   * parameters.
   */
  readonly awaitsParams = { read: false, write: false }
  readonly mountPoint: MountPointCheck
  /** True if the rule of some pattern with a `:name` is bolder than the mount's own. */
  isBolderByParameter = false
  /** True if some rule stores responses for callers who have a session. */
  hasAudience = false
  hasAuto = false
  /** True if some rule reads by POST or QUERY. */
  readsBodies: boolean
  /** True if some rule is in shadow mode or verifies its hits. */
  checks = false
  /** The options of each route's rule, as they were written. */
  readonly given = new WeakMap<Rule, Record<string, unknown>>()
  /** The key of each rule that is in `routes`. */
  readonly names = new WeakMap<Rule, string>()
  readonly #mountParams: readonly string[]
  readonly #reads: Table
  readonly #writes = new Map<string, Table>()
  /** For POST and QUERY. A pattern with no method is in these too, so that it can keep `safe` out. */
  readonly #withBody = new Map<string, Table>()
  /** Routes with their own rule (Fastify's `config.cache`), so writes know they may be cached. */
  readonly #declared: RouteTable<true>

  constructor(
    defaults: RuleFields,
    routes: unknown,
    readonly routing: Routing,
    private readonly listener: RuleListener,
  ) {
    this.defaults = this.#extend(BASE_RULE, defaults, '')
    this.readsBodies = this.defaults.safe !== false
    this.mountPoint = new MountPointCheck(
      (message) => listener.warn(message),
      this.defaults.mode === 'shadow',
    )
    this.#mountParams = routing.mountParams ?? []
    this.#reads = new RouteTable(routing.emptyParams)
    for (const method of BODY_METHODS)
      this.#withBody.set(method, new RouteTable(routing.emptyParams))
    this.#declared = new RouteTable(routing.emptyParams)

    const coversManyRoutes = routes !== undefined || routing.mountParams !== undefined
    if (coversManyRoutes && this.defaults.key instanceof Template) {
      throw this.defaults.key.error("It would merge all routes. Move it to one route's rule.")
    }
    if (coversManyRoutes && this.defaults.safe === true)
      throw invalid('safe', true, "It would cache every POST. Move it to one route's rule.")
    for (const use of ['read', 'write'] as const) {
      if (coversManyRoutes) checkParams(this.defaults, use, [], this.#mountParams)
      else checkUser(this.defaults, use)
      this.awaitsParams[use] = !coversManyRoutes && templatesOf(this.defaults, use).length > 0
    }
    if (routes === undefined) return
    if (!isRecord(routes))
      throw invalid('routes', routes, "Use an object: { '/path': { ttl: '1m' } }.")
    // Patterns with a method are added first, so they win over the same pattern without one.
    const hasMethod = (name: string) => Number(!name.startsWith('/'))
    for (const name of Object.keys(routes).sort((a, b) => hasMethod(b) - hasMethod(a))) {
      this.#add(name, routes[name])
    }
  }

  /** True if it shares, or is live, where the mount's own rule is not. */
  isBolder({ shared, mode }: Rule): boolean {
    const { defaults } = this
    return (shared && !defaults.shared) || (mode === 'live' && defaults.mode === 'shadow')
  }

  reads(path: string): Match<Rule | false>[] {
    return this.#reads.match(path)
  }

  /** The rules that decide whether a POST or a QUERY is a read. */
  withBody(method: string, path: string): Match<Rule | false>[] {
    return this.#withBody.get(method)?.match(path) ?? []
  }

  writes(method: string, path: string): Match<Rule | false>[] {
    return this.#writes.get(method)?.match(path) ?? []
  }

  withMountParams(own: Params, ofRoute: Params): Params {
    if (this.#mountParams.length === 0) return own
    return { ...Object.fromEntries(this.#mountParams.map((name) => [name, ofRoute[name]])), ...own }
  }

  isDeclared(path: string): boolean {
    return this.#declared.match(path).length > 0
  }

  /** Validates and registers a rule that is attached to one of the framework's routes. */
  declare(given: unknown, option: string, methods: string[], path: string, params: string[]) {
    const rule = this.#rule(given, option, methods, params)
    // If the pattern uses framework-specific syntax, assume it matches everything under its literal
    // prefix.
    const start = /^[^:*?#(){}]*\//.exec(path)?.[0] ?? '/'
    const pattern = parsePattern(path || '/') ?? parsePattern(`${start}*`)
    if (rule && pattern && methods.includes('GET')) this.#declared.add(pattern, true)
    return rule
  }

  /** Lays a route's own fields, which `declare` has checked, over the rule of a pattern. */
  refine(base: Rule, given: unknown, option: string): Rule {
    return extendRule(base, checkRule(given, option), option)
  }

  #extend(base: Rule, own: RuleFields, option: string): Rule {
    const rule = extendRule(base, own, option)
    const warning = credentialsWarning(own, rule, option)
    if (warning) this.listener.warn(warning)
    if (own.audience && this.routing.isInFront) {
      throw invalid(
        nestedName(option, 'audience'),
        own.audience,
        'No guard runs before withCache(). Mount httpCache() inside the app instead.',
      )
    }
    this.hasAuto ||= rule.audience === 'auto'
    this.hasAudience ||= hasAudience(rule)
    this.checks ||= rule.mode === 'shadow' || rule.verify > 0
    this.listener.added?.(rule)
    return rule
  }

  #add(name: string, given: unknown): void {
    const option = `routes['${name}']`
    const { method, pattern } = parseKey(name)
    if (!pattern) {
      throw invalid(
        'a key of routes',
        name,
        "Use a pattern such as '/a/:id', '/a/*' or 'PUT /a/:id'.",
      )
    }
    const isKnown = (one: string) =>
      one === 'GET' || one === 'QUERY' || (METHODS.includes(one) && isWrite(one))
    if (method && !isKnown(method)) {
      throw invalid('a key of routes', name, 'Use GET, QUERY, a method that writes, or no method.')
    }
    const methods = method ? [method] : methodsCoveredBy(given)
    const rule = this.#rule(given, option, methods, pattern.params)
    if (rule) this.names.set(rule, name)
    for (const one of methods) this.#place(one, pattern, rule, name)
    for (const one of method ? [method] : BODY_METHODS) {
      const holder = this.#withBody.get(one)?.add(pattern, rule)
      if (holder && rule && typeof rule.safe === 'object' && one === 'POST')
        this.listener.warn(
          `'POST ${holder.text}' keeps ${option} from every POST. Merge the two rules.`,
        )
    }
    this.mountPoint.add(name, pattern)
    if (rule && this.isBolder(rule))
      this.isBolderByParameter ||= pattern.segments.some(({ kind }) => kind === 'param')
  }

  #place(method: string, pattern: Pattern, rule: Rule | false, name: string): void {
    const table = method === 'GET' ? this.#reads : this.#writes.get(method)
    const target = table ?? new RouteTable<Rule | false>(this.routing.emptyParams)
    if (!table) this.#writes.set(method, target)
    const holder = target.add(pattern, rule)
    if (holder && (method === 'GET' || !name.startsWith('/'))) {
      throw invalid(
        'a key of routes',
        name,
        `It matches the same paths as '${holder.text}'. Keep one.`,
      )
    }
  }

  #rule(
    given: unknown,
    option: string,
    methods: string[],
    params: readonly string[],
  ): Rule | false {
    if (given === false) return false
    if (!isRecord(given))
      throw invalid(option, given, "Use a rule such as { ttl: '1m' }, or false.")
    const own = checkRule(given, option)
    // A QUERY is safe by definition, so a rule that names it need not say so.
    if (methods.length === 1 && methods[0] === 'QUERY') own.safe ??= true
    const readsBody = Boolean(own.safe) && methods.some((one) => BODY_METHODS.includes(one))
    const isClassified = typeof own.safe === 'object'
    if (own.safe && !readsBody && !(isClassified && methods.includes('GET')))
      throw invalid(`${option}.safe`, given.safe, 'It is only for POST and QUERY.')
    this.readsBodies ||= readsBody
    const reads = readsBody || methods.includes('GET') || methods.includes('HEAD')
    const writes =
      isClassified || methods.some((one) => isWrite(one) && !(readsBody && one === 'POST'))
    for (const field of Object.keys(own)) {
      const misplaced = (fix: string) => invalid(`${option}.${field}`, given[field], fix)
      if (!reads && !WRITE_FIELDS.includes(field) && field !== 'safe') {
        throw misplaced(
          `Only GET is cached, and a POST with safe: true. A write takes ${WRITE_FIELDS.join(', ')}.`,
        )
      }
      if (!writes && (field === 'invalidates' || field === 'softInvalidates')) {
        throw misplaced(
          `A ${readsBody ? 'safe request' : 'GET'} invalidates nothing. Move it to the route that writes.`,
        )
      }
    }
    const stray = own.ignoreParams?.find((param) => !params.includes(param))
    if (stray !== undefined) {
      throw invalid(
        `${option}.ignoreParams`,
        own.ignoreParams,
        `The route has no parameter ${stray}. Remove it.`,
      )
    }
    const rule = this.#extend(this.defaults, own, option)
    this.given.set(rule, given)
    if (reads) checkParams(rule, 'read', params, this.#mountParams)
    if (writes) checkParams(rule, 'write', params, this.#mountParams)
    return rule
  }
}
