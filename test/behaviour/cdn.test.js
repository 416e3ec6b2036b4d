import { Readable } from 'node:stream'
import { expect } from 'chai'
import { behaviour, counting } from '../support/app.js'
import { gate, times, until } from '../support/wait.js'

const controlOf = ({ headers }) => headers['cache-control']
const keysOf = ({ headers }) => headers['surrogate-key']?.split(' ')
const PUBLIC = 'max-age=0, s-maxage=300'
const COOKIE = { Cookie: 'sid=a-session-of-ann' }

behaviour('a response under cdnTtl', (start, framework) => {
  async function behindCdn(options, handler = counting, extras) {
    const purged = []
    const cdn = { purge: (keys) => void purged.push(...keys), batch: 1000, perSecond: 1000 }
    const rule = { ttl: '1h', cdnTtl: '5m', ...options }
    const app = await start(rule, handler, { ...extras, cache: { cdn } })
    /** True if the purge of this invalidation would remove the CDN's copy of the response. */
    async function removes(invalidation, response) {
      purged.length = 0
      await app.advance(1)
      const result = await app.cache.invalidate({ ...invalidation, waitForPurge: true })
      expect(result).to.deep.equal({ confirmed: true, purged: true })
      return keysOf(response).some((key) => purged.includes(key))
    }
    return Object.assign(app, { removes, purged })
  }
  const thrice = async (app, headers) => {
    const responses = []
    for (let n = 0; n < 3; n++) responses.push(await app.get('/a', headers))
    return responses
  }

  it('is offered for that long however old its entry is, and varies by credentials', async () => {
    const app = await start({ ttl: '1h', cdnTtl: '5m' }, counting)
    const miss = await app.get('/a')
    await app.advance(600_000)
    for (const { headers } of [miss, ...(await thrice(app))]) {
      expect(headers)
        .to.include({ 'cache-control': PUBLIC })
        .and.not.have.any.keys('age', 'surrogate-key')
      expect(headers.vary).to.match(/authorization, cookie/i)
    }
    expect(app.runs).to.equal(1)
  })

  it('varies by every header that is in its key, whether or not the request has it', async () => {
    const routes = {
      '/tenant': { key: '{header.X-Tenant}:{cookie.theme}', host: false },
      '/any-host': { host: false },
      '/own-proxy': { ignoreHeaders: ['X-Forwarded-*'] },
    }
    const app = await behindCdn({ shared: true, routes })
    const FORWARDING = ['x-forwarded-host', 'x-forwarded-proto', 'forwarded']
    for (const [path, headers, names] of [
      ['/a', {}, FORWARDING],
      ['/a', { 'X-Forwarded-Host': 'other.test' }, FORWARDING],
      ['/tenant', {}, ['x-tenant', 'cookie']],
      ['/any-host', {}, []],
      ['/own-proxy', {}, ['forwarded']],
    ]) {
      for (const condition of [{}, {}, {}, { 'If-None-Match': '*' }]) {
        const { vary = '' } = (await app.get(path, { ...headers, ...condition })).headers
        const own = vary.split(', ').filter((name) => !/^(?:Accept-Encoding|Origin|)$/.test(name))
        expect(own, path).to.have.members(names)
      }
    }
  })

  it('is kept from the CDN if it has a tag that is never purged', async () => {
    const app = await behindCdn({ tags: [`credential:${'a'.repeat(43)}`] })
    for (const response of await thrice(app)) expect(controlOf(response)).to.match(/^private/)
  })

  if (framework.name !== 'the front mount') {
    it("is not purged for the credentials of a write under audience: 'auto'", async () => {
      const rule = { audience: 'auto', routes: { '/off': false } }
      const app = await behindCdn(rule, { 'POST /off': () => 'done' })
      // A cache that is the first on its Redis begins with a purge of everything.
      const drained = () =>
        until(() => (app.clock.advance(20), app.cache.health().cdn.queued === 0))
      await drained()
      app.purged.length = 0
      await app.post('/off', { Authorization: 'Bearer a-token-of-ann' })
      await drained()
      expect(app.purged).to.deep.equal([])
    })
  }

  it("keeps clientTtl, and the handler's own directives", async () => {
    const app = await start({ ttl: '1h', cdnTtl: '5m', clientTtl: '10s' }, ({ req, header }) => {
      if (req.query.own) header('Cache-Control', req.query.own)
      return 'a'
    })
    const controls = []
    for (const query of ['', '?own=max-age=60', '?own=s-maxage=5'])
      controls.push(controlOf(await app.get(`/a${query}`)))
    expect(controls).to.eql(['max-age=10, s-maxage=300', 'max-age=60, s-maxage=300', 's-maxage=5'])
  })

  const RULES = {
    plain: {},
    shared: { shared: true },
    auto: { audience: 'auto' },
    user: { user: (req) => req.headers.cookie },
  }
  if (framework.name === 'the front mount') delete RULES.auto
  for (const [name, rule] of Object.entries(RULES)) {
    it(`is kept from the CDN for a caller with credentials, under a ${name} rule`, async () => {
      const app = await behindCdn(rule)
      for (let round = 0; round < 2; round++) {
        for (const response of await thrice(app, COOKIE)) {
          expect(controlOf(response))
            .to.match(/^private/)
            .and.not.include('s-maxage')
          expect(keysOf(response)).to.equal(undefined)
        }
        const anonymous = rule.user ? 'private, no-cache' : PUBLIC
        expect((await thrice(app)).map(controlOf)).to.deep.equal(Array(3).fill(anonymous))
      }
    })
  }

  it('is kept from it if it is an error, stale, or overtaken by a write', async () => {
    let held
    const app = await behindCdn({ staleWhileRevalidate: '1h' }, async ({ req, status }) => {
      if (req.url === '/missing') status(404)
      return (await held, 'a')
    })
    expect(controlOf(await app.get('/missing'))).to.match(/^private/)
    await app.get('/a')
    await app.cache.invalidate({ paths: ['/a'], soft: true })
    expect(controlOf(await app.get('/a'))).to.match(/^private/)
    await app.idle()
    held = gate()
    const [runs, overtaken] = [app.runs, [app.get('/b')]]
    await app.ran(runs + 1)
    overtaken.push(app.get('/b'))
    await app.waiting(1)
    await app.cache.invalidate({ paths: ['/b'] })
    held.open()
    for (const response of await Promise.all(overtaken))
      expect(controlOf(response)).to.match(/^private/)
  })

  it('is offered no longer than a value that it used', async () => {
    const app = await behindCdn({}, () => app.cache.getOrSet('v', () => 'a', { ttl: '20s' }))
    expect(controlOf(await app.get('/a'))).to.equal('max-age=0, s-maxage=20')
    await app.advance(15_000)
    expect(controlOf(await app.get('/a'))).to.equal('max-age=0, s-maxage=5')
  })

  it('lists keys that each kind of invalidation purges, and that others do not', async () => {
    const app = await behindCdn(
      { tags: ['café', 'x'.repeat(200)], routes: { '/a': { key: 'page' } } },
      () => app.cache.getOrSet('price', () => 'a', { tags: ['prices'] }),
    )
    const [miss, hit] = await thrice(app)
    expect([keysOf(hit), hit.headers.etag]).to.deep.equal([keysOf(miss), miss.headers.etag])
    expect(hit.headers['cache-tag']).to.match(/^[a-z\d]{12}(,[a-z\d]{12})+$/)
    const COVERING = [
      { tags: ['café'] },
      { tags: ['x'.repeat(200)], soft: true },
      { tags: ['prices'] },
      { tags: [...times(300, String), 'café'] },
      { paths: ['/A/'] },
      { keys: ['page'] },
      { keys: ['price'] },
      { pattern: 'pa*' },
    ]
    for (const one of COVERING)
      expect(await app.removes(one, hit), JSON.stringify(one)).to.equal(true)
    for (const one of [{ tags: ['cafe'] }, { paths: ['/b'] }, { keys: ['other'] }])
      expect(await app.removes(one, hit), JSON.stringify(one)).to.equal(false)
  })

  it('widens to fit 50 keys and a head of 4 KiB', async () => {
    const tags = [...times(200, (at) => `product:${at}`), 'brand:1']
    const app = await behindCdn({ tags }, ({ req, header }) => {
      if (req.url === '/long') header('Link', 'x'.repeat(3000))
      return 'a'
    })
    const [short, long] = [await app.get('/a'), await app.get('/long')]
    expect([keysOf(short).length, keysOf(long).length]).to.deep.equal([4, 2])
    expect(await app.removes({ tags: ['brand:2'] }, short)).to.equal(false)
    for (const response of [short, long])
      for (const tag of ['product:199', 'brand:1'])
        expect(await app.removes({ tags: [tag] }, response)).to.equal(true)
  })

  it('has another ETag when its keys change, and the app sees its own', async () => {
    let tag = 'first'
    const app = await behindCdn(
      { tags: () => [tag] },
      {
        '/a': ({ header }) => (header('ETag', '"own"'), 'the same'),
        'PUT /a': ({ req }) => req.headers['if-match'],
      },
    )
    const { etag } = (await app.get('/a')).headers
    const unchanged = await app.get('/a', { 'If-None-Match': etag })
    expect([unchanged.status, controlOf(unchanged)]).to.deep.equal([304, PUBLIC])
    tag = 'second'
    expect((await app.put('/a', { 'If-Match': etag })).text).to.equal('"own"')
    for (const { status } of await thrice(app, { 'If-None-Match': etag }))
      expect(status).to.equal(200)
  })

  for (const options of [{}, { cdnTtl: 0, exposeTags: true }]) {
    it(`is not for the CDN until its stream has given all its tags, with ${JSON.stringify(options)}`, async () => {
      const held = gate()
      const app = await behindCdn(options, () => {
        async function* parts() {
          yield 'shell '
          await held
          yield await app.cache.getOrSet('price', () => 'rest', { tags: ['late'] })
        }
        return Readable.from(parts())
      })
      await app.cache.getOrSet('other', () => 1)
      const miss = app.get('/a')
      await miss.started
      held.open()
      expect((await miss).headers).to.include({ 'cdn-cache-control': 'no-store' })
      const hit = await app.get('/a')
      expect(hit.headers).not.to.have.property('cdn-cache-control')
      if (options.exposeTags) expect(keysOf(hit)).to.deep.equal(['late'])
      else expect(await app.removes({ tags: ['late'] }, hit)).to.equal(true)
    })
  }
})
