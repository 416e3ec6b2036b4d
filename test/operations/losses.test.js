import { AsyncLocalStorage } from 'node:async_hooks'
import { get } from 'node:http'
import { createRequire } from 'node:module'
import { expect } from 'chai'
import express from 'express'
import express4 from 'express4'
import Fastify from 'fastify'
import { memoryStore, trackingCookies, trackingParams } from 'herdless'
import { admin } from 'herdless/admin'
import { httpCache } from 'herdless/express'
import { httpCache as fastifyCache } from 'herdless/fastify'
import { adminClient, startTrial, TOKEN } from '../support/admin.js'
import { clientFor } from '../support/app.js'
import { readyCache } from '../support/caches.js'
import { watchChecks } from '../support/checks.js'
import { later } from '../support/cleanup.js'
import { herdless } from '../support/command.js'
import { forgetDrivers } from '../support/drivers.js'
import { listen } from '../support/frameworks.js'
import { times } from '../support/wait.js'

const as = (name) => ({ Cookie: `sid=${name}` })
const callers = (count, path) => times(count, (at) => [path, as(`user${at}`)])
const words = ({ advice }) => advice.map(({ cause, fix }) => `${cause}. ${fix}`).join('\n')
const rowOf = async (app, name) =>
  (await app.ask('report')).routes.find(({ route }) => route === name)

/** Evaluates a config where the app's `cache` and the package's two lists are all that is defined. */
const pasted = (text, cache) =>
  new Function('cache', 'trackingCookies', 'trackingParams', `return ${text}`)(
    cache,
    trackingCookies,
    trackingParams,
  )

describe('the ideal hit rate', () => {
  it('counts bypasses in the real rate, and names the cookie that cost the rest', async () => {
    const app = await startTrial()
    await app.visit('/about', '/about', ...callers(8, '/about'))
    const row = await rowOf(app, '/about')
    expect(row).to.deep.include({
      hitRate: 0.1,
      idealHitRate: 0.9,
      losses: [{ cause: 'The request has the cookie `sid`', count: 8 }],
    })
    expect(words(row)).to.include("Its answer was the same for 9 callers. Set `audience: 'auto'`")
    expect(words(row)).to.not.include('shared')
  })

  it('tells a page that differs by caller', async () => {
    const app = await startTrial({}, (req, res) => res.send(req.headers.cookie))
    await app.visit(...callers(3, '/about'), ...callers(3, '/about'))
    const row = await rowOf(app, '/about')
    expect([row.hitRate, row.idealHitRate]).to.deep.equal([0, 0.5])
    expect(words(row)).to.include('Its answer differs by caller')
    const { code, err } = await herdless(['report', '--url', app.url])
    expect([code, /no request would have been a hit/.test(err)]).to.deep.equal([1, true])
  })

  it('compares the bodies that bypass in Fastify, which have no ETag', async () => {
    const cache = await readyCache()
    const app = Fastify()
    later(() => app.close())
    await app.register(fastifyCache, { cache, ttl: '1h', mode: 'shadow', skip: () => true })
    app.get('/same', () => 'same').get('/own', (request) => request.headers.cookie)
    for (const [url, headers] of times(2, () => [
      ...callers(3, '/same'),
      ...callers(3, '/own'),
    ]).flat())
      await app.inject({ url, headers })
    const ask = adminClient(await listen(express().all('/_cache', admin({ cache, token: TOKEN }))))
    const rates = (await ask('report')).routes.map((one) => [one.route, one.idealHitRate])
    expect(rates).to.have.deep.members([
      ['/same', 5 / 6],
      ['/own', 0.5],
    ])
  })

  for (const mode of ['live', 'shadow']) {
    it(`names the write, the expiry and the eviction that cost a hit, in ${mode} mode`, async () => {
      const routes = {
        '/stock/:id': { tags: ['stock'] },
        'PUT /stock/:id': { invalidates: ['stock'] },
      }
      const store = memoryStore({ maxEntries: 1 })
      const app = await startTrial({ mode, routes }, undefined, { store })
      await app.visit('/stock/1')
      for (const id of [2, 3, 4]) await app.put(`/stock/${id}`).then(() => app.visit('/stock/1'))
      for (const wait of [7_200_000, 7_200_000])
        await app.cache.advance(wait).then(() => app.visit('/stock/1'))
      await app.visit('/about', '/stock/1')
      app.stock--
      await app.put('/stock/1').then(() => app.visit('/stock/1'))
      expect(await rowOf(app, '/stock/:id')).to.deep.include({
        hitRate: 0,
        idealHitRate: 6 / 8,
        losses: [
          { cause: '`PUT /stock/:id` invalidated it', count: 3 },
          { cause: 'The entry had expired', count: 2 },
          { cause: 'The entry had been evicted', count: 1 },
        ],
      })
    })
  }

  it('names the input that keeps equal answers apart', async () => {
    const app = await startTrial({ mode: 'live', audience: 'auto' }, (req, res) =>
      res.send(req.ip && req.headers.cookie && 'same'),
    )
    await app.visit(...callers(12, '/about'))
    const row = await rowOf(app, '/about')
    expect(row.losses).to.have.length(1)
    expect(row.losses[0].cause).to.match(/^It is kept apart by .*`cookie:\*`/)
    expect(row.rule).to.equal(undefined)
  })

  it('names a short cookie that keeps visitors apart, and never a session', async () => {
    const app = await startTrial({ mode: 'live', audience: 'auto' })
    for (const url of times(3, (at) => `/about?page=${at}`))
      await app.visit(url, [url, { Cookie: 'theme=dark' }], [url, { Cookie: 'sid=7; size=2' }])
    expect(words(await rowOf(app, '/about'))).to.match(/The cookie `theme` gives .*`ignoreCookies`/)
  })

  it('does not blame the query for the misses that follow invalidations', async () => {
    const app = await startTrial({ tags: ['all'] }, (req, res) => res.send(req.query.page))
    for (let round = 0; round < 5; round++) {
      await app.visit(...times(3, (page) => `/about?page=${page}`))
      await app.cache.invalidate({ tags: ['all'] })
    }
    const row = await rowOf(app, '/about')
    expect(words(row)).to.not.include('new values')
    expect(row.losses).to.deep.equal([{ cause: 'A call in the code invalidated it', count: 12 }])
  })

  it('says where caching does not pay', async () => {
    const app = await startTrial({ mode: 'live' }, (req, res) => res.send(req.query.q))
    await app.visit(...times(100, (at) => [`/about?q=${at}`, '/brands']).flat())
    expect(words(await rowOf(app, '/about'))).to.include('costs more than it saves')
    expect(words(await rowOf(app, '/brands'))).to.equal('')
  })
})

describe('the advice to share', () => {
  const options = { mode: 'live', audience: 'auto', routes: undefined }

  it('comes once enough callers have got the same, and spares a more specific route', async () => {
    const app = await startTrial(options)
    await app.visit('/stock/total', ...callers(9, '/stock/1'))
    expect((await rowOf(app, '/stock/:id')).rule).to.equal(undefined)
    await app.visit(...callers(12, '/stock/1'))
    const { config } = await app.ask('report')
    expect(pasted(config, app.cache).routes).to.deep.equal({
      '/stock/:id': { shared: true, verify: 0.01 },
      '/stock/total': { mode: 'live' },
    })
  })

  for (const [name, framework] of Object.entries({ 'Express 4': express4, 'Express 5': express })) {
    it(`shares no more specific route that it has not seen, in ${name}`, async () => {
      const cache = await readyCache()
      const routes = { '/users/:id': { shared: true }, '/teams/:id': { shared: true } }
      const caller = new AsyncLocalStorage()
      const own = (req, res) => res.send(caller.getStore())
      const app = framework()
        .use(httpCache({ cache, ttl: '1h', audience: 'auto', routes }))
        .use((req, res, next) => caller.run(req.headers.cookie, next))
        .use((req, res, next) => {
          if (req.url === '/users/moved') req.url = '/account'
          return req.url === '/users/inline' ? own(req, res) : next()
        })
        .get('/account', own)
        .get('/users/@:handle', own)
        .get(/^\/users\/(?<who>self)$/, own)
        .get('/users/me', own)
        .use('/teams/mine', framework.Router().get('/', own))
        .get(['/users/:id', '/teams/:id'], own)
      const client = clientFor(await listen(app))
      const second = async (path) => {
        await client.get(path, as('ann')).then(cache.idle)
        return (await client.get(path, as('bob'))).text
      }
      const others = ['me', '@me', 'self', 'moved', 'inline'].map((name) => `/users/${name}`)
      for (const path of [...others, ...others, '/teams/mine'])
        expect(await second(path), path).to.equal('sid=bob')
      for (const path of ['/users/7', '/teams/7']) expect(await second(path)).to.equal('sid=ann')
    })

    for (const base of ['', '/api']) {
      it(`shares each path of a list in a router, and no other route, below '${base}/' in ${name}`, async () => {
        const cache = await readyCache()
        const shared = { shared: true }
        const routes = { '/org/users/:id': shared, '/org/teams/:id': shared }
        const caller = new AsyncLocalStorage()
        const own = (req, res) => res.send(caller.getStore())
        const router = framework
          .Router()
          .get(['/users/@:handle', '/teams/@:handle'], own)
          .get(['/users/:id', '/teams/mine', '/teams/:id'], own)
        const app = framework()
          .use(base || '/', httpCache({ cache, ttl: '1h', audience: 'auto', routes }))
          .use((req, res, next) => caller.run(req.headers.cookie, next))
          .use(`${base}/org`, router)
        const client = clientFor(await listen(app))
        const seenByBob = []
        for (const path of ['/users/7', '/teams/7', '/users/@me', '/teams/@me', '/teams/mine']) {
          await client.get(`${base}/org${path}`, as('ann')).then(cache.idle)
          seenByBob.push((await client.get(`${base}/org${path}`, as('bob'))).text)
        }
        expect(seenByBob).to.deep.equal(['sid=ann', 'sid=ann', 'sid=bob', 'sid=bob', 'sid=bob'])
      })
    }
  }

  it('does not come for a handler that has refused somebody', async () => {
    const app = await startTrial(options, (req, res) => res.sendStatus(app.isShut ? 403 : 200))
    await app.visit(...callers(12, '/about'))
    expect((await rowOf(app, '/about')).rule).to.include('shared: true')
    app.isShut = true
    await app.visit(['/about', as('stranger')])
    expect((await rowOf(app, '/about')).rule).to.equal(undefined)
  })
})

describe('a 404', () => {
  const options = { mode: 'live', audience: 'auto', routes: undefined }

  it('is worth storing once it repeats, and does not stand in the way of sharing', async () => {
    const app = await startTrial(options, (req, res) => res.sendStatus(req.query.id ? 200 : 404))
    await app.visit(...callers(12, '/about'), ...callers(12, '/about?id=1'))
    expect(pasted((await app.ask('report')).config).routes).to.deep.equal({
      '/about': { shared: true, verify: 0.01, statuses: [200, 404] },
    })
  })

  it('rules sharing out if it hides a page from some callers', async () => {
    const app = await startTrial(options, (req, res) => res.sendStatus(app.isHidden ? 404 : 200))
    app.isHidden = true
    await app.visit(['/about', as('stranger')])
    app.isHidden = false
    await app.visit(...callers(12, '/about'))
    expect((await app.ask('report')).config).to.equal(undefined)
    expect(words(await rowOf(app, '/about'))).to.include('so sharing is not advised')
  })

  for (const wasFound of [false, true]) {
    it(`${wasFound ? 'that comes between two pages rules sharing out' : 'that a write ends allows sharing'}`, async () => {
      const app = await startTrial(options, (req, res) => res.sendStatus(app.isHidden ? 404 : 200))
      if (wasFound) await app.visit(['/about', as('owner')])
      app.isHidden = true
      await app.visit(['/about', as('stranger')])
      app.isHidden = false
      await app.put('/stock/1')
      await app.visit(...callers(12, '/about'))
      expect((await rowOf(app, '/about')).rule?.includes('shared: true') ?? false).to.equal(
        !wasFound,
      )
    })
  }
})

describe("the report's config", () => {
  beforeEach(forgetDrivers)

  it('is whole, and with its write rules it leaves no stale answer and no bypass', async () => {
    const routes = { '/brands': false, '/stock/:id': { ttl: '2h', invalidates: ['own'] } }
    async function exercise(app) {
      await app.visit('/stock/7', '/stock/7', ...callers(2, '/about'), ...callers(2, '/about'))
      app.stock--
      // Its own path is invalidated anyway, so the stale page is that of another product.
      await app.put('/stock/8')
      await app.visit('/stock/7')
      return app.found()
    }
    const before = await startTrial({ routes })
    expect(await exercise(before)).to.deep.equal(['stale $.left'])
    const { config } = await before.ask('report')
    expect(pasted(config, before.cache)).to.deep.equal({
      cache: before.cache,
      ttl: '1h',
      mode: 'shadow',
      audience: 'auto',
      routes: {
        '/brands': false,
        '/stock/:id': { ttl: '2h', invalidates: ['own', 'stock'], tags: ['stock'], mode: 'shadow' },
      },
    })
    expect((await herdless(['report', '--url', before.url])).out).to.include(
      "    audience: 'auto',\n",
    )

    const { cache, ...options } = pasted(config, before.cache)
    const after = await startTrial(options)
    expect([await exercise(after), cache]).to.deep.equal([[], before.cache])
    expect(after.cache.stats().shadow).to.include({ bypassed: 0, hits: 3 })
    expect((await after.ask('report')).config).to.equal(undefined)
  })

  /** Makes `/stock/7` stale after a write to another product, and gives the config for that. */
  async function configAfterWrite(routes, write = (app) => app.put('/stock/8')) {
    const app = await startTrial({ routes })
    await app.visit('/stock/7', '/stock/7')
    app.stock--
    await write(app)
    await app.visit('/stock/7').then(app.found)
    return (await app.ask('report')).config
  }
  const tagged = { '/stock/:id': { tags: ['stock'], mode: 'shadow' } }

  for (const key of ['PUT /stock/*', 'PUT /stock/:other', 'PUT /:kind/:id']) {
    it(`adds to the rule ${key}, which a key of its own would displace`, async () => {
      const config = await configAfterWrite({
        'PUT /*': { invalidates: ['rest'] },
        [key]: { invalidates: ['own'] },
      })
      expect(pasted(config).routes).to.deep.equal({
        ...tagged,
        'PUT /*': { invalidates: ['rest'] },
        [key]: { invalidates: ['own', 'stock'] },
      })
    })
  }

  it('adds to a rule with no method whose `invalidates` is a function', async () => {
    expect(await configAfterWrite({ '/stock/*': { invalidates: () => [] } }))
      .to.include("invalidates: [yourInvalidates, 'stock']")
      .and.not.include('PUT')
  })

  it('gives a write that has no rule one of its own', async () => {
    expect(pasted(await configAfterWrite({ 'POST /*': false })).routes).to.deep.equal({
      ...tagged,
      'POST /*': false,
      'PUT /stock/:id': { invalidates: ['stock'] },
    })
  })

  it('takes no request from a rule that overlaps, and says what it has left out', async () => {
    const routes = { '/:kind/secret': false, 'PUT /:kind/secret': { invalidates: ['secret'] } }
    const config = await configAfterWrite(routes)
    expect(pasted(config).routes).to.deep.equal(routes)
    expect(config)
      .to.include(
        "// /stock/:id is left out, since a key for it would take requests from '/:kind/secret'. Give /stock/secret a key with that rule,",
      )
      .and.include("// Have PUT /stock/:id invalidate the tag 'stock'.")
  })

  it('keeps a new tag beside a function, and says so if it has seen no write', async () => {
    expect(await configAfterWrite({ '/stock/:id': { tags: () => [] } })).to.include(
      "tags: [yourTags, 'stock']",
    )
    expect(await configAfterWrite({}, () => {})).to.include(
      "// Nothing invalidates the tag 'stock:{id}' yet.",
    )
  })

  it('puts a write rule in the mount that the write passes, and names each mount', async () => {
    const cache = await readyCache()
    const { found } = watchChecks(cache, cache.clock)
    let left = 5
    const app = express()
      .all('/_cache', admin({ cache, token: TOKEN }))
      .use('/shop', httpCache({ cache, ttl: '1h', mode: 'shadow' }))
      .use('/office', httpCache({ cache, ttl: '1m', mode: 'shadow' }))
      .get('/shop/stock', (req, res) => res.json(left))
      .put('/office/stock', (req, res) => res.json(left--))
    const port = await listen(app)
    const client = clientFor(port)
    for (const write of [false, false, true]) {
      if (write) await client.put('/office/stock')
      await client.get('/shop/stock').then(cache.idle)
    }
    await found()
    const blocks = (await adminClient(port)('report')).config.split('\n\n')
    expect(blocks[0]).to.include('// This is for the mount of /shop/stock')
    expect(blocks.map((one) => pasted(one).routes)).to.deep.equal([
      { '/stock': { tags: ['stock'], mode: 'shadow' } },
      { 'PUT /stock': { invalidates: ['stock'] } },
    ])
  })

  it('makes no key of a list, an expression or an optional part', async () => {
    const cache = await readyCache()
    const app = express()
      .all('/_cache', admin({ cache, token: TOKEN }))
      .use(httpCache({ cache, ttl: '1h', mode: 'shadow' }))
    for (const path of [['/a', '/b'], /c/, '/d{/:e}']) app.get(path, (req, res) => res.send('same'))
    const port = await listen(app)
    for (const path of times(12, () => ['/a', '/c', '/d']).flat())
      await clientFor(port).get(path).then(cache.idle)
    const { config } = await adminClient(port)('report')
    expect(pasted(config).routes).to.equal(undefined)
    expect(config.match(/Give each of its paths a key, and use { mode: 'live'/g)).to.have.length(3)
  })

  it('writes its patterns below the mount point', async () => {
    const cache = await readyCache()
    const tags = express.Router().get('/:tag', (req, res) => res.send('tag'))
    const app = express()
      .all('/_cache', admin({ cache, token: TOKEN }))
      .use('/api', httpCache({ cache, ttl: '1h', mode: 'shadow' }))
      .use('/api/tags', tags)
    const port = await listen(app)
    for (let at = 0; at < 12; at++) await clientFor(port).get('/api/tags/a')
    const { routes, config } = await adminClient(port)('report')
    expect(routes.map(({ route }) => route)).to.deep.equal(['/api/tags/:tag'])
    expect(pasted(config).routes).to.deep.equal({ '/tags/:tag': { mode: 'live', verify: 0.001 } })
  })
})

describe('what nothing tracks', () => {
  const clients = {
    fetch: (url) => fetch(url).then((response) => response.text()),
    http: (url) => new Promise((resolve) => get(url, (one) => one.resume().on('end', resolve))),
  }
  for (const [name, call] of Object.entries(clients)) {
    it(`names the host that a handler calls with ${name}, for that route alone`, async () => {
      const port = await listen(express().use((req, res) => res.end('SECRET')))
      const app = await startTrial({}, (req, res) =>
        call(`http://127.0.0.1:${port}/SECRET`).then(() => res.send('about')),
      )
      await app.visit('/about', '/brands')
      expect(words(await rowOf(app, '/about')))
        .to.include('calls `127.0.0.1`')
        .and.not.include('SECRET')
      expect(words(await rowOf(app, '/brands'))).to.not.include('calls')
    })
  }

  it('names a driver that is loaded and not tracked', async () => {
    const app = await startTrial()
    const pg = createRequire(import.meta.url)('pg')
    expect(words(await app.ask('report'))).to.match(/driver `pg`.*Call `trackPostgres`/)
    await app.visit(...callers(2, '/about'))
    expect((await app.ask('report')).config).to.match(/^ {2}\/\/ .*Call `trackPostgres`/m)
    const { trackPostgres } = await import('herdless/postgres')
    const tracking = await trackPostgres(app.cache, pg)
    later(() => tracking.close())
    expect(words(await app.ask('report'))).to.not.include('`pg`')
  })
})

it('finds a mismatch after the log of invalidations has overflowed', async () => {
  const app = await startTrial()
  await app.visit('/stock/1')
  for (let id = 0; id < 20_000; id++) await app.cache.invalidate({ tags: [`order:${id}`] })
  app.stock--
  await app.visit('/stock/1')
  expect(await app.found()).to.deep.equal(['stale $.left'])
})
