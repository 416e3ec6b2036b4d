// A shared pattern is about the app's route of that name, and not about one that takes what it turns down.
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

/** Each set-up, with its way to write a wildcard. */
const SET_UPS = {
  'Express 5': ['/*rest', onExpress(express)],
  'Express 4': ['/*', onExpress(express4)],
  'a router': [
    '/*rest',
    (options, ...routes) =>
      listen(
        express()
          .use(httpCache(options))
          .use('/users', routesOn(express.Router(), '', ...routes)),
      ),
  ],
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
  'a sub-app': [
    '/*rest',
    (options, ...routes) =>
      listen(
        express()
          .use(httpCache(options))
          .use('/users', routesOn(express(), '', ...routes)),
      ),
  ],
  'the front mount': [
    '/*rest',
    (options, ...routes) => listen(withCache(routesOn(express(), '/users', ...routes), options)),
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
    async function seenByBob(fallback, hasOwn) {
      const cache = await readyCache()
      const options = { cache, ttl: '1h', routes: { '/users/:id': { shared: true } } }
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

    it('shares the only route that it fits, whatever that calls its parameter', async () => {
      expect(await seenByBob('/:name', false)).to.deep.equal(['ann', 'ann'])
    })
  })
}
