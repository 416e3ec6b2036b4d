import { join } from 'node:path'
import { Readable } from 'node:stream'
import { expect } from 'chai'
import { createCache, memoryStore, prefixRouter } from 'herdless'
import { memcachedStore } from 'herdless/memcached'
import { redisStore } from 'herdless/redis'
import { sqliteStore } from 'herdless/sqlite'
import { counting, startApp } from '../support/app.js'
import { newCache, readyCache } from '../support/caches.js'
import { frameworks } from '../support/frameworks.js'
import { newNamespace } from '../support/member.js'
import { itWith } from '../support/process.js'
import { describeWithRedis, freePort, sharedRedis, startRedis } from '../support/redis.js'
import { temporaryFolder } from '../support/servers.js'

/** A user's store, which shows what it was given. */
function mapStore(name, options) {
  const map = new Map()
  return {
    name,
    map,
    get: async (key) => map.get(key)?.bytes,
    set: async (key, bytes, ttl) => void map.set(key, { bytes, ttl }),
    delete: async (key) => void map.delete(key),
    clear: async () => map.clear(),
    ...options,
  }
}

const sizes = (...stores) => stores.map(({ map }) => map.size)

describe('a chain of tiers', () => {
  it('fills the nearer ones from a far hit, each up to its own ceiling', async () => {
    const far = [mapStore('a', { maxTtl: '1m' }), mapStore('a', { maxTtl: '5m' }), mapStore('c')]
    const cache = newCache({ store: [memoryStore({ maxTtl: '1s' }), ...far] })
    await cache.set('k', 1)
    expect(far.map(({ map }) => [...map.values()][0].ttl)).to.deep.equal([
      60_000, 300_000, 3_600_000,
    ])
    await Promise.all([far[0].clear(), far[1].clear(), cache.advance(1000)])
    expect([await cache.get('k'), await cache.get('k'), ...sizes(...far)]).to.deep.equal([
      1, 1, 1, 1, 1,
    ])
    const hits = Object.entries(cache.stats().byTier).map(([name, { hits }]) => [name, hits])
    expect(Object.fromEntries(hits)).to.deep.equal({ memory: 1, a: 0, 'a-2': 0, c: 1 })
  })

  it('sends entries by size, and leaves no older copy in the way', async () => {
    const far = [
      mapStore('small', { maxEntryBytes: 999 }),
      mapStore('large', { minEntryBytes: 1000 }),
    ]
    const cache = newCache({ store: far })
    await cache.set('k', 'small')
    expect(sizes(...far)).to.deep.equal([1, 0])
    await cache.advance(1)
    await cache.getOrSet('k', () => 'x'.repeat(1000), { maxAge: 0 }).then(cache.idle)
    expect([...sizes(...far), (await cache.get('k')).length]).to.deep.equal([0, 1, 1000])
  })

  it('says when an entry is too small for every tier, and stores a stream that is not', async () => {
    const store = mapStore('large', { minEntryBytes: 2000 })
    const app = await startApp(
      frameworks[1],
      { options: () => ({ store }) },
      { ttl: '1m' },
      {
        '/small': () => 'small',
        '/stream': () => Readable.from([Buffer.alloc(3000)]),
      },
    )
    expect((await app.get('/small')).cache).to.equal('fwd=uri-miss; detail=too-small')
    expect((await app.get('/stream')).cache).to.equal('fwd=uri-miss')
    expect((await app.get('/stream')).cache).to.match(/^hit/)
    expect(await app.cache.set('k', 1)).to.include({ stored: false })
  })

  itWith('better-sqlite3')(
    'refuses a shared store that would break the third promise, unless that is accepted by name',
    async () => {
      const address = `127.0.0.1:${await freePort()}`
      const sqlite = () => sqliteStore(join(temporaryFolder(), 'cache.db'))
      const shared = () => memcachedStore(address)
      for (const store of [
        shared,
        () => [memoryStore(), shared()],
        () => [sqlite(), shared()],
        () => prefixRouter({ a: shared(), '': [] }),
      ]) {
        expect(() => createCache({ store: store() })).to.throw(
          /memcached cannot tell other processes.*consistency: 'eventual'/,
        )
        expect(newCache({ store: store(), consistency: 'eventual' }).health().status).to.equal('ok')
      }
      expect(() => createCache({ store: mapStore('a', { maxTtl: 60 }) })).to.throw('a.maxTtl is 60')
    },
  )
})

describe('a prefix router', () => {
  it('sends each key to the longest prefix, and invalidations to all', async () => {
    const [users, admins, rest] = ['users', 'admins', 'rest'].map((name) => mapStore(name))
    const cache = newCache({
      store: prefixRouter({ 'user:': users, '': rest, 'user:admin:': [admins, rest], 'no:': [] }),
    })
    const keys = ['user:1', 'user:2', 'user:admin:1', 'use', 'no:1']
    for (const key of keys) await cache.set(key, key, { tags: ['t'] })
    expect(sizes(users, admins, rest)).to.deep.equal([2, 1, 2])
    const read = () => Promise.all(keys.map((key) => cache.has(key)))
    expect(await read()).to.deep.equal([true, true, true, true, false])
    await cache.invalidate({ tags: ['t'] })
    expect(await read()).not.to.include(true)
    await cache.clear()
    expect(sizes(users, admins, rest)).to.deep.equal([0, 0, 0])
  })

  it('sends responses by their path', async () => {
    const [reports, rest] = [mapStore('reports'), memoryStore()]
    const store = prefixRouter({ '/Reports/': reports, '': rest })
    const app = await startApp(
      frameworks[1],
      { options: () => ({ store }) },
      { ttl: '1m' },
      counting,
    )
    for (const path of ['/Reports/1', '/a', '/Reports/1', '/a']) await app.get(path).then(app.idle)
    const { byTier } = app.cache.stats()
    expect([reports.map.size, byTier.reports.hits, byTier.memory.hits]).to.deep.equal([1, 1, 1])
  })

  it('needs a place for all other keys', () => {
    expect(() => prefixRouter({ a: memoryStore() })).to.throw("with '' for all other keys")
    expect(() => prefixRouter({ '': 'redis' })).to.throw("prefixRouter[''][0] is 'redis'")
  })
})

describeWithRedis('a prefix router with Redis in it', () => {
  it('coordinates through the first of two, and only stores in the other', async () => {
    const [first, second] = [await startRedis(), await startRedis()]
    const start = () =>
      readyCache({
        store: prefixRouter({ '': redisStore(first.url), 'a:': redisStore(second.url) }),
      })
    const [one, other] = [await start(), await start()]
    await one.set('a:1', 1)
    expect([await other.get('a:1'), (await second.keys()).length]).to.deep.equal([1, 1])
    await other.invalidate({ keys: ['a:1'] })
    expect(await one.has('a:1')).to.equal(false)
  })

  itWith('better-sqlite3')("keeps the third promise in another process's own stores", async () => {
    const [{ url }, namespace] = [await sharedRedis(), newNamespace()]
    const start = () => {
      const file = sqliteStore(join(temporaryFolder(), 'cache.db'))
      return readyCache({
        store: prefixRouter({
          'file:': file,
          'near:': memoryStore(),
          '': redisStore(url, { namespace, lease: '200ms' }),
        }),
      })
    }
    const [one, other, keys] = [await start(), await start(), ['file:1', 'near:1', 'far']]
    for (const key of keys) await one.set(key, 1, { tags: ['t'] })
    const read = (cache) => Promise.all(keys.map((key) => cache.has(key)))
    expect([await read(one), await read(other)]).to.deep.equal([
      [true, true, true],
      [false, false, true],
    ])
    await other.invalidate({ tags: ['t'] })
    expect(await read(one)).not.to.include(true)
  })
})
