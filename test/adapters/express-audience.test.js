// Under `audience: 'auto'`, Express's look-up is put off until the last handler of a route.
import { expect } from 'chai'
import { createCache } from 'herdless'
import { httpCache } from 'herdless/express'
import mongoose from 'mongoose'
import { Sequelize } from 'sequelize'
import { clientFor, recordingLogger } from '../support/app.js'
import { readyCache } from '../support/caches.js'
import { later } from '../support/cleanup.js'
import { manualClock } from '../support/clock.js'
import { expresses, listen } from '../support/frameworks.js'
import { warm } from '../support/warm.js'

const ID = '0'.repeat(24)
const Article = mongoose.model('Article', { title: String, authors: [{ name: String }] })

const ANN = { Authorization: 'ann' }

for (const { name, express } of expresses) {
  describe(`the look-up after the guards, in ${name}`, () => {
    let runs, isAllowed
    const page = (req, res) => res.send(`run ${++runs}`)
    const guard = (req, res, next) => (isAllowed ? next() : res.sendStatus(403))
    async function start(define, options) {
      ;[runs, isAllowed] = [0, true]
      const [clock, logger] = [manualClock(), recordingLogger()]
      const cache = createCache({ clock, logger })
      later(() => cache.close())
      const app = express().set('env', 'test')
      define(app, httpCache({ cache, ttl: '1h', audience: 'auto', ...options }))
      return { ...clientFor(await listen(app)), clock, logger }
    }

    const PLACES = {
      'on the route': (app, cache) => app.use(cache).get('/a/:id', guard, page),
      'after a cache on the route': (app, cache) => app.get('/a/:id', cache, guard, page),
      'in app.param': (app, cache) => app.use(cache).param('id', guard).get('/a/:id', page),
      'on a route of its own': (app, cache) =>
        app.use(cache).all('/a/:id', guard).get('/a/:id', page),
      'in nested routers': (app, cache) =>
        app.use(cache).use('/a', express.Router().use(guard, express.Router().get('/:id', page))),
      'in a mounted app': (app, cache) =>
        app.use(cache).use('/a', express().get('/:id', guard, page)),
      "before the route's error handler": (app, cache) =>
        app.use(cache).get('/a/:id', guard, page, (error, req, res, next) => next(error)),
    }
    for (const [place, define] of Object.entries(PLACES)) {
      it(`runs a guard ${place} on a hit, also for a HEAD`, async () => {
        const app = await start(define)
        await warm(app, '/a/1', ANN)
        expect((await app.head('/a/1', ANN)).cache).to.match(/^hit/)
        isAllowed = false
        for (const method of ['get', 'head'])
          expect((await app[method]('/a/1', ANN)).status).to.equal(403)
        expect(runs).to.equal(1)
      })
    }

    it('caches nothing, and warns, if a route answers before its last handler', async () => {
      const app = await start((app, cache) =>
        app
          .use(cache, guard)
          .route('/a')
          .get(page)
          .all((req, res) => res.sendStatus(405)),
      )
      for (const run of [1, 2]) expect((await app.get('/a', ANN)).text).to.equal(`run ${run}`)
      isAllowed = false
      expect((await app.get('/a', ANN)).status).to.equal(403)
      expect(app.logger.events('config.warning')[0].message).to.include('/a was not cached')
    })

    it('skips a guard before middleware that answers for no longer than recheck', async () => {
      const signIn = (req, res, next) => ((req.user = req.get('Authorization')), next())
      const byUser = (req, res, next) => req.user && guard(req, res, next)
      const app = await start((app, cache) => app.use(cache, signIn).all('/a', byUser).use(page))
      await warm(app, '/a', ANN)
      isAllowed = false
      app.clock.advance(60_001)
      expect((await app.get('/a', ANN)).status).to.equal(403)
    })

    it("keeps apart the handlers that next('route') chooses between", async () => {
      const choose = (req, res, next) => next(isAllowed ? undefined : 'route')
      const app = await start((app, cache) =>
        app
          .use(cache)
          .get('/a', choose, (req, res) => res.send('full'))
          .get('/a', (req, res) => res.send('teaser')),
      )
      expect((await warm(app, '/a', ANN)).text).to.equal('full')
      isAllowed = false
      expect((await warm(app, '/a', ANN)).text).to.equal('teaser')
    })

    const role = (name, exit) => (req, res, next) =>
      next(req.get('Authorization') === name ? undefined : exit)
    const says = (text) => (req, res) => res.send(text)
    const routeFor = (holder, name, exit = 'route') =>
      holder.get('/a', role(name, exit), says(name))
    const hidden = (router) => (req, res, next) => router(req, res, next)
    const RIVALS = {
      'one router': (app, name) => routeFor(app, name),
      'two routers': (app, name) => app.use(routeFor(express.Router(), name, 'router')),
      'two mounted apps': (app, name) => app.use(routeFor(express(), name)),
      'two apps in routers': (app, name) =>
        app.use(express.Router().use(routeFor(express(), name))),
      'routers inside functions': (app, name) => app.use(hidden(routeFor(express.Router(), name))),
      'apps inside functions': (app, name) => app.use(hidden(routeFor(express(), name))),
    }
    /** Starts apps as the processes of a fleet would, each with a cache of its own on one store. */
    function fleet() {
      const held = new Map()
      const store = {
        name: 'map',
        shared: true,
        get: async (key) => held.get(key),
        set: async (key, bytes) => void held.set(key, Buffer.from(bytes)),
        delete: async (key) => void held.delete(key),
        clear: async () => held.clear(),
      }
      return async (define) => {
        const cache = await readyCache({ store, consistency: 'eventual' })
        const app = express().use(httpCache({ cache, ttl: '1h', audience: 'auto', shared: true }))
        define(app)
        const client = clientFor(await listen(app))
        return async (Authorization, path = '/a') => {
          const response = await client.get(path, { Authorization, Host: 'shop.test' })
          await cache.idle()
          return `${response.cache.startsWith('hit') ? 'hit ' : ''}${response.text}`
        }
      }
    }
    for (const [place, add] of Object.entries(RIVALS)) {
      it(`keeps apart closures from one factory in ${place}, in every process`, async () => {
        const define = (app) => ['admin', 'member'].forEach((name) => add(app, name))
        const join = fleet()
        const [one, other] = [await join(define), await join(define)]
        const answers = [await one('admin'), await one('admin'), await other('member')]
        expect(answers).to.eql(['admin', 'hit admin', 'member'])
        expect(await one('member')).to.match(/member$/)
        expect(await other('admin')).to.match(/admin$/)
      })
    }

    it('shares the entries of routers and of mounted apps between processes', async () => {
      const define = (app) =>
        app
          .use(routeFor(express.Router(), 'admin'))
          .use('/x', routeFor(express(), 'admin'))
          .use('/y', express().use('/:shop', routeFor(express(), 'admin')))
      const join = fleet()
      const [one, other] = [await join(define), await join(define)]
      for (const path of ['/a', '/x/a', '/y/1/a'])
        expect([await one('admin', path), await other('admin', path)]).to.eql([
          'admin',
          'hit admin',
        ])
    })

    it('does not give a route the entries of one whose place it takes in a deploy', async () => {
      const join = fleet()
      const before = await join((app) => routeFor(routeFor(app, 'admin'), 'member'))
      expect([await before('admin'), await before('admin')]).to.eql(['admin', 'hit admin'])
      const after = await join((app) => routeFor(app, 'member'))
      expect(await after('member')).to.equal('member')
    })

    it('keeps apart the parameters that middleware puts in', async () => {
      const me = (req, res, next) => ((req.params.id = req.get('Authorization')), next())
      const app = await start(
        (app, cache) => app.use(cache).get('/:id', me, (req, res) => res.send(req.params.id)),
        { shared: true },
      )
      for (const who of ['ann', 'bob'])
        expect((await warm(app, '/me', { Authorization: who })).text).to.equal(who)
    })

    const FAILURES = {
      throws() {
        throw new Error('broken')
      },
      ...(name.endsWith('5') && { rejects: () => Promise.reject(new Error('broken')) }),
    }
    for (const [how, handler] of Object.entries(FAILURES)) {
      it(`gives the error handler a handler that ${how}`, async () => {
        const onError = (error, req, res, next) =>
          res.headersSent ? next() : res.status(500).send(error.message)
        const app = await start((app, cache) => app.use(cache).get('/a', handler).use(onError))
        for (const { text } of await Promise.all([app.get('/a'), app.get('/a'), app.get('/a')]))
          expect(text).to.equal('broken')
      })
    }

    it('caches at the mount what no route answers, also beside routes', async () => {
      const app = await start((app, cache) => app.use(cache).get('/a/route', page).use(page))
      await warm(app, '/b', ANN)
      await warm(app, '/a/route', ANN)
      await app.get('/a/other', ANN)
      await warm(app, '/a/other', ANN)
      await warm(app, '/a/route', ANN)
    })

    it('leaves a route to a mount of its own', async () => {
      const app = await start((app, cache) =>
        app.use(cache).get('/a', httpCache({ cache: cache.cache, enabled: false }), page),
      )
      for (const run of [1, 2, 3]) expect((await app.get('/a')).text).to.equal(`run ${run}`)
    })

    it("lets a route's own mount store from the first request on", async () => {
      const app = await start((app, { cache }) =>
        app
          .use(httpCache({ cache, ttl: '1h', audience: 'auto' }))
          .get('/a', httpCache({ cache, ttl: '1m' }), page),
      )
      expect((await app.get('/a')).cache).to.equal('fwd=uri-miss; stored')
      expect((await app.get('/a')).cache).to.match(/^hit; ttl=60$/)
    })

    it('is split by one field of the session or of res.locals, present or not', async () => {
      let [session, locals] = [{ seen: 1 }, {}]
      const load = (req, res, next) => {
        req.session = { ...session }
        Object.assign(res.locals, locals, { nonce: Math.random() })
        next()
      }
      const handler = (req, res) => res.send(`${req.session.cart} ${res.locals.theme}`)
      const app = await start((app, cache) => app.use(cache, load).get('/a', handler))
      await warm(app, '/a', ANN)
      session = { seen: 2 }
      expect((await app.get('/a', ANN)).cache).to.match(/^hit.*"locals:theme session:cart"/)
      session = { cart: 3 }
      expect((await warm(app, '/a', ANN)).text).to.equal('3 undefined')
      locals = { theme: 'dark' }
      expect((await warm(app, '/a', ANN)).text).to.equal('3 dark')
    })

    class Entity {
      constructor(title) {
        Object.assign(this, { title, at: new Date(0), owner: { rows: [this] } })
      }
    }
    const Row = new Sequelize({ dialect: 'postgres' }).define('row', { title: Sequelize.STRING })
    const MODELS = {
      'a plain class, as in TypeORM': (title) => new Entity(title),
      Mongoose: (title) => new Article({ _id: ID, title, authors: [{ _id: ID, name: 'ann' }] }),
      Sequelize: (title) => Row.build({ title }),
    }
    for (const [kind, make] of Object.entries(MODELS)) {
      it(`takes an instance of ${kind} for data`, async () => {
        let title = 'old'
        const load = (req, res, next) => ((req.article = make(title)), next())
        const handler = (req, res) => res.send(req.article.title)
        const app = await start((app, cache) => app.use(cache).get('/a', load, handler), {
          shared: true,
        })
        await warm(app, '/a', ANN)
        expect((await app.get('/a', { Authorization: 'bob' })).cache).to.match(/^hit/)
        title = 'new'
        expect((await app.get('/a', ANN)).text).to.equal('new')
      })
    }

    it('does not take an instance with private state for data', async () => {
      class Viewer {
        kind = 'viewer'
        #name
        constructor(who) {
          this.#name = who
        }
        name() {
          return this.#name
        }
      }
      const load = (req, res, next) => ((req.viewer = new Viewer(req.get('Authorization'))), next())
      const handler = (req, res) => res.send(req.viewer.name())
      const app = await start((app, cache) => app.use(cache).get('/a', load, handler), {
        shared: true,
      })
      for (const who of ['ann', 'bob'])
        expect((await warm(app, '/a', { Authorization: who })).text).to.equal(who)
    })
  })
}
