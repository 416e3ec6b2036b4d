import pg from 'pg'
import { systemClock } from '../../src/time/system-clock.js'
import type { Engine } from '../../src/engine/engine.js'
import { type Invalidation, NOTHING } from '../../src/entry/invalidation.js'
import type { Watched } from './tables.js'
import { changeIn, wholeTables } from './changes.js'
import { checkQuery, installSql } from './sql.js'

export interface Settings {
  readonly config: pg.ClientConfig
  readonly tables: readonly Watched[]
  readonly channel: string
  readonly install: boolean
  readonly heartbeat: number
}

const FIRST_RETRY_MS = 100
const LONGEST_RETRY_MS = 5000
const INSTALL_LOCK = 0x68646c73
const INSTALL_MS = 60_000
// Beyond this many tags in one event loop turn, it is cheaper to invalidate the whole tables.
const MAX_TAGS = 5000

class MissingTriggers extends Error {}

/** True for errors that retrying cannot fix: a wrong password, database, table, column or grant. */
const isMistake = (error: unknown) =>
  error instanceof MissingTriggers ||
  (error instanceof pg.DatabaseError && /^(?:28|3[DF]|42)/.test(error.code ?? ''))

/** A connection that listens for change notifications, and reconnects whenever it is lost. */
export class Listener {
  state: 'listening' | 'disconnected' | 'closed' = 'disconnected'
  #client: pg.Client | undefined
  #failures = 0
  #cancelTimer = () => {}
  #heard: Invalidation[] = []

  constructor(
    private readonly engine: Engine,
    private readonly settings: Settings,
  ) {}

  /**
   * Only the first attempt can reject, and only for a set-up mistake. Other failures are retried.
   */
  async connect(isFirst = false): Promise<void> {
    const { channel, tables } = this.settings
    let client: pg.Client | undefined
    try {
      client = this.#newClient()
      await client.connect()
      await this.#ensureTriggers(client, isFirst)
      await client.query(`LISTEN ${pg.escapeIdentifier(channel)}`)
    } catch (error) {
      if (!isFirst || (client && !isMistake(error))) return this.#lost(client, error)
      await this.close()
      throw new Error(`herdless: watchPostgres() cannot start: ${(error as Error).message}`, {
        cause: error,
      })
    }
    if (client !== this.#client) return
    this.#failures = 0
    this.#beat(client)
    // Any row may have changed while we were not listening.
    const confirmed = this.engine.invalidations.invalidate(wholeTables(tables))
    this.state = 'listening'
    await confirmed
  }

  async close(): Promise<void> {
    this.state = 'closed'
    this.engine.unsubscribe(this)
    this.#drop()
    await this.#flush()
  }

  /** Throws if the URL is invalid, or names a certificate file that cannot be read. */
  #newClient(): pg.Client {
    const { config, tables, heartbeat } = this.settings
    const client = (this.#client = new pg.Client({
      connectionTimeoutMillis: heartbeat,
      ...config,
      query_timeout: heartbeat,
    }))
    client.on('error', (error) => this.#lost(client, error))
    client.on('notification', ({ payload }) => this.#note(changeIn(payload, tables)))
    return client
  }

  async #ensureTriggers(client: pg.Client, isFirst: boolean): Promise<void> {
    const { tables, channel, install } = this.settings
    const missing: Watched[] = []
    for (const table of tables)
      if (!(await client.query(checkQuery(table, channel))).rowCount) missing.push(table)
    if (missing.length === 0) return
    if (install) {
      // A multi-statement query runs as one transaction. The advisory lock stops processes that
      // start together from installing at the same time.
      const sql = missing.map((table) => installSql(table, channel)).join('')
      const query = {
        text: `SET LOCAL lock_timeout = '10s'; SELECT pg_advisory_xact_lock(${INSTALL_LOCK});${sql}`,
        query_timeout: INSTALL_MS,
      }
      return void (await client.query(query))
    }
    const names = missing.map(({ name }) => name).join(', ')
    const error = new MissingTriggers(
      `the triggers of ${names} are missing or out of date. Run the SQL from postgresSql(), or pass install: true.`,
    )
    if (isFirst) throw error
    this.engine.reporter.callbackFailed('the check of the PostgreSQL triggers', error)
  }

  /**
   * Pings the server, because a dead connection is otherwise indistinguishable from an idle
   * database.
   */
  #beat(client: pg.Client): void {
    this.#cancelTimer = systemClock.after(this.settings.heartbeat, () => {
      client.query('SELECT').then(
        () => client === this.#client && this.#beat(client),
        (error: unknown) => this.#lost(client, error),
      )
    })
  }

  #lost(client: pg.Client | undefined, error: unknown): void {
    if (client !== this.#client) return
    this.#drop()
    this.state = 'disconnected'
    this.engine.reporter.callbackFailed('the connection to PostgreSQL', error)
    // Invalidate softly: if the database is down, stale entries are all that can be served.
    void this.engine.invalidations.invalidate(wholeTables(this.settings.tables, true))
    const pause = Math.min(FIRST_RETRY_MS * 2 ** this.#failures++, LONGEST_RETRY_MS)
    this.#cancelTimer = systemClock.after(pause, () => void this.connect())
  }

  #drop(): void {
    const client = this.#client
    this.#client = undefined
    this.#cancelTimer()
    client?.end().catch(() => {})
    // Destroy the socket too, because `end` would wait for a server that may never answer.
    if (client) systemClock.after(FIRST_RETRY_MS, () => client.connection?.stream?.destroy())
  }

  /** Batches changes for one event loop turn, so a transaction's rows become one invalidation. */
  #note(change: Invalidation): void {
    if (this.#heard.push(change) === 1) setImmediate(() => void this.#flush())
  }

  async #flush(): Promise<void> {
    const heard = this.#heard.splice(0)
    const tags = [...new Set(heard.flatMap((change) => change.tags))]
    const patterns = [...new Set(heard.flatMap((change) => change.patterns))]
    if (tags.length > MAX_TAGS)
      await this.engine.invalidations.invalidate(wholeTables(this.settings.tables))
    else if (tags.length + patterns.length > 0)
      await this.engine.invalidations.invalidate({ ...NOTHING, tags, patterns })
  }
}
