// An app that every release can run. It imports the herdless of the folder that it is in.
import express from 'express'
import { createCache, memoryStore } from 'herdless'
import { httpCache } from 'herdless/express'
import { redisStore } from 'herdless/redis'
import { sqliteStore } from 'herdless/sqlite'

const [name, address] = process.argv.slice(2)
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
app.use(
  httpCache({ cache, host: false, routes: { '/pages/:id': { ttl: '1h', tags: ['item:{id}'] } } }),
)
app.get('/pages/:id', (req, res) => res.send(made()))
const server = app.listen(0, '127.0.0.1', () => console.log(`Port ${server.address().port}.`))
