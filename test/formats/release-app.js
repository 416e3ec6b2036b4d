// An app that every release can run. It imports the herdless of the folder that it is in.
import express from 'express'
import { createCache, memoryStore } from 'herdless'
import { httpCache } from 'herdless/express'
import { redisStore } from 'herdless/redis'
import { sqliteStore } from 'herdless/sqlite'

const [name, address, database] = process.argv.slice(2)
const far = (address.startsWith('redis:') ? redisStore : sqliteStore)(address)
const cache = createCache({ store: [memoryStore(), far], breaker: { timeout: '10s' } })

let runs = 0
const made = () => `${name} ${++runs}`
const app = express()
app.get('/health', (req, res) => res.json(cache.health()))
app.get('/values/:id', async ({ params: { id } }, res) =>
  res.send(await cache.getOrSet(`/values/${id}`, made, { ttl: '1h', tags: [`item:${id}`] })),
)
app.get('/invalidate', async (req, res) =>
  res.json(await cache.invalidate(JSON.parse(req.query.q))),
)
app.get('/clear', async (req, res) => res.json(await cache.clear()))
if (database) {
  const [{ default: pg }, { trackPostgres }] = [
    await import('pg'),
    await import('herdless/postgres'),
  ]
  const pool = new pg.Pool({ connectionString: database, max: 1 }).on('error', () => {})
  await trackPostgres(cache, pool)
  const load = async (sql) => `${(await pool.query(sql)).rows[0]?.price} ${made()}`
  app.get('/rows', async ({ query: { q } }, res) =>
    res.send(await cache.getOrSet(q, () => load(q), { ttl: '1h' })),
  )
  app.get('/write', async (req, res) => res.json((await pool.query(req.query.q)).rowCount))
}
app.use(
  httpCache({ cache, host: false, routes: { '/pages/:id': { ttl: '1h', tags: ['item:{id}'] } } }),
)
app.get('/pages/:id', (req, res) => res.send(made()))
const server = app.listen(0, '127.0.0.1', () => console.log(`Port ${server.address().port}.`))
