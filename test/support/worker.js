// One process of a fleet. Its data, and the count of handler runs, live in the parent.
import { once } from 'node:events'
import { createCache, memoryStore } from 'herdless'
import { httpCache as middleware } from 'herdless/express'
import { httpCache as plugin } from 'herdless/fastify'
import { redisStore } from 'herdless/redis'
import { engineOf } from '../../dist/src/cache.js'
import { CLIENTS } from './redis-clients.js'

const {
  onFastify,
  library,
  url,
  seeds,
  sentinel,
  namespace,
  skew = 0,
  timeout,
} = JSON.parse(process.argv[2])
const { now } = Date
Date.now = () => now() + skew

const clients = CLIENTS[library ?? 'ioredis 6']
const single = () => (library ? clients.single(url) : url)
const source = seeds ? clients.cluster(seeds) : sentinel ? clients.sentinel(sentinel) : single()
const store = [memoryStore(), redisStore(source, { namespace })]
const quiet = { debug() {}, info() {}, warn() {}, error() {} }
// This comes before the cache, whose first lease must not lapse while the framework loads.
const { default: framework } = await import(onFastify ? 'fastify' : 'express')
const cache = createCache({ store, breaker: { timeout }, logger: quiet })

const replies = new Map()
let calls = 0
const parent = (action, id) =>
  new Promise((resolve) => {
    replies.set(++calls, resolve)
    process.send({ call: calls, action, id })
  })
process.on('message', ({ call, result }) => (replies.get(call)(result), replies.delete(call)))
process.on('disconnect', () => process.exit())

const options = {
  cache,
  host: false,
  autoInvalidate: false,
  handlerTimeout: '1h',
  routes: {
    '/state': false,
    '/items/:id': { ttl: '10m', tags: ['item:{id}'] },
    'PUT /items/:id': { invalidates: ['item:{id}'] },
  },
}
const handlers = [
  [
    'get',
    '/state',
    () => ({ ...cache.health(), waiters: engineOf(cache).flights.waitingRequests }),
  ],
  [
    'get',
    '/items/:id',
    async (id) => ({ version: await parent('read', id), padding: 'x'.repeat(1000) }),
  ],
  ['put', '/items/:id', async (id) => ({ version: await parent('write', id), confirmed: true })],
  [
    'post',
    '/items/:id',
    async (id) => ({
      version: await parent('write', id),
      ...(await cache.invalidate({ tags: [`item:${id}`] })),
    }),
  ],
]

let server
if (onFastify) {
  const app = framework()
  await app.register(plugin, options)
  for (const [method, path, handler] of handlers)
    app[method](path, async (req) => handler(req.params.id))
  await app.listen({ port: 0, host: '127.0.0.1' })
  server = app.server
} else {
  const app = framework().use(middleware(options))
  for (const [method, path, handler] of handlers)
    app[method](path, async (req, res) => res.json(await handler(req.params.id)))
  server = app.listen(0, '127.0.0.1')
  await once(server, 'listening')
}
server.keepAliveTimeout = 0
process.send({ port: server.address().port })
