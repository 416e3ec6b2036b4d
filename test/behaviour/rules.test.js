import { expect } from 'chai'
import { createCache } from 'herdless'
import { httpCache } from 'herdless/express'
import { behaviour, clientFor, counting, recordingLogger, startApp } from '../support/app.js'
import { later } from '../support/cleanup.js'
import { expresses, frameworks, listen } from '../support/frameworks.js'
import { describeWithRedis } from '../support/redis.js'
import { stores } from '../support/stores.js'
import { warm } from '../support/warm.js'

const isHit = async (app, ...request) => /^hit/.test((await app.get(...request)).cache)

behaviour("a route's rule", (start) => {
  it("adds its vary to the mount's, unless the list is empty", async () => {
    const routes = { '/adds': { vary: ['X-Lang'] }, '/none': { vary: [] } }
    const app = await start({ ttl: '1m', vary: ['X-Tenant'], routes }, counting)
    for (const path of Object.keys(routes)) await warm(app, path, { 'X-Tenant': 'a' })
    expect(await isHit(app, '/adds', { 'X-Tenant': 'b' })).to.equal(false)
    expect(await isHit(app, '/adds', { 'X-Tenant': 'a', 'X-Lang': 'de' })).to.equal(false)
    expect(await isHit(app, '/none', { 'X-Tenant': 'b' })).to.equal(true)
  })

  it("adds its tags to the mount's, unless the list is empty", async () => {
    const routes = { '/adds': { tags: ['own'] }, '/none': { tags: [] } }
    const app = await start({ ttl: '1m', tags: ['all'], routes }, counting)
    for (const tag of ['all', 'own']) {
      for (const path of Object.keys(routes)) await warm(app, path)
      await app.cache.invalidate({ tags: [tag] })
      expect([await isHit(app, '/adds'), await isHit(app, '/none')]).to.deep.equal([false, true])
    }
  })

  it("adds its invalidates to the mount's", async () => {
    const routes = {
      '/all': { tags: ['all'] },
      '/own': { tags: ['own'] },
      'PUT /adds': { invalidates: ['own'] },
    }
    const handlers = { '/*': counting, 'PUT /adds': () => 'done' }
    const app = await start({ ttl: '1m', invalidates: ['all'], routes }, handlers)
    for (const path of ['/all', '/own']) await warm(app, path)
    await app.put('/adds')
    expect([await isHit(app, '/all'), await isHit(app, '/own')]).to.deep.equal([false, false])
  })

  it("shows every callback its pattern's parameters, and user the response too", async () => {
    const seen = {}
    const spy = (name, result) => (req) => ((seen[name] = req.params.id), result)
    const rule = {
      key: (req) => `product:${(seen.key = req.params.id)}`,
      user: (req, res) => ((seen.user = req.params.id), res.statusCode),
      ttl: spy('ttl', '1m'),
      tags: spy('tags', 'a'),
      skip: spy('skip', false),
      forceRefresh: spy('forceRefresh', false),
      storeIf: spy('storeIf', true),
    }
    const app = await start(
      { routes: { '/products/:id': rule } },
      { '/products/:id': ({ req }) => req.params.id },
    )
    for (const id of ['1', '2']) {
      expect((await warm(app, `/products/${id}`)).text).to.equal(id)
      expect(seen).to.deep.equal(Object.fromEntries(Object.keys(rule).map((name) => [name, id])))
    }
  })
})

for (const { name, express } of expresses) {
  describe(`a mount on a route (${name})`, () => {
    for (const [what, own] of Object.entries({ covers: {}, skips: { skip: () => true } })) {
      it(`adds to the vary and tags of an outer mount that ${what} the request`, async () => {
        const cache = createCache()
        later(() => cache.close())
        const tags = ['tenant:{header.x-tenant}', () => 'site']
        const answer = (req, res) => res.send('page')
        const app = express()
          .use(httpCache({ cache, ttl: '1m', vary: ['X-Tenant'], tags, ...own }))
          .get('/adds', httpCache({ cache, ttl: '1m', vary: ['X-Lang'], tags: ['own'] }), answer)
          .get('/none', httpCache({ cache, ttl: '1m', vary: [], tags: [] }), answer)
        const client = clientFor(await listen(app))
        const hits = async (tenant) => [
          await isHit(client, '/adds', { 'X-Tenant': tenant }),
          await isHit(client, '/none', { 'X-Tenant': tenant }),
        ]
        await hits('a')
        expect(await hits('b')).to.deep.equal([false, true])
        for (const tag of ['tenant:a', 'site', 'own']) {
          expect(await hits('a')).to.deep.equal([true, true])
          await cache.invalidate({ tags: [tag] })
          expect(await hits('a'), tag).to.deep.equal([false, true])
        }
      })
    }
  })

  describe(`an entry belongs to the rule that stored it (${name})`, () => {
    const rules = {
      'another audience': [{}, { shared: true }],
      'the same rule': [{ shared: true }, { shared: true }],
    }
    for (const [title, [open, guarded]] of Object.entries(rules)) {
      it(`so a mount behind a guard shares nothing with one that has ${title}`, async () => {
        const cache = createCache()
        later(() => cache.close())
        const [forVisitors, forStaff] = [open, guarded].map((rule) =>
          httpCache({ cache, ttl: '1m', ...rule }),
        )
        const app = express().get(
          '/report',
          (req, res, next) => {
            res.locals.staff = req.headers.authorization === 'staff'
            return (res.locals.staff ? forStaff : forVisitors)(req, res, next)
          },
          (req, res) => res.send(res.locals.staff ? 'secret' : 'summary'),
        )
        const client = clientFor(await listen(app))
        for (let turn = 0; turn < 2; turn++) {
          expect((await warm(client, '/report', { Authorization: 'staff' })).text).to.equal(
            'secret',
          )
          expect((await warm(client, '/report')).text).to.equal('summary')
        }
      })
    }
  })
}

it('warns of mounts that are made for each request', () => {
  const logger = recordingLogger()
  const cache = createCache({ logger })
  later(() => cache.close())
  for (let made = 0; made < 2001; made++) httpCache({ cache, ttl: '1m' })
  expect(logger.events('config.warning')).to.have.length(1)
})

describeWithRedis('a release with a shorter ttl', () => {
  it('holds the entries of the earlier release to it at once', async () => {
    const [, onRedis] = stores
    const release = (ttl) =>
      startApp(frameworks[0], onRedis, { ttl, host: false }, ({ run }) => `${ttl} ${run}`)
    const [earlier, next] = [await release('1h'), await release('10s')]
    await warm(earlier, '/a')
    await earlier.idle()
    expect(await next.get('/a')).to.include({ text: '1h 1', cache: 'hit; ttl=10' })
    await next.advance(10_000)
    expect((await next.get('/a')).text).to.equal('10s 1')
  })
})
