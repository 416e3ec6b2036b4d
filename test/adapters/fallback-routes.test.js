// A shared pattern is about the app's route of that name, and not about one that takes what it turns down.
import { AsyncLocalStorage } from 'node:async_hooks'
import { expect } from 'chai'
import express from 'express'
import express4 from 'express4'
import Fastify from 'fastify'
import { httpCache } from 'herdless/express'
import { httpCache as fastifyCache } from 'herdless/fastify'
import { withCache } from 'herdless/node'
import { clientFor } from '../support/app.js'
import { readyCache } from '../support/caches.js'
import { later } from '../support/cleanup.js'
import { listen } from '../support/frameworks.js'

const whose = (req) => req.headers.authorization
const byNumber = (req, res, next) =>
  /^\d+$/.test(req.params.id) ? res.send(whose(req)) : next('route')

function routesOn(router, start, fallback, hasOwn) {
  if (hasOwn) router.get(`${start}/:id`, byNumber)
  return router.get(start + fallback, (req, res) => res.send(whose(req)))
}

const onExpress = (framework) => (options, fallback, hasOwn) =>
  listen(routesOn(framework().use(httpCache(options)), '/users', fallback, hasOwn))

const mountedIn = (makeRouter) => (options, fallback, hasOwn) =>
  listen(
    express()
      .use(httpCache(options))
      .use('/users', routesOn(makeRouter(), '', fallback, hasOwn)),
  )

/** Each set-up, with its way to write a wildcard. */
const SET_UPS = {
  'Express 5': ['/*rest', onExpress(express)],
  'Express 4': ['/*', onExpress(express4)],
  'a router': ['/*rest', mountedIn(express.Router)],
  'two routers': [
    '/*rest',
    (options, fallback, hasOwn) =>
      listen(
        express()
          .use(httpCache(options))
          .use('/users', hasOwn ? express.Router().get('/:id', byNumber) : express.Router())
          .use('/users', routesOn(express.Router(), '', fallback, false)),
      ),
  ],
  'a sub-app': ['/*rest', mountedIn(express)],
  'the front mount': [
    '/*rest',
    (options, ...routes) => listen(withCache(routesOn(express(), '/users', ...routes), options)),
  ],
  'a router behind the front mount': [
    '/*rest',
    (options, ...routes) =>
      listen(
        withCache(express().use('/users', routesOn(express.Router(), '', ...routes)), options),
      ),
  ],
  Fastify: [
    '/*',
    async (options, fallback, hasOwn) => {
      const app = Fastify()
      later(() => app.close())
      await app.register(fastifyCache, options)
      if (hasOwn) app.get('/users/:id(^\\d+$)', async (request) => whose(request))
      await app.get(`/users${fallback}`, async (request) => whose(request)).ready()
      return listen(app.routing)
    },
  ],
}

for (const [name, [wildcard, start]] of Object.entries(SET_UPS)) {
  describe(`a shared /users/:id in ${name}`, () => {
    /** Ann asks for each path, and then Bob. Gives whose pages he gets. */
    async function seenByBob(fallback, hasOwn, pattern = '/users/:id') {
      const cache = await readyCache()
      const options = { cache, ttl: '1h', routes: { [pattern]: { shared: true } } }
      const client = clientFor(await start(options, fallback, hasOwn))
      const seen = []
      for (const path of ['/users/me', '/users/7']) {
        await client.get(path, { Authorization: 'ann' }).then(cache.idle)
        seen.push((await client.get(path, { Authorization: 'bob' })).text)
      }
      return seen
    }

    for (const fallback of ['/:name', wildcard]) {
      it(`does not share the ${fallback} beside the app's own route`, async () => {
        expect(await seenByBob(fallback, true)).to.deep.equal(['bob', 'ann'])
      })
    }

    it('does not share a wildcard beside a route of its shape, whatever the names', async () => {
      expect((await seenByBob(wildcard, true, '/users/:userId'))[0]).to.equal('bob')
    })

    it('shares no page for which a route with another name looked at the caller', async () => {
      expect(await seenByBob('/:name', false)).to.deep.equal(['bob', 'bob'])
      expect(await seenByBob('/:name', false, '/users/:name')).to.deep.equal(['ann', 'ann'])
    })
  })
}

const caller = new AsyncLocalStorage()
const ours = (req, res) => res.send('for all')
const onlyNumbers = (req, res, next) => (/^\d+$/.test(req.params.id) ? ours(req, res) : next())

/** Apps whose `/users/:id` is not to be found among their routers. `mine` answers `/users/me`. */
const HIDDEN = {
  'a sub-app': (app, framework, mine) =>
    app.use('/users', framework().get('/:id', onlyNumbers)).get('/users/:name', mine),
  'a router that a function calls'(app, framework, mine) {
    const router = framework.Router().get('/:id', onlyNumbers).get('/:name', mine)
    app.use('/users', (req, res, next) => router(req, res, next))
  },
  'a regular expression': (app, _, mine) =>
    app.get(/^\/users\/(\d+)$/, ours).get('/users/:name', mine),
  'a mount point': (app, framework, mine) =>
    app.use(/^\/users\/(\d+)/, framework.Router().get('/', ours)).get('/users/:name', mine),
}

for (const [version, framework] of Object.entries({ 4: express4, 5: express })) {
  describe(`a shared /users/:id in Express ${version}`, () => {
    async function start(options, addRoutes) {
      const cache = await readyCache()
      const app = framework()
        .use((req, res, next) => caller.run((req.user = whose(req)), next))
        .use(
          httpCache({ cache, ttl: '1h', routes: { '/users/:id': { shared: true } }, ...options }),
        )
      addRoutes(app)
      const client = clientFor(await listen(app))
      return async (path) => {
        await client.get(path, { Authorization: 'ann' }).then(cache.idle)
        return client.get(path, { Authorization: 'bob' })
      }
    }

    for (const [name, add] of Object.entries(HIDDEN)) {
      it(`does not share the /users/:name behind ${name}`, async () => {
        const forBob = await start({}, (app) =>
          add(app, framework, (req, res) => res.send(req.user)),
        )
        const { text, cache } = await forBob('/users/me')
        expect([text, cache]).to.deep.equal(['bob', 'fwd=uri-miss; detail=other-route'])
      })

      it(`does not share it under auto behind ${name}, even if nothing shows its caller`, async () => {
        const mine = (req, res) => res.send(caller.getStore())
        const forBob = await start({ audience: 'auto' }, (app) => add(app, framework, mine))
        expect((await forBob('/users/me')).text).to.equal('bob')
      })
    }

    for (const name of ['a sub-app', 'a router that a function calls']) {
      it(`still shares its own route in ${name}`, async () => {
        for (const audience of [undefined, 'auto']) {
          const forBob = await start({ audience }, (app) => HIDDEN[name](app, framework, ours))
          expect((await forBob('/users/7')).cache).to.match(/^hit/)
        }
      })
    }

    it('shares its own route below a mount point with the parameter, behind a function', async () => {
      const user = framework.Router().get('/', (req, res) => res.send(req.user))
      const api = framework.Router().use('/users/:id', user)
      const forBob = await start({}, (app) => app.use((req, res, next) => api(req, res, next)))
      expect((await forBob('/users/7')).text).to.equal('ann')
    })

    it('shares a route with another name whose handler does not look at the caller', async () => {
      const forBob = await start({}, (app) => app.get('/users/:name', ours))
      expect((await forBob('/users/7')).cache).to.match(/^hit/)
    })
  })
}
