import { trackMysql } from 'herdless/mysql'
import mysql from 'mysql2/promise'
import { newCache } from '../support/caches.js'
import { later } from '../support/cleanup.js'
import { newMysqlDatabase } from '../support/mysql.js'
import { probesOf } from '../support/tracked.js'

export const SHOP = `
  CREATE TABLE brands (id int PRIMARY KEY, name varchar(20));
  CREATE TABLE products (
    id int AUTO_INCREMENT PRIMARY KEY, brand_id int, price int,
    FOREIGN KEY (brand_id) REFERENCES brands (id) ON DELETE CASCADE);
  INSERT INTO brands VALUES (1, 'a'), (2, 'b');
  INSERT INTO products (brand_id, price) VALUES (1, 10), (2, 20);`

export const READS = {
  one: 'SELECT * FROM products WHERE id = 1',
  two: ['SELECT * FROM products WHERE id = ?', [2]],
  absent: 'SELECT * FROM products WHERE id = 3',
  all: 'SELECT * FROM products',
  brands: 'SELECT * FROM brands',
}
export const FIRST = ['one', 'all']
export const EVERY_PRODUCT = ['one', 'two', 'absent', 'all']
export const EVERYTHING = Object.keys(READS)
export const RAISE = 'UPDATE products SET price = price + 1 WHERE id = 1'

export function newPool(config, options) {
  const pool = mysql.createPool({
    ...config,
    connectionLimit: 2,
    multipleStatements: true,
    ...options,
  })
  later(() => pool.end().catch(() => {}))
  return pool
}

/** A database, a cache, and a pool that it tracks. `database.query` goes past the tracking. */
export async function startTracked({
  schema = SHOP,
  cache = newCache(),
  poolOptions,
  ...options
} = {}) {
  const database = await newMysqlDatabase()
  await database.query(schema)
  const pool = newPool(database.config, poolOptions)
  const tracker = await trackMysql(cache, pool, options)
  const probes = probesOf(cache, (...args) => pool.query(...args))
  async function checkOut() {
    const connection = await pool.getConnection()
    later(() => connection.destroy())
    return connection
  }
  const lost = (write, reads = READS) => probes.lostTo(write, reads)
  return { database, cache, pool, tracker, checkOut, lost, refusalOf: probes.refusalOf }
}

/** Sends these one after another. One that begins with `!` has to fail. */
export const inTurn =
  (connection, ...texts) =>
  async () => {
    for (const text of texts) {
      const error = await connection.query(text.replace(/^!/, '')).then(
        () => {},
        (thrown) => thrown,
      )
      if (text.startsWith('!') ? !error : error) throw error ?? new Error(`${text} did not fail`)
    }
  }
