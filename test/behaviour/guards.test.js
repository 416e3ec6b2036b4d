import { expect } from 'chai'
import cookieParser from 'cookie-parser'
import cookieSession from 'cookie-session'
import express5 from 'express'
import session from 'express-session'
import express4 from 'express4'
import { createCache } from 'herdless'
import { httpCache } from 'herdless/express'
import { withCache } from 'herdless/node'
import { Passport } from 'passport'
import { engineOf } from '../../dist/src/cache.js'
import { clientFor, recordingLogger } from '../support/app.js'
import { later } from '../support/cleanup.js'
import { listen } from '../support/frameworks.js'
import { until } from '../support/wait.js'

const REFUSED = 'fwd=uri-miss; detail=guard'
const TOKEN = { Authorization: 'Bearer ann' }

const guardBy = (allows) => (req, res, next) => (allows(req, res) ? next() : res.sendStatus(401))
const requireLogin = guardBy((req) => req.isAuthenticated())
const nothing = (req, res, next) => next()
const page = (req, res) => res.send('page')

/** Each of these admits the caller that `start` signs in, and nobody else. */
const GUARDS = {
  "Passport's user": requireLogin,
  'the session': guardBy((req) => req.session.passport?.user),
  'res.locals': guardBy((req, res) => res.locals.currentUser),
  'a field with another name': guardBy((req) => req.oidc.isAuthenticated()),
  'a cookie': guardBy((req) => req.cookies['connect.sid']),
  'a token': guardBy((req) => req.get('Authorization') === TOKEN.Authorization),
}

function sessions(app) {
  const passport = new Passport()
  passport.serializeUser((user, done) => done(null, user.id))
  passport.deserializeUser((id, done) => done(null, { id }))
  app.use(session({ secret: 'secret', resave: false, saveUninitialized: false }))
  app.use(passport.session())
  app.post('/login', (req, res) => req.login({ id: 'ann' }, () => res.end()))
}

for (const [version, express] of Object.entries({ 4: express4, 5: express5 })) {
  /** `define` adds the cache and the routes. With `late`, it also adds the sessions. */
  async function start(define, { late, front, ...options } = {}) {
    const cache = createCache({ logger: recordingLogger() })
    later(() => cache.close())
    const rule = { cache, ttl: '1m', shared: true, ...options }
    const app = express()
    if (!late) {
      sessions(app)
      app.use(cookieParser(), (req, res, next) => {
        const { user } = req
        res.locals.currentUser = user
        req.oidc = { isAuthenticated: () => Boolean(user) }
        next()
      })
    }
    define(app, httpCache(rule))
    const client = clientFor(await listen(front ? withCache(app, rule) : app))
    const [cookie] = (await client.post('/login')).headers['set-cookie'][0].split(';')
    return { ...client, cache, ann: { Cookie: cookie, ...TOKEN } }
  }

  async function expectGuarded(app) {
    const own = await app.get('/a/page', app.ann)
    expect([own.text, own.cache]).to.eql(['page', REFUSED])
    expect((await app.get('/a/page')).status).to.equal(401)
  }

  async function expectShared(app, filler = app.ann) {
    await app.get('/a/page', filler)
    for (const caller of [app.ann, {}])
      expect((await app.get('/a/page', caller)).cache).to.match(/^hit/)
  }

  describe(`a guard after a shared cache, in Express ${version}`, () => {
    const places = {
      'on the route': (app, cache, guard) => app.use(cache).get('/a/page', guard, page),
      'after a cache on the route': (app, cache, guard) => app.get('/a/page', cache, guard, page),
      'on a path': (app, cache, guard) => app.use(cache).use('/a', guard).get('/a/page', page),
      'on a route of its own': (app, cache, guard) =>
        app.use(cache).all('/a/:any', guard).get('/a/page', page),
      'in app.param': (app, cache, guard) => app.use(cache).param('id', guard).get('/a/:id', page),
      'in a router': (app, cache, guard) =>
        app.use(cache).use('/a', express.Router().use(guard).get('/page', page)),
      'before a handler with no route': (app, cache, guard) =>
        app.use(cache).use('/a', guard, page),
    }
    for (const [place, define] of Object.entries(places)) {
      for (const [input, guard] of Object.entries(GUARDS)) {
        it(`is noticed ${place}, reading ${input}`, async () => {
          await expectGuarded(await start((app, cache) => define(app, cache, guard)))
        })
      }
    }

    const plainSession = () =>
      session({ secret: 'secret', resave: false, saveUninitialized: false })
    const hasName = (req) => req.session.name
    const loaders = {
      'cookie-parser': [
        () => [plainSession(), cookieParser()],
        (req) => req.cookies['connect.sid'],
      ],
      'express-session': [plainSession, hasName],
      'cookie-session': [() => cookieSession({ signed: false }), (req) => req.session.isPopulated],
    }
    for (const [name, [load, allows]] of Object.entries(loaders)) {
      for (const side of ['before', 'after']) {
        it(`is noticed on the route, with ${name} ${side} the cache`, async () => {
          const define = (app, cache) => {
            app.use(side === 'before' ? [load(), cache] : [cache, load()])
            app.post('/login', (req, res) => ((req.session.name = 'ann'), res.end()))
            app.get('/a/page', guardBy(allows), page)
          }
          await expectGuarded(await start(define, { late: true }))
        })
      }
    }

    for (const front of [false, true]) {
      it(`is noticed if sign-in comes after ${front ? 'the front mount' : 'the cache'}`, async () => {
        const define = (app, cache) => {
          sessions(front ? app : app.use(cache))
          app.use('/a', requireLogin).get('/a/page', page)
        }
        await expectGuarded(await start(define, { late: true, front }))
      })
    }

    it('does not give the page to an anonymous request that waited for it', async () => {
      let answer
      const slow = (req, res) => (answer = () => page(req, res))
      const app = await start((app, cache) => app.use(cache).get('/a/page', requireLogin, slow))
      const own = app.get('/a/page', app.ann)
      await until(() => answer)
      const anonymous = app.get('/a/page')
      await until(() => engineOf(app.cache).flights.waitingRequests === 1)
      answer()
      expect([(await own).status, (await anonymous).status]).to.eql([200, 401])
    })

    it('keeps the route from passing in shadow mode', async () => {
      const define = (app, cache) => app.use(cache).get('/a/page', requireLogin, page)
      const app = await start(define, { mode: 'shadow' })
      await app.get('/a/page', app.ann)
      expect((await app.get('/a/page', app.ann)).cache).to.match(/guard/)
    })
  })

  describe(`middleware that is no guard of a shared cache, in Express ${version}`, () => {
    const greets = (req, res, next) => ((res.locals.known = req.isAuthenticated()), next())
    const cases = {
      'a guard before the cache': (app, cache) => app.get('/a/page', greets, cache, page),
      'middleware that ignores the caller': (app, cache) =>
        app.use(cache, nothing).get('/a/page', nothing, page),
      'a cookie parser': (app, cache) =>
        app.use(cache, cookieParser()).get('/a/page', nothing, page),
      "a lone handler's own look at the user": (app, cache) =>
        app.use(cache, nothing).get('/a/page', (req, res) => res.send(typeof req.user)),
      "another method's guard": (app, cache) =>
        app
          .use(cache)
          .route('/a/page')
          .put(requireLogin, page)
          .get((req, res) => res.send(typeof req.user)),
      'the saving of the session, during a stream': (app, cache) =>
        app.use(cache).get('/a/page', nothing, (req, res) => res.write('a', () => res.end('b'))),
    }
    for (const [name, define] of Object.entries(cases))
      it(`lets a signed-in user fill the entry: ${name}`, async () =>
        expectShared(await start(define)))

    it('lets a signed-in user fill the entry with observeGuards: false', async () => {
      const define = (app, cache) => app.use(cache).get('/a/page', greets, page)
      await expectShared(await start(define, { observeGuards: false }))
    })

    it("lets a signed-in user fill the entry, though the rule's callback looks at the user", async () => {
      const define = (app, cache) => app.use(cache).get('/a/page', nothing, page)
      await expectShared(await start(define, { tags: [(req) => `by:${req.user.id}`] }))
    })

    it('lets a guest with cookies fill the entry, if sign-in is optional', async () => {
      const app = await start((app, cache) => app.use(cache).get('/a/page', greets, page))
      expect((await app.get('/a/page', app.ann)).cache).to.equal(REFUSED)
      await expectShared(app, { Cookie: '_ga=1' })
    })

    it('still runs once for anonymous callers, after a signed-in run was refused', async () => {
      const held = []
      const slow = (req, res) => (req.user ? page(req, res) : held.push(() => page(req, res)))
      const app = await start((app, cache) => app.use(cache).get('/a/page', greets, slow))
      await app.get('/a/page', app.ann)
      const replies = Promise.all([1, 2, 3].map(() => app.get('/a/page')))
      await until(() => held.length + engineOf(app.cache).flights.waitingRequests === 3)
      expect(held).to.have.length(1)
      held[0]()
      expect((await replies).map(({ text }) => text)).to.eql(['page', 'page', 'page'])
    })
  })
}
