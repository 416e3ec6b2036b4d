// One process of the fleet. All of them run this same file.
import { readFile, writeFile } from 'node:fs/promises'
import { setTimeout as sleep } from 'node:timers/promises'
import express from 'express'
import { createCache, memoryStore } from 'herdless'
import { httpCache } from 'herdless/express'
import { redisStore } from 'herdless/redis'

const { REDIS_URL, NAMESPACE, PRICE_FILE } = process.env
const cache = createCache({
  store: [memoryStore(), redisStore(REDIS_URL, { namespace: NAMESPACE })],
})

const app = express()
app.get('/health', (req, res) => res.json(cache.health()))
app.use(
  httpCache({
    cache,
    // Behind a load balancer all processes see one host. Here each has a port of its own.
    host: false,
    routes: {
      '/price': { ttl: '1m', tags: ['price'] },
      'PUT /price/:value': { invalidates: ['price'] },
    },
  }),
)
app.get('/price', async (req, res) => {
  const price = await readFile(PRICE_FILE, 'utf8')
  await sleep(300)
  res.json({ price, madeBy: process.pid, at: Date.now() })
})
app.put('/price/:value', async (req, res) => {
  await writeFile(PRICE_FILE, req.params.value)
  res.sendStatus(204)
})

const server = app.listen(0, '127.0.0.1', () => process.send(server.address().port))
process.on('disconnect', () => {
  server.close().closeAllConnections()
  cache.close()
})
