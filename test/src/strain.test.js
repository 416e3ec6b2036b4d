import { setImmediate as nextTurn } from 'node:timers/promises'
import { expect } from 'chai'
import { Compressor } from '../../dist/src/mount/stored/compressor.js'
import { operationsOn } from '../../dist/src/operations/operations.js'
import { ORDERS } from '../../dist/src/operations/selection.js'
import { counter, newCache } from '../support/caches.js'
import { later } from '../support/cleanup.js'
import { gate, times, until } from '../support/wait.js'

async function cacheOf(count, options) {
  const cache = newCache({ metrics: false })
  for (let id = 0; id < count; id++) await cache.set(`item:${id}`, id, { ttl: '1h', ...options })
  return cache
}

const sizeOf = (cache) => cache.engine.entries.local.map.size

/** The most that `read()` changes in one turn of the event loop, from `start()` until `isDone()`. */
async function mostInOneTurn(read, start, isDone) {
  let [last, most] = [read(), 0]
  const started = start()
  do {
    await nextTurn()
    most = Math.max(most, Math.abs(read() - last))
    last = read()
  } while (!isDone())
  await started
  return most
}

describe('a large cache', () => {
  it('checks its entries against a purge a few at a time, and keeps the unrelated ones', async () => {
    const cache = await cacheOf(3000)
    const { invalidations, entries } = cache.engine
    const isSwept = () =>
      [...entries.local.map.entries()].every(([, one]) => one.checkedTo === invalidations.position)
    // Every entry begins as these patterns do, so the index cannot skip any of them.
    const purge = () =>
      Promise.all(times(2000, (id) => cache.invalidate({ pattern: `item:*:${id}` })))
    expect(await mostInOneTurn(() => invalidations.steps, purge, isSwept)).to.be.below(60_000)
    expect(sizeOf(cache)).to.equal(3000)
  })

  it('serves no purged entry while the sweep is still under way', async () => {
    const cache = await cacheOf(12_000, { tags: ['all'] })
    await cache.invalidate({ tags: ['all', ...times(20_000, (id) => `other:${id}`)] })
    expect(sizeOf(cache)).to.be.above(9000)
    expect(await cache.get('item:6000')).to.equal(undefined)
  })

  it('is cleared over several turns, and keeps what is stored meanwhile', async () => {
    const cache = await cacheOf(12_000)
    let isDone = false
    async function clear() {
      const cleared = cache.clear()
      expect(await cache.get('item:6000')).to.equal(undefined)
      await cache.set('new', 1, { ttl: '1h' })
      await cleared.finally(() => (isDone = true))
    }
    const size = () => sizeOf(cache)
    expect(await mostInOneTurn(size, clear, () => isDone)).to.be.below(2100)
    expect([size(), await cache.get('new')]).to.deep.equal([1, 1])
  })

  it('examines no other entry for a hit, and two for a write', async () => {
    const cache = await cacheOf(12_000)
    const { entries } = cache.engine
    const [isLive, examined] = [entries.isLive, new Set()]
    entries.isLive = (entry, now) => (examined.add(entry), isLive.call(entries, entry, now))
    await cache.get('item:6000')
    expect(examined.size).to.equal(1)
    examined.clear()
    await cache.getOrSet('new', () => 1, { ttl: '1h' })
    expect(examined.size).to.equal(3)
  })

  it('sorts a deep page of its listing over several turns', async () => {
    const operations = operationsOn(await cacheOf(12_000), false, { cause: 'code' })
    const byName = ORDERS.name
    let [comparisons, page] = [0, undefined]
    ORDERS.name = (a, b) => (comparisons++, byName(a, b))
    later(() => (ORDERS.name = byName))
    const list = async () =>
      (page = await operations.page({ offset: 11_000, limit: 2, reverse: true }))
    const count = () => comparisons
    expect(await mostInOneTurn(count, list, () => page)).to.be.below(8000)
    expect(page.entries.map(({ name }) => name)).to.deep.equal(['item:999', 'item:998'])
  })
})

describe('a slow run during a burst of invalidations', () => {
  for (const [title, own, runs] of [
    ['is stored if none of them covers it', [], 1],
    ['is not stored if the first of them covers it', ['sales'], 2],
  ]) {
    it(title, async () => {
      const [cache, finish] = [newCache(), gate()]
      const load = counter((run) => finish.then(() => run))
      const report = () => cache.getOrSet('report', load, { ttl: '1h', tags: ['sales'] })
      await cache.invalidate({ tags: ['sales'] })
      const first = report()
      await load.ran(1)
      await cache.invalidate({ tags: own.concat(times(50_000, (id) => `events:${id}`)) })
      await cache.invalidate({ paths: times(5000, (id) => `/events/${id}/*`) })
      finish.open()
      await first
      expect(await report()).to.equal(runs)
    })
  }
})

describe('compression', () => {
  it('makes one copy of an entry that is too large for memory, however often it is read', async () => {
    const compressor = new Compressor(newCache({ metrics: false }).engine)
    const read = () => ({ meta: { id: 'large' }, body: Buffer.alloc(4096, 'a') })
    const first = await compressor.of(read(), 'gzip')
    expect(first.coding).to.equal('gzip')
    expect(compressor.of(read(), 'gzip')).to.equal(first)
  })

  it("has a hit wait only for work that has begun, and never for other entries' turns", async () => {
    const cache = newCache({ metrics: false })
    for (const id of times(5, String)) await cache.set(id, 'a'.repeat(4096), { ttl: '1h' })
    const entries = Array.from(cache.engine.entries.local.map.entries(), ([, entry]) => entry)
    const compressor = new Compressor(cache.engine)
    const ask = () => entries.map((entry) => compressor.of(entry, 'gzip'))
    const waits = () => ask().map((answer) => answer instanceof Promise)
    expect(waits()).to.eql([true, true, false, false, false])
    expect(waits()).to.eql([true, true, false, false, false])
    await until(() => ask().every((answer) => answer?.coding === 'gzip'))
  })
})
