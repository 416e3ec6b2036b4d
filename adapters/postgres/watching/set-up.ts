// This file and ../index.ts rely on pg's `connection.stream`, `query_timeout` and a pool's hidden
// `password`. If they change, a dead socket stays open, or the login fails at start-up.
import { randomBytes } from 'node:crypto'
import type pg from 'pg'
import type { KnownSchemas } from '../../../src/sql/catalog/facts.js'
import { withNews } from '../../../src/sql/catalog/source.js'
import { systemClock } from '../../../src/time/system-clock.js'
import { catalogQuery, nameQuery, newsIn } from '../catalog.js'
import { unobserved } from '../tracking/connection.js'
import { checkQuery, installSql } from './sql.js'
import type { Watched } from './tables.js'

export interface Settings {
  readonly driver: typeof pg
  readonly config: pg.ClientConfig
  readonly tables: readonly Watched[]
  readonly channel: string
  readonly install: boolean
  readonly heartbeat: number
}

const INSTALL_LOCK = 0x68646c73
const SLOW_QUERY_MS = 60_000
const GRACE_MS = 100

export class MissingTriggers extends Error {}

/** True for errors that retrying cannot fix: a wrong password, database, table, column or grant. */
export const isMistake = (error: unknown, { driver }: Settings) =>
  error instanceof MissingTriggers ||
  (error instanceof driver.DatabaseError && /^(?:28|3[DF]|42)/.test(error.code ?? ''))

/** Throws if the URL is invalid, or names a certificate file that cannot be read. */
export function newClient({ driver, config, heartbeat }: Settings): pg.Client {
  const client = new driver.Client({
    connectionTimeoutMillis: heartbeat,
    ...config,
    query_timeout: heartbeat,
  })
  unobserved.add(client)
  return client
}

export function discard(client: pg.Client): void {
  client.end().catch(() => {})
  // Destroy the socket too, because `end` would wait for a server that may never answer.
  systemClock.after(GRACE_MS, () => client.connection?.stream?.destroy())
}

/** Installs the triggers that are missing if it may, and otherwise returns an error that names them. */
export async function ensureTriggers(client: pg.Client, { tables, channel, install }: Settings) {
  const missing: Watched[] = []
  for (const table of tables)
    if (!(await client.query(checkQuery(table, channel))).rowCount) missing.push(table)
  if (missing.length === 0) return undefined
  if (!install) {
    const names = missing.map(({ name }) => name).join(', ')
    return new MissingTriggers(
      `the triggers of ${names} are missing or out of date. Run the SQL from postgresSql(), or pass install: true.`,
    )
  }
  // A multi-statement query runs as one transaction. The advisory lock stops processes that start
  // together from installing at the same time.
  const sql = missing.map((table) => installSql(table, channel)).join('')
  const query = {
    text: `SET LOCAL lock_timeout = '10s'; SELECT pg_advisory_xact_lock(${INSTALL_LOCK});${sql}`,
    query_timeout: SLOW_QUERY_MS,
  }
  return void (await client.query(query))
}

/**
 * Throws unless a notification from another connection arrives while `client` is idle. A pooler in
 * transaction mode accepts LISTEN, and then gives the server's connection to someone else.
 */
export async function probeDelivery(client: pg.Client, settings: Settings): Promise<void> {
  const channel = `herdless_probe_${randomBytes(8).toString('hex')}`
  const sender = newClient(settings).on('error', () => {})
  let cancel = () => {}
  let hear: (message: pg.Notification) => void = () => {}
  try {
    // A role may be allowed only one connection, and the watcher has to work then too.
    if (
      !(await sender.connect().then(
        () => true,
        () => false,
      ))
    )
      return
    await client.query(`LISTEN ${channel}`)
    const heard = new Promise<boolean>((resolve) => {
      hear = (message) => void (message.channel === channel && resolve(true))
      client.on('notification', hear)
      cancel = systemClock.after(settings.heartbeat, () => resolve(false))
    })
    await sender.query(`NOTIFY ${channel}`)
    const isDelivered = await heard
    await client.query(`UNLISTEN ${channel}`)
    if (isDelivered) return
    throw new Error(
      'notifications do not arrive on this connection, as happens through a pooler in transaction ' +
        'mode. Connect to PostgreSQL itself, or through a pool in session mode.',
    )
  } finally {
    cancel()
    client.off('notification', hear)
    discard(sender)
  }
}

async function textFrom(client: pg.Client, text: string): Promise<string> {
  const types = { getTypeParser: () => String }
  const query = { text, rowMode: 'array' as const, types, query_timeout: SLOW_QUERY_MS }
  return [await client.query<[string]>(query)].flat().at(-1)?.rows[0]?.[0] ?? ''
}

export const serverNameOf = (client: pg.Client) => textFrom(client, nameQuery(SLOW_QUERY_MS))

/** Reads what has changed since `known`, which it gives back if nothing has. */
export async function schemasOf(client: pg.Client, known: KnownSchemas): Promise<KnownSchemas> {
  const news = newsIn(await textFrom(client, catalogQuery(known, SLOW_QUERY_MS)))
  return Object.keys(news.versions).length > 0 ? withNews(known, news) : known
}
