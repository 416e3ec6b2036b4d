import { once } from 'node:events'
import { createServer } from 'node:https'
import { fileURLToPath } from 'node:url'
import { expect } from 'chai'
import { createCache, isRefresh } from 'herdless'
import { httpCache } from 'herdless/express'
import { withCache } from 'herdless/node'
import supertest from 'supertest'
import { clientFor, recordingLogger } from '../support/app.js'
import { certificate } from '../support/certificate.js'
import { later } from '../support/cleanup.js'
import { texts } from '../support/client.js'
import { manualClock } from '../support/clock.js'
import { expresses, listen } from '../support/frameworks.js'
import { itWith } from '../support/process.js'
import { gate, times, until } from '../support/wait.js'

const auth = (req, res, next) => (req.headers['x-token'] === 'good' ? next() : res.sendStatus(401))
const signedIn = { 'X-Token': 'good' }
const serve = async (app) => clientFor(await listen(app))

function counter() {
  const handler = (req, res) => res.send(`run ${++handler.runs}`)
  return Object.assign(handler, { runs: 0 })
}

for (const { name, express } of expresses) {
  describe(`the ${name} adapter`, () => {
    let app, clock, logger, cache
    beforeEach(() => {
      app = express().set('env', 'test')
      clock = manualClock()
      logger = recordingLogger()
      cache = createCache({ clock, logger })
    })

    it('caches with no set-up beyond one line, under supertest', async () => {
      const middleware = httpCache({ ttl: '1m' })
      app.use(middleware).get('/a', counter())
      const get = () => supertest(app).get('/a').set('Host', 'shop.test')
      const { headers } = await get().expect(200, 'run 1')
      await get().expect('Cache-Status', /hit/).expect(200, 'run 1')
      await get().set('If-None-Match', headers.etag).expect(304)
      await middleware.cache.invalidate({ paths: ['/a'] })
      await get().expect(200, 'run 2')
    })

    for (const shared of [true, false]) {
      it(`serves nothing ahead of auth where an inner mount has ${shared ? 'the same' : 'its own'} cache`, async () => {
        app.use(httpCache({ cache, ttl: '1m' }))
        app.get(
          '/report',
          auth,
          httpCache({ ...(shared && { cache }), ttl: '1m', shared: true }),
          counter(),
        )
        const client = await serve(app)
        await client.get('/report', signedIn)
        const hit = await client.get('/report', signedIn)
        expect(hit.text).to.equal('run 1')
        expect(hit.cache).to.match(/^hit; ttl=\d+$/)
        expect((await client.get('/report')).status).to.equal(401)
      })
    }

    it("releases the outer mount's waiters to an inner one, which runs the handler once", async () => {
      const held = gate()
      let runs = 0
      let passed = 0
      app.use(httpCache({ cache, ttl: '1m' }), (req, res, next) => (passed++, next()))
      app.get('/report', auth, httpCache({ cache, ttl: '1m', shared: true }), (req, res) => {
        runs++
        held.then(() => res.send('report'))
      })
      const client = await serve(app)
      const requests = times(5, () => client.get('/report', signedIn))
      const outsider = client.get('/report')
      await until(() => passed === 6)
      expect((await outsider).status).to.equal(401)
      held.open()
      expect(await texts(requests)).to.deep.equal(times(5, () => 'report'))
      expect(runs).to.equal(1)
    })

    it("fills a route mount's templates from the route's parameters", async () => {
      app.get(
        '/p/:id',
        httpCache({ cache, ttl: '1m', key: 'p:{id}', tags: ['tag:{id}'] }),
        counter(),
      )
      app.put(
        '/p/:id',
        httpCache({ cache, invalidates: ['tag:{id}'], autoInvalidate: false }),
        (req, res) => res.end(),
      )
      const client = await serve(app)
      const read = () =>
        texts([client.get('/p/1')]).then(async ([one]) => [one, (await client.get('/p/2')).text])
      expect(await read()).to.deep.equal(['run 1', 'run 2'])
      await client.put('/p/1')
      expect(await read()).to.deep.equal(['run 3', 'run 2'])
      await cache.invalidate({ keys: ['p:2'] })
      expect(await read()).to.deep.equal(['run 3', 'run 4'])
    })

    it("reports a route mount's key that would merge entries, and caches nothing", async () => {
      app.get('/p/:id/:part', httpCache({ cache, ttl: '1m', key: 'p:{id}' }), counter())
      const client = await serve(app)
      await client.get('/p/1/a')
      expect(await client.get('/p/1/b')).to.include({
        text: 'run 2',
        cache: 'fwd=bypass; detail=no-key',
      })
      expect(logger.events('callback.error')[0].message).to.include('merge all values of part')
    })

    it('refreshes a sub-app through the root app', async () => {
      const seen = []
      const inner = express().use(httpCache({ cache, ttl: '1s', staleWhileRevalidate: '1m' }))
      let runs = 0
      inner.get('/a', (req, res) => res.send(`${req.tenant} ${req.baseUrl} ${++runs}`))
      app.use((req, res, next) => (seen.push(isRefresh(req)), (req.tenant = 'acme'), next()))
      app.use('/v1', express.Router().use('/shop', inner))
      const client = await serve(app)
      await client.get('/v1/shop/a')
      clock.advance(1000)
      await client.get('/v1/shop/a')
      await until(() => runs === 2)
      expect((await client.get('/v1/shop/a')).text).to.equal('acme /v1/shop 2')
      expect(seen).to.deep.equal([false, false, true, false])
    })

    itWith('openssl')("shows a refresh the caller's address and TLS state", async () => {
      const seen = []
      app.use(httpCache({ cache, ttl: '1s', staleWhileRevalidate: '1m' }))
      app.get('/a', (req, res) => (seen.push([req.protocol, req.ip, req.hostname]), res.send('a')))
      const server = createServer(certificate(), app).listen(0, '127.0.0.1')
      await once(server, 'listening')
      later(() => server.close())
      const get = () => supertest(server).get('/a').ca(certificate().cert).expect(200)
      await get()
      clock.advance(1000)
      await get()
      await until(() => seen.length === 2)
      expect(seen).to.deep.equal(times(2, () => ['https', '127.0.0.1', '127.0.0.1']))
    })

    it('lets implicit caches hear each other, and share no entries', async () => {
      const mounts = times(2, () => httpCache({ ttl: '1m', tags: ['implicit'] }))
      const handler = counter()
      const [one, two] = await Promise.all(
        mounts.map((mount) => serve(express().use(mount, handler))),
      )
      const read = async () => [
        (await one.get('/a', { Host: 'h' })).text,
        (await two.get('/a', { Host: 'h' })).text,
      ]
      expect(await read()).to.deep.equal(['run 1', 'run 2'])
      await mounts[0].cache.invalidate({ tags: ['implicit'] })
      expect(await read()).to.deep.equal(['run 3', 'run 4'])
      await mounts[0].cache.clear()
      expect(await read()).to.deep.equal(['run 5', 'run 4'])
    })

    it('applies the write rule of a method that later middleware put in', async () => {
      const routes = {
        '/list': { ttl: '1m', tags: ['list'] },
        'DELETE /p/:id': { invalidates: ['list'] },
      }
      app.use(httpCache({ cache, routes }))
      app.use((req, res, next) => ((req.method = req.headers['x-method'] ?? req.method), next()))
      app.get('/list', counter()).delete('/p/:id', (req, res) => res.sendStatus(204))
      const client = await serve(app)
      await client.get('/list')
      await client.post('/p/1', { 'X-Method': 'DELETE' })
      expect((await client.get('/list')).text).to.equal('run 2')
    })

    it('serves the stale copy in place of what an error handler makes of next(err)', async () => {
      let runs = 0
      app.use(httpCache({ cache, ttl: '1s', staleIfError: '1m' }))
      app.get('/a', (req, res, next) => (++runs === 1 ? res.send('good') : next(new Error('down'))))
      const client = await serve(app)
      await client.get('/a')
      clock.advance(1000)
      const { text, status, headers } = await client.get('/a')
      expect([status, text, headers['content-security-policy']]).to.deep.equal([
        200,
        'good',
        undefined,
      ])
    })

    it('caches static files by their own headers, and renews them with a 304', async () => {
      const statuses = []
      app.use(httpCache({ cache, staleWhileRevalidate: '1m' }))
      app.use((req, res, next) => {
        const { writeHead } = res
        res.writeHead = (...args) => (statuses.push(res.statusCode), writeHead.apply(res, args))
        next()
      })
      app.use(express.static(fileURLToPath(new URL('.', import.meta.url)), { maxAge: 5000 }))
      const client = await serve(app)
      const miss = await client.get('/express.test.js')
      clock.advance(5000)
      await client.get('/express.test.js')
      await until(() => statuses.length === 2)
      expect(statuses).to.deep.equal([200, 304])
      expect(await client.get('/express.test.js')).to.include({
        cache: 'hit; ttl=5',
        text: miss.text,
      })
    })

    it('says so when it is mounted without being called', async () => {
      app.use((req, res, next) => httpCache(req, res, next))
      expect((await (await serve(app)).get('/a')).text).to.include('not the middleware itself')
    })
  })
}

for (const { name, express } of expresses) {
  describe(`a route in a router of ${name}`, () => {
    const answer = (req, res) => {
      if ('fail' in req.query) throw new Error('failed')
      res.send('post')
    }
    const posts = () => express.Router().get('/', answer).get('/:id', answer)

    async function routesOf(build, ...paths) {
      const cached = httpCache({ ttl: '1m' })
      const app = express().set('env', 'test')
      const client = clientFor(await listen(build(app, cached)))
      for (const path of paths) await client.get(path)
      return Object.entries(cached.cache.stats().byRoute).map(
        ([one, { requests }]) => `${one} ${requests}`,
      )
    }

    it('has its whole pattern, whatever the values and the case, and after an error', async () => {
      const users = express.Router().use('/:user/posts', posts())
      const found = await routesOf(
        (app, cached) => app.use(cached).use('/users', users),
        '/users/ada/posts/1?fail',
        '/users/posts/posts/2',
        '/USERS/users/Posts/3',
        '/users/caf%C3%A9/posts/4',
        '/users/ada/posts',
      )
      expect(found).to.have.members(['/users/:user/posts/:id 4', '/users/:user/posts 1'])
    })

    it('has it behind the front mount', async () => {
      const app = express()
        .use('/users/:user/posts', posts())
        .use(express.Router().use('/shops/:shop', express().get('/:id', answer)))
      const front = withCache(app, { ttl: '1m' })
      const client = clientFor(await listen(front))
      for (const path of ['/users/ada/posts/1', '/shops/1/2']) await client.get(path)
      expect(front.cache.stats().byRoute).to.have.keys('/users/:user/posts/:id', '/shops/:shop/:id')
    })

    it('has a row for each place where its router is mounted', async () => {
      const router = posts()
      const found = await routesOf(
        (app, cached) =>
          app.use(cached).use(['/v1', '/v2'], router).use('/@:who', router).use(router),
        ...['/v1/1', '/v2/1', '/v1/2?fail', '/@ada/1', '/1'],
      )
      expect(found).to.have.members(['/v1/:id 2', '/v2/:id 1', '/@:who/:id 1', '/:id 1'])
    })

    it('has it in a mounted app, and where the cache is in the router or on the route', async () => {
      const found = await routesOf(
        (app, cached) =>
          app
            .use('/shops/:shop', express().use(cached).use('/posts', posts()))
            .use('/in/:a', express.Router().use(cached).use(posts()))
            .use('/on/:b', express.Router().get('/:id', cached, answer)),
        ...['/shops/1/posts/2', '/shops/2/posts/2?fail', '/in/1/2', '/on/1/2', '/on/1/2'],
      )
      expect(found).to.have.members(['/shops/:shop/posts/:id 2', '/in/:a/:id 1', '/on/:b/:id 2'])
    })

    it('shows no value that an expression has matched', async () => {
      const found = await routesOf(
        (app, cached) =>
          app
            .use(cached)
            .use(/^\/n\/\d+/, posts())
            .use(/^\/id\/([a-f]{4})/, posts()),
        ...['/n/1/a', '/n/22/a', '/id/abcd/a'],
      )
      expect(found).to.have.members(['/n/*/:id 2', '/id/*/:id 1'])
    })
  })
}
