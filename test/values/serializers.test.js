import { expect } from 'chai'
import { memoryStore } from 'herdless'
import { msgpack } from 'herdless/msgpack'
import { counter, newCache, onEachStore } from '../support/caches.js'
import { rejection, times } from '../support/wait.js'

const rich = () => ({
  at: new Date(5),
  bytes: Buffer.from('ab'),
  map: new Map([['a', 1]]),
  set: new Set([1]),
  big: 2n ** 60n,
  time: 1_800_000_000_000,
})

onEachStore('serializers', (start) => {
  it('give a miss what they give a hit', async () => {
    const cache = await start()
    const read = () => cache.getOrSet('k', () => ({ at: new Date(0), gone: undefined, nan: NaN }))
    const expected = { at: '1970-01-01T00:00:00.000Z', nan: null }
    expect([await read(), await cache.idle().then(read)]).to.deep.equal([expected, expected])
  })

  for (const serializer of ['v8', msgpack]) {
    it(`keep rich values in ${serializer.name ?? serializer}, with a copy for each caller`, async () => {
      const cache = await start()
      const read = () => cache.getOrSet('k', rich, { serializer })
      for (let turn = 0; turn < 3; turn++) {
        const value = await read()
        expect(value).to.deep.equal(rich())
        value.bytes[0] = value.at.setTime(9)
        value.map.clear()
        await cache.idle()
      }
    })
  }

  it("freeze a plain value, and leave the loader's own as it was", async () => {
    const [cache, own] = [await start(), { list: [{ a: 1 }] }]
    for (const value of [await cache.getOrSet('k', () => own), await cache.get('k')]) {
      expect(() => value.list[0].a++).to.throw(TypeError)
    }
    own.list[0].a = 2
    const copy = await cache.get('k', { copy: true })
    copy.list.pop()
    expect(await cache.get('k', { copy: true })).to.deep.equal({ list: [{ a: 1 }] })
  })

  it('refuse in set() what JSON would lose, and keep the old value', async () => {
    const cache = await start()
    await cache.set('k', 'old')
    const circular = {}
    circular.self = circular
    for (const value of [
      { a: new Map() },
      [new Set()],
      Buffer.alloc(1),
      1n,
      circular,
      () => {},
      new Error('no'),
    ]) {
      expect((await rejection(cache.set('k', value))).message).to.include(
        'set() cannot store this value',
      )
    }
    expect(await cache.get('k')).to.equal('old')
  })

  it('give each caller its own load of a value that cannot be stored, and report it', async () => {
    const [cache, load] = [await start(), counter((run) => new Set([run]))]
    const sets = await Promise.all(times(3, () => cache.getOrSet('k', load)))
    expect(sets.flatMap((set) => [...set]).sort()).to.deep.equal([1, 2, 3])
    expect(cache.logger.events('callback.error')[0].message).to.include(
      "JSON cannot hold a Set. Use serializer: 'v8'",
    )
  })

  it('take a pair of your own, whose bytes no other is given', async () => {
    const cache = await start()
    const serializer = { name: 'url', serialize: String, deserialize: (bytes) => new URL(bytes) }
    await cache.set('k', new URL('https://a.test/b'), { serializer })
    expect((await cache.get('k', { serializer })).pathname).to.equal('/b')
    expect(await cache.getOrSet('k', () => 'json')).to.equal('json')
    expect(cache.logger.events('callback.error')[0].message).to.include('needs the url serializer')
  })
})

describe('a value that loses a type', () => {
  class Price {
    cents = 5
  }
  async function warningsFor(value, serializer) {
    const cache = newCache()
    const find = cache.wrap(async () => ({ rows: [value, value] }), { name: 'find', serializer })
    for (const id of [1, 2]) await find(id)
    return cache.logger.events('config.warning').map(({ message }) => message)
  }

  for (const [serializer, value, words] of [
    ['json', new Date(0), "a Date, which callers get as a string. Use serializer: 'v8'"],
    ['json', NaN, 'NaN or Infinity, which callers get as null'],
    ['json', new URL('https://a.test'), 'an instance of URL'],
    ...['json', 'v8', msgpack].map((one) => [one, new Price(), 'an instance of Price']),
  ]) {
    it(`gets one warning in ${serializer.name ?? serializer}: ${words}`, async () => {
      const warnings = await warningsFor(value, serializer)
      expect(warnings).to.have.length(1)
      expect(warnings[0]).to.include(`a value of find holds ${words}`)
    })
  }

  it("gets none if it keeps them all, or if the serializer is the app's own", async () => {
    const own = { name: 'own', serialize: JSON.stringify, deserialize: JSON.parse }
    for (const [value, serializer] of [
      [{ list: [1, null], bare: Object.create(null) }, 'json'],
      [rich(), 'v8'],
      [rich(), msgpack],
      [new Date(0), own],
    ])
      expect(await warningsFor(value, serializer)).to.deep.equal([])
  })
})

describe('a decoded value', () => {
  it('counts against the memory limit by its parts, however short its JSON is', async () => {
    const held = async (value) => {
      const cache = newCache({ store: memoryStore({ maxBytes: 500_000 }) })
      for (let key = 0; key < 50; key++) await cache.getOrSet(`k${key}`, () => value)
      return cache.stats().entries
    }
    // Both are 3 KB of JSON, and V8 spends 64 KB on the objects.
    expect(await held('x'.repeat(3000))).to.equal(50)
    expect(await held(times(1000, () => ({})))).to.equal(7)
  })
})
