import type { EventEmitter } from 'node:events'
import { type Cache, engineOf } from '../../../src/cache.js'
import { checkTrackOptions, type TrackOptions } from '../../../src/sql/options.js'
import { startTracking } from '../../../src/sql/tracking.js'
import { POSTGRES } from '../dialect.js'
import { isPostgresJs, prepareInstance } from '../postgres-js/instrument.js'
import { loadParser } from '../statements/parser.js'
import { followCopies } from './copies.js'
import { instrumentClients, instrumentPools } from './instrument.js'
import { clientsOf, isSupportedClient } from './internals.js'

// An interface keeps its own name in the published types, and can be extended.
// eslint-disable-next-line @typescript-eslint/no-empty-object-type
export interface TrackPostgresOptions extends TrackOptions {}

type Class = abstract new (...args: never[]) => object

/** The `pg` module, one `pg.Pool`, or an instance of postgres.js. */
export type PostgresDriver =
  | { readonly Client: Class; readonly Pool: Class }
  | { readonly totalCount: number; connect(): Promise<unknown> }
  | { readonly options: object; unsafe(text: string): unknown; end(): Promise<void> }

export interface PostgresTracker {
  /** Stops tracking, after which writes invalidate nothing. `cache.close()` also does this. */
  close(): Promise<void>
}

interface Driver extends Partial<EventEmitter> {
  readonly Client?: { readonly prototype?: object }
  readonly Pool?: { readonly prototype?: object }
}

/** The error never shows the value, because a pool or a client holds a password. */
function prototypesOf(given: unknown) {
  const driver = (given ?? {}) as Driver
  const isPool = clientsOf(driver) !== undefined && typeof driver.on === 'function'
  const client = driver.Client?.prototype
  const pool = isPool ? (Object.getPrototypeOf(driver) as object) : driver.Pool?.prototype
  if (!client || !pool || !('query' in client) || !('connect' in pool)) {
    throw new TypeError(
      "herdless: trackPostgres() needs the pg module (import pg from 'pg') or a pg.Pool, " +
        'or an instance of postgres.js.',
    )
  }
  if (!isSupportedClient(client)) {
    throw new TypeError(
      'herdless: trackPostgres() does not support this pg. Use the JavaScript client of pg 8.15 ' +
        'or later, and not pg-native.',
    )
  }
  return { client, pool, only: isPool ? (driver as EventEmitter & Driver) : undefined }
}

/**
 * Tags each response and value with the tables and rows that its SQL read, and invalidates them
 * before a write's commit resolves. It needs the package `libpg-query`.
 *
 * @example
 * await trackPostgres(cache, pg) // Or, for postgres.js: trackPostgres(cache, sql)
 * app.use(httpCache({ cache, ttl: '1h' }))
 */
export async function trackPostgres(
  cache: Cache,
  driver: PostgresDriver,
  options: TrackPostgresOptions = {},
): Promise<PostgresTracker> {
  const engine = engineOf(cache, 'the cache')
  const settings = checkTrackOptions(options, POSTGRES.setUp)
  if (isPostgresJs(driver)) {
    const instrument = prepareInstance(driver)
    await loadParser()
    const stop = startTracking(engine, POSTGRES, { settings, covers: (one) => one === driver })
    instrument()
    return { close: () => Promise.resolve(stop()) }
  }
  const { client, pool, only } = prototypesOf(driver)
  await loadParser()
  const members = new WeakSet(clientsOf(only))
  const covers = (one: object) => !only || one === only || members.has(one)
  const stop = startTracking(engine, POSTGRES, { settings, covers })
  instrumentClients(client)
  instrumentPools(pool)

  const admit = (member: object) => {
    members.add(member)
    // A pool may make its clients from another class than the one that it shows.
    instrumentClients(Object.getPrototypeOf(member) as object)
  }
  // This goes first, since the app's own listener may send a query.
  only?.prependListener('connect', admit)
  const stopFollowing = only ? undefined : followCopies(engine)
  return {
    close() {
      only?.off('connect', admit)
      stopFollowing?.()
      stop()
      return Promise.resolve()
    },
  }
}
