import { splitTarget, type Target } from '../../http/target.js'
import { isWrite } from '../../rules/rule-set.js'
import { type Rule, writeSourcesOf } from '../../rules/rule.js'
import type { Params } from '../../rules/template.js'
import type { Exchange, Route } from '../../wire/exchange.js'
import { rewriteOf } from '../match/destination.js'
import { fitsDefaults } from '../match/match-rule.js'
import type { Mount } from '../mount.js'
import { type NamedTags, WriteTags } from './write-tags.js'

interface SoftTags extends NamedTags {
  all?: boolean
}

/** What the rules say about a write that has been answered. */
export interface WriteVerdict extends NamedTags {
  /** What `softInvalidates` names. */
  readonly soft: SoftTags
  /** True if the write also invalidates its own path, its `Location` and its groups. */
  readonly autoInvalidate: boolean
  /** True if a rule was written for this route, so that not only the mount's default applies. */
  readonly explicit: boolean
}

/**
 * Finds the rules of one write. Middleware after the cache may override its method or rewrite its
 * URL, so it gets the rules for where it arrived and for where it ended up.
 */
export class WriteRules {
  readonly #method: string
  readonly #target: Target
  readonly #arrived: WriteTags[] | undefined
  readonly #defaults: WriteTags | undefined

  constructor(
    private readonly mount: Mount,
    private readonly exchange: Exchange,
    private readonly route: Route,
  ) {
    this.#method = exchange.incoming.method ?? ''
    this.#target = splitTarget(exchange.url)
    this.#arrived = this.#match(this.#method, this.#target.path)
    if (route.rule === undefined) this.#defaults = this.#tags(mount.ruleSet.defaults, route.params)
  }

  /** Returns undefined if a tag cannot be computed. The caller then invalidates everything. */
  verdict(): WriteVerdict | undefined {
    const { mount, exchange } = this
    const { method = '' } = exchange.incoming
    const methods = new Set([this.#method, isWrite(method) ? method : this.#method])
    const paths = new Set([this.#target.path, rewriteOf(exchange)?.below ?? this.#target.path])
    // The first of these is where the request arrived, and the last is where it ended up.
    const found = [...methods]
      .flatMap((one) => [...paths].map((path) => [one, path] as const))
      .map(([one, path], at) => (at === 0 ? this.#arrived : this.#match(one, path)))
    const explicit = found.some((rules) => rules?.length)
    if (this.#defaults && !found.at(-1)) found.push([this.#defaults])

    const named: NamedTags = { tags: [], globs: [] }
    const soft: SoftTags = { tags: [], globs: [] }
    const { query } = splitTarget(exchange.incoming.url ?? exchange.url)
    for (const one of found.flatMap((rules) => rules ?? [])) {
      const mayMisfit = one === this.#defaults && writeSourcesOf(one.rule).length > 0
      if (mayMisfit && !fitsDefaults(mount, this.route, 'write')) return undefined
      if (!one.addTo(named, query, 'invalidates')) return undefined
      // If the function failed, this marks every entry stale.
      if (!one.addTo(soft, query, 'softInvalidates')) soft.all = true
    }
    const autoInvalidate = found.some(
      (rules) => rules?.length && rules.every(({ rule }) => rule.autoInvalidate),
    )
    return { ...named, soft, autoInvalidate, explicit }
  }

  /**
   * Returns every rule that could apply, since routers differ in how they match a path. The list is
   * empty under a `false` rule, and undefined if no rule matches.
   */
  #match(method: string, path: string): WriteTags[] | undefined {
    const { route } = this
    const { ruleSet } = this.mount
    if (route.rule !== undefined) return route.rule ? [this.#tags(route.rule, route.params)] : []
    // Express may read `\` as `/`.
    const spellings = new Set([path, path.replaceAll('\\', '/')])
    const matches = [...spellings].flatMap((one) => ruleSet.writes(method, one))
    if (matches.length === 0) return undefined
    return matches.flatMap(({ value: rule, params }) =>
      rule ? [this.#tags(rule, ruleSet.withMountParams(params, route.params))] : [],
    )
  }

  #tags(rule: Rule, params: Params): WriteTags {
    return new WriteTags(this.mount, this.exchange, rule, params, this.#target.query)
  }
}
