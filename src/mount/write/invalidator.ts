import { EVERYTHING, type Invalidation, invalidationOf } from '../../entry/invalidation.js'
import { combined } from '../../http/fields.js'
import type { Head } from '../../http/head.js'
import { groupsIn } from '../../http/tag-fields.js'
import { splitTarget, type Target } from '../../http/target.js'
import type { Rule } from '../../rules/rule.js'
import { isWrite } from '../../rules/rule-set.js'
import { type Params, Template } from '../../rules/template.js'
import type { InvalidationSource } from '../../telemetry/invalidation.js'
import { userOf } from '../request/context.js'
import { fitsDefaults } from '../request/match-rule.js'
import type { Exchange, WriteGate, Route } from '../../exchange/exchange.js'
import type { Mount } from '../request/mount.js'
import { tagsFrom } from '../request/tags.js'

interface WriteRule {
  readonly rule: Rule
  readonly params: Params
  /** True if the rule was written for this route, and is not the mount's default. */
  readonly explicit: boolean
}

/** Invalidates what a write request changed, before the client receives the response. */
export class WriteInvalidator implements WriteGate {
  readonly #method: string
  readonly #target: Target
  readonly #route: Route
  readonly #parent: InvalidationSource['parent']
  #cancelWait: (() => void) | undefined

  constructor(
    private readonly mount: Mount,
    private readonly exchange: Exchange,
  ) {
    this.#method = exchange.incoming.method ?? ''
    this.#target = splitTarget(exchange.url)
    this.#route = exchange.route()
    this.#parent = mount.engine.reporter.tracing.context
  }

  answered(head: Head): Promise<unknown> | undefined {
    this.#cancelWait?.()
    // Only a 4xx is skipped: a handler that returns a 5xx may still have changed data.
    if (head.status >= 400 && head.status < 500) return undefined
    const rules = this.#rules()
    const named = this.#namedTags(rules)
    if (!named) return this.#invalidate(EVERYTHING)

    const implied =
      head.status < 400 && rules.length > 0 && rules.every(({ rule }) => rule.autoInvalidate)
    const paths = implied ? this.#paths(head) : []
    const tags = implied ? [...named, ...groupsIn(head.get('cache-group-invalidation'))] : named
    if (tags.length === 0 && paths.length === 0) return undefined
    const keys = paths.flatMap((path) => this.#keysAt(path))
    const invalidation = invalidationOf({ tags, paths, keys })

    const casual =
      this.exchange.incoming.method === 'POST' &&
      tags.length === 0 &&
      !rules.some(({ explicit }) => explicit) &&
      !paths.some((path) => this.#hasOwnRule(path))
    if (!casual) return this.#invalidate(invalidation)
    this.mount.engine.invalidations.invalidateSoon(invalidation, this.#cause())
    return undefined
  }

  /**
   * The client left, so the handler may change data without responding. Invalidate after
   * `handlerTimeout` in that case.
   */
  deserted(head: Head): void {
    const { engine, ruleSet } = this.mount
    this.#cancelWait = engine.clock.after(
      ruleSet.defaults.handlerTimeout,
      () => void this.answered(head),
    )
  }

  #invalidate(invalidation: Invalidation): Promise<unknown> | undefined {
    const result = this.mount.engine.invalidations.invalidate(invalidation, this.#cause())
    return typeof result === 'boolean' ? undefined : result
  }

  #cause(): InvalidationSource {
    return { route: this.#route.template ?? this.exchange.matchedRoute(), parent: this.#parent }
  }

  /** Returns every rule that could apply, since routers differ in how they match a path. */
  #rules(): WriteRule[] {
    const { ruleSet } = this.mount
    const route = this.#route
    if (route.rule !== undefined) {
      return route.rule ? [{ rule: route.rule, params: route.params, explicit: true }] : []
    }
    // Later middleware may have overridden the method, and Express may read `\` as `/`.
    const methods = new Set([this.#method, this.exchange.incoming.method ?? ''].filter(isWrite))
    const paths = new Set([this.#target.path, this.#target.path.replaceAll('\\', '/')])
    const matches = [...methods].flatMap((method) =>
      [...paths].flatMap((path) => ruleSet.writes(method, path)),
    )
    if (matches.length === 0)
      return [{ rule: ruleSet.defaults, params: route.params, explicit: false }]
    return matches.flatMap(({ value: rule, params }) =>
      rule ? [{ rule, params: ruleSet.withMountParams(params, route.params), explicit: true }] : [],
    )
  }

  /** Returns undefined if a tag cannot be computed. The caller then invalidates everything. */
  #namedTags(rules: WriteRule[]): string[] | undefined {
    const { mount, exchange } = this
    let tags: string[] = []
    for (const { rule, params } of rules) {
      if (rule.invalidates.length === 0) continue
      if (rule === mount.ruleSet.defaults && !fitsDefaults(mount, this.#route, 'write'))
        return undefined
      const user = userOf(mount, rule, exchange, params)?.toString()
      const scope = { params, query: this.#target.query, headers: exchange.incoming.headers, user }
      for (const source of rule.invalidates) {
        const given =
          source instanceof Template
            ? [source.render(scope)]
            : tagsFrom(mount, source, exchange, params)
        if (!given) return undefined
        tags = tags.concat(given)
      }
    }
    return tags
  }

  /** The request's path and its `Location` and `Content-Location` (RFC 9111 4.4), if cacheable. */
  #paths(head: Head): string[] {
    const { base, originalUrl } = this.exchange
    const pointed = ['location', 'content-location'].flatMap(
      (name) => this.#sameOriginPath(combined(head.get(name))) ?? [],
    )
    const own = base + this.#target.path
    const paths = this.#isOff(own) ? [] : [own, splitTarget(originalUrl).path]
    return [...new Set([...paths, ...pointed.filter((path) => !this.#isOff(path))])]
  }

  #sameOriginPath(reference: string | undefined): string | undefined {
    if (reference === undefined) return undefined
    const { headers } = this.exchange.incoming
    try {
      const own = new URL(`http://own.invalid${splitTarget(this.exchange.originalUrl).path}`)
      const url = new URL(reference, own)
      const hosts = [own.host, headers.host, headers[':authority'], headers['x-forwarded-host']]
      const isOwn = (host: unknown) =>
        typeof host === 'string' && host.toLowerCase().replace(/:(?:80|443)$/, '') === url.host
      return hosts.some(isOwn) ? url.pathname : undefined
    } catch {
      return undefined
    }
  }

  #below(path: string): string | undefined {
    const { base } = this.exchange
    return `${path}/`.startsWith(`${base}/`) ? path.slice(base.length) || '/' : undefined
  }

  #readRules(path: string) {
    const below = this.#below(path)
    return below === undefined ? [] : this.mount.ruleSet.reads(below)
  }

  #isDeclared(path: string): boolean {
    const below = this.#below(path)
    return below !== undefined && this.mount.ruleSet.isDeclared(below)
  }

  #isOff(path: string): boolean {
    const matches = this.#readRules(path)
    return matches.length > 0 && matches.every(({ value }) => !value) && !this.#isDeclared(path)
  }

  #hasOwnRule(path: string): boolean {
    return this.#readRules(path).length > 0 || this.#isDeclared(path)
  }

  /** An entry with a `key` may have been filled through another path that gives the same key. */
  #keysAt(path: string): string[] {
    const scope = { query: '', headers: {}, user: undefined }
    return this.#readRules(path).flatMap(({ value, params }) =>
      value && value.key instanceof Template ? [value.key.render({ ...scope, params })] : [],
    )
  }
}
