import { expect } from 'chai'
import fc from 'fast-check'
import { memoryStore } from 'herdless'
import { BoundedMap } from '../../dist/src/eviction/bounded-map.js'
import { Lfu } from '../../dist/src/eviction/lfu.js'
import { Lru } from '../../dist/src/eviction/lru.js'
import { S3Fifo } from '../../dist/src/eviction/s3-fifo.js'
import { newCache } from '../support/caches.js'
import { times } from '../support/wait.js'

const cacheWith = (options) => newCache({ store: memoryStore(options) })

async function use(cache, keys) {
  for (const key of keys) await cache.getOrSet(key, () => key, { tags: [`tag:${key}`] })
}

async function kept(cache, keys) {
  const found = await Promise.all([...keys].map((key) => cache.has(key)))
  return [...keys].filter((_, index) => found[index]).join('')
}

describe('eviction', () => {
  for (const [eviction, expected] of [
    ['lru', 'bcd'],
    ['lfu', 'acd'],
  ]) {
    it(`by ${eviction} keeps ${expected} after aaabccd`, async () => {
      const cache = cacheWith({ maxEntries: 3, eviction })
      await use(cache, 'aaabccd')
      expect(await kept(cache, 'abcd')).to.equal(expected)
    })
  }

  it('by default keeps what is in use through a scan, which LRU does not', async () => {
    for (const [eviction, expected] of [
      [undefined, 'abc'],
      ['lru', ''],
    ]) {
      const cache = cacheWith({ maxEntries: 20, eviction })
      await use(cache, [...'abcabc', ...times(200, String)])
      expect(await kept(cache, 'abc')).to.equal(expected)
    }
  })

  it('by default keeps a key that comes back soon after it was dropped', async () => {
    const cache = cacheWith({ maxEntries: 20 })
    await use(cache, ['a', ...times(22, String), 'a', ...times(200, (index) => `scan${index}`)])
    expect(await kept(cache, 'a')).to.equal('a')
  })

  it('by default passes over a limited number of entries that are in use', () => {
    const map = new BoundedMap(20_000, Infinity, S3Fifo)
    const keys = times(20_000, String)
    for (const key of keys) map.set(key, key)
    for (const key of keys) map.get(key)
    map.set('new', 'new')
    expect(keys.filter((key) => map.nodeOf(key)?.uses === 0)).to.have.length(4096)
    expect(map.size).to.equal(20_000)
  })

  for (const Order of [Lru, Lfu, S3Fifo]) {
    it(`by ${Order.name} keeps to its bounds, and gives only the last value set`, () => {
      const step = fc.tuple(
        fc.constantFrom('set', 'set', 'get', 'get', 'grow', 'delete'),
        fc.nat(12).map(String),
        fc.nat(60),
      )
      const property = fc.property(fc.array(step, { minLength: 100, maxLength: 300 }), (steps) => {
        const [map, last] = [new BoundedMap(6, 100, Order), new Map()]
        for (const [action, key, bytes] of steps) {
          if (action === 'get') expect(map.get(key)).to.be.oneOf([undefined, last.get(key)])
          else if (action === 'delete') map.delete(key, last.delete(key))
          else if (action === 'set') map.set(key, last.set(key, {}).get(key), bytes)
          else if (last.has(key)) map.grow(key, last.get(key), bytes)
          const counted = [...map.entries()].reduce((sum, [one]) => sum + map.nodeOf(one).bytes, 0)
          expect([map.bytes, map.bytes <= 100, map.size <= 6]).to.deep.equal([counted, true, true])
        }
      })
      fc.assert(property, { seed: 1, numRuns: 50 })
    })
  }

  it("shows a user's policy adds, reads and removals, and lets it pick victims", async () => {
    const [log, stack] = [[], []]
    const newestFirst = {
      added: (entry) => log.push(`+${entry.name} ${entry.tags}`) && stack.push(entry),
      read: (entry) => log.push(entry.name),
      removed: (entry) => log.push(`-${entry.name}`) && stack.splice(stack.indexOf(entry), 1),
      victim: () => stack.at(-1),
    }
    const cache = cacheWith({ maxEntries: 2, eviction: newestFirst })
    await use(cache, 'abac')
    await cache.clear()
    expect(log).to.deep.equal(['+a tag:a', '+b tag:b', 'a', '-b', '+c tag:c', '-a', '-c'])
  })

  it('drops an entry that any policy calls invalid, and falls back on the built-in one', async () => {
    const refuses = (name) => ({ isInvalid: (entry) => entry.name === name, victim: () => ({}) })
    const cache = cacheWith({ maxEntries: 2, eviction: [refuses('a'), 'lru', refuses('b')] })
    await use(cache, 'cdeab')
    expect(await kept(cache, 'abcde')).to.equal('e')
  })

  it('reports a policy that throws, and still answers', async () => {
    const fail = () => JSON.parse('{')
    const cache = cacheWith({
      maxEntries: 1,
      eviction: { added: fail, removed: fail, victim: fail },
    })
    await use(cache, 'ab')
    expect(await kept(cache, 'ab')).to.equal('b')
    expect(cache.logger.events('callback.error')[0].callback).to.equal('an eviction policy')
  })

  it('has a ceiling on lifetime, and one on idleness', async () => {
    const cache = cacheWith({ maxTtl: '100s', maxIdle: '1m' })
    await use(cache, 'ab')
    expect(await cache.advance(50_000).then(() => kept(cache, 'a'))).to.equal('a')
    expect(await cache.advance(49_999).then(() => kept(cache, 'ab'))).to.equal('a')
    expect(await cache.advance(1).then(() => kept(cache, 'ab'))).to.equal('')
  })

  it('refuses what is no policy', () => {
    expect(() => memoryStore({ eviction: 'fifo' })).to.throw("Use 's3-fifo', 'lru', 'lfu'")
    expect(() => memoryStore({ eviction: ['lru', 'lfu'] })).to.throw('Keep one built-in policy')
  })
})
