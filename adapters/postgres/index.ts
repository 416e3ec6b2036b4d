import { type Cache, engineOf } from '../../src/cache.js'
import { boolean, fields, isRecord } from '../../src/options/check.js'
import { checkTables, type TableRules } from './watching/tables.js'
import { Listener } from './watching/listener.js'
import {
  channel,
  type PostgresSqlOptions,
  WATCH_CHECKS,
  type WatchPostgresOptions,
} from './watching/options.js'
import { installSql, uninstallSql } from './watching/sql.js'

export type { TableAccess } from '../../src/sql/options.js'
export {
  type PostgresDriver,
  type PostgresTracker,
  trackPostgres,
  type TrackPostgresOptions,
} from './tracking/track.js'
export type { TableRule, TableRules } from './watching/tables.js'

export type { PostgresSqlOptions, WatchPostgresOptions }

export interface PostgresWatcher {
  /** A process that stands by while another one listens for it is `listening` too. */
  readonly state: 'listening' | 'disconnected' | 'closed'
  /** True in the one process of a fleet that holds the connection. */
  readonly isElected: boolean
  /** Stops watching and closes the connection. `cache.close()` also does this. */
  close(): Promise<void>
}

// Only a comment of this form is kept in the published types.
// eslint-disable-next-line @typescript-eslint/ban-ts-comment
/** @ts-ignore An app that uses postgres.js has no types for pg. */
type ClientConfig = import('pg').ClientConfig

const CHANNEL = 'herdless'

/** An app that tracks postgres.js and watches nothing need not have pg. */
async function loadPg() {
  try {
    return (await import('pg')).default
  } catch (cause) {
    throw new Error(
      'herdless: watchPostgres() needs pg for its own connection. Run "npm install pg". ' +
        `Loading it failed: ${(cause as Error).message}`,
      { cause },
    )
  }
}

/**
 * Returns the SQL that installs the triggers for these rules, for use in a migration. It is safe to
 * run more than once.
 */
export function postgresSql(tables: TableRules, options: PostgresSqlOptions = {}): string {
  const checked = fields({ channel, uninstall: boolean })(options, 'postgresSql()')
  const sqlFor = checked.uninstall ? uninstallSql : installSql
  return checkTables(tables, 'tables')
    .map((table) => sqlFor(table, checked.channel ?? CHANNEL))
    .join('\n')
}

/** Builds the client config. The error never includes the value, which may contain a password. */
function configOf(connection: unknown): ClientConfig {
  if (typeof connection === 'string' && connection.trim() !== '')
    return { connectionString: connection.trim() }
  // Copy the password explicitly, because it is not enumerable in a pg.Pool's `options`.
  if (isRecord(connection) && !('query' in connection))
    return { ...connection, password: connection.password as ClientConfig['password'] }
  throw new TypeError(
    'herdless: watchPostgres() needs a URL or the options of a pg.Client, since it opens a connection of its own.',
  )
}

/**
 * Invalidates tags shortly after each committed change to the given tables, whichever client made
 * it. Rejects if the set-up is wrong. If the database is unreachable, it keeps retrying in the
 * background.
 *
 * @example
 * await watchPostgres(cache, url, { tables: { products: { tags: ['product:{id}'] } }, install: true
 * })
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
    driver: await loadPg(),
  }
  if (engine.closing) throw new Error('herdless: the cache is closed')
  const listener = new Listener(engine, settings)
  engine.subscribe(listener)
  await listener.connect(true)
  return {
    get state() {
      return listener.state
    },
    get isElected() {
      return listener.isElected
    },
    close: () => listener.close(),
  }
}
