import type { RunScope } from '../../dependencies/scope.js'
import type { Engine } from '../../engine/engine.js'
import type { Entry } from '../../entry/entry.js'
import { isSqlTag, type SqlTags } from '../../entry/sql-tags.js'
import { BoundedMap } from '../../eviction/bounded-map.js'
import type { Dialect } from '../driver.js'
import type { Effects } from '../effects.js'
import type { Settings } from '../session/settings.js'
import type { Statement } from '../statement.js'
import { type Notes, notesOf } from './notes.js'

const MAX_REMEMBERED = 1000
/** A route is reported once this many of its entries, and no other, had no tracked read. */
const UNTRACKED_ENTRIES = 3
const STORED_WITHOUT_QUERY = 20
/** The first request to a route loads its session within its run, so a few such reads say nothing. */
const SESSION_READS = 10

/** These choose tables or rows. A name with a dot is the app's own, as row policies use. */
const choosesRows = (name: string) =>
  /^(?:search_path|database|role|session_authorization)$|\./.test(name)

/** The stores of express-session and its kin call their tables `session` or `sessions`. */
const holdsSessions = (table: string) => /session/i.test(table)

interface Route {
  entries: number
  untracked: number
  logins: readonly string[] | undefined
}

/** Reports what tracking cannot see, where the doubt is too common to refuse the entry. */
export class BlindSpots {
  /** The kinds of database that have been sent a query. */
  readonly #seen = new Set<Dialect>()
  #entries = 0
  readonly #routes = new BoundedMap<Route>(MAX_REMEMBERED)
  /** The first value of each setting, or null once it has had another. */
  readonly #settings = new BoundedMap<string | null>(MAX_REMEMBERED)
  /**
   * By the tag of its writes, each table that was read whole outside any run and that no entry is known
   * to depend on, with the number of entries that had been made then.
   */
  readonly #keptTables = new Map<string, readonly [table: string, entries: number, noun: string]>()
  readonly #dependedOn = new Set<string>()
  /** How often runs have read each table of sessions. */
  readonly #sessionReads = new BoundedMap<number>(MAX_REMEMBERED)

  constructor(
    private readonly engine: Engine,
    private readonly dialects: () => Iterable<Dialect>,
  ) {}

  saw(dialect: Dialect): void {
    this.#seen.add(dialect)
  }

  lagging(why: string): void {
    if (this.engine.invalidations.replicaLag > 0) return
    this.#warn(
      `a cached run reads ${why}, which may lack a write that has just invalidated its entry. It ` +
        'would keep that for its whole ttl. Give createCache a replicaLag.',
    )
  }

  /** A store of sessions moves the expiry of one on every request. */
  wrote({ writes }: Statement, setUp: string): void {
    for (const { table, change, columns } of writes) {
      const isTouch = change === 'update' && columns?.some((one) => one.startsWith('expire'))
      if (isTouch && (this.#sessionReads.get(table) ?? 0) >= SESSION_READS)
        this.#warn(
          `cached responses depend on ${table}, which seems to hold sessions, so each request's write ` +
            `to its session drops them. If so, give ${setUp} ignore: ['${table}'].`,
        )
    }
  }

  read(
    run: RunScope,
    statement: Statement,
    { drift, reads }: Effects,
    settings: Settings,
    login: string,
  ): void {
    for (const table of statement.reads)
      if (holdsSessions(table))
        this.#sessionReads.set(table, (this.#sessionReads.get(table) ?? 0) + 1)
    const notes = notesOf(run)
    notes.drift ??= drift
    if (reads.size <= 1) return
    if (!notes.logins.includes(login)) notes.logins.push(login)
    if (settings.isEmpty) return
    for (const [name, { value, by }, isLocal] of settings.all()) {
      const first = this.#settings.get(name)
      if (first !== null) this.#settings.set(name, (first ?? value) === value ? value : null)
      const mayChange = choosesRows(name) && (isLocal || by?.deref() === run)
      if (mayChange || this.#settings.get(name) === null)
        (notes.settings ??= new Map()).set(name, value)
    }
  }

  /** An app that reads a table with no condition may well be keeping it in memory. */
  readOutsideRun(
    { query }: Statement,
    labelOf: (table: string) => string | undefined,
    tags: SqlTags,
  ): void {
    if (!query || query.hasLimit || query.conditions.some(isByValue)) return
    for (const source of query.sources) {
      const label = 'table' in source ? labelOf(source.table) : undefined
      const tag = label && tags.anyWrite(label)
      if (label && tag && !this.#dependedOn.has(tag) && this.#keptTables.size < MAX_REMEMBERED)
        this.#keptTables.set(tag, [label, this.#entries, tags.noun])
    }
  }

  committed(tags: readonly string[]): void {
    for (const tag of this.#keptTables.size > 0 ? tags : []) {
      const [table, entries = Infinity, noun] = this.#keptTables.get(tag) ?? []
      // If no entry was made since the read, none can hold what it gave.
      if (entries >= this.#entries) continue
      this.#keptTables.delete(tag)
      this.#warn(
        `the ${noun} ${table} was read outside any cached run and has now been written, and no entry ` +
          'depends on it. If the app keeps its data in memory, give the rules and values that use ' +
          `that tags: ['${tag.slice(1)}'].`,
      )
    }
  }

  ran(entry: Entry, scope: RunScope, isSplit: boolean, isTracked: boolean): void {
    if (++this.#entries === STORED_WITHOUT_QUERY)
      for (const { setUp } of [...this.dialects()].filter((one) => !this.#seen.has(one)))
        this.#warn(
          `${setUp} has seen no query, though ${this.#entries} entries were stored. If the app's ORM ` +
            'has a copy of the driver of its own, pass that copy or its pool.',
        )
    const name = entry.source.route ?? 'a route'
    const route = this.#routes.get(name) ?? { entries: 0, untracked: 0, logins: undefined }
    if (route.entries++ === 0) this.#routes.set(name, route)
    // A route's entries mostly read the same tables, so ever fewer of them are looked at.
    if (isTracked && Number.isInteger(Math.sqrt(route.entries - 1))) this.#noteTables(entry)
    if (scope.sql) this.#reportInputs(name, route, entry, isSplit, notesOf(scope))
    if (scope.load || isTracked || entry.tags.some(isGivenByHand)) route.untracked = -Infinity
    // An entry that is made from a session is split by it, and so needs no tag.
    else if (!scope.readsSession && ++route.untracked === UNTRACKED_ENTRIES)
      this.#reportUntracked(name)
  }

  #reportUntracked(route: string): void {
    const dialects = [...this.dialects()]
    const setUps = dialects.map(({ setUp }) => setUp).join(' or ')
    this.#warn(
      `the entries of ${route} have no read that ${setUps} tracks, so no write to the database invalidates them. If ` +
        'their data comes through another driver, from an ignored ${dialects[0]?.tags.noun} or from memory, give the ' +
        `rule tags, such as ['${dialects[0]?.tags.prefix}:products'].`,
    )
  }

  #noteTables({ tags }: Entry): void {
    if (this.#dependedOn.size >= MAX_REMEMBERED) return
    for (const tag of tags) {
      if (!tag.endsWith(':*')) continue
      const ofWrites = tag.slice(0, -2)
      this.#dependedOn.add(ofWrites)
      this.#keptTables.delete(ofWrites)
    }
  }

  #reportInputs(
    name: string,
    route: Route,
    entry: Entry,
    isSplit: boolean,
    { drift, settings, logins }: Notes,
  ): void {
    if (drift)
      this.#warn(
        `a query of ${name} uses ${drift}, so its result can change with time and no write. Its ` +
          'entries last for their whole ttl, so keep that as short as such a change may go unseen.',
      )
    if (isSplit) return
    const advice =
      "If that depends on who asks, callers can get each other's data. Give the rule a vary or a " +
      'user, or the function a scope, that tells them apart.'
    const parts = (settings ? entry.names : []).flatMap((one) => one.slice(1).split(/[/:"]/))
    for (const [setting, value] of settings ?? [])
      if (!parts.includes(value.toLowerCase()))
        this.#warn(`the SQL of ${name} runs under a ${setting} that the app changes. ${advice}`)
    if (logins.length === 0) return
    const earlier = (route.logins ??= logins)
    if (!logins.some((login) => earlier.includes(login)))
      this.#warn(
        `the queries of ${name} run as more than one user, or in more than one database or schema. ${advice}`,
      )
  }

  #warn(message: string): void {
    this.engine.reporter.warn(message)
  }
}

const isByValue = ({ equalities }: NonNullable<Statement['query']>['conditions'][number]) =>
  equalities.some(
    ([, other]) =>
      'length' in other && other.some((one) => 'parameter' in one || one.cast !== 'boolean'),
  )

/** The tags that `audience: 'auto'` adds say nothing of the data. */
const isGivenByHand = (tag: string) =>
  tag.startsWith('t') && !isSqlTag(tag.slice(1)) && !/^t(?:anonymous|credential):/.test(tag)
