import { splitTarget, type Target } from '../../http/target.js'
import { unwatchedHeaders } from '../../observe/headers.js'
import { USER_FIELDS } from '../../observe/identity.js'
import { isWrite } from '../../rules/rule-set.js'
import { type Rule, type UserCallback, writeSourcesOf } from '../../rules/rule.js'
import { type Params, Template, type TemplateVars } from '../../rules/template.js'
import type { Exchange, Route } from '../../wire/exchange.js'
import { userOf } from '../match/context.js'
import { rewriteOf } from '../match/destination.js'
import { fitsDefaults } from '../match/match-rule.js'
import type { Mount } from '../mount.js'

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

/** What a write's rules name. A glob is a tag with a `*`, or one that could not be worked out in full. */
interface NamedTags {
  readonly tags: string[]
  readonly globs: string[]
}

/** Where authentication leaves the caller, and where signing out removes them from. */
const IDENTITY_FIELDS = [...USER_FIELDS, 'session']

/** What JavaScript writes into a string in place of a value that is not there. */
const MISSING_VALUE = /(?<![a-z\d])(?:undefined|null|NaN)(?![a-z\d])/g

/**
 * Works out the tags of one rule for one write. The handler may sign the caller in or out, so the
 * request is read both as it arrived and as it is when the handler has answered.
 */
class WriteTags {
  readonly #params: Params
  readonly #arrived: TemplateVars | undefined
  readonly #identity: [name: string, value: unknown][] = []

  constructor(
    private readonly mount: Mount,
    private readonly exchange: Exchange,
    readonly rule: Rule,
    params: Params,
    query: string,
  ) {
    this.#params = { ...params }
    if (rule.invalidates.length + rule.softInvalidates.length === 0) return
    this.#arrived = this.#vars(query)
    for (const name of IDENTITY_FIELDS) {
      // A getter is left alone, because reading it may start a session.
      const value: unknown = Object.getOwnPropertyDescriptor(exchange.request, name)?.value
      if (value) this.#identity.push([name, value])
    }
  }

  /** Adds the tags to `named`. Returns false if a function failed, so that nothing is known. */
  addTo(named: NamedTags, query: string, option: 'invalidates' | 'softInvalidates'): boolean {
    if (!this.#arrived || this.rule[option].length === 0) return true
    const moments = [this.#arrived, this.#asArrived(false, () => this.#vars(query))]
    for (const source of this.rule[option]) {
      if (source instanceof Template) {
        const complete = moments.filter((vars) => source.isComplete(vars))
        named.tags.push(...complete.map((vars) => source.render(vars)))
        if (complete.length === 0) named.globs.push(source.glob(this.#arrived))
        else if (source.hasStar) named.globs.push(...complete.map((vars) => source.glob(vars)))
        continue
      }
      const tags = this.#returnedBy(source)
      if (!tags) return false
      for (const tag of tags) {
        named.tags.push(tag)
        const glob = tag.replace(MISSING_VALUE, '*')
        if (glob.includes('*')) named.globs.push(glob)
      }
    }
    return true
  }

  #vars(query: string): TemplateVars {
    const { mount, exchange, rule } = this
    const params = this.#params
    const uses = (kind: 'user' | 'header' | 'cookie') =>
      writeSourcesOf(rule).some((one) => one instanceof Template && one.names(kind).length > 0)
    const user = uses('user') ? userOf(mount, rule, exchange, params)?.toString() : undefined
    const headers =
      uses('header') || uses('cookie') ? { ...unwatchedHeaders(exchange.incoming) } : {}
    return { params, query, headers, user }
  }

  /** Calls a function once, or once for each caller if the handler has replaced the caller. */
  #returnedBy(source: UserCallback): string[] | undefined {
    const call = () => this.mount.tagsFrom(source, this.exchange, this.#params)
    const request = this.exchange.request as Record<string, unknown>
    const now = this.#asArrived(false, call)
    const replaced = this.#identity.some(([name, was]) => request[name] && request[name] !== was)
    if (!now || !replaced) return now
    return this.#asArrived(true, call)?.concat(now)
  }

  /** Runs `work` with the identity fields that were removed put back, and those replaced if `all`. */
  #asArrived<Result>(all: boolean, work: () => Result): Result {
    const request = this.exchange.request as Record<string, unknown>
    const changed = this.#identity.filter(([name]) => all || !request[name])
    const current = changed.map(([name]) => Object.getOwnPropertyDescriptor(request, name))
    for (const [name, value] of changed)
      Reflect.defineProperty(request, name, { value, writable: true, configurable: true })
    try {
      return work()
    } finally {
      changed.forEach(([name], at) => {
        if (current[at]) Reflect.defineProperty(request, name, current[at])
        else Reflect.deleteProperty(request, name)
      })
    }
  }
}
