import { setFlagsFromString } from 'node:v8'
import { runInNewContext } from 'node:vm'
import { expect } from 'chai'
import { memoryStore } from 'herdless'
import { redisStore } from 'herdless/redis'
import { idOf } from '../../dist/src/values/context.js'
import { readyCache } from '../support/caches.js'
import { newNamespace } from '../support/member.js'
import { describeWithRedis, sharedRedis } from '../support/redis.js'
import { until } from '../support/wait.js'

setFlagsFromString('--expose-gc')
const collect = runInNewContext('gc')

const SIZE = 200_000
const LAYOUTS = {
  'no memory tier': (redis) => redis,
  'a memory tier that is too small': (redis) => [memoryStore({ maxBytes: SIZE / 2 }), redis],
  'a wrapped store': (redis) => ({ ...redis, get: (key) => redis.get(key) }),
}

for (const [layout, storeOf] of Object.entries(LAYOUTS)) {
  describeWithRedis(`a large entry in Redis, with ${layout}`, () => {
    let cache
    const read = async () =>
      (await cache.engine.entries.read(idOf('key'), { names: [], tags: [] })).body

    beforeEach(async () => {
      const redis = redisStore((await sharedRedis()).url, {
        namespace: newNamespace(),
        lease: '200ms',
      })
      cache = await readyCache({ clock: undefined, store: storeOf(redis) })
      await cache.set('key', 'a'.repeat(SIZE))
    })

    it('has one body for all who still hold it, or a part of it', async () => {
      const range = (await read()).subarray(10, 20)
      await cache.idle()
      collect()
      expect((await read()).buffer === range.buffer).to.equal(true)
    })

    it('has a new body once it is replaced, and leaves the old one as it was', async () => {
      const old = await read()
      await cache.set('key', 'a'.repeat(SIZE - 1) + 'b')
      expect([String(old).slice(-3), String(await read()).slice(-3)]).to.deep.equal(['aa"', 'ab"'])
    })

    it('is not kept once nobody holds it', async () => {
      const memory = new WeakRef((await read()).buffer)
      await until(() => (collect(), memory.deref() === undefined))
    })
  })
}
