import { Readable } from 'node:stream'
import { expect } from 'chai'
import { behaviour, counting } from '../support/app.js'
import { watchChecks } from '../support/checks.js'
import { gate, times, until } from '../support/wait.js'

const SHADOW = { ttl: '1h', mode: 'shadow' }
const as = (name) => ({ Cookie: `sid=${name}` })

behaviour('shadow mode', (start) => {
  /** `visit` also waits for the look-up that goes on beside the handler. */
  async function shadowed(options, routes, extras) {
    const app = await start({ ...SHADOW, ...options }, routes, extras)
    const checks = watchChecks(app.cache, app.clock)
    let visits = 0
    async function visit(path = '/', headers = {}) {
      const response = await app.get(path, headers)
      await checks.counted(++visits)
      return response
    }
    return Object.assign(app, checks, { visit })
  }

  it('lets the handler answer, and counts what a live rule would have done', async () => {
    const app = await shadowed({}, () => (app.clock.advance(40), 'same'))
    for (const path of ['/a', '/a', '/a', '/b']) await app.visit(path)
    expect((await app.visit('/c', as('ann'))).cache).to.match(/^fwd=bypass; detail=shadow/)
    expect(app.runs).to.equal(5)
    expect(await app.found()).to.deep.equal([])
    const stats = app.cache.stats()
    expect(stats).to.include({ requests: 5, bypassed: 5, hits: 0, handlerTimeSavedMs: 0 })
    expect(stats.shadow).to.deep.equal({
      requests: 5,
      hits: 2,
      misses: 2,
      bypassed: 1,
      hitRate: 0.5,
      overallHitRate: 0.4,
      handlerTimeSavedMs: 80,
    })
    expect(stats.checks).to.deep.equal({ matched: 2, mismatched: 0, discarded: 0, skipped: 0 })
  })

  it('changes nothing that a client sees but Cache-Status', async () => {
    const routes = {
      '/text': ({ req, header }) => (
        header('Cache-Tag', 'a'),
        `${req.headers['accept-language']}`.repeat(500)
      ),
      '/stream': () => Readable.from(['a', 'b']),
      '/echo': ({ req }) => ({
        url: req.url,
        tag: req.headers['if-none-match'],
        range: req.headers.range,
      }),
      '/cookie': ({ header }) => (header('Set-Cookie', 'a=1'), 'x'),
      '/same': ({ status, header }) => (status(304), header('ETag', '"1"'), ''),
      '/broken': ({ status }) => (status(500), 'no'),
      '/skipped': ({ header }) => (header('Cache-Tag', 'a'), 'x'),
    }
    const rule = {
      vary: ['X-A'],
      query: false,
      clientTtl: '1m',
      staleIfError: '1h',
      skip: (req) => req.url === '/skipped',
    }
    const [plain, app] = [
      await start({ enabled: false }, routes),
      await start({ ...SHADOW, ...rule }, routes),
    ]
    const seen = ({ status, lines, wire }) => ({
      status,
      wire,
      lines: { ...lines, date: 0, 'cache-status': 0 },
    })
    const requests = [
      {},
      {},
      { 'Accept-Encoding': 'br, gzip' },
      { 'If-None-Match': '*' },
      { Range: 'bytes=0-0' },
      as('ann'),
    ]
    for (const path of [...Object.keys(routes), '/echo?dropped=1']) {
      for (const method of ['get', 'head']) {
        for (const headers of requests) {
          const [real, shadow] = [
            await plain[method](path, headers),
            await app[method](path, headers),
          ]
          expect(seen(shadow), `${method} ${path} ${JSON.stringify(headers)}`).to.deep.equal(
            seen(real),
          )
          expect(shadow.cache).to.match(/^fwd=bypass; detail=shadow/)
        }
      }
    }
    expect(app.runs).to.equal(plain.runs)
  })

  it('makes no request wait for another, and counts those that would have', async () => {
    const open = gate()
    const app = await shadowed({ maxConcurrentRuns: 1 }, () => open.then(() => 'same'))
    const requests = times(4, () => app.get('/'))
    await app.ran(4)
    open.open()
    await Promise.all(requests)
    await app.counted(4)
    expect(app.cache.stats().shadow).to.include({ misses: 1, hits: 3 })
  })

  it('stores nothing that a live rule would serve', async () => {
    const routes = {
      '/trial/:id': { key: 'one', ignoreParams: ['id'] },
      '/live/:id': { key: 'one', ignoreParams: ['id'], mode: 'live' },
    }
    const app = await shadowed({ routes }, counting)
    await app.visit('/trial/1')
    expect((await app.get('/live/1')).text).to.equal('run 2')
    expect((await app.get('/live/1')).cache).to.match(/^hit/)
    expect((await app.visit('/trial/1')).text).to.equal('run 3')
  })

  it('names a missing invalidation, without its values', async () => {
    let price = 'secret-1'
    const app = await shadowed({}, () => ({
      items: [{ id: 1, price }],
      byEmail: { [`${price}@example.org`]: 1 },
    }))
    await app.visit()
    await app.visit()
    price = 'secret-2'
    await app.visit()
    expect(await app.found()).to.deep.equal(['stale $.byEmail.*[*] $.items[*].price'])
    expect(app.events[0]).to.include({ mode: 'shadow', certain: true, first: true })
    expect(JSON.stringify([app.events, app.logger.lines])).to.not.include('secret')
    expect(app.logger.events('cache.mismatch')[0].level).to.equal('warn')
  })

  it('tells a part that differs by caller from one that shows the time', async () => {
    const handler = ({ req, header }) => {
      app.clock.advance(7)
      header('X-Made', new Date(app.clock.now()).toISOString())
      return { name: req.headers.cookie, at: app.clock.now(), shop: 'same' }
    }
    const app = await shadowed({ shared: true }, handler)
    for (const name of ['ann', 'bob', 'ann']) await app.visit('/', as(name))
    expect(await app.found()).to.have.members(['caller $.name', 'unstable $.at header:x-made'])
  })

  it('calls a body unstable if it never repeats', async () => {
    const app = await shadowed({}, counting)
    for (let count = 0; count < 3; count++) await app.visit()
    expect(await app.found()).to.deep.equal(['unstable body'])
  })

  it('finds a refusal or a cookie that a hit would have skipped', async () => {
    const app = await shadowed({ shared: true }, ({ req, status, header }) => {
      if (req.headers.cookie === 'sid=bob')
        req.url === '/a' ? status(403) : header('Set-Cookie', 'b=1')
      return 'same'
    })
    for (const path of ['/a', '/b'])
      for (const name of ['ann', 'bob', 'ann']) await app.visit(path, as(name))
    expect(await app.found()).to.deep.equal(['caller status', 'caller header:set-cookie'])
  })

  it('discards a difference that a slow write explains, and compares no failure', async () => {
    const answer = gate()
    let [price, code] = [1, 200]
    const app = await shadowed(
      { routes: { '/p': { tags: ['p'] }, 'PUT /q': { invalidates: ['p'] } } },
      {
        '/p': ({ status }) => (status(code), { price }),
        'PUT /q': () => (price++, answer.then(() => 'ok')),
      },
    )
    await app.visit('/p')
    code = 503
    await app.visit('/p')
    code = 200
    const write = app.put('/q')
    while ((await app.visit('/p')).text !== '{"price":2}');
    for (let round = 0; round < 3; round++) expect(await app.found()).to.deep.equal([])
    answer.open()
    await write
    expect(await app.found()).to.deep.equal([])
    expect(app.cache.stats().checks).to.include({ discarded: 1, skipped: 1, mismatched: 0 })
  })
})

behaviour('verify', (start) => {
  async function verified(options, routes, extras) {
    const app = await start({ ttl: '1h', verify: 1, ...options }, routes, extras)
    const checks = watchChecks(app.cache, app.clock)
    const visit = (path = '/', headers = {}) => app.get(path, headers).finally(checks.quiet)
    return Object.assign(app, checks, { visit })
  }

  it('serves the hit, runs the handler as that caller, and leaves a right entry alone', async () => {
    const callers = []
    const app = await verified({ shared: true, tags: ['t'] }, ({ req, header }) => {
      callers.push(req.headers.cookie)
      header('X-Own', req.headers['accept-language'] ?? 'none')
      return 'x'.repeat(2000)
    })
    await app.visit('/', as('ann'))
    const hit = await app.visit('/', {
      ...as('bob'),
      'Accept-Encoding': 'gzip',
      'If-None-Match': '*',
    })
    expect(hit.status).to.equal(304)
    expect(callers).to.deep.equal(['sid=ann', 'sid=bob'])
    expect(app.cache.stats()).to.deep.include({
      requests: 2,
      sets: 1,
      deletes: 0,
      checks: { matched: 1, mismatched: 0, discarded: 0, skipped: 0 },
    })
  })

  it('removes an entry whose data has changed, with the cached value that it came from', async () => {
    let price = 1
    const app = await verified({}, async () => ({
      price: await app.cache.getOrSet('price', () => price),
    }))
    await app.visit()
    price = 2
    expect((await app.visit()).text).to.equal('{"price":1}')
    expect((await app.visit()).text).to.equal('{"price":2}')
    expect(await app.found()).to.have.members(['stale $', 'stale $.price'])
    expect(app.events[0].mode).to.equal('verify')
  })

  it('names a leak, and an answer that differs on every run', async () => {
    const app = await verified(
      { shared: true, routes: { '/me': {}, '/run': {} } },
      {
        '/me': ({ req }) => ({ me: req.headers.cookie }),
        '/run': counting,
      },
    )
    for (const name of ['ann', 'bob', 'cy']) await app.visit('/me', as(name))
    for (const name of ['ann', 'ann']) await app.visit('/run', as(name))
    expect(await app.found()).to.deep.equal(['caller $.me', 'unstable body'])
    expect(app.events.map(({ certain }) => certain)).to.deep.equal([true, true])
  })

  it('discards a sample that an invalidation overtook, or whose run failed', async () => {
    const finish = gate()
    const app = await verified({ tags: ['t'] }, async ({ run, status }) => {
      if (run === 2) status(500)
      if (run === 3) await finish
      return run < 3 ? 'old' : 'new'
    })
    await app.visit()
    await app.visit()
    expect((await app.get('/')).cache).to.match(/^hit/)
    await app.ran(3)
    await app.cache.invalidate({ tags: ['t'] })
    finish.open()
    expect(await app.found()).to.deep.equal([])
    expect(app.cache.stats().checks).to.include({ discarded: 2, mismatched: 0 })
  })

  it('has at most one run for an entry and four in all, and gives up on one that hangs', async () => {
    const app = await verified({}, ({ run }) => (run <= 6 ? 'same' : gate()))
    for (let id = 0; id < 6; id++) await app.visit(`/${id}`)
    for (const id of [0, 0, 0, 1, 2, 3, 4, 5])
      expect((await app.get(`/${id}`)).cache).to.match(/^hit/)
    await app.ran(10)
    expect(app.cache.stats().checks.skipped).to.equal(4)
    await app.advance(10_000)
    await until(() => app.cache.stats().checks.discarded === 4)
    await app.get('/5')
    await app.advance(60_000)
    await app.quiet()
    expect([app.runs, app.cache.stats().checks.discarded]).to.deep.equal([10, 4])
  })

  it('takes no slot that is in use, and sends no copy where refreshes may not', async () => {
    const finish = gate()
    const routes = { '/spent': { refresh: 'foreground' } }
    const app = await verified({ maxConcurrentRuns: 1, routes }, ({ req }) =>
      req.url === '/slow' ? finish.then(() => 'x') : 'x',
    )
    for (const path of ['/', '/spent', '/spent']) await app.visit(path)
    const slow = app.get('/slow')
    await app.ran(3)
    await app.get('/')
    finish.open()
    await slow
    await app.quiet()
    expect([app.runs, app.cache.stats().checks.skipped]).to.deep.equal([3, 2])
    expect(app.logger.events('config.warning')[0].message).to.include('verify does nothing')
  })
})
