// One process of the fleet. Its data lives in the parent, which so sees every handler run.
import { once } from 'node:events'
import express from 'express'
import fastify from 'fastify'
import { createCache, memoryStore, middleware, plugin, redisStore } from '../herdless.js'

const [url, framework, version] = process.argv.slice(2)
const quiet = { debug() {}, info() {}, warn() {}, error() {}, isLevelEnabled: () => false }
const cache = createCache({ store: [memoryStore(), redisStore(url)], version, logger: quiet })

const replies = new Map()
let calls = 0
const parent = (message) =>
  new Promise(
    (resolve) => (replies.set(++calls, resolve), process.send({ call: calls, ...message })),
  )
process.on('message', (message) => {
  if (message === 'close') return void cache.close().then(() => process.exit())
  replies.get(message.call)(message.reply)
  replies.delete(message.call)
})
process.on('disconnect', () => process.exit())

const rule = { ttl: '1h', tags: ['item:{id}'] }
const options = {
  cache,
  host: false,
  autoInvalidate: false,
  routes: { '/items/:id': rule, '/me/:id': { ...rule, user: (req) => req.headers.cookie } },
}

/** The page is made for its caller if there is a cookie, on both routes. */
async function read({ params: { id }, headers: { cookie: user }, url }) {
  const isCacheable = url.startsWith('/me/') || !user
  const entry = isCacheable && `${version} ${url} ${user}`
  return { id, user, release: version, ...(await parent({ read: id, entry })) }
}

async function write({ params: { id } }) {
  return {
    ...(await parent({ write: id })),
    ...(await cache.invalidate({ tags: [`item:${id}`] })),
  }
}

const handlers = [
  ['get', '/items/:id', read],
  ['get', '/me/:id', read],
  ['post', '/write/:id', write],
]
let server
if (framework === 'fastify') {
  const app = await fastify().register(plugin, options)
  for (const [method, path, handler] of handlers) app[method](path, handler)
  await app.listen({ port: 0, host: '127.0.0.1' })
  server = app.server
} else {
  const app = express().use(middleware(options))
  for (const [method, path, handler] of handlers)
    app[method](path, async (req, res) => res.json(await handler(req)))
  await once((server = app.listen(0, '127.0.0.1')), 'listening')
}
server.keepAliveTimeout = 0
process.send({ port: server.address().port })
