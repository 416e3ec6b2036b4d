import { BoundedMap } from '../../eviction/bounded-map.js'
import { systemClock } from '../../time/system-clock.js'
import type { Call, Link } from '../driver.js'
import { needsCatalog, type Statement } from '../statement.js'
import type { Catalog } from './catalog.js'
import type { KnownSchemas, News } from './facts.js'
import type { CatalogSource } from './source.js'

export interface Database {
  /** Undefined until a server has told it. */
  name: string | undefined
  readonly catalogs: CatalogSource
  /** The tags of the transactions that are prepared for two-phase commit. Any session may end them. */
  readonly prepared: Map<string, readonly string[]>
  /** Its catalog has taken too long to be read on a connection of the app's. */
  isSlow: boolean
}

const MAX_DATABASES = 1000
/** The longest that a call of the app's waits for a query of ours. */
const PATIENCE_MS = 2000

const patienceOf = ({ timeout = Infinity }: Call) => Math.ceil(Math.min(PATIENCE_MS, timeout / 2))

/** The databases that one cache has seen. */
export class Databases {
  readonly #byName = new BoundedMap<Database>(MAX_DATABASES)
  readonly #byAddress = new BoundedMap<Database>(MAX_DATABASES)

  /** False until a server has told its name. */
  hasAny = false

  /** The one that was last found at this address. */
  guess(address: string, catalogs: () => CatalogSource): Database {
    const database = this.#byAddress.get(address) ?? newDatabase(catalogs())
    this.#byAddress.set(address, database)
    return database
  }

  named(name: string, address: string, guessed: Database, catalogs: () => CatalogSource): Database {
    const database = this.#byName.get(name) ?? (guessed.name ? newDatabase(catalogs()) : guessed)
    database.name = name
    this.hasAny = true
    this.#byName.set(name, database)
    this.#byAddress.set(address, database)
    return database
  }
}

function newDatabase(catalogs: CatalogSource): Database {
  return { name: undefined, catalogs, prepared: new Map(), isSlow: false }
}

/**
 * Finds out which database one connection leads to, and keeps its catalog up to date. It asks on that
 * connection between two transactions, since a pooler or a limit might refuse another.
 */
export class Whereabouts {
  database: Database
  #isNamed = false
  /** The catalog that statements were resolved with before the server had named its database. */
  #guessed: Catalog | undefined

  constructor(
    private readonly link: Link,
    private readonly databases: Databases,
    private readonly newSource: () => CatalogSource,
    private readonly onWrongGuess: () => void,
  ) {
    this.database = databases.guess(link.address, newSource)
  }

  get catalog(): Catalog | undefined {
    const { current } = this.database.catalogs
    if (!this.#isNamed) this.#guessed ??= current
    return current
  }

  /**
   * A transaction needs the catalog from its start, since it cannot be read inside one. So a read that
   * is due goes ahead of a BEGIN. A call with parameters is never made to queue, because the driver
   * would then send them later than the caller expects.
   */
  before(statements: readonly Statement[], call: Call): void {
    const begins = statements[0]?.control?.kind === 'begin' && call.parameters().length === 0
    const isAhead = begins || (this.link.asksAhead && statements.some(needsCatalog))
    if (isAhead && this.link.isIdle && this.database.catalogs.isDue)
      void this.#load(patienceOf(call))
  }

  /** Call this when a call has ended well. Wait for the result before its statements are resolved. */
  after(
    statements: readonly Statement[],
    call: Call,
    temporary: ReadonlySet<string>,
  ): Promise<void> | undefined {
    const isNeeded = statements.some(needsCatalog)
    if (!isNeeded && !this.#guessed) return undefined
    const { catalogs } = this.database
    catalogs.lookFor(statements, temporary)
    if (this.link.asksAside && this.#isNamed && !this.#guessed) {
      if (catalogs.isDue) void this.#load(PATIENCE_MS)
      if (catalogs.isComplete || !catalogs.loading) return undefined
      return this.#awhile(patienceOf(call), () => this.#catchUp(PATIENCE_MS))
    }
    const mayAsk =
      this.link.isIdle && (!this.#isNamed || catalogs.isDue || this.#guessed !== undefined)
    if (!mayAsk && (catalogs.current || !catalogs.loading)) return undefined
    return this.#awhile(patienceOf(call), (ms) => this.#catchUp(ms))
  }

  #awhile(ms: number, work: (ms: number) => Promise<void>): Promise<void> {
    return new Promise((resolve) => {
      const cancel = systemClock.after(ms, resolve)
      void work(ms).then(() => resolve(cancel()))
    })
  }

  async #catchUp(ms: number): Promise<void> {
    const { link } = this
    // A read of the catalog gives the name too, but a new address may lead to one that has been read.
    const mayBeKnown = this.database.name === undefined && this.databases.hasAny
    if (!mayBeKnown && link.isIdle && this.database.catalogs.isDue) await this.#load(ms)
    // A server that cannot say what it is goes by its address.
    if (!this.#isNamed && link.isIdle) this.#name(await link.askName(ms).catch(() => link.address))
    const { catalogs } = this.database
    if (link.isIdle && catalogs.isDue) void this.#load(ms)
    await catalogs.loading
    // The read that was under way may have begun before the change that this call needs.
    if (link.asksAside && !catalogs.isComplete)
      await (catalogs.isDue ? this.#load(ms) : catalogs.loading)
    const [guessed, real] = [this.#guessed, catalogs.current]
    if (!this.#isNamed || !guessed) return
    this.#guessed = undefined
    if (real !== guessed && (!real || real.differsFrom(guessed) || guessed.differsFrom(real)))
      this.onWrongGuess()
  }

  #name(name: string): void {
    const { database } = this
    this.#isNamed = true
    this.database = this.databases.named(name, this.link.address, database, this.newSource)
    if (this.database === database) this.#guessed = undefined
  }

  #load(ms: number): Promise<void> {
    const { database } = this
    if (this.link.defersCatalog) return Promise.resolve()
    return database.catalogs.load(async (known) => {
      const news = await this.#ask(database, known, ms)
      if (database.isSlow) {
        // The other connection may have been led elsewhere, so it says nothing about this one.
        const found = this.databases.named(
          news.database,
          this.link.address,
          database,
          this.newSource,
        )
        database.isSlow = found === database
        return found === database ? news : undefined
      }
      if (!this.#isNamed || news.database !== database.name) this.#name(news.database)
      return this.database === database ? news : undefined
    })
  }

  /** Leaves `isSlow` true if the answer came on another connection. */
  async #ask(database: Database, known: KnownSchemas, ms: number): Promise<News> {
    const { link } = this
    const apart = database.isSlow ? link.askCatalogApart(known) : undefined
    // If no other connection can be had, the next read tries the app's again.
    database.isSlow = false
    const began = systemClock.monotonic()
    try {
      const news = await (apart ?? link.askCatalog(known, ms))
      database.isSlow = apart !== undefined
      return news
    } catch (error) {
      const again = !apart && systemClock.monotonic() - began >= ms && link.askCatalogApart(known)
      if (!again) throw error
      database.isSlow = true
      return again
    }
  }
}
