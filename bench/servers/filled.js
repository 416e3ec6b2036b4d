// Fills a memory store far past its limit, and prints what the process then holds beyond its start.
import { once } from 'node:events'
import { Agent, get } from 'node:http'
import express from 'express'
import { createCache, memoryStore, middleware } from '../herdless.js'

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
async function held() {
  for (let pass = 0; pass < 3; pass++) await globalThis.gc({ execution: 'async', type: 'major' })
  const { heapUsed, arrayBuffers } = process.memoryUsage()
  return heapUsed + arrayBuffers
}

await fill(2000)
await cache.clear()
const before = await held()
await fill(count)
console.log((await held()) - before)
process.exit()
