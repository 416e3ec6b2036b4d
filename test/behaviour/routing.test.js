import { expect } from 'chai'
import methodOverride from 'method-override'
import { behaviour, counting } from '../support/app.js'
import { lost } from '../support/lost.js'
import { warm } from '../support/warm.js'

const warnings = (app) => app.logger.events('config.warning').map(({ message }) => message)

behaviour('a method override after the cache', (start, { kind }) => {
  const override = methodOverride('_method', { methods: ['GET', 'POST', 'OPTIONS'] })
  const useAfter = {
    express: (app) => app.use(override),
    fastify: (app) =>
      app.addHook('preHandler', (req, res, done) => override(req.raw, res.raw, done)),
  }
  const routes = {
    '/list': { tags: ['list'] },
    '/posts/off': false,
    'POST /posts/2': false,
    'DELETE /posts/1': { invalidates: ['list'] },
    'DELETE /posts/off': { invalidates: ['list'] },
  }
  const echo = ({ req }) => req.method
  const handlers = Object.fromEntries(
    ['GET', 'POST', 'DELETE', 'OPTIONS'].map((method) => [`${method} /*`, echo]),
  )
  const hook = kind === 'fastify' && { hook: 'onRequest' }
  const startApp = () => start({ ttl: '1m', routes, ...hook }, handlers, { useAfter })
  const paths = ['/list', '/posts/1', '/posts/2']

  it('keeps a GET that became a write out of the cache', async () => {
    const app = await startApp()
    for (let left = 2; left > 0; left--) {
      expect(await app.get('/posts/1?_method=DELETE')).to.include({
        text: 'DELETE',
        cache: 'fwd=uri-miss; detail=rewritten',
      })
    }
  })

  it('writes once, though the cache first runs a copy without the dropped parameters', async () => {
    let deletes = 0
    const counted = ({ req }) => (req.method === 'DELETE' ? `delete ${++deletes}` : 'page')
    const app = await start(
      { ttl: '1m', query: { ignore: ['utm'] }, ...hook },
      { '/*': counted, 'DELETE /*': counted },
      { useAfter },
    )
    for (const expected of ['delete 1', 'delete 2'])
      expect((await app.get('/posts/1?_method=DELETE&utm=a')).text).to.equal(expected)
  })

  it('invalidates as the write, whatever the cache made of the request before', async () => {
    const app = await startApp()
    for (const [method, path, headers, expected] of [
      ['get', '/posts/1', {}, ['/list', '/posts/1']],
      ['get', '/posts/1', { Cookie: 'a=1' }, ['/list', '/posts/1']],
      ['get', '/posts/1', { 'If-Match': '*' }, ['/list', '/posts/1']],
      ['get', '/posts/off', {}, ['/list']],
      ['options', '/posts/1', {}, ['/list', '/posts/1']],
      ['post', '/posts/2', {}, ['/posts/2']],
    ]) {
      const write = () => app[method](`${path}?_method=DELETE`, headers)
      expect(await lost(app, paths, write), `${method} ${path}`).to.deep.equal(expected)
    }
  })
})

behaviour('a URL rewrite', (start, { kind }) => {
  const strip = (url) => url.replace(/^\/(?:de|fr)(?=\/)/, '')
  // Fastify routes before any hook runs, so it can only rewrite ahead of the cache.
  const extras = {
    settings: { rewriteUrl: (req) => strip(req.url) },
    after: kind === 'fastify' ? [] : [({ req }) => void (req.url = strip(req.url))],
  }
  const handlers = { '/*': counting, 'PUT /*': () => 'done' }
  const startApp = (routes, options) => start({ ttl: '1h', routes, ...options }, handlers, extras)

  it('leaves tags, keys, paths and write rules working, with or without the prefix', async () => {
    const app = await startApp({
      '/news/:id': { key: 'key:{id}', tags: ['news:{id}'] },
      'PUT /edit/:id': { invalidates: ['news:{id}'] },
    })
    const news = ['/de/news/1', '/news/1']
    const pages = ['/de/page', '/fr/page', '/page']
    for (const [action, expected] of [
      [() => app.put('/edit/1'), news],
      [() => app.put('/fr/edit/1'), news],
      [() => app.cache.invalidate({ keys: ['key:1'] }), news],
      [() => app.put('/page'), pages],
      [() => app.put('/de/page'), pages],
      [() => app.cache.invalidate({ pattern: '/pa*' }), pages],
    ]) {
      const all = [...news, '/de/news/2', ...pages]
      expect(await lost(app, all, action), String(action)).to.deep.equal(expected)
    }
  })

  it("gives an entry its route's lifetime", async () => {
    const app = await startApp({ '/short': { ttl: '5s' }, '/long': { ttl: '2h' } })
    for (const [path, seconds] of Object.entries({ '/de/short': 5, '/de/long': 7200 })) {
      await app.get(path)
      expect((await app.get(path)).cache).to.equal(`hit; ttl=${seconds}`)
    }
  })

  for (const [name, rule] of Object.entries({
    false: false,
    'ttl: 0': { ttl: 0 },
    skip: { skip: () => true },
    user: { user: (req) => req.headers['user-agent'] },
    vary: { vary: ['User-Agent'] },
  })) {
    it(`takes no request past a rule of ${name}`, async () => {
      const app = await startApp({ '/live': rule })
      await app.get('/de/live', { 'User-Agent': 'a' })
      expect((await app.get('/de/live', { 'User-Agent': 'b' })).text).to.equal('run 2')
    })
  }

  it("takes no request past a route's own credentials", async () => {
    const app = await startApp({ '/cart': { credentials: ['X-Member'] } })
    await warm(app, '/de/page', { 'X-Member': 'ann' })
    const own = await app.get('/de/cart', { 'X-Member': 'ann' })
    expect((await app.get('/de/cart', { 'X-Member': 'bob' })).text).to.not.equal(own.text)
  })

  it("takes no request past a route's own audience on a shared mount", async () => {
    const app = await startApp({ '/cart': { shared: false } }, { shared: true })
    await app.get('/de/cart', { Cookie: 'user=ann' })
    expect((await app.get('/de/cart', { Cookie: 'user=bob' })).text).to.equal('run 2')
  })

  if (kind === 'fastify') return

  it('keeps the rules for the URL that a request arrived with', async () => {
    const app = await startApp({
      '/de/live': false,
      '/de/news': { ttl: '5s', tags: ['german'] },
      '/news': { ttl: '2h' },
      'PUT /de/edit': { invalidates: ['german'] },
      'PUT /edit': false,
    })
    await app.get('/de/live')
    expect((await app.get('/de/live')).text).to.equal('run 2')
    expect(await lost(app, ['/de/news'], () => app.put('/de/edit'))).to.deep.equal(['/de/news'])
    expect((await app.get('/de/news')).cache).to.equal('hit; ttl=5')
  })
})

behaviour('a shared pattern', (start) => {
  const whose = ({ req }) => `for ${req.headers.authorization}`
  const handlers = { '/users/me': whose, '/users/:id': whose, '/docs/intro': whose }
  const shared = { ttl: '1m', shared: true }
  const [ann, bob] = [{ Authorization: 'ann' }, { Authorization: 'bob' }]

  it("does not share the app's more specific route, and says so once", async () => {
    const app = await start({ routes: { '/users/:id': shared } }, handlers)
    for (const headers of [{}, ann, bob]) {
      expect(await app.get('/users/me', headers)).to.include({
        text: `for ${headers.Authorization}`,
        cache: 'fwd=uri-miss; detail=other-route',
      })
    }
    expect(warnings(app)).to.have.length(1)
    expect(warnings(app)[0]).to.include("routes['/users/:id']").and.include('/me')
  })

  it('does not take a more specific route live with it', async () => {
    const routes = { '/users/:id': { mode: 'live' } }
    const app = await start({ ttl: '1m', mode: 'shadow', routes }, handlers)
    await warm(app, '/users/7')
    for (let round = 0; round < 2; round++)
      expect((await app.get('/users/me')).cache).to.equal('fwd=uri-miss; detail=other-route')
    expect(warnings(app).join()).to.include("routes['/users/:id'] is live")
  })

  it('shares its own route, the routes under a *, and a route that it names', async () => {
    const routes = { '/users/:id': shared, '/docs/*': shared, '/users/me': shared }
    const app = await start({ routes }, handlers)
    for (const path of ['/users/7', '/users/users', '/users/id', '/docs/intro', '/users/me']) {
      await warm(app, path, ann)
      expect((await app.get(path, bob)).text, path).to.equal('for ann')
    }
    expect(warnings(app)).to.deep.equal([])
  })
})

behaviour('a pattern that repeats the mount point', (start, { front }) => {
  if (front) return

  it('gets one warning, and the others get none', async () => {
    const routes = {
      '/api/admin/*': false,
      'PUT /v1/api/items/:id': { invalidates: ['items'] },
      '/apiary': false,
      '/:kind/list': false,
    }
    const app = await start({ ttl: '1m', routes }, counting, { prefixes: ['/v1/api'] })
    for (const path of ['/v1/api/a', '/v1/api/b']) await app.get(path)
    expect(warnings(app)).to.have.length(2)
    expect(warnings(app).join()).to.include("Write '/admin/*'").and.include("Write '/items/:id'")
  })
})
