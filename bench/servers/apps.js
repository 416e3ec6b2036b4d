// Each contender serves `/products/:id` from `read()`, set up as its own docs say.
import { createServer } from 'node:http'
import { brotliCompressSync } from 'node:zlib'
import fastifyCompress from '@fastify/compress'
import fastifyCors from '@fastify/cors'
import fastifyHelmet from '@fastify/helmet'
import express from 'express'
import fastify from 'fastify'
import * as herdless from '../herdless.js'
import { expressFloor, fastifyFloor } from './floor.js'
import { usualMiddleware } from './middleware.js'

const HOUR = 3600

function herdlessOptions({ redis, near = true, prometheus, metrics, maxBytes, rules = 1 }) {
  const store = [
    near ? herdless.memoryStore({ maxBytes }) : [],
    redis ? herdless.redisStore(redis) : [],
  ].flat()
  if (prometheus) metrics = { collectors: [herdless.prometheusCollector()] }
  const others = Array.from({ length: rules - 1 }, (_, n) => [
    `/${n % 2 ? `products/p${n}` : `other${n}`}/:id`,
    {},
  ])
  const routes = Object.fromEntries([...others, ['/products/:id', { tags: ['product:{id}'] }]])
  return { ttl: '1h', routes, cache: herdless.createCache({ store, metrics }) }
}

/** With `plain`, there is no middleware but the cache. */
function expressApp(layer, { read, plain }, handler = (req, res) => res.json(read())) {
  const app = express()
  if (!plain) app.use(usualMiddleware())
  if (layer) app.use(layer)
  return app
    .get('/products/:id', handler)
    .get('/varied/:id', (req, res) => res.vary('Accept-Language').json(read()))
    .get('/observed/:id', (req, res) => req.get('accept-language') && res.json(read()))
    .get('/plain/:id', handler)
    .get('/slow/:id', (req, res) => req.headers['x-hang'] || res.json(read()))
}

const onExpress = (...args) => createServer(expressApp(...args))

async function onFastify({ plain, read }, setUp, handler = async () => read()) {
  const app = fastify()
  if (!plain)
    for (const plugin of [fastifyHelmet, fastifyCors, fastifyCompress]) await app.register(plugin)
  await setUp?.(app)
  await app.get('/products/:id', handler).ready()
  return app.server
}

/** A response that is already compressed, as a warm entry is, so that no middleware has to do it. */
function readyResponse({ data }) {
  const body = brotliCompressSync(JSON.stringify(data))
  const headers = {
    'Content-Type': 'application/json; charset=utf-8',
    'Content-Encoding': 'br',
    'Content-Length': body.length,
  }
  return { body, headers }
}

export const apps = {
  bare({ data }) {
    const body = Buffer.from(JSON.stringify(data))
    const headers = {
      'Content-Type': 'application/json; charset=utf-8',
      'Content-Length': body.length,
    }
    return createServer((req, res) => res.writeHead(200, headers).end(body))
  },

  ready(settings) {
    const { body, headers } = readyResponse(settings)
    return onExpress((req, res) => res.writeHead(200, headers).end(body), settings)
  },

  readyFastify(settings) {
    const { body, headers } = readyResponse(settings)
    return onFastify(settings, undefined, (req, reply) => void reply.headers(headers).send(body))
  },

  shop: async (settings) => (await import('./shop.js')).shop(settings),

  uncached: (settings) => onExpress(undefined, settings),

  uncachedFastify: (settings) => onFastify(settings),

  floor: (settings) => onExpress(expressFloor, settings),

  floorFastify: (settings) => onFastify(settings, fastifyFloor),

  front: (settings) =>
    createServer(
      herdless.withCache(
        expressApp(undefined, { ...settings, plain: true }),
        herdlessOptions(settings),
      ),
    ),

  herdless: (settings) => onExpress(herdless.middleware(herdlessOptions(settings)), settings),

  auto: (settings) =>
    onExpress(herdless.middleware({ ...herdlessOptions(settings), audience: 'auto' }), settings),

  onRoute(settings) {
    const { cache, ttl } = herdlessOptions(settings)
    const mount = herdless.middleware({ cache, ttl, tags: ['product:{id}'] })
    return onExpress(undefined, settings, [mount, (req, res) => res.json(settings.read())])
  },

  herdlessFastify: (settings) =>
    onFastify(settings, (app) => app.register(herdless.plugin, herdlessOptions(settings))),

  /** What people write for themselves: no lock, no tags and no check of either. */
  async byHand(settings) {
    const { Redis } = await import('ioredis')
    const redis = new Redis(settings.redis)
    return onExpress(undefined, settings, async (req, res) => {
      let body = await redis.get(req.url)
      if (body === null)
        await redis.set(req.url, (body = JSON.stringify(settings.read())), 'EX', HOUR)
      res.type('json').send(body)
    })
  },

  async apicache(settings) {
    const { default: apicache } = await import('apicache')
    return onExpress(apicache.middleware('1 hour'), settings)
  },

  async routeCache(settings) {
    const { default: routeCache } = await import('route-cache')
    routeCache.config({ max: 100_000 })
    return onExpress(routeCache.cacheSeconds(HOUR), settings)
  },

  /** It caches handlers of the Fetch API, so each request is converted to that. */
  async ocache(settings) {
    const { createMemoryStorage, defineCachedHandler } = await import('ocache')
    const json = { headers: { 'content-type': 'application/json; charset=utf-8' } }
    const cached = defineCachedHandler(() => new Response(JSON.stringify(settings.read()), json), {
      maxAge: HOUR,
      storage: createMemoryStorage({ maxSize: 100_000 }),
      // This spares it a `Response` that Express would only take apart again.
      createResponse: (body, init) => ({ body, ...init }),
    })
    return onExpress(undefined, settings, async (req, res) => {
      const request = new Request(`http://${req.headers.host}${req.url}`, { headers: req.headers })
      const { status, headers, body } = await cached({ req: request })
      res.writeHead(status, headers).end(body)
    })
  },

  async bento(settings) {
    const { BentoCache, bentostore } = await import('bentocache')
    const { memoryDriver } = await import('bentocache/drivers/memory')
    const memory = bentostore().useL1Layer(memoryDriver({ maxItems: 100_000 }))
    const bento = new BentoCache({ default: 'memory', stores: { memory } })
    return onExpress(undefined, settings, async (req, res) => {
      res.json(await bento.getOrSet({ key: req.params.id, ttl: '1h', factory: settings.read }))
    })
  },

  async dedupe(settings) {
    const { read } = settings
    const { createCache } = await import('async-cache-dedupe')
    const cache = createCache({
      ttl: HOUR,
      storage: { type: 'memory', options: { size: 100_000 } },
    })
    cache.define('product', async () => read())
    return onFastify(settings, undefined, (req) => cache.product(req.params.id))
  },
}
