import { expect } from 'chai'
import { behaviour, counting } from '../support/app.js'
import { texts } from '../support/client.js'
import { gate } from '../support/wait.js'
import { warm } from '../support/warm.js'

/** Which run answers each request, asked one after another. */
async function runsFor(app, requests) {
  const runs = []
  for (const request of requests)
    runs.push(Number((await app.get(...[request].flat())).text.slice(4)))
  return runs
}

behaviour('keys', (start, framework) => {
  it('sort the query by name, and keep the order of repeated values', async () => {
    const app = await start({ ttl: '1m' }, counting)
    const queries = [
      'a=1&b=2',
      'b=2&a=1',
      'a=1&a=2',
      'a=2&a=1',
      'a=1%26b%3D2',
      'a[]=1&a=2',
      'a=2&a[]=1',
    ]
    expect(
      await runsFor(
        app,
        queries.map((query) => `/x?${query}`),
      ),
    ).to.deep.equal([1, 1, 2, 3, 4, 5, 6])
  })

  it('keep, drop or ignore parameters, bracket forms included', async () => {
    const routes = {
      '/none': { query: false },
      '/some': { query: ['page', 'filter'] },
      '/most': { query: { ignore: ['utm_*', 'ref'] } },
    }
    const app = await start({ ttl: '1m', routes }, counting)
    expect(await runsFor(app, ['/none?a=1', '/none?a=2'])).to.deep.equal([1, 1])
    expect(
      await runsFor(app, [
        '/some',
        '/some?x=1',
        '/some?p%61ge=2',
        '/some?filter[owner]=a',
        '/some?filter%5Bowner%5D=b',
        '/some?[page]=3',
      ]),
    ).to.deep.equal([2, 2, 3, 4, 5, 6])
    expect(
      await runsFor(app, ['/most', '/most?utm_source=a&ref[x]=1', '/most?referrer=1']),
    ).to.deep.equal([7, 7, 8])
  })

  it('keep hosts and schemes apart, as sent and as forwarded', async () => {
    const app = await start({ ttl: '1m', routes: { '/any': { host: false } } }, counting)
    const origins = [
      { Host: 'a.test' },
      { Host: 'b.test' },
      { Host: 'a.test', 'X-Forwarded-Host': 'c.test' },
      { Host: 'a.test', 'X-Forwarded-Proto': 'https' },
      { Host: 'a.test', Forwarded: 'for=one;host=c.test' },
      { Host: 'a.test', Forwarded: 'for=two;host=c.test' },
      { Host: 'a.test', Forwarded: 'for=two;proto=https' },
      { Host: 'a.test', Forwarded: 'for=three' },
    ]
    expect(
      await runsFor(
        app,
        origins.map((headers) => ['/x', headers]),
      ),
    ).to.deep.equal([1, 2, 3, 4, 5, 5, 6, 1])
    expect(
      new Set(
        await runsFor(
          app,
          origins.map((headers) => ['/any', headers]),
        ),
      ),
    ).to.have.keys(7)
  })

  // The front mount is outside every router, and so has no mount point.
  if (!framework.front)
    it('keep the mounts of one router apart, and invalidate through all', async () => {
      const options = { ttl: '1m', routes: { '/p/:id': { key: 'p:{id}' } } }
      const app = await start(
        options,
        { '/p/:id': counting },
        { prefixes: ['/a', '/b', '/t/:tenant'] },
      )
      const paths = ['/a/p/1', '/b/p/1', '/t/x/p/1', '/t/y/p/1']
      expect(await runsFor(app, [...paths, ...paths])).to.deep.equal([1, 2, 3, 4, 1, 2, 3, 4])
      await app.cache.invalidate({ paths: ['/t/x/p/1'] })
      expect(await runsFor(app, paths)).to.deep.equal([1, 2, 5, 4])
      await app.cache.invalidate({ keys: ['p:1'] })
      expect(await runsFor(app, paths)).to.deep.equal([6, 7, 8, 9])
      await app.cache.invalidate({ paths: ['/p/1'] })
      expect(await runsFor(app, paths)).to.deep.equal([10, 11, 12, 13])
    })

  it('never merge the parts of a template', async () => {
    const routes = { '/j/:a/:b': { key: '{a}{b}' }, '/c/:a/:b': { key: 'c:{a}:{b}' } }
    const app = await start({ ttl: '1m', routes }, counting)
    const paths = [
      '/j/1/23',
      '/j/12/3',
      '/c/x%3Ay/z',
      '/c/x/y%3Az',
      '/c/x%2Fy/z',
      '/c/x/y%2Fz',
      '/x/y',
      '/x%2Fy',
    ]
    for (let turn = 0; turn < 2; turn++)
      expect(await runsFor(app, paths)).to.deep.equal([1, 2, 3, 4, 5, 6, 7, 8])
  })

  it('let a key replace the path and nothing else', async () => {
    const routes = { '/p/:id/:slug': { key: 'p:{id}', ignoreParams: ['slug'] } }
    const app = await start({ ttl: '1m', routes }, counting)
    const requests = [
      '/p/1/a',
      '/p/1/b',
      '/p/2/a',
      '/p/1/a?x=1',
      ['/p/1/a', { Host: 'other.test' }],
    ]
    expect(await runsFor(app, requests)).to.deep.equal([1, 1, 2, 3, 4])
  })

  it('fill templates from the query and headers', async () => {
    const routes = { '/s': { query: false, key: 's:{query.page}:{header.Accept-Language}' } }
    const app = await start({ ttl: '1m', routes }, counting)
    const requests = [
      '/s?page=1',
      '/s?page=1&x',
      '/s?page=',
      '/s',
      ['/s?page=1', { 'Accept-Language': 'de' }],
    ]
    expect(await runsFor(app, requests)).to.deep.equal([1, 1, 2, 3, 4])
    await app.cache.invalidate({ keys: ['s:1:de'] })
    expect(await runsFor(app, requests)).to.deep.equal([1, 1, 2, 3, 5])
  })

  it('give another spelling of a path its rule but an entry of its own', async () => {
    const routes = { '/products/:id': { ttl: '1m', key: 'product:{id}' } }
    const app = await start({ routes }, counting)
    const paths = ['/products/7', '/PRODUCTS/7', '/products/7/', '/%70roducts/7', '/products/%37']
    expect(await runsFor(app, [...paths, ...paths])).to.deep.equal([1, 2, 3, 4, 5, 1, 2, 3, 4, 5])
    await app.cache.invalidate({ paths: ['/products/7'] })
    expect(await runsFor(app, paths)).to.deep.equal([6, 7, 8, 9, 10])
  })

  it('let no spelling slip past a false rule', async () => {
    const routes = { '/admin/*': false, '/admin/open': { shared: true } }
    const app = await start({ ttl: '1m', routes }, counting)
    const paths = [
      '/admin',
      '/admin/',
      '/ADMIN/x',
      '/%61dmin/x',
      '//admin//x',
      '/admin%2Fx',
      '/admin/OPEN',
      '/admin\\x#',
      '/x/../admin/x',
      '/x/%2e%2e/admin/x',
      `http://127.0.0.1:${app.port}/admin/x`,
    ]
    for (const path of paths) {
      const [first, second] = await runsFor(app, [path, path])
      expect(second, path).to.equal(first + 1)
    }
    expect((await app.get('/admin/x')).headers).to.not.have.property('cache-status')
    await app.get('/admin/open')
    expect((await app.get('/admin/open')).cache).to.match(/^hit/)
  })

  it('are not made for a URL on which routers disagree', async () => {
    const app = await start({ ttl: '1m' }, counting)
    await warm(app, '/a/b')
    const whole = `http://127.0.0.1:${app.port}/a/b`
    for (const target of [whole, '/a/b#c', '/a\\b', '/a/./b', '/a/c/../b', '/a/c/%2e%2E/b'])
      expect((await app.get(target)).cache, target).to.equal('fwd=bypass; detail=odd-url')
  })

  it('cache no spelling whose candidate rules disagree on whom it is for', async () => {
    const routes = {
      '/u/all': { shared: true },
      '/u/:name': { user: (req) => req.headers['x-user'] },
    }
    const app = await start({ ttl: '1m', routes }, counting)
    expect((await app.get('/u/%61ll', { 'X-User': 'a' })).cache).to.equal(
      'fwd=bypass; detail=odd-url',
    )
  })

  it('pick the most specific pattern, whatever the order', async () => {
    const routes = {
      '/*': { ttl: '1s' },
      '/a/*': { ttl: '2s' },
      '/:x/b': { ttl: '3s' },
      '/a/:y': { ttl: '4s' },
      'GET /a/b': { ttl: '5s' },
    }
    const app = await start({ routes }, counting)
    for (const [path, ttl] of Object.entries({
      '/z': 1,
      '/a/b/c': 2,
      '/z/b': 3,
      '/a/z': 4,
      '/a/b': 5,
    })) {
      await app.get(path)
      expect((await app.get(path)).cache, path).to.equal(`hit; ttl=${ttl}`)
    }
  })

  it('take a key from a function', async () => {
    const app = await start(
      { ttl: '1m', routes: { '/f/:id': { key: (req) => req.headers['x-key'] } } },
      counting,
    )
    expect(
      await runsFor(app, [
        ['/f/1', { 'X-Key': 'a' }],
        ['/f/2', { 'X-Key': 'a' }],
        ['/f/1', { 'X-Key': 'b' }],
      ]),
    ).to.deep.equal([1, 1, 2])
  })

  for (const [fault, key] of Object.entries({
    throws: () => JSON.parse('{'),
    'gives no string': () => 7,
  })) {
    it(`bypass the cache and single-flight when the function ${fault}`, async () => {
      const held = gate()
      const app = await start({ ttl: '1m', key }, ({ run }) => held.then(() => `run ${run}`))
      const requests = [app.get('/a'), app.get('/a')]
      await app.ran(2)
      held.open()
      expect(await texts(requests)).to.have.members(['run 1', 'run 2'])
      expect((await requests[0]).cache).to.equal('fwd=bypass; detail=no-key')
    })
  }

  it('split by Vary: two languages in parallel and none make three runs', async () => {
    const held = gate()
    const app = await start({ ttl: '1m' }, async ({ req, header }) => {
      await held
      header('Vary', 'Accept-Language')
      return req.headers['accept-language'] ?? 'none'
    })
    const languages = ['de', 'fr', 'none', 'de', 'fr', 'none', 'fr']
    const ask = () =>
      languages.map((tag) => app.get('/a', tag === 'none' ? {} : { 'Accept-Language': tag }))
    const requests = ask()
    await app.ran(1)
    await app.waiting(6)
    held.open()
    expect(await texts(requests)).to.deep.equal(languages)
    expect(await texts(ask())).to.deep.equal(languages)
    expect(app.runs).to.equal(3)
    expect((await app.get('/a', { 'Accept-Language': '' })).cache).to.equal('fwd=vary-miss; stored')
  })

  it("split by the rule's vary, and send it in Vary", async () => {
    const app = await start(
      { ttl: '1m', vary: ['X-Tenant'] },
      ({ run, header }) => (header('Vary', 'Accept'), `run ${run}`),
    )
    const requests = ['a', 'b', 'a'].map((tenant) => ['/x', { 'X-Tenant': tenant }])
    expect(await runsFor(app, requests)).to.deep.equal([1, 2, 1])
    expect((await app.get(...requests[0])).headers.vary).to.equal(
      `Accept, x-tenant${framework.front ? ', Origin' : ''}`,
    )
  })

  it('split by a header as it was at the look-up', async () => {
    const app = await start({ ttl: '1m' }, ({ req, header }) => {
      const language = req.headers['accept-language'] ?? 'none'
      delete req.headers['accept-language']
      header('Vary', 'Accept-Language')
      return language
    })
    await warm(app, '/a', { 'Accept-Language': 'de' })
    expect((await app.get('/a')).text).to.equal('none')
  })

  it('keep apart URLs that are rewritten to one, and answer to either', async () => {
    const strip = (url) => url.replace(/^\/(de|fr)/, '')
    const app = await start(
      { ttl: '1m' },
      { '/page': counting },
      {
        use: {
          express: (root) => root.use((req, _, next) => ((req.url = strip(req.url)), next())),
          fastify() {},
        },
        settings: framework.kind === 'fastify' && { rewriteUrl: (req) => strip(req.url) },
      },
    )
    expect(await runsFor(app, ['/de/page', '/fr/page', '/de/page'])).to.deep.equal([1, 2, 1])
    await app.cache.invalidate({ paths: ['/de/page'] })
    expect(await runsFor(app, ['/de/page', '/fr/page'])).to.deep.equal([3, 2])
    await app.cache.invalidate({ paths: ['/page'] })
    expect(await runsFor(app, ['/de/page', '/fr/page'])).to.deep.equal([4, 5])
  })
})
