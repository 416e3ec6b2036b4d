// Each contender serves `/products/:id` from `read()`, set up as its own docs say.
import { createServer } from 'node:http'
import compression from 'compression'
import express from 'express'
import fastify from 'fastify'
import * as herdless from '../herdless.js'

const HOUR = 3600

function herdlessOptions({ redis, near = true, prometheus, metrics, maxBytes, rules }) {
  const store = [
    near ? herdless.memoryStore({ maxBytes }) : [],
    redis ? herdless.redisStore(redis) : [],
  ].flat()
  if (prometheus) metrics = { collectors: [herdless.prometheusCollector()] }
  const others = Array.from({ length: (rules ?? 1) - 1 }, (_, n) => [
    `/${n % 2 ? `products/p${n}` : `other${n}`}/:id`,
    {},
  ])
  const routes =
    rules && Object.fromEntries([...others, ['/products/:id', { tags: ['product:{id}'] }]])
  return { ttl: '1h', routes, cache: herdless.createCache({ store, metrics }) }
}

function expressApp(layer, { read, compress }, handler = (req, res) => res.json(read())) {
  const app = express()
  if (compress) app.use(compression())
  if (layer) app.use(layer)
  return app
    .get('/products/:id', handler)
    .get('/varied/:id', (req, res) => res.vary('Accept-Language').json(read()))
    .get('/slow/:id', (req, res) => req.headers['x-hang'] || res.json(read()))
}

const onExpress = (...args) => createServer(expressApp(...args))

async function onFastify(setUp, handler) {
  const app = fastify()
  await setUp(app)
  await app.get('/products/:id', handler).ready()
  return app.server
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

  shop: async (settings) => (await import('./shop.js')).shop(settings),

  uncached: (settings) => onExpress(undefined, settings),

  front: (settings) =>
    createServer(
      herdless.withCache(
        expressApp(undefined, { ...settings, compress: false }),
        herdlessOptions(settings),
      ),
    ),

  herdless: (settings) => onExpress(herdless.middleware(herdlessOptions(settings)), settings),

  herdlessFastify: (settings) =>
    onFastify(
      (app) => app.register(herdless.plugin, herdlessOptions(settings)),
      async () => settings.read(),
    ),

  async apicache(settings) {
    const { default: apicache } = await import('apicache')
    return onExpress(apicache.middleware('1 hour'), settings)
  },

  async routeCache(settings) {
    const { default: routeCache } = await import('route-cache')
    routeCache.config({ max: 100_000 })
    return onExpress(routeCache.cacheSeconds(HOUR), settings)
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

  async dedupe({ read }) {
    const { createCache } = await import('async-cache-dedupe')
    const cache = createCache({
      ttl: HOUR,
      storage: { type: 'memory', options: { size: 100_000 } },
    })
    cache.define('product', async () => read())
    return onFastify(
      () => {},
      (req) => cache.product(req.params.id),
    )
  },
}
