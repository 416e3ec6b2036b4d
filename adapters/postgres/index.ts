import type { ClientConfig } from 'pg'
import { type Cache, engineOf } from '../../src/cache.js'
import { boolean, fields, isRecord } from '../../src/options/check.js'
import { checkTables, type TableRules } from './tables.js'
import { Listener } from './listener.js'
import {
  channel,
  type PostgresSqlOptions,
  WATCH_CHECKS,
  type WatchPostgresOptions,
} from './options.js'
import { installSql, uninstallSql } from './sql.js'

export type { TableRule, TableRules } from './tables.js'

export type { PostgresSqlOptions, WatchPostgresOptions }

export interface PostgresWatcher {
  readonly state: 'listening' | 'disconnected' | 'closed'
  /** `cache.close()` does this too. */
  close(): Promise<void>
}

const CHANNEL = 'herdless'

/** The SQL that installs the triggers for these rules, for a migration. It can be run again. */
export function postgresSql(tables: TableRules, options: PostgresSqlOptions = {}): string {
  const checked = fields({ channel, uninstall: boolean })(options, 'postgresSql()')
  const sqlFor = checked.uninstall ? uninstallSql : installSql
  return checkTables(tables, 'tables')
    .map((table) => sqlFor(table, checked.channel ?? CHANNEL))
    .join('\n')
}

/** No error shows the value, which may hold a password. */
function configOf(connection: unknown): ClientConfig {
  if (typeof connection === 'string' && connection.trim() !== '')
    return { connectionString: connection.trim() }
  // A pool hides the password in its `options` from a plain copy.
  if (isRecord(connection) && !('query' in connection))
    return { ...connection, password: connection.password as ClientConfig['password'] }
  throw new TypeError(
    'herdless: watchPostgres() needs a URL or the options of a pg.Client, since it opens a connection of its own.',
  )
}

/**
 * Invalidates tags a moment after each committed change to some tables, whoever made it. It rejects
 * for a mistake in the set-up; a database that is out of reach is tried again in the background.
 *
 * @example
 * await watchPostgres(cache, url, { tables: { products: { tags: ['product:{id}'] } }, install: true })
 */
export async function watchPostgres(
  cache: Cache,
  connection: string | ClientConfig | undefined,
  options: WatchPostgresOptions,
): Promise<PostgresWatcher> {
  const engine = engineOf(cache, 'the cache')
  const checked = fields(WATCH_CHECKS)(options, 'watchPostgres()')
  const tables = checked.tables ?? checkTables(undefined, 'watchPostgres().tables')
  const settings = {
    channel: CHANNEL,
    install: false,
    heartbeat: 5000,
    ...checked,
    tables,
    config: configOf(connection),
  }
  if (engine.closing) throw new Error('herdless: the cache is closed')
  const listener = new Listener(engine, settings)
  engine.listeners.add(listener)
  await listener.connect(true)
  return {
    get state() {
      return listener.state
    },
    close: () => listener.close(),
  }
}
