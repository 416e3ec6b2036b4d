import { expect } from 'chai'
import { counter, newCache, onEachStore } from '../support/caches.js'
import { gate, rejection, times, until } from '../support/wait.js'

onEachStore('values under maxConcurrentRuns', (start) => {
  it('load no more at once than the limit', async () => {
    const cache = await start({ maxConcurrentRuns: 2 })
    const ends = times(10, gate)
    const load = counter((run) => ends[run - 1].then(() => run))
    const values = times(10, (key) => cache.getOrSet(`${key}`, load))
    await until(() => cache.engine.runLimit.queued === 8)
    for (const [ended, end] of ends.entries()) {
      await load.ran(Math.min(10, ended + 2))
      expect(load.runs).to.be.at.most(ended + 2)
      end.open()
    }
    expect(new Set(await Promise.all(values)).size).to.equal(10)
  })

  it('give overflow a stale copy, or else an error that frameworks make a 503 of', async () => {
    const cache = await start({ maxConcurrentRuns: { limit: 1, queue: 0 } })
    const options = { ttl: '1s', staleIfError: '1h' }
    await cache.getOrSet('old', () => 'stale', options)
    await cache.advance(2000)
    const end = gate()
    const load = counter(() => end)
    const holder = cache.getOrSet('busy', load)
    await load.ran(1)
    expect(await cache.getOrSet('old', load, options)).to.equal('stale')
    expect(await rejection(cache.getOrSet('new', load))).to.include({
      code: 'HERDLESS_TOO_MANY_RUNS',
      status: 503,
    })
    end.open(1)
    await holder
  })

  it('keep a slot taken while a loader that borrowed it is still at work', async () => {
    const cache = await start({ maxConcurrentRuns: { limit: 1, queue: 0 } })
    const end = gate()
    const inner = counter(() => end)
    let detached
    await cache.getOrSet('outer', () => ((detached = cache.getOrSet('inner', inner)), inner.ran(1)))
    expect((await rejection(cache.getOrSet('other', () => 1))).status).to.equal(503)
    end.open(1)
    await detached
    expect(await cache.getOrSet('other', () => 1)).to.equal(1)
  })

  it('do not deadlock when the holder of the last slot needs a value that is queued', async () => {
    const cache = await start({ maxConcurrentRuns: 1 })
    const go = gate()
    const inner = counter(() => 'loaded')
    const outer = counter(() => go.then(() => cache.getOrSet('inner', inner)))
    const holder = cache.getOrSet('outer', outer)
    await outer.ran(1)
    const queued = cache.getOrSet('inner', inner)
    await until(() => cache.engine.runLimit.queued === 1)
    go.open()
    expect(await Promise.all([holder, queued])).to.deep.equal(['loaded', 'loaded'])
    expect(inner.runs).to.equal(1)
  })
})

describe('maxConcurrentRuns is refused at start-up', () => {
  for (const [given, message] of [
    [0, 'maxConcurrentRuns is 0'],
    ['10', "maxConcurrentRuns is '10'"],
    [{ queue: 5 }, 'maxConcurrentRuns.limit'],
    [{ limit: 1, timeout: 5000 }, "'5000ms'"],
  ]) {
    it(`as ${JSON.stringify(given)}`, () =>
      expect(() => newCache({ maxConcurrentRuns: given })).to.throw(message))
  }
})
