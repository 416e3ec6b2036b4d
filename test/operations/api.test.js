import { join } from 'node:path'
import { expect } from 'chai'
import { memoryStore } from 'herdless'
import { searchCache } from 'herdless/admin'
import { withCache } from 'herdless/node'
import { redisStore } from 'herdless/redis'
import { sqliteStore } from 'herdless/sqlite'
import { startShop } from '../support/admin.js'
import { newCache, readyCache } from '../support/caches.js'
import { newNamespace } from '../support/member.js'
import { describeWith } from '../support/process.js'
import { describeWithRedis, sharedRedis, startRedis } from '../support/redis.js'
import { temporaryFolder } from '../support/servers.js'
import { sendInProcess } from '../support/socketless.js'
import { lasting } from '../support/stores.js'
import { rejection, times, until } from '../support/wait.js'

const namesOf = (entries) => entries.map(({ name }) => name).sort()
const ME = ['/me', { 'X-User': 'ada' }]

async function onRedis() {
  const [{ url }, namespace] = [await sharedRedis(), newNamespace()]
  return () => lasting(redisStore(url, { namespace, lease: '300ms' }))
}

function onSqlite() {
  const path = join(temporaryFolder(), 'cache.db')
  return () => sqliteStore(path, { lease: '300ms' })
}

for (const [tier, suite, maker] of [
  ['memory', describe, () => memoryStore],
  ['redis', describeWithRedis, onRedis],
  ['sqlite', describeWith('better-sqlite3'), onSqlite],
]) {
  suite(`the admin API on ${tier}`, () => {
    const start = async (options) => startShop({ store: (await maker())() }, options)

    it('lists live entries by pattern, tag and limit', async () => {
      const shop = await start()
      await shop.visit('/products/1?b=2&a=1', '/products/2', '/products/3', '/languages')
      await shop.cache.set('rates', 1, {
        tags: ['products', ...times(200, (n) => `a long list of tags ${n}`)],
      })
      await shop.cache.invalidate({ tags: ['product:3'] })
      const list = async (options) => namesOf(await shop.ask('list', options))
      expect(await list()).to.deep.equal([
        '/languages',
        '/products/1?a=1&b=2',
        '/products/2',
        'rates',
      ])
      expect(await list({ pattern: '/products/*' })).to.have.length(2)
      expect(await list({ pattern: '*b=2' })).to.have.length(1)
      expect(await list({ tag: 'products', pattern: 'r*' })).to.deep.equal(['rates'])
      expect(await list({ limit: 3 })).to.have.length(3)
    })

    it('inspects a URL: age, freshness, tags, variants, size and tier', async () => {
      const shop = await start()
      await shop.visit(
        '/products/1',
        ...['de', 'fr'].map((language) => ['/languages', { 'Accept-Language': language }]),
      )
      await shop.cache.advance(10_000)
      const [entry, ...rest] = (await shop.ask('inspect', { target: `${shop.origin}/products/1` }))
        .entries
      expect(rest).to.deep.equal([])
      expect(entry).to.deep.include({
        tier,
        bytes: 21,
        status: 200,
        ageMs: 10_000,
        freshMs: 290_000,
        keptMs: 350_000,
        tags: ['product:1', 'products'],
      })
      expect((await shop.ask('inspect', { target: '/languages' })).entries).to.have.length(2)
    })

    it('finds a whole URL or a key in more entries than it may go through', async () => {
      const shop = await start()
      await shop.visit(...times(30, (id) => `/products/${id}`))
      await shop.cache.set('rates', 1)
      for (const target of [`${shop.origin}/products/29`, 'rates']) {
        const { entries, gaps } = await shop.ask('inspect', { target, scan: 1 })
        expect([entries.length, gaps]).to.deep.equal([
          1,
          [{ tier, reason: 'only its first 1 entries were looked at' }],
        ])
      }
    })

    it('says why a URL was not cached, and what would change that', async () => {
      const shop = await start()
      await shop.visit(
        ...times(2, () => ['/products/1?secret=1', { Cookie: 'a=1' }]),
        '/plain',
        '/off',
      )
      const why = async (target) =>
        (await shop.ask('inspect', { target })).refusals.map(
          ({ reason, count }) => `${reason} ${count}`,
        )
      expect([
        await why('/products/1'),
        await why('/plain'),
        await why('/off'),
        await why('/new'),
      ]).to.deep.equal([['cookie 2'], ['no-lifetime 1'], ['no-rule 1'], []])
      const { uncached } = await shop.ask('overview')
      expect(uncached.map(({ route, reason, count }) => [route, reason, count])[0]).to.deep.equal([
        '/products/:id',
        'cookie',
        2,
      ])
      expect(uncached.map(({ fix }) => fix).join())
        .to.include('`ignoreCookies`')
        .and.include('`ttl`')
    })

    for (const showPrivate of [false, true]) {
      it(`${showPrivate ? 'shows and searches' : 'hides'} per-user content if showPrivate is ${showPrivate}`, async () => {
        const shop = await start({ showPrivate })
        await shop.visit(ME)
        await shop.cache.set('cart', 'a secret gift', { private: true })
        const listed = await shop.ask('list')
        const shown = await Promise.all(
          listed.map(({ id, name }) => shop.ask('entry', { id, tier, name })),
        )
        const { matches } = await shop.ask('search', {
          query: 'secret',
          by: 'cosine',
          showPrivate: !showPrivate,
        })
        expect(shown.map((entry) => entry.private)).to.deep.equal([true, true])
        expect(JSON.stringify([listed, shown]).match(/secret/g) ?? []).to.have.length(
          showPrivate ? 3 : 0,
        )
        expect(matches).to.have.length(showPrivate ? 2 : 0)
      })
    }

    it('searches names despite typing errors, and text by likeness', async () => {
      const shop = await start()
      await shop.visit('/products/1', '/products/2', '/products/3', '/languages')
      const found = async (query, options) =>
        (await shop.ask('search', { query, ...options })).matches.map(({ name }) => name)
      expect(await found('langauges')).to.deep.equal(['/languages'])
      expect(await found('langauges', { threshold: 0.95 })).to.deep.equal([])
      for (const by of ['cosine', 'euclidean', 'manhattan']) {
        expect(await found('RED kettle', { by })).to.deep.equal(['/products/1', '/products/3'])
        expect(await found('a blue teapot of clay', { by, threshold: 0.99 })).to.deep.equal([
          '/products/2',
        ])
      }
    })

    if (tier === 'memory') return
    it('adds up the fleet, and lists its live processes', async () => {
      const far = await maker()
      const [one, other] = [
        await startShop({ store: [memoryStore(), far()] }),
        await startShop({ store: [memoryStore(), far()] }),
      ]
      await one.visit('/products/1', '/products/1')
      await other.visit('/products/2', '/products/2', '/products/2', [
        '/products/2',
        { Cookie: 'a=1' },
      ])
      const { stats, processes, silent } = await one.ask('overview', { window: '5m' })
      expect(stats.byRoute['/products/:id']).to.include({
        hits: 3,
        misses: 2,
        bypassed: 1,
        entries: 2,
      })
      expect([
        stats.latency.hit.count,
        silent,
        processes.map(({ requests }) => requests).sort(),
      ]).to.deep.equal([3, 0, [2, 4]])
      expect((await one.ask('inspect', { target: '/products/2' })).refusals[0].reason).to.equal(
        'cookie',
      )
      await other.cache.close()
      expect((await one.ask('overview')).processes).to.have.length(1)
    })
  })
}

describe('the charts', () => {
  it('have the rates of each moment', async () => {
    const shop = await startShop()
    await shop.visit(...times(10, () => '/products/1'))
    await shop.cache.advance(30_000)
    const { series } = await shop.ask('overview', { window: '1m' })
    const busy = series.filter(({ served }) => served > 0)
    expect(busy.map(({ agoMs }) => agoMs)).to.deep.equal([29_500, 28_500, 27_500, 26_500, 25_500])
    expect(busy[0]).to.include({ served: 1.8, misses: 0.2, hitRate: 0.9 })
  })
})

describe('searchCache', () => {
  it('scores as the three measures are defined', async () => {
    const cache = newCache()
    await cache.set('a', 'x y y')
    await cache.set('b', 'x z')
    // Of two documents, x is in both and y in one.
    const [x, y] = [1, 2 * (1 + Math.log(3 / 2))]
    const [length, sum] = [Math.hypot(x, y), x + y]
    const expected = {
      cosine: y / length,
      euclidean: 1 - Math.hypot(x / length, 1 - y / length) / Math.SQRT2,
      manhattan: 1 - (x / sum + (1 - y / sum)) / 2,
    }
    for (const [by, score] of Object.entries(expected)) {
      expect((await searchCache(cache, 'y', { by })).matches[0].score).to.be.closeTo(score, 1e-9)
    }
  })

  it('reads values in any script and in V8 format, and keeps to its bounds', async () => {
    const cache = newCache()
    await cache.set('a', new Map([['name', '赤いやかん']]), { serializer: 'v8' })
    for (const key of times(50, String)) await cache.set(key, 'same')
    expect(namesOf((await searchCache(cache, 'やかん', { by: 'cosine' })).matches)).to.deep.equal([
      'a',
    ])
    const { matches, scanned, gaps } = await searchCache(cache, 'same', {
      by: 'cosine',
      scan: 10,
      limit: 3,
    })
    expect([matches.length, scanned, gaps.length]).to.deep.equal([3, 10, 1])
    expect((await rejection(searchCache(cache, 'x'.repeat(300)))).message).to.include(
      'at most 256 characters',
    )
  })
})

describeWithRedis('the admin API when Redis is in trouble', () => {
  it('tells what it could not see or confirm', async () => {
    const redis = await startRedis()
    const shop = await startShop({ store: [memoryStore(), redisStore(redis.url)], breaker: {} })
    const mute = await readyCache({ store: redisStore(redis.url) })
    mute.engine.fleet.peers.heard = () => {}
    expect(await shop.ask('overview')).to.include({ silent: 1, cutOff: false })
    await redis.kill()
    await until(
      () =>
        shop.cache.health().status === 'degraded' &&
        shop.cache.health().tiers[1].breaker !== 'closed',
    )
    expect(await shop.ask('overview')).to.include({ cutOff: true })
    expect((await shop.ask('inspect', { target: '/a' })).gaps).to.deep.equal([
      { tier: 'redis', reason: 'it is out of reach' },
    ])
    expect(await shop.ask('clear')).to.deep.equal({ confirmed: false })
  })
})

describe('inspecting a path with very many entries', () => {
  it('says that it stopped looking', async () => {
    const shop = await startShop()
    const listener = withCache((req, res) => res.end('x'), { cache: shop.cache, ttl: '1m' })
    for (let page = 0; page < 6000; page++)
      await new Promise((resolve) => sendInProcess(listener, { url: `/a?page=${page}` }, resolve))
    const { gaps } = await shop.ask('inspect', { target: '/a' })
    expect(gaps.map(({ reason }) => reason)).to.include('the search stopped after 5000 copies')
  })
})
