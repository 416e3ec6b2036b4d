import type { Engine } from '../../../src/engine/engine.js'
import { invalidationOf, tagSetOf } from '../../../src/entry/invalidation.js'
import { DATABASE, SCHEMA } from '../../../src/entry/sql-tags.js'
import { untraced } from '../../../src/telemetry/span.js'
import { Catalog } from '../catalog/catalog.js'
import { CATALOG_QUERY, type Fact } from '../catalog/query.js'
import type { Statement } from '../statements/statement.js'
import type { Connection } from './connection.js'

const SCHEMA_TAGS = tagSetOf({ tags: [SCHEMA] })
const RETRY_MS = 5000
const MAX_MISSING = 1000

/**
 * Keeps one database's catalog up to date. It has no connection of its own, which a pooler or a limit
 * might refuse, and borrows one of the app's between two transactions.
 */
export class CatalogSource {
  #catalog: Catalog | undefined
  /** The log's position up to which no change of schema has been announced. */
  #checkedTo = 0
  #dueAt = -Infinity
  #retryAt = -Infinity
  /** Names that were already looked for, such as those of temporary tables. */
  readonly #missing = new Set<string>()

  constructor(
    private readonly engine: Engine,
    private readonly ttl: number,
    private readonly onLoad: (catalog: Catalog) => void,
  ) {}

  /** Undefined until it has been read, and from a change of schema until it is read again. */
  get current(): Catalog | undefined {
    const { invalidations } = this.engine
    if (this.#checkedTo === invalidations.position) return this.#catalog
    if (invalidations.invalidatedAt(SCHEMA_TAGS, { position: this.#checkedTo }) !== Infinity)
      this.#catalog = undefined
    this.#checkedTo = invalidations.position
    return this.#catalog
  }

  /** Reads the catalog if these statements need that and the connection is free, and says if it did. */
  loadFor(statements: readonly Statement[], connection: Connection, then?: () => void): boolean {
    if (!connection.isIdle || !statements.some(needsCatalog)) return false
    const { engine } = this
    const now = engine.clock.monotonic()
    const known = this.current
    const isNew = known !== undefined && this.#noteMissing(known, statements)
    if (now < this.#retryAt || (known && now < this.#dueAt && !isNew)) return false
    if (now >= this.#dueAt) this.#missing.clear()
    this.#dueAt = now + this.ttl
    const { position } = engine.invalidations
    const answered = (error: unknown, json = '') => {
      try {
        if (error) throw error as Error
        this.#adopt(new Catalog(JSON.parse(json) as Fact[]), position)
      } catch (cause) {
        this.#retryAt = engine.clock.monotonic() + RETRY_MS
        engine.reporter.callbackFailed("reading PostgreSQL's catalog", cause)
      }
      then?.()
    }
    untraced(() => connection.ask(CATALOG_QUERY, answered))
    return true
  }

  #adopt(catalog: Catalog, position: number): void {
    const { invalidations } = this.engine
    const earlier = this.current
    // A change that was announced while the query ran may be missing from its result.
    if (invalidations.invalidatedAt(SCHEMA_TAGS, { position }) !== Infinity) return
    // Someone changed the schema from outside, so tags that were given since may be too few.
    if (earlier && catalog.differsFrom(earlier))
      void invalidations.invalidate(invalidationOf({ tags: [DATABASE, SCHEMA] }))
    this.#catalog = catalog
    this.#checkedTo = invalidations.position
    this.onLoad(catalog)
  }

  /** True if the statements have a name that the catalog lacks, and that was not looked for yet. */
  #noteMissing(catalog: Catalog, statements: readonly Statement[]): boolean {
    const { size } = this.#missing
    if (size >= MAX_MISSING) return false
    for (const { reads, writes, calls } of statements) {
      for (const list of [reads, writes])
        for (const { table } of list) if (!catalog.relation(table)) this.#missing.add(table)
      for (const name of calls)
        if (catalog.reachOf(name) === undefined) this.#missing.add(`${name}()`)
    }
    return this.#missing.size > size
  }
}

/** A transaction needs it from its start, since it cannot be read inside one. */
const needsCatalog = ({ reads, writes, calls, control }: Statement) =>
  reads.length + writes.length + calls.size > 0 || control !== undefined
