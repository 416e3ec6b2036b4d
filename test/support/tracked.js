import { trackPostgres } from 'herdless/postgres'
import pg from 'pg'
import { newCache } from './caches.js'
import { later } from './cleanup.js'
import { asPool, newSql } from './postgres-js.js'
import { newDatabase } from './servers.js'

export const SHOP = `
  CREATE TABLE brands (id int PRIMARY KEY, name text);
  CREATE TABLE products (
    id serial PRIMARY KEY, brand_id int REFERENCES brands ON DELETE CASCADE, price int);
  INSERT INTO brands VALUES (1, 'a'), (2, 'b');
  INSERT INTO products (brand_id, price) VALUES (1, 10), (2, 20);`

export function newPool(url, options) {
  const pool = new pg.Pool({ connectionString: url, max: 2, ...options }).on('error', () => {})
  later(() => pool.end())
  return pool
}

/** A client of the pool, which goes back when the test ends. */
export async function checkOut(pool) {
  const client = await pool.connect()
  client.on?.('error', () => {})
  later(() => client.release(true))
  return client
}

export const warningsOf = (cache) =>
  cache.logger.events('config.warning').map(({ message }) => message)

/**
 * A database, a cache, and a pool that it tracks. `database.query` goes past the tracking. With
 * `postgresJs`, a version, the pool stands for `sql`.
 */
export async function startTracked({
  schema = SHOP,
  cache = newCache(),
  poolOptions,
  postgresJs,
  ...options
} = {}) {
  const database = await newDatabase()
  await database.query(schema)
  const sql = postgresJs && (await newSql(postgresJs, database.url, poolOptions))
  const pool = sql ? asPool(sql) : newPool(database.url, poolOptions)
  const tracker = await trackPostgres(cache, sql ?? pool, options)
  const probes = probesOf(cache, (...args) => pool.query(...args))
  return { database, cache, pool, sql, tracker, ...probes }
}

/** Ways to see what tracking does with the SQL that `query` sends. */
export function probesOf(cache, query) {
  const run = (work) => (typeof work === 'function' ? work() : query(...[work].flat()))

  /**
   * Caches each of `reads`, does `write`, and gives the names of those that are gone. Each is SQL, a
   * list of SQL and its values, or a function.
   */
  async function lostTo(write, reads) {
    const names = Object.keys(reads)
    for (const name of names) {
      await cache.delete(name)
      await cache.getOrSet(name, async () => (await run(reads[name]), 1))
      if (!(await cache.has(name))) throw new Error(`${name} was not stored`)
    }
    await run(write)
    const kept = await Promise.all(names.map((name) => cache.has(name)))
    return names.filter((_, at) => !kept[at])
  }

  /** Why a loader's value was not stored, or undefined if it was. */
  async function refusalOf(work) {
    let reason
    const stop = cache.on('cache.miss', (event) => (reason = event.reason))
    await cache.getOrSet(`probe ${Math.random()}`, async () => (await run(work), 1))
    stop()
    return reason
  }
  return { lostTo, refusalOf }
}

export const READS = {
  one: 'SELECT * FROM products WHERE id = 1',
  two: ['SELECT * FROM products WHERE id = $1', [2]],
  absent: 'SELECT * FROM products WHERE id = 3',
  all: 'SELECT * FROM products',
  brands: 'SELECT * FROM brands',
}
export const EVERY_PRODUCT = ['one', 'two', 'absent', 'all']
export const EVERYTHING = Object.keys(READS)
