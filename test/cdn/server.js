// One process of the app behind Varnish. Each kind of page is invalidated in its own way.
import express from 'express'
import { createCache, memoryStore } from 'herdless'
import { httpCache } from 'herdless/express'
import { trackPostgres } from 'herdless/postgres'
import { redisStore } from 'herdless/redis'
import pg from 'pg'
import { seeded } from '../support/random.js'

const { port, database, redis, namespace, purges, seed } = JSON.parse(process.argv[2])
const random = seeded(seed)
let isJammed = false

function purge(keys) {
  if (isJammed) return new Promise(() => {})
  if (random.chance(0.3)) throw new Error('the CDN is down')
  const headers = { 'Purge-Keys': keys.join('|') }
  return fetch(`http://127.0.0.1:${purges}`, { method: 'BAN', headers })
}

const cache = createCache({
  store: [memoryStore(), redisStore(redis, { namespace })],
  breaker: { timeout: '10s' },
  cdn: { purge, batch: 40, perSecond: 50 },
  logger: { debug() {}, info() {}, warn() {}, error() {} },
})
await trackPostgres(cache, pg, { ignore: ['notes'] })
const pool = new pg.Pool({ connectionString: database, max: 3 })
const first = async (text, ...values) => (await pool.query(text, values)).rows[0]

const note = async (kind, id) =>
  String((await first('SELECT n FROM notes WHERE kind = $1 AND id = $2', kind, id)).n)
const value = (kind, id) => cache.getOrSet(`${kind}:${id}`, () => note(kind, id), { ttl: '1h' })

const INVALIDATIONS = {
  tag: (id) => cache.invalidate({ tags: [`café:${id}`] }),
  soft: (id) => cache.invalidate({ tags: [`soft:${id}`], soft: true }),
  path() {},
  key: (id) => cache.invalidate({ keys: [`page:${id}`] }),
  value: (id) => cache.delete(`value:${id}`),
  stream: (id) => cache.delete(`stream:${id}`),
  pattern: (id) => cache.invalidate({ pattern: `/pattern/${id}*` }),
  clear: () => cache.clear(),
}

const app = express()
app.get('/backlog', (req, res) => res.json(cache.health().cdn.queued))
app.post('/jam', (req, res) => res.json((isJammed = true)))
const routes = {
  '/tag/:id': { tags: ['café:{id}'] },
  '/soft/:id': { tags: ['soft:{id}'] },
  '/key/:id': { key: 'page:{id}' },
  '/me': { user: (req) => req.headers['x-api-key'] },
  '/members': { shared: true },
}
app.use((req, res, next) =>
  req.path === '/members' && !req.headers['x-api-key'] ? res.sendStatus(401) : next(),
)
app.use(httpCache({ cache, ttl: '1h', cdnTtl: '1h', host: false, routes }))
app.get(['/me', '/members', '/plain'], (req, res) =>
  res.send(req.path === '/members' ? 'for members' : `for ${req.headers['x-api-key'] ?? 'nobody'}`),
)
app.get('/sql/:id', async (req, res) => {
  res.send(String((await first('SELECT n FROM items WHERE id = $1', req.params.id)).n))
})
app.get('/list', async (req, res) => {
  const { rows } = await pool.query('SELECT id, n FROM items ORDER BY id')
  res.send(rows.map(({ n }) => n).join())
})
app.get('/stream/:id', async (req, res) => {
  res.write('')
  res.flushHeaders()
  res.end(await value('stream', req.params.id))
})
app.get('/:kind/:id', async ({ params: { kind, id } }, res) => {
  res.send(await (kind === 'value' ? value : note)(kind, id))
})

app.put('/path/:id', write)
app.post('/write/:kind/:id', write)
async function write({ params: { kind = 'path', id } }, res) {
  if (kind === 'sql') await first('UPDATE items SET n = n + 1 WHERE id = $1', id)
  else await first('UPDATE notes SET n = n + 1 WHERE kind = $1 AND id = $2', kind, id)
  await INVALIDATIONS[kind]?.(id)
  res.sendStatus(204)
}
app.listen(port, '127.0.0.1', () => console.log('listening'))
