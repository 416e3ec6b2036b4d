import { expect } from 'chai'
import { behaviour, counting } from '../support/app.js'
import { send, texts } from '../support/client.js'
import { lost } from '../support/lost.js'
import { gate, times, until } from '../support/wait.js'
import { warm } from '../support/warm.js'

behaviour('invalidate()', (start) => {
  const routes = {
    '/items': { tags: ['item'] },
    '/items/:id': { key: 'key:{id}', tags: ['item:{id}'] },
    '/computed': { tags: (req, res) => [`status:${res.statusCode}`, undefined] },
  }
  const paths = ['/items', '/items?page=2', '/items/1', '/items/10', '/computed']
  const cases = [
    [{ tags: ['item'] }, ['/items', '/items?page=2']],
    [{ tags: ['item:1', 'status:200'] }, ['/items/1', '/computed']],
    [{ tags: ['/items', 'key:1', 'item:*'] }, []],
    [{ paths: ['/items'] }, ['/items', '/items?page=2']],
    [{ paths: ['https://shop.test/Items/1/?x=1'] }, ['/items/1']],
    [{ keys: ['key:10'] }, ['/items/10']],
    [{ pattern: '/items/*' }, ['/items/1', '/items/10']],
    [{ pattern: 'k*:*0' }, ['/items/10']],
    [{ pattern: '/.*' }, []],
    [{ pattern: '/items?page=*' }, ['/items', '/items?page=2']],
    [{ pattern: 'https://shop.test/items/*' }, ['/items/1', '/items/10']],
    [{ pattern: 'https://shop.test/comp*?a=1#top' }, ['/computed']],
    [{ pattern: 'https://shop.test*' }, paths],
    [{ pattern: '/items/:id' }, ['/items/1', '/items/10']],
    [{ paths: ['/items/:id', '/computed'] }, ['/items/1', '/items/10', '/computed']],
    [{ paths: ['http://shop.test/items/*0?a=1'] }, ['/items/10']],
    [{ paths: ['/items:id', '/other/*'] }, []],
    [{ pattern: '*' }, paths],
  ]
  it('covers exactly what it names', async () => {
    const app = await start({ ttl: '1m', routes }, counting)
    for (const [target, expected] of cases) {
      const act = async () =>
        expect(await app.cache.invalidate(target)).to.deep.equal({ confirmed: true })
      expect(await lost(app, paths, act), JSON.stringify(target)).to.deep.equal(expected)
    }
    expect(await lost(app, paths, () => app.cache.clear())).to.deep.equal(paths)
  })

  it('covers paths at any depth below a * or a parameter', async () => {
    const app = await start({ ttl: '1m' }, counting)
    for (const path of ['/items/*', '/items/:id']) {
      const act = () => app.cache.invalidate({ paths: [path] })
      expect(await lost(app, ['/items', '/items/1/a/b'], act), path).to.eql(['/items/1/a/b'])
    }
  })

  it('leaves nothing for a client that accepts stale responses, or only stored ones', async () => {
    const rule = { ttl: '1m', staleIfError: '1h', obeyRequestDirectives: true }
    const app = await start(rule, counting)
    const lenient = { 'Cache-Control': 'max-stale, only-if-cached' }
    await warm(app, '/a')
    expect((await app.get('/a', lenient)).text).to.equal('run 1')
    await app.cache.invalidate({ paths: ['/a'] })
    expect((await app.get('/a', lenient)).status).to.equal(504)
  })

  it('covers a value whose key looks like a URL, and no other value', async () => {
    const { cache } = await start({ ttl: '1m' }, counting)
    const keys = ['https://api.test/a?page=1', 'https://api.test/a?sort=up']
    for (const key of keys) await cache.set(key, 'value', { ttl: '1m' })
    await cache.invalidate({ pattern: '*?page=*' })
    expect(await Promise.all(keys.map((key) => cache.get(key)))).to.deep.equal([undefined, 'value'])
  })

  it('covers every host, user and variant of a path', async () => {
    const app = await start(
      { ttl: '1m', user: (req) => req.headers['x-user'] ?? 'a', vary: ['X-V'] },
      counting,
    )
    const ask = () =>
      texts(
        [{}, { Host: 'b.test' }, { 'X-User': 'b' }, { 'X-V': '1' }].map((headers) =>
          app.get('/a', headers),
        ),
      )
    const before = await ask()
    expect(await ask()).to.deep.equal(before)
    await app.cache.invalidate({ paths: ['/a'] })
    expect(await ask()).to.have.members(['run 5', 'run 6', 'run 7', 'run 8'])
  })

  const tagging = ({ header }) => {
    header('Cache-Tag', 'a, b')
    header('Surrogate-Key', 'c  d')
    header('Cache-Groups', '"e, f", "g";x=1')
    return 'body'
  }
  it("takes tags from the handler's headers, and strips the first two", async () => {
    const app = await start({ ttl: '1m', skip: (req) => req.headers['x-skip'] }, tagging)
    for (const headers of [{}, {}, { Cookie: 'a=1' }, { 'X-Skip': '1' }]) {
      expect((await app.get('/a', headers)).headers)
        .to.have.property('cache-groups')
        .and.be.a('string')
      expect((await app.get('/a', headers)).headers).to.not.have.any.keys(
        'cache-tag',
        'surrogate-key',
      )
    }
    for (const tag of ['a', 'b', 'c', 'd', 'e, f', 'g']) {
      expect(
        await lost(app, ['/a'], () => app.cache.invalidate({ tags: [tag] })),
        tag,
      ).to.deep.equal(['/a'])
    }
  })

  it('exposes tags for a CDN, in a form that cannot break a header', async () => {
    const app = await start(
      { ttl: '1m', exposeTags: true, routes: { '/t/:id': { key: 'k:{id}', tags: ['id:{id}'] } } },
      ({ header }) => (header('Cache-Tag', 'own'), 'body'),
    )
    const path = `/t/${encodeURIComponent('ż, {x}\r\nX-Evil: 1')}`
    for (const response of [await app.get(path), await app.get(path)]) {
      expect(response.status).to.equal(200)
      expect(response.headers).to.include({
        'cache-tag': 'id:%C5%BC%2C%20{x}%0D%0AX-Evil:%201,own',
        'surrogate-key': 'id:%C5%BC%2C%20{x}%0D%0AX-Evil:%201 own',
      })
    }
    expect(
      await lost(app, [path], () => app.cache.invalidate({ tags: ['id:ż, {x}\r\nX-Evil: 1'] })),
    ).to.deep.equal([path])
  })

  for (const target of [{ tags: ['t'] }, { paths: ['/a'] }, { pattern: '/a*' }]) {
    it(`only marks entries stale when soft: ${Object.keys(target)}`, async () => {
      const routes = { '/a': { staleWhileRevalidate: '1m', vary: ['X-V'] } }
      const app = await start({ ttl: '1h', tags: ['t'], routes }, counting)
      await app.get('/a')
      await app.idle()
      await app.cache.invalidate({ ...target, soft: true })
      expect(await app.get('/a')).to.include({
        text: 'run 1',
        cache: 'hit; ttl=0; detail=stale-while-revalidate',
      })
      await app.idle()
      expect(await app.get('/a')).to.include({ text: 'run 2', cache: 'hit; ttl=3600' })
      await app.cache.invalidate({ ...target, soft: true })
      await app.advance(60_000)
      expect((await app.get('/a')).text).to.equal('run 3')
    })
  }

  it('leaves nothing to serve stale when hard', async () => {
    const app = await start(
      { ttl: '1m', staleWhileRevalidate: '1h', staleIfError: '1h' },
      ({ run, status }) => (status(run > 1 ? 500 : 200), `run ${run}`),
    )
    await warm(app, '/a')
    await app.cache.invalidate({ paths: ['/a'] })
    await app.cache.invalidate({ paths: ['/a'], soft: true })
    expect(await app.get('/a')).to.include({ status: 500, text: 'run 2' })
  })

  it('gives an overtaken run to earlier waiters only, and later ones need not wait for it', async () => {
    const gates = times(3, gate)
    const app = await start({ ttl: '1m', tags: ['t'] }, ({ run }) =>
      gates[run].then(() => `run ${run}`),
    )
    const early = times(3, () => app.get('/a'))
    await app.ran(1)
    await app.waiting(2)
    await app.cache.invalidate({ tags: ['t'] })
    const late = times(3, () => app.get('/a'))
    await app.ran(2)
    await app.waiting(4)
    gates[2].open()
    expect(await texts(late)).to.deep.equal(times(3, () => 'run 2'))
    gates[1].open()
    expect(await texts(early)).to.deep.equal(times(3, () => 'run 1'))
    expect((await Promise.all(early)).map(({ cache }) => cache)).to.include(
      'fwd=uri-miss; detail=invalidated',
    )
    expect((await app.get('/a')).text).to.equal('run 2')
  })

  it('does the same for a tag that only the response reveals, invalidated twice', async () => {
    const held = gate()
    const app = await start({ ttl: '1m' }, async ({ run, header }) => {
      await held
      header('Cache-Tag', 't')
      return `run ${run}`
    })
    const leader = app.get('/a')
    await app.ran(1)
    await app.cache.invalidate({ tags: ['unrelated'] })
    const early = app.get('/a')
    await app.waiting(1)
    await app.cache.invalidate({ tags: ['t'] })
    const between = app.get('/a')
    await app.waiting(2)
    await app.cache.invalidate({ tags: ['t'] })
    const late = app.get('/a')
    await app.waiting(3)
    held.open()
    expect(await texts([leader, early, between, late])).to.deep.equal([
      'run 1',
      'run 1',
      'run 2',
      'run 2',
    ])
    expect(app.runs).to.equal(2)
  })

  it('discards a refresh that it overtakes', async () => {
    const held = gate()
    const app = await start(
      { ttl: '1s', staleWhileRevalidate: '1m' },
      async ({ run }) => (run === 2 && (await held), `run ${run}`),
    )
    await app.get('/a')
    await app.advance(2000)
    await app.get('/a')
    await app.ran(2)
    await app.cache.invalidate({ pattern: '/a' })
    held.open()
    await app.idle()
    expect((await app.get('/a')).text).to.equal('run 3')
  })

  it('discards a fill that clear() overtakes', async () => {
    const held = gate()
    const app = await start({ ttl: '1m' }, ({ run }) => held.then(() => `run ${run}`))
    const first = app.get('/a')
    await app.ran(1)
    await app.cache.clear()
    held.open()
    await first
    expect((await warm(app, '/a')).text).to.equal('run 2')
  })
})

behaviour('a write', (start) => {
  const routes = {
    '/list': { tags: ['list'] },
    '/view/:id': { tags: ['item:{id}'] },
    'PUT /items/:id': { invalidates: ['item:{id}', 'list'] },
  }
  const paths = ['/list', '/view/1', '/view/2']
  const answer = ({ req, status, header }) => {
    status(Number(req.headers['x-status'] ?? 200))
    for (const [name, value] of Object.entries(JSON.parse(req.headers['x-headers'] ?? '{}')))
      header(name, value)
    return 'done'
  }
  const handlers = { '/*': counting, 'PUT /*': answer, 'POST /*': answer, 'DELETE /*': answer }

  it("invalidates its rule's tags on anything but a 4xx", async () => {
    const app = await start({ ttl: '1m', routes }, handlers)
    for (const [status, expected] of [
      [200, 2],
      [303, 2],
      [500, 2],
      [400, 0],
      [404, 0],
    ]) {
      const gone = await lost(app, paths, () => app.put('/items/1', { 'X-Status': status }))
      expect(gone, `${status}`).to.deep.equal(paths.slice(0, expected))
    }
    expect(await lost(app, paths, () => app.delete('/items/1'))).to.deep.equal([])
  })

  it('finds its rule under any spelling', async () => {
    const app = await start({ ttl: '1m', routes }, handlers)
    for (const path of [
      '/ITEMS/1',
      '/items/1/',
      '/%69tems/%31',
      '//items/1',
      '/items/1?x#y',
      '/items\\1#',
      `http://127.0.0.1:${app.port}/items/1`,
    ]) {
      expect(await lost(app, paths, () => app.put(path)), path).to.deep.equal(['/list', '/view/1'])
    }
  })

  it('takes a rule with no method for every unsafe method, and tags from a function', async () => {
    const invalidates = (req, res) => [res.getHeader('x-tag')]
    const app = await start({ ttl: '1m', routes: { ...routes, '/any': { invalidates } } }, handlers)
    for (const method of ['put', 'post', 'delete']) {
      expect(
        await lost(app, paths, () => app[method]('/any', { 'X-Headers': '{"X-Tag":"item:2"}' })),
      ).to.deep.equal(['/view/2'])
    }
  })

  it('invalidates everything when its function throws', async () => {
    const app = await start(
      { ttl: '1m', routes: { 'PUT /x': { invalidates: () => JSON.parse('{') } } },
      handlers,
    )
    expect(
      await lost(app, paths, async () => expect((await app.put('/x')).text).to.equal('done')),
    ).to.deep.equal(paths)
    expect(app.logger.events('callback.error')[0].callback).to.equal("routes['PUT /x'].invalidates")
  })

  it('invalidates when its handler throws', async () => {
    const app = await start(
      { ttl: '1m', routes },
      { ...handlers, 'PUT /*': () => Promise.reject(new Error('after commit')) },
    )
    expect(await lost(app, paths, () => app.put('/items/2'))).to.deep.equal(['/list', '/view/2'])
  })

  for (const [then, finish] of Object.entries({
    answers: () => 'done',
    'never answers': (app) => void app.clock.advance(10_000),
  })) {
    it(`invalidates when its client has gone and the handler ${then}`, async () => {
      const held = gate()
      let raw
      const app = await start(
        { ttl: '1m', routes },
        { ...handlers, 'PUT /*': (context) => ((raw = context.raw), held.then(() => finish(app))) },
      )
      await warm(app, '/list')
      const write = app.put('/items/1')
      await until(() => raw)
      write.abort()
      await until(() => raw.destroyed)
      expect((await app.get('/list')).text).to.equal('run 1')
      held.open()
      await until(async () => (await app.get('/list')).text === 'run 2')
    })
  }

  for (const length of [undefined, 9]) {
    it(`invalidates before the first and the last byte of a stream ${length ? 'of known' : 'of unknown'} length`, async () => {
      let raw
      const app = await start(
        { ttl: '1m', routes },
        {
          ...handlers,
          'PUT /*': ({ takeOver }) => {
            raw = takeOver().writeHead(200, length ? { 'Content-Length': length } : {})
          },
        },
      )
      await app.get('/list')
      const write = app.put('/items/1')
      await until(() => raw)
      expect((await app.get('/list')).text).to.equal('run 1')
      raw.write('first')
      await write.started
      expect((await app.get('/list')).text).to.equal('run 2')
      raw.write('last')
      if (!length) raw.end()
      expect((await write).text).to.equal('firstlast')
      expect((await app.get('/list')).text).to.equal('run 3')
    })
  }

  it('invalidates its own path, a same-origin Location and its groups, on 2xx and 3xx', async () => {
    const app = await start({ ttl: '1m', routes }, handlers)
    const all = [...paths, '/plain?x=1']
    const after = (method, path, headers = {}, status = 200) =>
      lost(app, all, () =>
        app[method](path, { 'X-Status': status, 'X-Headers': JSON.stringify(headers) }),
      )
    expect(await after('post', '/plain')).to.deep.equal(['/plain?x=1'])
    expect(await after('delete', '/view/1')).to.deep.equal(['/view/1'])
    expect(await after('delete', '/view/*')).to.deep.equal([])
    expect(await after('delete', '/view/1', {}, 500)).to.deep.equal([])
    expect(await after('post', '/view/x', { Location: '2' }, 303)).to.deep.equal(['/view/2'])
    expect(
      await after('post', '/x', { 'Content-Location': `http://127.0.0.1:${app.port}/list` }),
    ).to.deep.equal(['/list'])
    expect(await after('post', '/x', { Location: 'http://other.test/list' })).to.deep.equal([])
    expect(await after('post', '/x', { Location: 'http://[' })).to.deep.equal([])
    expect(
      await after('post', '/x', { 'Cache-Group-Invalidation': '"list", "item:2"' }),
    ).to.deep.equal(['/list', '/view/2'])
  })

  it('invalidates as a PATCH, by its path and by a rule with no method', async () => {
    const rules = { ...routes, '/view/1': { invalidates: ['list'] } }
    const app = await start({ ttl: '1m', routes: rules }, { ...handlers, 'PATCH /*': answer })
    const patch = () => send(app.port, 'PATCH', '/view/1')
    expect(await lost(app, paths, patch)).to.deep.equal(['/list', '/view/1'])
  })

  it('invalidates an entry that another path filled under the same key', async () => {
    const app = await start(
      { ttl: '1m', routes: { '/p/:id/:slug': { key: 'p:{id}', ignoreParams: ['slug'] } } },
      handlers,
    )
    expect(await lost(app, ['/p/1/a', '/p/2/a'], () => app.put('/p/1/b'))).to.deep.equal(['/p/1/a'])
  })

  it('leaves its own path alone with autoInvalidate off, or a false rule', async () => {
    const off = await start({ ttl: '1m', autoInvalidate: false }, handlers)
    expect(await lost(off, ['/a'], () => off.put('/a'))).to.deep.equal([])
    const app = await start({ ttl: '1m', routes: { 'POST /search': false } }, handlers)
    expect(await lost(app, ['/search'], () => app.post('/search'))).to.deep.equal([])
  })
})
