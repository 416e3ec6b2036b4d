// Each contender serves `/products/:id` from `read()`, set up as its own docs say.
import { createServer } from 'node:http'
import express from 'express'
import fastify from 'fastify'
import {
  createCache,
  memoryStore,
  middleware,
  plugin,
  prometheusCollector,
  redisStore,
} from '../herdless.js'

function herdlessOptions({ redis, near = true, prometheus, metrics }) {
  const store = redis && [...(near ? [memoryStore()] : []), redisStore(redis)]
  if (prometheus) metrics = { collectors: [prometheusCollector()] }
  return { ttl: '1h', cache: createCache({ store, metrics }) }
}

function expressApp(layers, { read }) {
  const app = express()
  for (const layer of layers) app.use(layer)
  return app
    .get('/products/:id', (req, res) => res.json(read()))
    .get('/varied/:id', (req, res) => res.vary('Accept-Language').json(read()))
    .get('/slow/:id', (req, res) => req.headers['x-hang'] || res.json(read()))
}

const onExpress = (layers, settings) => createServer(expressApp(layers, settings))

async function onFastify(setUp, handler) {
  const app = fastify()
  await setUp(app)
  await app.get('/products/:id', handler).ready()
  return app.server
}

export const apps = {
  herdless: (settings) => onExpress([middleware(herdlessOptions(settings))], settings),

  herdlessFastify: (settings) =>
    onFastify(
      (app) => app.register(plugin, herdlessOptions(settings)),
      async () => settings.read(),
    ),

  async apicache(settings) {
    const { default: apicache } = await import('apicache')
    return onExpress([apicache.middleware('1 hour')], settings)
  },
}
