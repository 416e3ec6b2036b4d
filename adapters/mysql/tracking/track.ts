import { type Cache, engineOf } from '../../../src/cache.js'
import { followLoaded } from '../../../src/sql/copies.js'
import {
  checkTrackOptions,
  type Declaration,
  type TrackOptions,
  type TrackSettings,
} from '../../../src/sql/options.js'
import { startTracking } from '../../../src/sql/tracking.js'
import { MYSQL } from '../dialect.js'
import { loadParser } from '../statements/parser.js'
import { instrumentCopies, instrumenterFor, instrumentPool, poolIn } from './drivers.js'
import type { Client } from './internals.js'

// An interface keeps its own name in the published types, and can be extended.
// eslint-disable-next-line @typescript-eslint/no-empty-object-type
export interface TrackMysqlOptions extends TrackOptions {}

/** The module `mysql2` or `mysql2/promise`, or one pool of either. */
export type MysqlDriver =
  | {
      readonly createPool: (...args: never[]) => object
      readonly createPoolCluster: (...args: never[]) => object
    }
  | {
      readonly getConnection: (...args: never[]) => unknown
      readonly execute: (...args: never[]) => unknown
    }

export interface MysqlTracker {
  /** Stops tracking, after which writes invalidate nothing. `cache.close()` also does this. */
  close(): Promise<void>
}

/** The catalog has every name in lower case. */
function inLowerCase({ functions, triggers, ignore, ...rest }: TrackSettings): TrackSettings {
  const lower = (names: readonly string[]) => names.map((name) => name.toLowerCase())
  const declared = (all: ReadonlyMap<string, Declaration>) =>
    new Map(
      Array.from(all, ([name, { reads, writes, columns }]) => [
        name.toLowerCase(),
        { reads: lower(reads), writes: lower(writes), columns: columns && lower(columns) },
      ]),
    )
  return {
    ...rest,
    functions: declared(functions),
    triggers: declared(triggers),
    ignore: lower(ignore),
  }
}

/**
 * Tags each response and value with the tables and rows that its SQL read from MySQL or MariaDB, and
 * invalidates them before a write's commit resolves. It needs the package `@guanmingchiu/sqlparser-ts`.
 *
 * @example
 * await trackMysql(cache, mysql)
 * app.use(httpCache({ cache, ttl: '1h' }))
 */
export async function trackMysql(
  cache: Cache,
  driver: MysqlDriver,
  options: TrackMysqlOptions = {},
): Promise<MysqlTracker> {
  const engine = engineOf(cache, 'the cache')
  const settings = inLowerCase(checkTrackOptions(options, MYSQL.setUp))
  const only = poolIn(driver)
  const instrument = only ? undefined : instrumenterFor(driver)
  // The error never shows the value, because a pool or a connection holds a password.
  if (!only && !instrument) {
    throw new TypeError(
      "herdless: trackMysql() needs the module mysql2 or mysql2/promise (import mysql from 'mysql2'), " +
        'version 3, or a pool of either. For a connection or a pool cluster, pass the module. It does ' +
        'not support the packages mysql and mariadb.',
    )
  }
  await loadParser()
  const covers = (one: object) => !only || (one as Client).config.pool === only
  const stop = startTracking(engine, MYSQL, { settings, covers })
  instrument?.()
  const stopFollowing = only ? instrumentPool(only) : followLoaded(engine, instrumentCopies)
  return {
    close() {
      stopFollowing()
      stop()
      return Promise.resolve()
    },
  }
}
