import type { IncomingHttpHeaders } from 'node:http'
import type { Engine } from '../../engine/engine.js'
import { digest, quickHash } from '../../entry/digest.js'
import type { Reason } from '../../entry/reasons.js'
import type { RoutedRequest } from '../../host/express.js'
import { cookiesIn } from '../../http/cookies.js'
import { looksLikeCredential } from '../../http/credentials.js'
import { combined } from '../../http/fields.js'
import { unwatchedHeaders } from '../../observe/headers.js'
import { canonicalQuery, parameterName } from '../../rules/query.js'
import type { RuleSet } from '../../rules/rule-set.js'
import { type Rule, written } from '../../rules/rule.js'
import { type ClueKind, nameOfWriter, type RuleNote } from '../../telemetry/route-notes.js'
import type { Exchange, Route } from '../../wire/exchange.js'
import type { ResponseEntry } from '../stored/response-entry.js'
import { Losses } from './losses.js'

/** The part of a request's context that evidence is taken from. */
interface RequestParts {
  readonly rule: Rule
  readonly headers: IncomingHttpHeaders
  readonly key: string
  readonly path: string
  readonly query: string
  readonly templateVars: { readonly user: string | undefined }
}

/** The last entry that was stored for a path. */
interface LastFill {
  readonly path: string
  readonly key: string
  readonly query: string
  readonly varied: readonly (readonly [name: string, value: string | undefined])[]
  readonly host: string | undefined
  readonly user: string | undefined
  readonly etag: string | undefined
  readonly createdAt: number
  readonly staleAt: number
}

// In the order in which they decide a response's lifetime.
const LIFETIME_HEADERS = ['cdn-cache-control', 'cache-control', 'expires']
const MAX_NAMES = 16
// The last fills are kept in a table of fixed size, where a path takes the place of any other with
// the same hash. That loses a little evidence, and saves each miss an insert and an eviction.
const TABLE_SIZE = 2048
const LONGEST_KEPT = 512

/** A function and a classifier cannot be shown, so they become `null`. */
const asData = (options: object) =>
  JSON.parse(
    JSON.stringify(options, (name, value: unknown) =>
      typeof value === 'function' || (name === 'safe' && typeof value === 'object') ? null : value,
    ),
  ) as Record<string, unknown>

/**
 * The matched route as a key of `routes` has it, without the mount point. It is empty for a route
 * that is a list or a regular expression, which no key can name.
 */
function patternBelow({ incoming, base }: Exchange, route: string | undefined): string | undefined {
  if (typeof (incoming as RoutedRequest).route?.path === 'object') return ''
  if (!route?.startsWith('/')) return undefined
  return base === '' ? route : `/${route.split('/').slice(base.split('/').length).join('/')}`
}

function inputsOf({ query, varied }: LastFill): Map<string, string> {
  const inputs = new Map(varied.map(([name, value]) => [`header ${name}`, `${value}`]))
  // A part with no `=` may be a bare secret and not a name, so it is left out.
  for (const pair of query.split('&', 4 * MAX_NAMES).filter((one) => one.includes('='))) {
    const id = `query ${parameterName(pair)}`
    inputs.set(id, (inputs.get(id) ?? '') + pair)
  }
  return inputs
}

/** Gathers the evidence for advice. Only requests that reach their handler pay for it. */
export class AdviceEvidence {
  readonly losses: Losses
  #id: string | undefined
  #lastFills: { fills: (LastFill | undefined)[]; hashes: Int32Array } | undefined
  readonly #notes = new WeakMap<Rule, RuleNote>()

  constructor(
    private readonly engine: Engine,
    private readonly ruleSet: RuleSet,
    private readonly options: object,
  ) {
    this.losses = new Losses(engine)
  }

  /** `pattern` is undefined unless the rule or the mount is the route's own. */
  noteRule(
    route: string | undefined,
    rule: Rule,
    pattern: string | undefined,
    exchange: Exchange,
  ): void {
    const notes = this.engine.reporter.notes.of(route)
    const note = this.#noteOf(rule)
    if (notes.rule?.own === note.own && (pattern ?? notes.rule?.pattern) === notes.rule?.pattern)
      return
    const isInRoutes =
      note.name !== undefined || (rule === this.ruleSet.defaults && this.#coversMany(pattern))
    const mount = isInRoutes ? this.#noteMount() : undefined
    notes.rule = { ...note, mount, pattern: pattern ?? patternBelow(exchange, route) }
    notes.keptQuery = (query) => canonicalQuery(query.split('&'), rule.query)
  }

  nameOfWrite(exchange: Exchange, { pattern, rule }: Route): string | undefined {
    const route = exchange.matchedRoute()
    const key = pattern ?? patternBelow(exchange, route)
    if (key === undefined) return undefined
    const isInRoutes = key !== '' && rule === undefined && this.#coversMany(pattern)
    const mount = isInRoutes ? this.#noteMount() : undefined
    return nameOfWriter({ mount, key: `${exchange.incoming.method} ${key || route}` })
  }

  #coversMany(pattern: string | undefined): boolean {
    return pattern === undefined || this.ruleSet.routing.mountParams !== undefined
  }

  /** Returns an id that is the same in every process. */
  #noteMount(): string {
    if (this.#id !== undefined) return this.#id
    const { cache } = this.options as { cache?: unknown }
    const options = asData({ ...this.options, cache: cache && null })
    this.#id = digest(JSON.stringify(options)).slice(0, 8)
    this.engine.reporter.notes.mounts[this.#id] = options
    return this.#id
  }

  /** Notes what made a request uncacheable, and returns the names. */
  refused(route: string | undefined, rule: Rule, reason: Reason, { incoming, head }: Exchange) {
    const headers = unwatchedHeaders(incoming)
    let names: string[]
    if (reason === 'cookie') {
      names = cookiesIn(headers.cookie)
        .filter(({ name, value }) => value !== undefined && !rule.isIgnoredCookie?.(name))
        .map(({ name }) => name)
    } else if (reason === 'credential-header') {
      const isListed = (name: string) => rule.credentials.includes(name) && name !== 'cookie'
      const isLookalike = (name: string) => looksLikeCredential(name) && !rule.ignoreHeaders?.(name)
      names = Object.keys(headers).filter((name) => isListed(name) || isLookalike(name))
    } else if (reason === 'status') names = [String(head.status)]
    else if (reason === 'no-lifetime' && rule.ttl)
      names = LIFETIME_HEADERS.filter((name) => head.get(name) !== undefined).slice(0, 1)
    else return undefined
    names = names.filter((name) => name.length <= 64).slice(0, MAX_NAMES)
    for (const name of names)
      this.engine.reporter.notes.clue(route, reason, name, this.engine.now())
    // A copy, because a slice would keep the whole `Cookie` header in memory.
    return structuredClone(names)
  }

  /** Compares a new entry with the last one for its path, to see what made it necessary. */
  stored(
    { rule, headers, key, path, query, templateVars }: RequestParts,
    entry: ResponseEntry,
    vary: readonly string[],
  ): void {
    const { reporter } = this.engine
    if (!reporter.statistics) return
    const { meta, createdAt, staleAt, source } = entry
    if (typeof rule.ttl === 'number' && meta.ruleTtl === undefined) {
      const own = meta.fields.set.map(([name]) => name.toLowerCase())
      const header = LIFETIME_HEADERS.find((name) => own.includes(name))
      if (header)
        reporter.notes.clue(source.route, 'overrides-ttl', header, createdAt, staleAt - createdAt)
    }
    if (meta.inputs?.includes('cookie:*'))
      reporter.notes.clue(source.route, 'raw-cookie', '', createdAt)

    const varied = vary.map((name) => [name, combined(headers[name])] as const)
    let length = key.length
    for (const [, value] of varied) length += value?.length ?? 0
    if (length > LONGEST_KEPT) return
    const { host, etag } = meta
    const fill = {
      path,
      key,
      query,
      varied,
      host,
      user: templateVars.user,
      etag,
      createdAt,
      staleAt,
    }
    const { fills, hashes } = (this.#lastFills ??= {
      fills: new Array<LastFill | undefined>(TABLE_SIZE),
      hashes: new Int32Array(TABLE_SIZE),
    })
    const hash = quickHash(path)
    const place = hash & (TABLE_SIZE - 1)
    // The hash spares most misses a look at an old fill, which is no longer in the processor's cache.
    const last = hashes[place] === hash ? fills[place] : undefined
    fills[place] = fill
    hashes[place] = hash
    if (last?.path === path && last.host === host && last.user === fill.user)
      this.#compare(source.route, last, fill)
  }

  #compare(route: string | undefined, last: LastFill, fill: LastFill): void {
    const { createdAt } = fill
    const note = (kind: ClueKind, name: string, ms?: number) =>
      this.engine.reporter.notes.clue(route, kind, name, createdAt, ms)
    const [before, now] = [inputsOf(last), inputsOf(fill)]
    const changed = [...new Set([...before.keys(), ...now.keys()])].filter(
      (id) => before.get(id) !== now.get(id),
    )
    if (changed.length === 0 && last.key === fill.key && last.staleAt <= createdAt)
      note('expired', '', createdAt - last.createdAt)
    const effect = last.etag === fill.etag ? 'same' : 'differs'
    for (const id of changed.slice(0, MAX_NAMES)) {
      const kind = id.startsWith('query') ? 'query' : 'header'
      note(`${kind}-${effect}`, id.slice(kind.length + 1))
    }
  }

  #noteOf(rule: Rule): RuleNote {
    let note = this.#notes.get(rule)
    if (note) return note
    const { mode, verify, shared, ttl, query, ignoreCookies, omitHeaders } = rule
    const own = asData(this.ruleSet.given.get(rule) ?? {})
    const lists = Object.entries({ query, ignoreCookies, omitHeaders }).flatMap(([name, one]) => {
      const text = one && written.get(one)
      return text ? [[name, JSON.parse(text)] as const] : []
    })
    note = {
      own,
      name: this.ruleSet.names.get(rule),
      isAuto: rule.audience === 'auto',
      isInFront: this.ruleSet.routing.isInFront,
      lists: { ...Object.fromEntries(lists), statuses: rule.statuses },
      mode,
      verify,
      shared,
      ttl: typeof ttl === 'number' ? ttl : undefined,
    }
    this.#notes.set(rule, note)
    return note
  }
}
