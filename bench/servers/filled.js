// Fills a memory store far past its limit, and prints what the process then holds beyond its start.
import { once } from 'node:events'
import { Agent, get } from 'node:http'
import express from 'express'
import { createCache, memoryStore, middleware } from '../herdless.js'
import { bytesHeld } from '../lib/heap.js'

const [maxBytes, bodyBytes, count] = process.argv.slice(2).map(Number)
const cache = createCache({ store: memoryStore({ maxBytes }) })
const app = express().use(middleware({ cache, ttl: '1h', tags: (req) => [req.url] }))
const server = app.use((req, res) => res.send(Buffer.alloc(bodyBytes))).listen(0, '127.0.0.1')
await once(server, 'listening')

const target = {
  host: '127.0.0.1',
  port: server.address().port,
  agent: new Agent({ keepAlive: true }),
}
async function fill(requests) {
  const client = async () => {
    while (requests-- > 0) {
      const [response] = await once(get({ ...target, path: `/products/${requests}` }), 'response')
      await once(response.resume(), 'end')
    }
  }
  await Promise.all(Array.from({ length: 16 }, client))
}

await fill(2000)
await cache.clear()
const before = await bytesHeld()
await fill(count)
console.log((await bytesHeld()) - before)
process.exit()
