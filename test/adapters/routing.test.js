import { expect } from 'chai'
import session from 'express-session'
import { createCache } from 'herdless'
import { httpCache } from 'herdless/express'
import { withCache } from 'herdless/node'
import { clientFor, recordingLogger } from '../support/app.js'
import { expresses, listen } from '../support/frameworks.js'
import { gate } from '../support/wait.js'
import { warm } from '../support/warm.js'

const serve = async (app) => clientFor(await listen(app))
const whose = (req, res) => res.send(`for ${req.headers.authorization}`)

for (const { name, express } of expresses) {
  describe(`rules and the routers of ${name}`, () => {
    let logger, cache
    beforeEach(() => {
      logger = recordingLogger()
      cache = createCache({ logger })
    })
    const warnings = () => logger.events('config.warning').map(({ message }) => message)

    const WILDCARDS = name.endsWith('4')
      ? ['*', '/*', '/:rest*', '/:rest(.*)']
      : ['/{*splat}', '/*splat']
    for (const wildcard of WILDCARDS) {
      for (const prefix of wildcard === '*' ? [''] : ['', '/api']) {
        it(`matches routes below the fixed part of the mount point ${prefix}${wildcard}`, async () => {
          let runs = 0
          const routes = {
            '/admin/*': false,
            '/a%20b/:id': { ttl: '5s', tags: ['item:{id}'] },
            'PUT /save/:id': { invalidates: ['item:{id}'] },
          }
          const app = express()
            .use(prefix + wildcard, httpCache({ cache, ttl: '1m', routes }))
            .use((req, res) => res.send(`run ${++runs}`))
          const client = await serve(app)
          for (const path of ['/admin/x', '/admin/x/', '/admin/x/y?z'])
            expect((await client.get(prefix + path)).cache, path).to.equal(undefined)
          const item = `${prefix}/a%20b/7?q`
          const { text } = await warm(client, item)
          expect((await client.get(item)).cache).to.match(/^hit; ttl=[45]$/)
          await client.put(`${prefix}/save/7`)
          expect((await client.get(item)).text).not.to.equal(text)
          expect(warnings()).to.eql([])
        })
      }
    }

    it('warns if a wildcard hides the path from a router that holds the cache', async () => {
      const router = express
        .Router()
        .use(httpCache({ cache, routes: { '/admin/*': false } }), whose)
      const client = await serve(express().use(WILDCARDS[0], router))
      for (const path of ['/admin', '/admin/x']) await client.get(path)
      expect(warnings().join()).to.include('mounted under a wildcard')
    })

    it('warns if an expression takes the whole path for the mount point', async () => {
      const mount = httpCache({ cache, routes: { '/admin/*': false } })
      await (await serve(express().use(/^\/api\/.*/, mount, whose))).get('/api/admin/x')
      expect(warnings().join()).to.include('takes the whole path')
    })

    const MOUNTS = {
      middleware: (options, app) => express().use(httpCache(options), app),
      'the front mount': (options, app) => withCache(app, options),
    }
    for (const [mount, cached] of Object.entries(MOUNTS)) {
      it(`shares a router at /users/:id and not one at /users/me, under ${mount}`, async () => {
        const tabs = express.Router().get('/:tab', whose)
        const app = express()
          .use('/users/:id', (req, res, next) => next())
          .get(['/users/self/:tab', '/self/:tab'], whose)
          .get(/^\/users\/(?:mine|own)\/\w+$/, whose)
          .use('/users/me', tabs)
          .use('/users/:id', tabs)
        const routes = { '/users/:id/:tab': { ttl: '1m', shared: true } }
        const client = await serve(cached({ cache, routes }, app))
        for (const [path, expected] of Object.entries({
          '/users/7/posts': 'for ann',
          '/users/7/me': 'for ann',
          '/users/me/posts': 'for bob',
          '/users/ME/posts': 'for bob',
          '/users/me/me': 'for bob',
          '/users/self/posts': 'for bob',
          '/users/mine/posts': 'for bob',
        })) {
          await client.get(path, { Authorization: 'ann' })
          expect((await client.get(path, { Authorization: 'bob' })).text, path).to.equal(expected)
        }
      })

      it(`takes no nested router for a rewrite, under ${mount}`, async () => {
        const app = express().use('/shop', express.Router().get(['/', '/live'], whose))
        const routes = { '/live': false, '/': false }
        const client = await serve(cached({ cache, ttl: '1m', routes }, app))
        for (const path of ['/shop', '/shop/', '/shop/live']) await warm(client, path)
      })

      it(`warns of a pattern that repeats the path above ${mount}`, async () => {
        const inner = cached({ cache, routes: { '/api/admin/*': false } }, express().use(whose))
        await (await serve(express().use('/api', inner))).get('/api/a')
        expect(warnings().join()).to.include("Write '/admin/*'")
      })
    }

    it("knows a mount point's parameter by its name, and not by its value", async () => {
      const routes = { '/:tenant/list': false, '/admin/*': false }
      const client = await serve(express().use('/:tenant', httpCache({ cache, routes }), whose))
      await client.get('/admin/a')
      expect(warnings()).to.have.length(1)
      expect(warnings()[0]).to.include("routes['/:tenant/list']")
    })
  })

  describe(`a write under express-session and ${name}`, () => {
    let store, client
    const cookieOf = ({ headers }) => ({ Cookie: headers['set-cookie'][0].split(';')[0] })

    beforeEach(async () => {
      store = new session.MemoryStore()
      let email = 'old'
      const app = express()
        .use(session({ store, secret: 'test', resave: false, saveUninitialized: false }))
        .use(
          httpCache({
            ttl: '1h',
            user: (req) => req.session.uid,
            tags: ['user:{user}'],
            routes: { 'POST /email': { invalidates: ['user:{user}'] } },
          }),
        )
        .post('/login', (req, res) => res.json(Object.assign(req.session, { uid: 1, items: 0 })))
        .get('/cart', (req, res) => res.send(`${req.session.items} items`))
        .post('/cart', (req, res) => res.send(`now ${++req.session.items}`))
        .get('/me', (req, res) => res.send(email))
        .post('/email', (req, res) => {
          email = 'new'
          req.session.destroy(() => res.sendStatus(204))
        })
      client = await serve(app)
    })

    it('invalidates again once the store has saved the session', async () => {
      const cookie = cookieOf(await client.post('/login'))
      const [saving, saved] = [gate(), gate()]
      const save = store.set.bind(store)
      store.set = (...args) => (saving.open(), saved.then(() => save(...args)))
      const write = client.post('/cart', cookie)
      await saving
      expect((await warm(client, '/cart', cookie)).text).to.equal('0 items')
      saved.open()
      expect((await write).text).to.equal('now 1')
      expect((await client.get('/cart', cookie)).text).to.equal('1 items')
    })

    it('invalidates for the user whose session it destroyed', async () => {
      const cookie = cookieOf(await client.post('/login'))
      await warm(client, '/me', cookie)
      await client.post('/email', cookie)
      expect((await client.get('/me', cookieOf(await client.post('/login')))).text).to.equal('new')
    })
  })
}
