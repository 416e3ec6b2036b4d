import { isDeepStrictEqual } from 'node:util'
import { expect } from 'chai'
import fc from 'fast-check'
import { memoryStore } from 'herdless'
import { EncodedArguments } from '../../dist/src/values/arguments.js'
import { counter, newCache, onEachStore } from '../support/caches.js'
import { rejection, times } from '../support/wait.js'

/** The results of calls made one after another. */
async function results(fn, ...calls) {
  const all = []
  for (const args of calls) all.push(await fn(...args))
  return all
}

onEachStore('wrap', (start) => {
  it('keeps a value for each order of fields, and invalidates them together', async () => {
    const cache = await start()
    let runs = 0
    const fn = cache.wrap(async (order) => `${Object.keys(order)} ${++runs}`, { name: 'sorted' })
    // The later calls go through the index of arguments.
    const calls = times(4, () => [[{ a: 1, b: 1 }], [{ b: 1, a: 1 }]]).flat()
    const seen = async () => [...new Set(await results(fn, ...calls))]
    expect(await seen()).to.deep.equal(['a,b 1', 'b,a 2'])
    await fn.invalidate({ b: 1, a: 1 })
    expect(await seen()).to.deep.equal(['a,b 3', 'b,a 4'])
    await cache.delete('sorted({"a":1,"b":1})')
    expect(await seen()).to.deep.equal(['a,b 5', 'b,a 6'])
  })

  it('keys by all the arguments', async () => {
    const fn = (await start()).wrap(counter())
    const calls = [
      [1],
      ['1'],
      [1, 2],
      [{ a: 1, b: 2 }],
      [{ a: 1, b: 2 }],
      [1],
      [1],
      [0],
      [0],
      [0],
      [-0],
      [],
    ]
    expect(await results(fn, ...calls)).to.deep.equal([1, 2, 3, 4, 4, 1, 1, 5, 5, 5, 6, 7])
  })

  it('fills keys and tags from templates', async () => {
    const cache = await start()
    const fn = cache.wrap(counter(), { key: 'user:{id}:{1}', tags: ['org:{org.id}', 'page:{1}'] })
    const ada = [{ id: 7, org: { id: 'a' } }, 2]
    expect([await fn(...ada), await cache.get('user:7:2')]).to.deep.equal([1, 1])
    await cache.invalidate({ tags: ['org:a'] })
    expect(await fn(...ada)).to.equal(2)
    await cache.invalidate({ tags: ['page:2'] })
    expect(await fn(...ada)).to.equal(3)
  })

  it('keeps apart arguments that a template spells alike', async () => {
    const cache = await start()
    const fn = cache.wrap(counter(), { key: '{0}:{1}' })
    const calls = [
      ['a:b', 'c'],
      ['a', 'b:c'],
    ]
    expect(await results(fn, ...calls, ...calls)).to.deep.equal([1, 2, 1, 2])
    await cache.delete('a:b:c')
    expect(await results(fn, ...calls)).to.deep.equal([3, 4])
  })

  it('asks a key function at every call', async () => {
    const cache = await start()
    let tenant = 'a'
    const fn = cache.wrap(counter(), {
      key: (id) => `${tenant}:${id}`,
      tags: (id) => [`id:${id}`, null],
    })
    expect(await results(fn, [1], [1], [1])).to.deep.equal([1, 1, 1])
    tenant = 'b'
    expect(await fn(1)).to.equal(2)
    await cache.invalidate({ tags: ['id:1'] })
    expect(await fn(1)).to.equal(3)
  })

  it('has invalidate, clear and stats of its own', async () => {
    const cache = await start()
    const [fn, other] = ['fn', 'other'].map((name) => cache.wrap(counter(), { name }))
    expect(fn.stats().requests).to.equal(0)
    await results(fn, [1], [2], [1], [1], [2], [2])
    await other(1)
    expect(await fn.invalidate(1)).to.deep.equal({ confirmed: true })
    expect(await results(fn, [1], [2])).to.deep.equal([3, 2])
    await fn.clear()
    expect([...(await results(fn, [1], [2])), await other(1)]).to.deep.equal([4, 5, 1])
    expect(fn.stats()).to.include({ hits: 5, misses: 5 })
  })
})

describe('wrap', () => {
  it('rejects arguments that cannot be keyed safely, and runs nothing', async () => {
    const [cache, load, circular] = [newCache(), counter(), {}]
    circular.self = circular
    const fn = cache.wrap(load)
    for (const given of [
      () => {},
      Symbol(),
      circular,
      new (class User {})(),
      { [Symbol()]: 1 },
      [Promise.resolve()],
    ]) {
      expect((await rejection(fn(given))).message).to.include(
        'cannot be part of a key. Give wrap() a key',
      )
    }
    for (const given of [{}, { id: {} }, null]) {
      expect((await rejection(cache.wrap(load, { key: 'u:{id}' })(given))).message).to.include(
        'In this call {id} is',
      )
    }
    expect((await rejection(cache.wrap(load, { key: () => undefined })())).message).to.include(
      'non-empty string',
    )
    expect(load.runs).to.equal(0)
  })

  it('keys an array by its named fields too', async () => {
    const fn = newCache().wrap(counter())
    const list = (total) => [Object.assign([1], { total })]
    const calls = [[[1]], list(1), list(2), list(1), ['ab'.match(/b/)], ['aab'.match(/b/)]]
    expect(await results(fn, ...calls)).to.deep.equal([1, 2, 3, 2, 4, 5])
  })

  it('shares a value only between calls whose fields are in the same order, at any depth', async () => {
    const fn = newCache().wrap(async (...args) => JSON.stringify(args))
    const objectOf = (names) =>
      fc
        .shuffledSubarray(names, { minLength: names.length })
        .map((order) => Object.fromEntries(order.map((name) => [name, 1])))
    const [few, numbered] = [objectOf(['a', 'b', 'c']), objectOf(['10', '2', '$', 'a'])]
    const many = objectOf(times(60, (at) => `f${at}`))
    const calls = fc.oneof(
      fc.tuple(few, few),
      fc.tuple(fc.record({ order: fc.tuple(few, numbered) })),
      fc.tuple(many),
    )
    for (const args of fc.sample(calls, { seed: 1, numRuns: 600 }))
      expect(await fn(...args)).to.equal(JSON.stringify(args))
  })

  it('stores under the plain key where the fields are sorted or are whole numbers', async () => {
    const cache = newCache()
    const fn = cache.wrap(counter(), { name: 'f' })
    await results(fn, [{ a: 1, b: 2 }], [{ 2: 0, 10: 0 }])
    expect(await cache.get('f({"a":1,"b":2})')).to.equal(1)
    expect(await cache.get('f({"10":0,"2":0})')).to.equal(2)
  })

  it('tells a Buffer from other bytes', async () => {
    const fn = newCache().wrap(async (bytes) => String(bytes))
    expect(await results(fn, [Buffer.of(97)], [Uint8Array.of(97)])).to.deep.equal(['a', '97'])
  })

  it('encodes arguments alike only if they are equal', () => {
    const options = {
      withBigInt: true,

      withMap: true,
      withSet: true,
      maxDepth: 2,
      maxKeys: 2,
    }
    const values = [
      fc.constantFrom(new Date(1), 0, -0, 1, '1', '', ',', '"', 'null', null, undefined, NaN, true),
    ]
    const args = fc.array(
      fc.anything({ ...options, values, key: fc.constantFrom('a', 'b', 'a":1,"b') }),
      { maxLength: 2 },
    )
    const seen = new Map()
    for (const sample of fc.sample(args, { seed: 1, numRuns: 20_000 })) {
      const { text } = new EncodedArguments(sample)
      if (!seen.has(text)) seen.set(text, sample)
      expect(
        isDeepStrictEqual(structuredClone(seen.get(text)), structuredClone(sample)),
        text,
      ).to.equal(true)
    }
    expect(seen.size).to.be.within(1000, 19_000)
  })

  it('keeps apart two functions of one name, or refuses them where processes share values', async () => {
    const make = (result) =>
      async function find() {
        return result
      }
    const near = newCache()
    expect([await near.wrap(make('a'))(), await near.wrap(make('b'))()]).to.deep.equal(['a', 'b'])
    const far = newCache({ store: [memoryStore(), memoryStore()] })
    far.wrap(make('a'))
    expect(() => far.wrap(make('b'))).to.throw('Give each a name or a key')
  })

  it('never gives a value that was evicted, replaced, expired or cleared', async () => {
    const cache = newCache({ store: memoryStore({ maxEntries: 1 }) })
    const fn = cache.wrap(counter(), { key: 'k{0}', ttl: '1m' })
    const steps = [
      () => {},
      () => cache.set('other', 0),
      () => cache.set('k1', 'set'),
      () => cache.advance(3_600_000),
      () => cache.clear(),
    ]
    const seen = []
    for (const step of steps) {
      await step()
      seen.push(...new Set(await results(fn, [1], [1], [1])))
    }
    expect(seen).to.deep.equal([1, 2, 'set', 3, 4])
  })

  it('follows eviction, replacement, expiry and invalidation with a key function too', async () => {
    const cache = newCache({ store: memoryStore({ maxEntries: 1 }) })
    const fn = cache.wrap(counter(), { key: (id) => `k${id}`, ttl: '1m' })
    const steps = [
      () => {},
      () => cache.set('other', 0),
      () => cache.set('k1', 'set'),
      () => cache.advance(3_600_000),
      () => cache.invalidate({ keys: ['k1'] }),
      () => cache.invalidate({ keys: ['unrelated'] }),
    ]
    const seen = []
    for (const step of steps) {
      await step()
      seen.push(...new Set(await results(fn, [1], [1], [1], [1])))
    }
    expect(seen).to.deep.equal([1, 2, 'set', 3, 4, 4])
    expect(await rejection(cache.wrap(counter(), { key: () => '' })())).to.be.an('error')
  })

  it("holds each function to its own options, however often another's calls have hit", async () => {
    const cache = newCache()
    const wrap = (options) => cache.wrap(counter(), { key: 'k{0}', ttl: '1h', ...options })
    const [plain, young, copying] = [wrap(), wrap({ maxAge: '1m' }), wrap({ copy: true })]
    await cache.set('k1', { id: 1 }, { ttl: '1h' })
    for (const fn of [young, plain]) await results(fn, [1], [1], [1], [1])
    expect(await copying(1)).to.deep.equal({ id: 1 }).and.not.be.frozen
    await cache.advance(61_000)
    expect([await plain(1), await young(1)]).to.deep.equal([{ id: 1 }, 1])
  })

  it('tells objects apart once it has indexed them', async () => {
    const fn = newCache().wrap(counter())
    const hidden = Object.defineProperty({ a: 1 }, 'b', { value: 3 })
    const objects = [
      { a: 1, b: 2 },
      { a: 1, b: '2' },
      { a: 2, b: 1 },
      { a: 1 },
      { a: 1, b: undefined },
      { a: 1, b: null },
      { a: 1, b: 0 },
      { a: 1, b: -0 },
      { a: 1, b: [2] },
      { a: 1, c: 2 },
    ]
    const first = await results(fn, ...objects.map((one) => [one]))
    expect(new Set(first).size).to.equal(objects.length)
    for (let round = 0; round < 3; round++)
      expect(await results(fn, ...objects.map((one) => [{ ...one }]))).to.deep.equal(first)
    expect(first).not.to.include(await fn({ b: 2, a: 1 }))
    expect(await fn({ a: 2, b: 1 })).to.equal(first[2])
    expect(first).not.to.include(await fn(hidden).catch(() => 'refused'))
  })

  it('reads an object afresh at each call, even one that changes while it is read', async () => {
    const fn = newCache().wrap(async ({ id }) => id)
    const changing = { id: 1 }
    await results(fn, [changing], [changing], [changing])
    changing.id = 2
    expect(await fn(changing)).to.equal(2)

    let reads = 0
    const fickle = {
      get id() {
        return ++reads % 2 ? 2 : 3
      },
    }
    for (const start of [0, 1]) {
      reads = start
      await fn({ id: 3 })
      await fn(fickle)
    }
    expect(await results(fn, [{ id: 2 }], [{ id: 3 }], [{ id: 2 }], [{ id: 3 }])).to.deep.equal([
      2, 3, 2, 3,
    ])
  })

  it('forgets an indexed object when its value leaves', async () => {
    const cache = newCache({ store: memoryStore({ maxEntries: 1 }) })
    const fn = cache.wrap(counter(), { ttl: '1m' })
    const steps = [
      () => {},
      () => cache.set('other', 0),
      () => fn.invalidate({ a: 1, b: 2 }),
      () => cache.advance(3_600_000),
      () => cache.clear(),
    ]
    const seen = []
    for (const step of steps) {
      await step()
      seen.push(...new Set(await results(fn, ...times(3, () => [{ a: 1, b: 2 }]))))
    }
    expect(seen).to.deep.equal([1, 2, 3, 4, 5])
  })

  it('checks its options at once', () => {
    const wrap = (options) => () => newCache().wrap(() => 1, options)
    expect(wrap({ key: 'a{' })).to.throw('Match each brace')
    expect(wrap({ tags: ['{a b}'] })).to.throw('Replace {a b}')
    expect(wrap({ tll: '1m' })).to.throw('Did you mean ttl?')
  })
})

describe('wrapSync', () => {
  it('answers at once, and follows expiry and invalidation', async () => {
    const cache = newCache()
    let runs = 0
    const fn = cache.wrapSync((id) => ({ id, run: ++runs }), { ttl: '1m', tags: ['id:{0}'] })
    expect(times(2, () => fn(7))).to.deep.equal(times(2, () => ({ id: 7, run: 1 })))
    void cache.invalidate({ tags: ['id:7'] })
    expect(fn(7).run).to.equal(2)
    await cache.advance(60_000)
    expect(fn(7).run).to.equal(3)
    expect(fn.stats()).to.include({ hits: 1, misses: 3 })
  })

  it('throws what the function throws, unless a stale value stands in', async () => {
    const cache = newCache()
    let text = '1'
    const fn = cache.wrapSync(() => JSON.parse(text), { ttl: '1m', staleIfError: '1m' })
    fn()
    text = '{'
    await cache.advance(60_000)
    expect(fn()).to.equal(1)
    await cache.advance(60_000)
    expect(fn).to.throw(SyntaxError)
  })

  it('refuses an async function, and a cache with no memory', () => {
    expect(() => newCache().wrapSync(async () => 1)).to.throw('Use wrap()')
    expect(() => newCache({ store: { ...memoryStore() } }).wrapSync(() => 1)).to.throw(
      'Put a memoryStore() first',
    )
  })
})
