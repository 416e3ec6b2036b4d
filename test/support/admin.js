import express from 'express'
import { admin } from 'herdless/admin'
import { httpCache } from 'herdless/express'
import { currentDependent } from '../../dist/src/dependencies/scope.js'
import { clientFor } from './app.js'
import { readyCache } from './caches.js'
import { watchChecks } from './checks.js'
import { send } from './client.js'
import { listen } from './frameworks.js'
import { times, until } from './wait.js'

export const TOKEN = 'a-token-for-the-tests'

export const adminHeaders = (token = TOKEN) => ({
  Authorization: `Bearer ${token}`,
  'X-Herdless': '1',
  'Content-Type': 'application/json',
})

/** Calls the admin API. A listing gives its entries. */
export function adminClient(port, { token, path = '/_cache' } = {}) {
  return async (op, options = {}) => {
    const { status, text } = await send(port, 'POST', `${path}?op=${op}`, adminHeaders(token), {
      body: JSON.stringify(options),
    })
    if (status !== 200) throw Object.assign(new Error(JSON.parse(text).error), { status })
    return op === 'list'
      ? text
          .trim()
          .split('\n')
          .flatMap((line) => JSON.parse(line).entries)
      : JSON.parse(text)
  }
}

const PRODUCTS = {
  1: 'A red kettle of steel',
  2: 'A blue teapot of clay',
  3: 'A red mug of clay, a red saucer',
}

/** A small app with its admin. `shop.hold` keeps handlers waiting. */
export async function startShop(cacheOptions, adminOptions) {
  const cache = await readyCache(cacheOptions)
  const routes = {
    '/products/:id': { ttl: '5m', staleWhileRevalidate: '1m', tags: ['product:{id}', 'products'] },
    '/me': { ttl: '1m', user: (req) => req.get('x-user') },
    '/languages': { ttl: '1m', vary: ['Accept-Language'] },
    '/off': false,
  }
  const shop = { cache, runs: 0 }
  const app = express()
    .all('/_cache', admin({ cache, token: TOKEN, ...adminOptions }))
    .use(httpCache({ cache, routes }))
    .use(async (req, res, next) => (shop.runs++, await shop.hold, next()))
    .get('/products/:id', (req, res) => res.send(PRODUCTS[req.params.id] ?? req.params.id))
    .get('/me', (req, res) => res.set('X-Account', 'secret').send('My secret diary'))
    .get(['/languages', '/off', '/plain'], (req, res) => res.send('hello'))
  const port = await listen(app)
  const client = clientFor(port)
  async function visit(...requests) {
    for (const request of requests) await client.get(...[request].flat()).then(cache.idle)
  }
  return Object.assign(shop, client, {
    visit,
    ask: adminClient(port),
    origin: `http://127.0.0.1:${port}`,
  })
}

/** An app in shadow mode. `exercise` gives it a sound route, a missing tag and a leak. */
export async function startTrial(options, about = (req, res) => res.send('about'), cacheOptions) {
  const cache = await readyCache(cacheOptions)
  const routes = {
    '/brands': { tags: ['brands'] },
    '/stock/:id': {},
    '/basket': { shared: true },
    '/live': { mode: 'live' },
  }
  const trial = { cache, stock: 5, ...watchChecks(cache, cache.clock) }
  const app = express()
    .all('/_cache', admin({ cache, token: TOKEN }))
    .use(httpCache({ cache, ttl: '1h', mode: 'shadow', routes, ...options }))
    .use((req, res, next) => (req.method === 'GET' && cache.clock.advance(20), next()))
    .get(['/brands', '/live'], (req, res) => res.json(['Acme']))
    .use(
      '/shelf',
      express.Router().get('/:id', (req, res) => res.send('shelf')),
    )
    .get('/stock/total', (req, res) => res.json(1))
    .get('/stock/:id', (req, res) => res.json({ left: trial.stock }))
    .put('/stock/:id', (req, res) => res.end())
    .get('/basket', (req, res) => res.json({ owner: req.headers.cookie }))
    .get('/about', about)
  const port = await listen(app)
  const client = clientFor(port)
  async function visit(...requests) {
    for (const request of requests) {
      const before = cache.stats().requests
      await client.get(...[request].flat())
      await until(() => cache.stats().requests > before).then(cache.idle)
    }
  }
  async function exercise() {
    await visit(...times(12, () => '/brands'), '/about', '/live', '/stock/7', '/stock/7')
    trial.stock--
    await visit(
      '/stock/7',
      ...['ann', 'bob', 'ann'].map((name) => ['/basket', { Cookie: `sid=${name}` }]),
    )
    await trial.found()
  }
  const origin = `http://127.0.0.1:${port}`
  return Object.assign(trial, client, {
    visit,
    exercise,
    origin,
    url: `${origin}/_cache`,
    ask: adminClient(port),
  })
}

/** Stores `basket`, built from the value `price:7`, with the tags that its SQL would give. */
export async function fillDependent(cache) {
  const tags = ['', ':products', ':products:7', ':products:8', ':brands', ':brands:*']
  const read = { engine: cache.engine, tags: tags.map((one) => `tpg${one}`) }
  const price = () => (currentDependent().add(read), 1)
  await cache.getOrSet('basket', () => cache.getOrSet('price:7', price, { tags: ['sale'] }))
  await cache.idle()
}
