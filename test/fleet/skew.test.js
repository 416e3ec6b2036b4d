import { join } from 'node:path'
import { expect } from 'chai'
import { memoryStore } from 'herdless'
import { redisStore } from 'herdless/redis'
import { sqliteStore } from 'herdless/sqlite'
import { counter, newCache, readyCache } from '../support/caches.js'
import { manualClock } from '../support/clock.js'
import { newNamespace } from '../support/member.js'
import { describeWith } from '../support/process.js'
import { describeWithRedis, sharedRedis } from '../support/redis.js'
import { temporaryFolder } from '../support/servers.js'
import { gate } from '../support/wait.js'

const SKEW = 200
const RULE = { ttl: '1h', tags: ['price'] }

/** Two clocks that move together, of which the second shows an earlier time. */
function skewedClocks() {
  const ahead = manualClock()
  return [ahead, { ...ahead, now: () => ahead.now() - SKEW }]
}

const COORDINATORS = {
  async Redis() {
    const [{ url }, namespace] = [await sharedRedis(), newNamespace()]
    return () => redisStore(url, { namespace })
  },
  SQLite() {
    const path = join(temporaryFolder(), 'cache.db')
    return () => sqliteStore(path)
  },
}

for (const [name, suite] of [
  ['Redis', describeWithRedis],
  ['SQLite', describeWith('better-sqlite3')],
]) {
  suite(`a soft invalidation on ${name}, in a process whose clock is behind,`, () => {
    async function start(near) {
      const far = await COORDINATORS[name]()
      const storeFor = () => (near ? [memoryStore(), far()] : far())
      return Promise.all(skewedClocks().map((clock) => readyCache({ clock, store: storeFor() })))
    }

    for (const near of [true, false]) {
      for (const target of [{ tags: ['price'] }, { pattern: 'k*' }]) {
        const [by] = Object.keys(target)
        it(`makes an entry ${near ? 'in memory' : 'in the store'} stale at once, by ${by}`, async () => {
          const [ahead, behind] = await start(near)
          await behind.set('k', 'old', { ...RULE, staleWhileRevalidate: '1m' })
          expect(await behind.get('k')).to.equal('old')
          await ahead.invalidate({ ...target, soft: true })
          expect(await behind.get('k')).to.equal(undefined)
          expect(await behind.getOrSet('k', () => 'new', RULE)).to.equal('old')
        })
      }
    }

    it('holds for an entry that was stored after the invalidation overtook its run', async () => {
      const [ahead, behind] = await start(false)
      const overtaken = () => ahead.invalidate({ tags: ['price'], soft: true }).then(() => 'old')
      await ahead.getOrSet('k', overtaken, { ...RULE, staleWhileRevalidate: '1m' })
      await ahead.idle()
      expect(await behind.get('k')).to.equal(undefined)
      expect(await behind.getOrSet('k', () => 'new', RULE)).to.equal('old')
    })
  })
}

describe('tag versions, written by a process whose clock is behind,', () => {
  function start() {
    const held = new Map()
    const store = () => ({
      name: 'shared',
      shared: true,
      get: async (key) => held.get(key),
      set: async (key, bytes) => void held.set(key, bytes),
      delete: async (key) => void held.delete(key),
      clear: async () => held.clear(),
    })
    return skewedClocks().map((clock) =>
      newCache({ clock, store: store(), consistency: 'eventual' }),
    )
  }

  for (const soft of [true, false]) {
    it(`keep out the result of a run that a ${soft ? 'soft' : 'hard'} invalidation overtook`, async () => {
      const [ahead, behind] = start()
      const held = gate()
      const load = counter(() => held.then(() => 'old'))
      const loading = ahead.getOrSet('k', load, RULE)
      await load.ran(1)
      ahead.clock.advance(SKEW / 2)
      await behind.invalidate({ tags: ['price'], soft })
      held.open()
      await loading.then(ahead.idle)
      expect(await behind.get('k')).to.equal(undefined)
    })
  }

  it('let in the result of a run that began after its look-up read them', async () => {
    const [ahead, behind] = start()
    await ahead.set('k', 'old', RULE)
    await behind.invalidate({ tags: ['price'], soft: true })
    await ahead.getOrSet('k', () => (ahead.clock.advance(10), 'new'), RULE).then(ahead.idle)
    expect(await behind.get('k')).to.equal('new')
  })
})
