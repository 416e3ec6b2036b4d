// DATABASE_URL=postgres://localhost/scratch node examples/database.js
import { createCache } from 'herdless'
import { watchPostgres } from 'herdless/postgres'
import pg from 'pg'

const url = process.env.DATABASE_URL
if (!url) {
  console.error('Set DATABASE_URL. The example makes the schema herdless_example, and drops it.')
  process.exit(2)
}

const db = new pg.Client(url)
await db.connect()
await db.query(`
  CREATE SCHEMA herdless_example;
  CREATE TABLE herdless_example.products (id int PRIMARY KEY, price int);
  INSERT INTO herdless_example.products VALUES (1, 25)`)

const cache = createCache()
try {
  const tables = { 'herdless_example.products': { tags: ['product:{id}'] } }
  await watchPostgres(cache, url, { tables, install: true })

  async function findPrice(id) {
    console.log('  (a query)')
    const { rows } = await db.query('SELECT price FROM herdless_example.products WHERE id = $1', [
      id,
    ])
    return rows[0]?.price
  }
  const price = cache.wrap(findPrice, { ttl: '1d', tags: ['product:{0}'] })
  console.log(`The price: ${await price(1)}`)
  console.log(`Again: ${await price(1)}`)

  const heard = new Promise((resolve) => cache.on('cache.invalidate', resolve))
  await db.query('UPDATE herdless_example.products SET price = 19')
  await heard
  console.log(`After an UPDATE in plain SQL: ${await price(1)}`)
} finally {
  await cache.close()
  await db.query('DROP SCHEMA herdless_example CASCADE')
  await db.end()
}
