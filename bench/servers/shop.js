// A shop on PostgreSQL. `invalidation` is 'no cache', 'apicache', 'ttl', 'tags' or 'tracking'.
import { createServer } from 'node:http'
import express from 'express'
import fastify from 'fastify'
import pg from 'pg'
import { trackPostgres } from '../../dist/adapters/postgres/index.js'
import { createCache, middleware, plugin } from '../herdless.js'
import { usualMiddleware } from './middleware.js'

export const PRODUCTS = 10_000
export const CATEGORIES = 100

export const SCHEMA = `
  CREATE TABLE categories (id int PRIMARY KEY, name text);
  CREATE TABLE products (id int PRIMARY KEY, category_id int REFERENCES categories, price int, about text);
  CREATE INDEX ON products (category_id);
  INSERT INTO categories SELECT i, 'Category ' || i FROM generate_series(0, ${CATEGORIES - 1}) i;
  INSERT INTO products SELECT i, i % ${CATEGORIES}, 0, repeat(md5(i::text), 60) FROM generate_series(0, ${PRODUCTS - 1}) i;
  ANALYZE`

const BY_HAND = {
  '/products/:id': { tags: ['product:{id}'] },
  '/categories/:id': { tags: ['category:{id}'] },
  'PUT /prices/:id': {
    invalidates: (req) => [`product:${req.params.id}`, `category:${req.params.id % CATEGORIES}`],
  },
}

const PRODUCT = `SELECT p.id, p.price, p.about, c.name AS category
  FROM products p JOIN categories c ON c.id = p.category_id WHERE p.id = `

const PAGE = `SELECT p.id, p.price, c.id AS category, c.name FROM products p
  JOIN categories c ON c.id = p.category_id WHERE p.category_id = $1 ORDER BY p.id LIMIT 20`

export async function shop({ database, invalidation, inline, inFastify, usual, read }) {
  const pool = new pg.Pool({ connectionString: database })
  const cache = createCache()
  if (invalidation === 'tracking') await trackPostgres(cache, pg)
  const options = { cache, ttl: '1h', routes: invalidation === 'tags' ? BY_HAND : undefined }
  const rowsOf = async (...query) => (read(), (await pool.query(...query)).rows)
  function product({ params }) {
    // Ids wrap round, so that there is no end to the URLs that miss.
    const id = params.id % PRODUCTS
    return inline ? rowsOf(PRODUCT + id) : rowsOf(`${PRODUCT}$1`, [id])
  }
  if (inFastify) {
    const app = fastify()
    await app.register(plugin, options)
    await app.get('/products/:id', product).ready()
    return app.server
  }

  const app = express()
  if (usual) app.use(usualMiddleware())
  const apicache = invalidation === 'apicache' && (await import('apicache')).default
  const isRead = (req) => req.method === 'GET'
  if (apicache) app.use(apicache.middleware('1 hour', isRead))
  else if (invalidation !== 'no cache') app.use(middleware(options))
  app.get('/products/:id', async (req, res) => res.json(await product(req)))
  app.get('/categories/:id', async (req, res) => {
    res.json(await rowsOf('SELECT id, price FROM products WHERE category_id = $1', [req.params.id]))
  })
  app.get('/pages/:id', async (req, res) =>
    res.json(await rowsOf(PAGE, [req.params.id % CATEGORIES])),
  )
  app.put('/prices/:id', async (req, res) => {
    const raise = 'UPDATE products SET price = price + 1 WHERE id = $1 RETURNING price'
    const { price } = (await pool.query(raise, [req.params.id])).rows[0]
    if (apicache) apicache.clear(`/products/${req.params.id}`)
    res.json(price)
  })
  return createServer(app)
}
