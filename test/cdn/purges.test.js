import { setImmediate as nextTurn } from 'node:timers/promises'
import { expect } from 'chai'
import { createCache, memoryStore } from 'herdless'
import { redisStore } from 'herdless/redis'
import { EVERY_RESPONSE, keysFor, keysToPurge } from '../../dist/src/cdn/keys.js'
import { NOTHING } from '../../dist/src/entry/invalidation.js'
import { operationsOn } from '../../dist/src/operations/operations.js'
import { newCache, readyCache } from '../support/caches.js'
import { newNamespace } from '../support/member.js'
import { seeded } from '../support/random.js'
import { describeWithRedis, sharedRedis } from '../support/redis.js'
import { startSlowFleet } from '../support/slow-fleet.js'
import { gate, rejection, times, until } from '../support/wait.js'

const keyOf = (tag) => keysToPurge({ ...NOTHING, tags: [`t${tag}`] }, 10)[0]

/** A `cdn` option that keeps its calls. `answer` says what each gives. */
function recording(options) {
  const cdn = { calls: [], answer: () => {} }
  const purge = (keys) => (cdn.calls.push(keys), cdn.answer())
  return Object.assign(cdn, {
    option: { purge, ...options },
    timesPurged: (tag) => cdn.calls.filter((keys) => keys.includes(keyOf(tag))).length,
  })
}

describe('the keys of a CDN', () => {
  it('stay within any limit, and one of them is purged for each tag', () => {
    const random = seeded(1)
    const part = () =>
      random.pick(['pg', 'posts', `${random.below(30)}`]) + random.pick([':', '/', ''])
    for (let round = 0; round < 200; round++) {
      const made = times(
        random.below(150),
        () => random.pick('tvp') + times(1 + random.below(5), part).join(''),
      )
      const [tags, limit] = [[...new Set(made)], 2 + random.below(49)]
      const keys = keysFor(tags, limit)
      expect(keys).to.have.length.at.most(limit).and.include(EVERY_RESPONSE)
      for (const tag of tags)
        expect(
          keysToPurge({ ...NOTHING, tags: [tag] }, 10).some((key) => keys.includes(key)),
          tag,
        ).to.equal(true)
    }
  })
})

describe('the purges of a CDN', () => {
  function start(options) {
    const cdn = recording(options)
    const cache = newCache({ cdn: cdn.option })
    /** Moves the clock, and gives the number of calls so far. */
    async function callsAfter(ms) {
      for (const step of [0, ms]) {
        cache.clock.advance(step)
        for (let turn = 0; turn < 3; turn++) await nextTurn()
      }
      return cdn.calls.length
    }
    return { cdn, cache, callsAfter }
  }

  it('are made once at once, and once more for responses that were on their way', async () => {
    const { cdn, cache, callsAfter } = start()
    await cache.invalidate({ tags: ['a'] })
    expect([await callsAfter(1999), await callsAfter(501), await callsAfter(60_000)]).to.eql([
      1, 2, 2,
    ])
    expect([cdn.timesPurged('a'), cache.health().cdn.queued]).to.deep.equal([2, 0])
  })

  it('keep to the batch and the rate', async () => {
    const { cdn, cache, callsAfter } = start({ batch: 4, perSecond: 2 })
    await Promise.all(times(10, (at) => cache.invalidate({ tags: [`${at}`] })))
    expect([await callsAfter(499), await callsAfter(1), await callsAfter(500)]).to.eql([1, 2, 3])
    expect(cdn.calls.map((keys) => keys.length)).to.deep.equal([4, 4, 3])
  })

  const FAILURES = {
    throws: () => JSON.parse('{'),
    rejects: () => Promise.reject(new Error('down')),
    'is refused': () => new Response('', { status: 429 }),
  }
  for (const [name, failure] of Object.entries(FAILURES)) {
    it(`are repeated with back-off, and reported, while the call ${name}`, async () => {
      const { cdn, cache, callsAfter } = start()
      const history = async () => (await operationsOn(cache, false, {}).history({})).items[0].purge
      cdn.answer = failure
      expect(await cache.invalidate({ tags: ['a'], waitForPurge: true })).to.deep.equal({
        confirmed: true,
        purged: false,
      })
      expect([await callsAfter(249), await callsAfter(1), await callsAfter(499)]).to.eql([1, 2, 2])
      expect([cache.health().status, await history()]).to.deep.equal(['degraded', 'queued'])
      expect(cache.logger.events('callback.error')[0]).to.include({ callback: 'cdn.purge' })
      cdn.answer = () => {}
      await callsAfter(1)
      expect([cdn.timesPurged('a'), cache.health().status, await history()]).to.eql([
        3,
        'ok',
        'done',
      ])
    })
  }

  it('degrade the health once a call has hung for 10 s', async () => {
    const { cdn, cache, callsAfter } = start()
    cdn.answer = gate
    await cache.invalidate({ tags: ['a'] })
    await callsAfter(0)
    const statuses = []
    for (const ms of [9999, 1, 250, 9999])
      statuses.push((await callsAfter(ms), cache.health().status))
    expect(statuses).to.deep.equal(['ok', 'degraded', 'degraded', 'degraded'])
    cdn.answer = () => {}
    await callsAfter(1)
    await callsAfter(500)
    expect(cache.health().status).to.equal('ok')
  })

  it('hold up no invalidation, and become one purge of everything when too many wait', async () => {
    const { cdn, cache, callsAfter } = start({ batch: 2, perSecond: 1 })
    cdn.answer = gate
    for (let n = 0; n < 100; n++) {
      expect(await cache.invalidate({ tags: [`${n}`] })).to.deep.equal({ confirmed: true })
      await nextTurn()
    }
    cdn.answer = () => {}
    for (const ms of [10_000, 1000, 1000, 60_000]) await callsAfter(ms)
    expect(cdn.calls.slice(1)).to.deep.equal([cdn.calls[0], [EVERY_RESPONSE]])
  })

  it('are made again for a key that is invalidated during its call', async () => {
    const { cdn, cache, callsAfter } = start()
    const held = gate()
    cdn.answer = () => held
    await cache.invalidate({ tags: ['a'] })
    await callsAfter(100)
    const second = cache.invalidate({ tags: ['a'], waitForPurge: true })
    await callsAfter(0)
    held.open()
    expect([(await second).purged, cdn.timesPurged('a')]).to.deep.equal([true, 2])
  })

  it('are sent on closing, or reported as lost', async () => {
    for (const answer of [() => {}, FAILURES.rejects]) {
      const { cdn, cache, callsAfter } = start()
      await cache.invalidate({ tags: ['a'] })
      await callsAfter(100)
      cdn.answer = answer
      await cache.close()
      expect(cdn.timesPurged('a')).to.equal(2)
      expect(cache.logger.events('invalidation.lost')).to.have.length(
        Number(answer === FAILURES.rejects),
      )
    }
  })

  it('have their options checked', async () => {
    expect(() => createCache({ cdn: {} })).to.throw(/cdn\.purge is undefined/)
    expect(() => createCache({ cdn: { purge() {}, perSecond: 0 } })).to.throw(/cdn\.perSecond is 0/)
    const { message } = await rejection(newCache().invalidate({ tags: ['a'], waitForPurge: true }))
    expect(message).to.match(/Give createCache\(\) a cdn/)
  })

  describeWithRedis('in a fleet', () => {
    it('follow the confirmation', async () => {
      const cdn = recording()
      const { cache, freeze, thaw } = await startSlowFleet({ cdn: cdn.option })
      freeze()
      const result = cache.invalidate({ tags: ['a'], waitForPurge: true })
      for (let turn = 0; turn < 5; turn++) await nextTurn()
      expect(cdn.calls).to.deep.equal([])
      thaw()
      expect(await result).to.deep.equal({ confirmed: true, purged: true })
    })

    it('are made by one process for another that has no cdn', async () => {
      const [{ url }, namespace, cdn] = [await sharedRedis(), newNamespace(), recording()]
      const member = (options) =>
        readyCache({ store: [memoryStore(), redisStore(url, { namespace })], ...options })
      const apps = await Promise.all(times(2, () => member({ cdn: cdn.option })))
      await (await member()).invalidate({ tags: ['a'] })
      await until(() => cdn.timesPurged('a') > 0)
      await until(() =>
        apps.every((one) => (one.clock.advance(100), one.health().cdn.queued === 0)),
      )
      expect(cdn.calls.flat()).not.to.include(EVERY_RESPONSE)
    })
  })
})
