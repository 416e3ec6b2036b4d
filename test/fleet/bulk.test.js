import { join } from 'node:path'
import { expect } from 'chai'
import { memoryStore } from 'herdless'
import { redisStore } from 'herdless/redis'
import { sqliteStore } from 'herdless/sqlite'
import { readyCache } from '../support/caches.js'
import { newNamespace } from '../support/member.js'
import { describeWith } from '../support/process.js'
import { describeWithRedis, sharedRedis } from '../support/redis.js'
import { temporaryFolder } from '../support/servers.js'
import { times } from '../support/wait.js'

const STORES = {
  Redis: [
    describeWithRedis,
    async () => {
      const [{ url }, namespace] = [await sharedRedis(), newNamespace()]
      return () => redisStore(url, { namespace, lease: '200ms' })
    },
  ],
  SQLite: [
    describeWith('better-sqlite3'),
    () => {
      const path = join(temporaryFolder(), 'cache.db')
      return () => sqliteStore(path, { lease: '200ms' })
    },
  ],
}

for (const [name, [suite, maker]] of Object.entries(STORES)) {
  suite(`invalidations on ${name} spare the entries that they do not match`, () => {
    const KEYS = ['article:1', 'users/7/feed', 'Users/7x']
    let start, writer
    const held = async (cache) => {
      const found = await Promise.all(KEYS.map((key) => cache.has(key)))
      return KEYS.filter((_, index) => found[index])
    }
    /** Both in the writer's memory, and in the store for a process that starts later. */
    async function expectHeld(keys) {
      expect([await held(writer), await held(await start())]).to.deep.equal([keys, keys])
    }

    beforeEach(async () => {
      const store = await maker()
      start = () => readyCache({ store: [memoryStore(), store()] })
      writer = await start()
      for (const key of KEYS) await writer.set(key, 1, { tags: [`of:${key}`] })
    })

    it('as 1,000 patterns', async () => {
      await writer.invalidate({ pattern: 'users/7/*' })
      await Promise.all(times(1000, (id) => writer.invalidate({ pattern: `users/${id + 8}/*` })))
      await expectHeld(['article:1', 'Users/7x'])
    })

    it('as one pattern with a wildcard first, 1,000 times', async () => {
      await Promise.all(times(1000, () => writer.invalidate({ pattern: '*/feed' })))
      await expectHeld(['article:1', 'Users/7x'])
    })

    it('as 30,000 tags in one call', async () => {
      const tags = [...times(30_000, (id) => `row:${id}`), 'of:article:1']
      expect(await writer.invalidate({ tags })).to.deep.equal({ confirmed: true })
      await expectHeld(['users/7/feed', 'Users/7x'])
    })

    it('as a very long pattern', async () => {
      await writer.invalidate({ pattern: `${'x'.repeat(5000)}*` })
      await expectHeld(KEYS)
    })

    it('but a match is never forgotten, however many patterns follow it', async () => {
      await writer.invalidate({ pattern: '*:1' })
      await Promise.all(times(1000, (id) => writer.invalidate({ pattern: `*/other/${id}` })))
      expect(await (await start()).has('article:1')).to.equal(false)
    })
  })
}
