import type pg from 'pg'
import type { Engine } from '../../../src/engine/engine.js'
import { type Invalidation, NOTHING } from '../../../src/entry/invalidation.js'
import { RENEW_MS } from '../../../src/fleet/coordinator.js'
import { systemClock } from '../../../src/time/system-clock.js'
import type { Catalog } from '../../../src/sql/catalog/catalog.js'
import type { KnownSchemas } from '../../../src/sql/catalog/facts.js'
import { catalogOf } from '../../../src/sql/catalog/source.js'
import { changeIn, virtualColumnsOf, wholeTables } from './changes.js'
import { Election } from './election.js'
import {
  schemasOf,
  discard,
  ensureTriggers,
  isMistake,
  newClient,
  probeDelivery,
  serverNameOf,
  type Settings,
} from './set-up.js'
import { quoted, unwatchedQuery } from './sql.js'

const FIRST_RETRY_MS = 100
const LONGEST_RETRY_MS = 5000
const CATALOG_MS = 60_000
// Beyond this many tags in one event loop turn, it is cheaper to invalidate the whole tables.
const MAX_TAGS = 5000

/** Listens for change notifications while this process is the elected one, and reconnects if need be. */
export class Listener {
  state: 'listening' | 'disconnected' | 'closed' = 'disconnected'
  /** True while this process itself listens, and not another one for it. */
  isElected = false
  #client: pg.Client | undefined
  #election: Election | undefined
  #catalog: Catalog | undefined
  #schemas: KnownSchemas = new Map()
  #failures = 0
  #cancelTimer = () => {}
  /** Stops renewing the lock, or trying for it. It resolves once no claim is under way. */
  #stopCampaign = () => Promise.resolve()
  #heard: Invalidation[] = []

  constructor(
    private readonly engine: Engine,
    private readonly settings: Settings,
  ) {}

  /**
   * Only the first attempt can reject, and only for a set-up mistake. Other failures are retried.
   */
  async connect(isFirst = false): Promise<void> {
    const { engine, settings } = this
    let client: pg.Client | undefined
    try {
      const own = (client = this.#client = newClient(settings))
      own.on('error', (error) => void this.#lost(own, error))
      const election = (this.#election ??= this.#electionFor(own))
      // Before it has joined its fleet, a process would take itself for the only one.
      await Promise.all([own.connect(), isFirst && engine.peers?.sync()])
      const missing = await ensureTriggers(own, settings)
      if (missing && isFirst) throw missing
      if (missing) engine.reporter.callbackFailed('the check of the PostgreSQL triggers', missing)
      await probeDelivery(own, settings)
      await election.standFor(await serverNameOf(own))
      if (own !== this.#client) return
      const isChosen = await election.claim()
      if (own !== this.#client) return
      this.#campaign(election)
      if (isChosen) await this.#listen(own)
      else this.#standBy()
    } catch (error) {
      if (!isFirst || (client && !isMistake(error, settings))) return this.#lost(client, error)
      await this.close()
      throw new Error(`herdless: watchPostgres() cannot start: ${(error as Error).message}`, {
        cause: error,
      })
    }
  }

  async close(): Promise<void> {
    this.state = 'closed'
    this.engine.unsubscribe(this)
    this.#drop()
    await this.#flush()
    await this.#stopCampaign()
    await this.#election?.resign()
  }

  #electionFor({ host, port, database }: pg.Client): Election {
    const { channel, tables } = this.settings
    const rules = [channel, ...tables.map((table) => JSON.stringify(table)).sort()].join()
    return new Election(this.engine, rules, JSON.stringify([host, port, database]))
  }

  async #listen(client: pg.Client): Promise<void> {
    const { channel, tables } = this.settings
    await this.#readCatalog(client, new Map())
    client.on('notification', ({ payload }) => this.#note(changeIn(payload, tables, this.#catalog)))
    await client.query(`LISTEN ${quoted(channel)}`)
    if (client !== this.#client) return
    this.#failures = 0
    this.#beat(client, systemClock.monotonic())
    // Any row may have changed while nobody was listening.
    const confirmed = this.#invalidate(wholeTables(tables, this.#catalog))
    this.state = 'listening'
    this.isElected = true
    await confirmed
  }

  async #readCatalog(client: pg.Client, known: KnownSchemas): Promise<void> {
    this.#schemas = await schemasOf(client, known)
    if (this.#schemas === known) return
    const catalog = (this.#catalog = catalogOf(this.#schemas))
    for (const table of this.settings.tables)
      for (const column of virtualColumnsOf(table, catalog))
        this.engine.reporter.warn(
          `a trigger cannot read the virtual column ${column} of ${table.name}, so each change ` +
            'invalidates the whole table. Make the column STORED.',
        )
  }

  #standBy(): void {
    this.#drop()
    this.#failures = 0
    this.state = 'listening'
  }

  #campaign(election: Election): void {
    const clock = this.engine.peers?.clock
    if (!clock) return
    void this.#stopCampaign()
    let isStopped = false
    let claiming = Promise.resolve()
    const claim = async () => {
      const isChosen = await election.claim()
      if (isStopped) return
      cancel = later()
      if (isChosen && !this.#client) void this.connect()
      else if (!isChosen && this.isElected) this.#standBy()
    }
    const later = () => clock.after(RENEW_MS, () => void (claiming = claim()))
    let cancel = later()
    this.#stopCampaign = () => {
      isStopped = true
      cancel()
      return claiming
    }
  }

  /**
   * Pings the server, because a dead connection is otherwise indistinguishable from an idle
   * database. The ping also notices a migration that has taken the triggers away.
   */
  #beat(client: pg.Client, catalogAt: number): void {
    const ping = async () => {
      const { tables, channel } = this.settings
      const { rows } = await client.query<{ name: string }>(unwatchedQuery(tables, channel))
      if (rows.length > 0)
        throw new Error(`the triggers of ${rows.map(({ name }) => name).join(', ')} are gone`)
      const now = systemClock.monotonic()
      const isDue = now - catalogAt >= CATALOG_MS
      if (isDue) await this.#readCatalog(client, this.#schemas)
      if (client === this.#client) this.#beat(client, isDue ? now : catalogAt)
    }
    this.#cancelTimer = systemClock.after(this.settings.heartbeat, () => {
      ping().catch((error: unknown) => this.#lost(client, error))
    })
  }

  async #lost(client: pg.Client | undefined, error: unknown): Promise<void> {
    if (client !== this.#client || this.#isClosed()) return
    this.#drop()
    this.engine.reporter.callbackFailed('the connection to PostgreSQL', error)
    await this.#stopCampaign()
    await this.#election?.resign()
    const isUnwatched = (await this.#election?.isVacant()) ?? true
    if (this.#isClosed()) return
    this.state = 'disconnected'
    // Invalidate softly: if the database is down, stale entries are all that can be served.
    if (isUnwatched) void this.#invalidate(wholeTables(this.settings.tables, this.#catalog, true))
    const pause = Math.min(FIRST_RETRY_MS * 2 ** this.#failures++, LONGEST_RETRY_MS)
    this.#cancelTimer = systemClock.after(pause, () => void this.connect())
  }

  #isClosed(): boolean {
    return this.state === 'closed'
  }

  #drop(): void {
    const client = this.#client
    this.#client = undefined
    this.isElected = false
    this.#cancelTimer()
    if (client) discard(client)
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
      await this.#invalidate(wholeTables(this.settings.tables, this.#catalog))
    else if (tags.length + patterns.length > 0)
      await this.#invalidate({ ...NOTHING, tags, patterns })
  }

  #invalidate(invalidation: Invalidation) {
    return this.engine.invalidations.invalidate(invalidation, { cause: 'watch' })
  }
}
