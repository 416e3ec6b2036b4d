import { createRequire } from 'node:module'
import { expect } from 'chai'
import express from 'express'
import { trackingCookies } from 'herdless'
import { admin } from 'herdless/admin'
import { httpCache } from 'herdless/express'
import { trackPostgres } from 'herdless/postgres'
import { adminClient, TOKEN } from '../support/admin.js'
import { clientFor } from '../support/app.js'
import { readyCache } from '../support/caches.js'
import { later } from '../support/cleanup.js'
import { forgetDrivers } from '../support/drivers.js'
import { listen } from '../support/frameworks.js'
import { times, until } from '../support/wait.js'

const require = createRequire(import.meta.url)
const SHADOW = { ttl: '1h', mode: 'shadow' }

const evaluated = (config, cache) =>
  new Function('cache', 'trackingCookies', `return ${config}`)(cache, trackingCookies)

/** Takes the lines that the config leaves to its reader. */
const uncommented = (config) => config.replace(/\/\/ (?='\/|ignoreCookies:)/g, '')

/** `options` is those of the mount, or a report's config to paste. */
async function start(options, addRoutes, mountPoint = '/') {
  const cache = await readyCache()
  const app = express()
    .all('/_cache', admin({ cache, token: TOKEN }))
    .use(
      mountPoint,
      httpCache(typeof options === 'string' ? evaluated(options, cache) : { cache, ...options }),
    )
  addRoutes(app)
  const port = await listen(app)
  const client = clientFor(port)
  /** Makes the requests in turn, and gives the last response. */
  async function visit(...requests) {
    let response
    for (const request of requests) {
      const before = cache.stats().requests
      response = await client.get(...[request].flat())
      await until(() => cache.stats().requests > before).then(cache.idle)
    }
    return response
  }
  const report = () => adminClient(port)('report')
  return { ...client, cache, visit, report, config: async () => (await report()).config }
}

describe('the pasted config', () => {
  beforeEach(forgetDrivers)

  it('has keys below the fixed part of a mount point with a wildcard', async () => {
    const user = (app) => app.get('/api/users/:id', (req, res) => res.send('user'))
    const app = await start(SHADOW, user, '/api/*rest')
    await app.visit(...times(12, () => '/api/users/7'))
    expect(evaluated(await app.config()).routes).to.have.keys('/users/:id')
  })

  describe('with a driver that nothing tracks', () => {
    function shop(app) {
      const Database = require('better-sqlite3')
      const db = new Database(':memory:').exec('CREATE TABLE stock AS SELECT 5 AS n')
      later(() => void db.close())
      app.get('/stock/:id', (req, res) => res.json(db.prepare('SELECT n FROM stock').get().n))
      app.put('/orders/:order', (req, res) => (db.exec('UPDATE stock SET n = n - 1'), res.end()))
    }
    async function passed(options) {
      const app = await start({ ...SHADOW, ...options }, shop)
      await app.visit(...times(12, () => '/stock/1'))
      return app.report()
    }
    async function tried(config) {
      const app = await start(config, shop)
      const isLive = (await app.visit('/stock/1', '/stock/1')).cache.startsWith('hit')
      await app.put('/orders/1')
      return { isLive, afterWrite: (await app.visit('/stock/1')).text }
    }
    const rules = (tags, invalidates) => ({
      routes: { '/stock/:id': { tags }, 'PUT /orders/:order': { invalidates } },
    })

    it('keeps a route that has passed in shadow mode, and leaves the risk to its reader', async () => {
      const { config, routes } = await passed()
      expect(routes[0]).to.include({ verdict: 'passed' }).and.not.have.property('rule')
      expect(routes[0].advice[0].cause).to.include('nothing tracks `better-sqlite3`')
      expect(config).to.include('// /stock/:id: It has passed, but nothing tracks `better-sqlite3`')
      expect(await tried(config)).to.deep.equal({ isLive: false, afterWrite: '4' })
      expect(await tried(uncommented(config))).to.deep.equal({ isLive: true, afterWrite: '5' })
    })

    for (const [what, options, isLive] of [
      ['its tag', rules(['stock'], ['stock']), true],
      ['its tag by another parameter', rules(['stock:{id}'], ['stock:{order}']), true],
      ['its tag by a pattern', rules(['stock:{id}'], ['stock:*']), true],
      ["its mount's tag", { tags: ['all'], invalidates: ['all'] }, true],
      ['only another tag', rules(['stock'], ['stock:{order}']), false],
    ]) {
      it(`${isLive ? 'switches on' : 'holds back'} a route if a write rule names ${what}`, async () => {
        const { config } = await passed(options)
        expect(await tried(config)).to.deep.equal({ isLive, afterWrite: '4' })
      })
    }

    it('switches the route on once the driver is tracked', async () => {
      const pg = require('pg')
      const about = (app) => app.get('/about', (req, res) => res.send('about'))
      const app = await start(SHADOW, about)
      await app.visit(...times(12, () => '/about'))
      expect(evaluated(await app.config()).routes).to.deep.equal({})
      const tracking = await trackPostgres(app.cache, pg)
      later(() => tracking.close())
      const after = await start(await app.config(), about)
      expect((await after.visit('/about', '/about')).cache).to.match(/^hit/)
    })
  })

  describe('for a route that is advised a rule of `false`', () => {
    function feeds(app) {
      app.get('/feed/list', (req, res) => res.send('list'))
      app.get('/feed/:id', (req, res) =>
        res.type(req.query.plain ? 'text' : 'text/event-stream').end('data: 1\n\n'),
      )
    }
    const streams = times(12, () => '/feed/1')
    async function configAfter(requests, options) {
      const app = await start({ ttl: '1h', ...options }, feeds)
      await app.visit(...requests)
      return app.config()
    }

    it('switches off one that is never stored, and not its sibling', async () => {
      const config = await configAfter([...streams, '/feed/list'])
      expect(config).to.include('// /feed/:id is switched off. The response is an event stream')
      expect(evaluated(config).routes['/feed/:id']).to.equal(false)
      const app = await start(config, feeds)
      expect(await app.get('/feed/1')).to.include({ text: 'data: 1\n\n', cache: undefined })
      expect((await app.visit('/feed/list', '/feed/list')).cache).to.match(/^hit/)
    })

    it('only suggests it for one that is sometimes stored', async () => {
      const config = await configAfter([...streams, '/feed/1?plain=1'])
      expect(config).to.include('// /feed/:id: The response is an event stream (12 of 13 requests)')
      const app = await start(config, feeds)
      expect((await app.visit('/feed/1?plain=1', '/feed/1?plain=1')).cache).to.match(/^hit/)
      expect(evaluated(uncommented(config)).routes).to.deep.equal({ '/feed/:id': false })
    })

    it('offers no line that would remove a write rule', async () => {
      const routes = { '/feed/:id': { invalidates: ['feeds'] } }
      const config = await configAfter(streams, { routes })
      expect(config).to.include('Give its writes keys with a method')
      expect(evaluated(uncommented(config)).routes).to.deep.equal(routes)
    })

    it('only suggests it for one whose answers have not repeated', async () => {
      const config = await configAfter(
        times(100, (at) => `/feed/${at}?plain=1`),
        SHADOW,
      )
      expect(config).to.include('so caching it costs more than it saves')
      expect(evaluated(config).routes).to.deep.equal({})
      expect(evaluated(uncommented(config)).routes).to.deep.equal({ '/feed/:id': false })
    })
  })

  describe('for a route that passes some of its paths on', () => {
    const AUTO = { ttl: '1h', audience: 'auto' }
    const byNumber = (req, res, next) => (/^\d+$/.test(req.params.id) ? res.send('user') : next())
    const callers = (path) => times(14, (at) => [path, { Cookie: `sid=user${at}` }])
    const visitors = [...callers('/users/7'), ...callers('/users/me')]

    it('gives no key to two routes that match the same paths', async () => {
      const twins = (app) =>
        app.get('/users/:id', byNumber).get('/users/:name', (req, res) => res.send('named'))
      const app = await start(AUTO, twins)
      await app.visit(...visitors)
      const config = await app.config()
      expect(config).to.include(
        '/users/:id is left out, since a key for it would cover /users/:name',
      )
      expect(evaluated(config)).to.include(AUTO).and.not.have.property('routes')
    })

    it('does not share it if callers got different answers with no write between', async () => {
      const configFor = async (answer) => {
        const app = await start(AUTO, (one) =>
          one.get('/users/:id', byNumber).use((req, res) => res.send(answer())),
        )
        await app.visit(...visitors)
        return (await app.config()) ?? ''
      }
      let callersSeen = 0
      expect(await configFor(() => 'same')).to.include('shared: true')
      expect(await configFor(() => `caller ${callersSeen++}`)).not.to.include('shared: true')
    })
  })

  describe('for cookies that cost hits', () => {
    const about = (app) => app.get('/about', (req, res) => res.send('about'))
    const having = (Cookie) => ['/about', { Cookie }]
    const themes = times(6, (at) => having(`theme=${at}`))

    for (const [where, lists] of Object.entries({
      mount: { ignoreCookies: ['own'] },
      route: { routes: { '/about': { ignoreCookies: ['own'] } } },
    })) {
      it(`suggests adding a setting to the list of the ${where}`, async () => {
        const before = await start({ ttl: '1h', audience: 'auto', ...lists }, about)
        await before.visit(...themes)
        const config = await before.config()
        expect(config)
          .to.include('// The cookie `theme` costs hits. Use this only if')
          .and.include("ignoreCookies: ['own', 'theme']")
        const last = async (text) => (await (await start(text, about)).visit(...themes)).cache
        expect(await last(config)).to.not.match(/^hit/)
        expect(await last(uncommented(config))).to.match(/^hit/)
      })
    }

    it('names the routes that read the raw header, which an ignored cookie would not split', async () => {
      const app = await start({ ttl: '1h', audience: 'auto' }, (one) =>
        about(one).get('/price', (req, res) => res.send(req.headers.cookie)),
      )
      await app.visit(...themes)
      expect(await app.config()).not.to.include('/price')
      await app.visit(['/price', { Cookie: 'theme=1' }])
      expect(await app.config()).to.include('`/price`')
    })

    it('never suggests a session cookie or a wildcard', async () => {
      const app = await start(SHADOW, about)
      await app.visit(having('sid=ann; *=1; lang=de'))
      expect(evaluated(uncommented(await app.config())).ignoreCookies).to.deep.equal(['lang'])
    })

    it('ignores tracking cookies on the mount, where middleware answers with no route', async () => {
      const files = (app) => app.use((req, res) => res.send('file'))
      const visitors = times(2, (at) => having(`_ga=${at}`))
      const before = await start({ ttl: '1h' }, files)
      expect((await before.visit(...visitors)).cache).to.include('detail=cookie')
      const after = await start(await before.config(), files)
      expect((await after.visit(...visitors)).cache).to.match(/^hit/)
    })
  })
})
