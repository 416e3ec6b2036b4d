import { expect } from 'chai'
import connect from 'connect'
import cookieParser from 'cookie-parser'
import cookieSession from 'cookie-session'
import express5 from 'express'
import session from 'express-session'
import express4 from 'express4'
import fastify from 'fastify'
import { createCache } from 'herdless'
import { httpCache } from 'herdless/express'
import { httpCache as plugin } from 'herdless/fastify'
import { withCache } from 'herdless/node'
import { Passport } from 'passport'
import { engineOf } from '../../dist/src/cache.js'
import { clientFor, recordingLogger } from '../support/app.js'
import { later } from '../support/cleanup.js'
import { listen, listenFastify } from '../support/frameworks.js'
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
    const logger = recordingLogger()
    const cache = createCache({ logger })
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
    return { ...client, cache, logger, ann: { Cookie: cookie, ...TOKEN } }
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

    const READS = {
      'req.account': (req) => req.account,
      'res.locals.account': (req, res) => res.locals.account,
      'a signed cookie': (req) => req.signedCookies.member,
      'the Cookie header': (req) => req.headers.cookie?.includes('member='),
    }
    for (const [input, allows] of Object.entries(READS)) {
      it(`is noticed on the route, reading ${input} with no session`, async () => {
        const identify = (req, res, next) => {
          req.account = res.locals.account = req.signedCookies.member
          next()
        }
        const define = (app, cache) =>
          app
            .use(cookieParser('secret'), identify, cache)
            .post('/login', (req, res) => res.cookie('member', 'ann', { signed: true }).end())
            .get('/a/page', guardBy(allows), page)
        await expectGuarded(await start(define, { late: true }))
      })
    }

    it('is noticed in the handler of a route that has middleware', async () => {
      const checking = (req, res) => requireLogin(req, res, () => page(req, res))
      await expectGuarded(
        await start((app, cache) => app.use(cache).get('/a/page', nothing, checking)),
      )
    })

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

  describe(`a guard that no rule mentions, in Express ${version}`, () => {
    const HEADERS = [
      ['Cache-Control', 'public, max-age=60'],
      ['Cache-Control', 's-maxage=60'],
      ['CDN-Cache-Control', 'max-age=60'],
    ]
    const isAnn = (headers) => headers.authorization === TOKEN.Authorization
    const checkToken = GUARDS['a token']
    const both = (first, second) => (req, res) => first(req, res, () => second(req, res))
    const SET_UPS = {
      'in middleware': (app, cache, last) => app.use(cache, checkToken, last),
      'that reads a copy of the headers': (app, cache, last) =>
        app.use(
          cache,
          guardBy((req) => isAnn({ ...req.headers })),
          last,
        ),
      'that reads the raw headers': (app, cache, last) =>
        app.use(
          cache,
          guardBy((req) => req.rawHeaders.includes(TOKEN.Authorization)),
          last,
        ),
      'in one function with the handler': (app, cache, last) =>
        app.use(cache, both(checkToken, last)),
      'in one function with the cache': (app, cache, last) =>
        app.get(
          '/a/page',
          (req, res, next) => cache(req, res, () => checkToken(req, res, next)),
          last,
        ),
      'inside a handler that signs its caller in': (app, cache, last) =>
        app.use(cache).get(
          '/a/page',
          both(
            guardBy((req) => (req.user = isAnn(req.headers))),
            last,
          ),
        ),
    }
    const sharing = (header) => (req, res) => res.set(...header).send('page')

    for (const [name, define] of Object.entries(SET_UPS)) {
      it(`is noticed ${name}, whatever makes the response shareable`, async () => {
        for (const header of [undefined, ...HEADERS]) {
          const last = header ? sharing(header) : page
          const app = await start((app, cache) => define(app, cache, last), { shared: !header })
          await expectGuarded({ ...app, ann: TOKEN })
        }
      })
    }

    it('is noticed in a lone handler that reads a token, if the rule is not shared', async () => {
      for (const header of HEADERS) {
        const handler = both(checkToken, sharing(header))
        const define = (app, cache) => app.use(cache).get('/a/page', handler)
        await expectGuarded({ ...(await start(define, { shared: false })), ann: TOKEN })
      }
    })

    it('is not suspected of a proxy, which copies the headers for its upstream', async () => {
      const proxy = (req, res) => sharing(HEADERS[1])({ ...req.headers }, res)
      await expectShared(
        await start((app, cache) => app.use(cache, proxy), { shared: false }),
        TOKEN,
      )
    })

    it('is assumed, with a warning, if headers are not observed', async () => {
      const define = (app, cache) => app.use(cache, checkToken, page)
      const app = await start(define, { observeHeaders: false })
      await expectGuarded(app)
      expect(app.logger.events('config.warning')[0].message).to.include('observeGuards: false')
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

describe('a guard after a shared cache, where there is no Express router', () => {
  const isAnn = ({ headers }) => headers.authorization === TOKEN.Authorization
  const refuse = (req, res) => res.writeHead(401).end()
  const onFastify = (options, setUp) => async (rule, allows) => {
    const app = fastify()
    await app.register(plugin, { ...rule, ...options })
    setUp(app, async (req, reply) => (allows(req) ? undefined : reply.code(401).send()))
    return listenFastify(app)
  }
  const answer = async () => 'page'
  const STACKS = {
    Connect: (rule, allows) =>
      listen(
        connect()
          .use(httpCache(rule))
          .use((req, res, next) => (allows(req) ? next() : refuse(req, res)))
          .use((req, res) => res.end('page')),
      ),
    "Fastify's onRequest, before a hook of the app": onFastify(
      { hook: 'onRequest' },
      (app, guard) => app.get('/page', answer).addHook('preValidation', guard),
    ),
    "Fastify's onRequest, before a hook of the route": onFastify(
      { hook: 'onRequest' },
      (app, guard) => app.get('/page', { preHandler: guard }, answer),
    ),
  }
  async function start(stack, allows, options) {
    const logger = recordingLogger()
    const cache = createCache({ logger })
    later(() => cache.close())
    const client = clientFor(await stack({ cache, ttl: '1m', shared: true, ...options }, allows))
    return { ...client, warnings: () => logger.events('config.warning') }
  }

  for (const [name, stack] of Object.entries(STACKS)) {
    it(`is assumed in ${name}`, async () => {
      const app = await start(stack, isAnn)
      for (const path of ['/page', '/page?b']) {
        const { text, cache } = await app.get(path, TOKEN)
        expect([text, cache, (await app.get(path)).status]).to.eql(['page', REFUSED, 401])
      }
    })

    it(`is ruled out in ${name} by an anonymous run, or by observeGuards: false`, async () => {
      const app = await start(stack, () => true)
      expect((await app.get('/page', TOKEN)).cache).to.equal(REFUSED)
      await app.get('/page', TOKEN)
      expect(app.warnings()).to.have.length(1)
      expect(app.warnings()[0].message).to.include('observeGuards: false')
      await app.get('/page')
      expect((await app.get('/page', TOKEN)).cache).to.match(/^hit/)
      const trusting = await start(stack, () => true, { observeGuards: false })
      expect((await trusting.get('/page', TOKEN)).cache).to.match(/stored/)
    })
  }

  it("is not assumed in Fastify's onRequest if no hook follows", async () => {
    const stack = onFastify({ hook: 'onRequest' }, (app) => app.get('/page', answer))
    expect((await (await start(stack)).get('/page', TOKEN)).cache).to.match(/stored/)
  })

  it('is noticed in a Fastify handler that signs its caller in', async () => {
    const stack = onFastify({}, (app) =>
      app.get('/page', (req, reply) =>
        reply.code(Object.assign(req, { user: isAnn(req) }).user ? 200 : 401).send('page'),
      ),
    )
    const app = await start(stack)
    expect((await app.get('/page', TOKEN)).cache).to.equal(REFUSED)
    expect((await app.get('/page')).status).to.equal(401)
  })
})
