// A shop on Drizzle with no tags, write rules or triggers. It takes a tour of itself, and ends.
// DATABASE_URL=postgres://localhost/scratch node examples/orm-shop.js
import { once } from 'node:events'
import { eq } from 'drizzle-orm'
import { drizzle } from 'drizzle-orm/node-postgres'
import { integer, pgSchema, text } from 'drizzle-orm/pg-core'
import express from 'express'
import { createCache } from 'herdless'
import { httpCache } from 'herdless/express'
import { trackPostgres } from 'herdless/postgres'
import pg from 'pg'

const connectionString = process.env.DATABASE_URL
if (!connectionString) {
  console.error('Set DATABASE_URL. The example makes the schema herdless_shop, and drops it.')
  process.exit(2)
}

const cache = createCache()
await trackPostgres(cache, pg)

const pool = new pg.Pool({ connectionString })
const db = drizzle(pool)
const shop = pgSchema('herdless_shop')
const products = shop.table('products', {
  id: integer().primaryKey(),
  name: text(),
  price: integer(),
})

const app = express().use(httpCache({ cache, ttl: '1h' }))
app.get('/products', async (req, res) => {
  res.json(await db.select().from(products).orderBy(products.id))
})
app.get('/products/:id', async (req, res) => {
  const [product] = await db
    .select()
    .from(products)
    .where(eq(products.id, Number(req.params.id)))
  if (product) res.json(product)
  else res.sendStatus(404)
})
app.post('/sale', express.json(), async (req, res) => {
  await db.update(products).set({ price: req.body.price }).where(eq(products.id, req.body.id))
  res.sendStatus(204)
})

const server = app.listen(0, '127.0.0.1')
await once(server, 'listening')
const origin = `http://127.0.0.1:${server.address().port}`

async function browse(title) {
  console.log(title)
  for (const path of ['/products/1', '/products/2', '/products']) {
    const response = await fetch(origin + path)
    const result = response.headers.get('cache-status').includes('hit') ? 'hit ' : 'miss'
    console.log(`  ${result} ${path} ${await response.text()}`)
  }
}

await pool.query(`CREATE SCHEMA herdless_shop;
  CREATE TABLE herdless_shop.products (id int PRIMARY KEY, name text, price int)`)
try {
  await db.insert(products).values([
    { id: 1, name: 'Kettle', price: 25 },
    { id: 2, name: 'Teapot', price: 18 },
  ])
  await browse('The first visit:')
  await browse('The second:')
  const headers = { 'Content-Type': 'application/json' }
  await fetch(`${origin}/sale`, { method: 'POST', headers, body: '{"id":1,"price":19}' })
  await browse('After a request changed the kettle:')
  await db.update(products).set({ price: 12 }).where(eq(products.id, 2))
  await browse('After a job changed the teapot:')
} finally {
  server.close()
  await pool.query('DROP SCHEMA herdless_shop CASCADE')
  await Promise.all([cache.close(), pool.end()])
}
