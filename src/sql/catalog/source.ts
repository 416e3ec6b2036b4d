import type { Engine } from '../../engine/engine.js'
import { NOTHING, type TagSet } from '../../entry/invalidation.js'
import type { SqlTags } from '../../entry/sql-tags.js'
import type { Statement } from '../statement.js'
import { Catalog } from './catalog.js'
import type { KnownSchemas, News, Part } from './facts.js'

const RETRY_MS = 5000
const MAX_MISSING = 1000

/** Keeps one database's catalog up to date. It reads only the schemas that have changed. */
export class CatalogSource {
  /** Settles when the read that is under way has ended. It never rejects. */
  loading: Promise<void> | undefined
  #catalog: Catalog | undefined
  /** The last one read, even if it is in doubt. It is used again if no schema has changed. */
  #latest: Catalog | undefined
  #known: KnownSchemas = new Map()
  /** The log's position up to which no change of schema has been announced. */
  #checkedTo = 0
  #dueAt = -Infinity
  #retryAt = -Infinity
  /** Names that were already looked for. */
  readonly #missing = new Set<string>()
  /** A name is being looked for. */
  #isLacking = false
  readonly #schemaTags: TagSet

  constructor(
    private readonly engine: Engine,
    private readonly tags: SqlTags,
    private readonly ttl: number,
    private readonly onLoad: (catalog: Catalog) => void,
  ) {
    this.#schemaTags = { tags: [tags.schema], names: [] }
  }

  /** Undefined until it has been read, and from a change of schema until it is read again. */
  get current(): Catalog | undefined {
    const { position } = this.engine.invalidations
    if (this.#checkedTo === position) return this.#catalog
    if (this.#hasChangedSince(this.#checkedTo)) this.#catalog = undefined
    this.#checkedTo = position
    return this.#catalog
  }

  /** True if a read should begin now. */
  get isDue(): boolean {
    const now = this.engine.clock.monotonic()
    return !this.loading && now >= this.#retryAt && (now >= this.#dueAt || !this.current)
  }

  /** True if the catalog is good for now, even though it may be due for a check. */
  get isComplete(): boolean {
    return this.current !== undefined && !this.#isLacking
  }

  /** Makes a read due if the statements have a name that the catalog lacks, once for each name. */
  lookFor(statements: readonly Statement[], temporary: ReadonlySet<string>): void {
    const catalog = this.current
    if (!catalog) return
    const table = (name: string) => catalog.relation(name) ?? temporary.has(name)
    for (const { reads, writes, calls } of statements) {
      for (const name of reads) if (!table(name)) this.#miss(name)
      // A write may create a table that an earlier read did not find.
      for (const write of writes) if (!table(write.table)) this.#miss(`${write.table} written`)
      for (const name of calls) if (!catalog.routine(name)) this.#miss(`${name}()`)
    }
  }

  /** `ask` gives nothing if its connection turns out to lead to another database. */
  load(ask: (known: KnownSchemas) => Promise<News | undefined>): Promise<void> {
    const { clock, invalidations, reporter } = this.engine
    const now = clock.monotonic()
    if (this.#dueAt > -Infinity && now >= this.#dueAt) this.#missing.clear()
    this.#dueAt = now + this.ttl
    const { position } = invalidations
    return (this.loading = ask(this.#known)
      .then((news) => (news ? this.#adopt(news, position) : void (this.#dueAt = -Infinity)))
      .catch((error: unknown) => {
        this.#retryAt = clock.monotonic() + RETRY_MS
        reporter.callbackFailed("reading the database's catalog", error)
      })
      .then(() => {
        this.loading = undefined
        this.#isLacking &&= this.#dueAt === -Infinity
      }))
  }

  #miss(name: string): void {
    if (this.#missing.size >= MAX_MISSING || this.#missing.has(name)) return
    this.#missing.add(name)
    this.#isLacking = true
    this.#dueAt = -Infinity
  }

  #hasChangedSince(position: number): boolean {
    return this.engine.invalidations.invalidatedAt(this.#schemaTags, { position }) !== Infinity
  }

  #adopt(news: News, position: number): void {
    const { invalidations } = this.engine
    const earlier = this.current
    if (!this.#latest || Object.keys(news.versions).length > 0) {
      this.#known = withNews(this.#known, news)
      this.#latest = catalogOf(this.#known)
    }
    const catalog = this.#latest
    // A change that was announced while the query ran may be missing from its result.
    if (this.#hasChangedSince(position)) return
    // Someone changed the schema from outside, so tags that were given since may be too few.
    if (earlier && earlier !== catalog && catalog.differsFrom(earlier)) {
      const tags = [this.tags.database, this.tags.schema]
      void invalidations.invalidate({ ...NOTHING, tags }, { cause: 'sql' })
    }
    this.#catalog = catalog
    this.#checkedTo = invalidations.position
    this.onLoad(catalog)
  }
}

export function withNews(known: KnownSchemas, { versions, parts }: News): KnownSchemas {
  const next = new Map(known)
  for (const schema of Object.keys(versions)) next.delete(schema)
  for (const part of parts)
    for (const schema of part.schemas) next.set(schema, { version: versions[schema] ?? '', part })
  return next
}

/** Schemas that are alike count once, so a thousand tenants cost no more than one. */
export function catalogOf(known: KnownSchemas): Catalog {
  const parts = new Map<string, Part & { schemas: string[] }>()
  for (const [schema, { part }] of known)
    if (!parts.get(part.id)?.schemas.push(schema))
      parts.set(part.id, { ...part, schemas: [schema] })
  return new Catalog([...parts.values()])
}
