// One process of a fleet. Its data, and the count of handler runs, live in the parent.
// It serves one test after another, each with a cache, a client and a server of its own.
import { once } from 'node:events'
import { createCache, memoryStore } from 'herdless'
import { httpCache as middleware } from 'herdless/express'
import { httpCache as plugin } from 'herdless/fastify'
import { redisStore } from 'herdless/redis'
import { engineOf } from '../../dist/src/cache.js'
import { CLIENTS } from './redis-clients.js'

const onFastify = process.argv[2] === 'fastify'
// This comes before any cache, whose first lease must not lapse while the framework loads.
const { default: framework } = await import(onFastify ? 'fastify' : 'express')
const quiet = { debug() {}, info() {}, warn() {}, error() {} }

const replies = new Map()
let calls = 0
const parent = (action, id) =>
  new Promise((resolve) => {
    replies.set(++calls, resolve)
    process.send({ call: calls, action, id })
  })

const OPTIONS = {
  host: false,
  autoInvalidate: false,
  handlerTimeout: '1h',
  routes: {
    '/state': false,
    '/items/:id': { ttl: '10m', tags: ['item:{id}'] },
    'PUT /items/:id': { invalidates: ['item:{id}'] },
  },
}
const handlersFor = (cache) => [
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

async function serve(cache) {
  const [options, handlers] = [{ ...OPTIONS, cache }, handlersFor(cache)]
  const app = framework()
  if (onFastify) {
    await app.register(plugin, options)
    for (const [method, path, handler] of handlers)
      app[method](path, async (req) => handler(req.params.id))
    await app.listen({ port: 0, host: '127.0.0.1' })
    return app.server
  }
  app.use(middleware(options))
  for (const [method, path, handler] of handlers)
    app[method](path, async (req, res) => res.json(await handler(req.params.id)))
  const server = app.listen(0, '127.0.0.1')
  await once(server, 'listening')
  return server
}

let stop

async function start({ library, url, seeds, sentinel, namespace, skew, timeout }) {
  const { now } = Date
  if (skew) Date.now = () => now() + skew

  const clients = CLIENTS[library ?? 'ioredis 6']
  const single = () => (library ? clients.single(url) : url)
  const source = seeds ? clients.cluster(seeds) : sentinel ? clients.sentinel(sentinel) : single()
  const store = [memoryStore(), redisStore(source, { namespace })]
  const cache = createCache({ store, breaker: { timeout }, logger: quiet })
  const server = await serve(cache)
  server.keepAliveTimeout = 0
  stop = async () => {
    server.close().closeAllConnections()
    await cache.close()
    if (source !== url) await clients.close(source)
    process.send({ stopped: true })
  }
  process.send({ port: server.address().port })
}

process.on('message', ({ settings, stopping, call, result }) => {
  if (settings) return start(settings)
  if (stopping) return stop()
  replies.get(call)(result)
  replies.delete(call)
})
process.on('disconnect', () => process.exit())
process.send({ loaded: true })
