import { expect } from 'chai'
import { httpCache } from 'herdless/express'
import express from 'express'
import { clientFor } from '../support/app.js'
import { counter, newCache, onEachStore } from '../support/caches.js'
import { listen } from '../support/frameworks.js'
import { run } from '../support/process.js'
import { gate, rejection, times, until } from '../support/wait.js'

const never = () => new Promise(() => {})
const waiting = (cache, count) =>
  until(
    () =>
      cache.engine.flights.find('vk', cache.engine.invalidations.readVersion())?.waiting === count,
  )

onEachStore('values', (start) => {
  it('are set, read and deleted', async () => {
    const cache = await start()
    expect([await cache.get('k'), await cache.has('k')]).to.deep.equal([undefined, false])
    expect(await cache.set('k', { a: [1] })).to.deep.equal({ confirmed: true, stored: true })
    expect([await cache.get('k'), await cache.has('k')]).to.deep.equal([{ a: [1] }, true])
    await cache.set('k', 2)
    expect(await cache.get('k')).to.equal(2)
    expect(await cache.delete('k')).to.deep.equal({ confirmed: true })
    expect(await cache.has('k')).to.equal(false)
  })

  it('include null, 0, the empty string and false', async () => {
    const cache = await start()
    for (const value of [null, 0, '', false]) {
      const load = counter(() => value)
      const read = () => cache.getOrSet(`k${value}`, load)
      expect([await read(), await read(), load.runs]).to.deep.equal([value, value, 1])
      expect(await cache.has(`k${value}`)).to.equal(true)
    }
  })

  it('do not include undefined or errors', async () => {
    const cache = await start()
    const error = new Error('no')
    expect(await cache.getOrSet('k', () => undefined)).to.equal(undefined)
    expect(await cache.getOrSet('k', () => error)).to.equal(error)
    expect(await rejection(cache.getOrSet('k', () => Promise.reject(error)))).to.equal(error)
    expect(await cache.getOrSet('k', () => 1)).to.equal(1)
    expect(await cache.set('k', undefined)).to.include({ stored: false })
    expect(await cache.has('k')).to.equal(false)
  })

  it('load once for any number of concurrent calls', async () => {
    const [cache, load] = [await start(), counter()]
    expect(new Set(await Promise.all(times(500, () => cache.getOrSet('k', load))))).to.deep.equal(
      new Set([1]),
    )
    expect(cache.stats()).to.include({ misses: 1, collapsed: 499, sets: 1 })
  })

  it('retry a failure once, and share the second', async () => {
    const [cache, held] = [await start(), gate()]
    const load = counter((run) => held.then(() => Promise.reject(new Error(`run ${run}`))))
    const calls = times(5, () => rejection(cache.getOrSet('k', load)))
    await load.ran(1).then(() => waiting(cache, 4))
    held.open()
    const messages = (await Promise.all(calls)).map(({ message }) => message).sort()
    expect(messages).to.deep.equal(['run 1', ...times(4, () => 'run 2')])
  })

  it('share no failure with a call that began after an invalidation', async () => {
    const [cache, gates] = [await start(), [gate(), gate()]]
    const load = counter(
      (run) => gates[run - 1]?.then(() => Promise.reject(new Error('old'))) ?? run,
    )
    const read = () =>
      cache.getOrSet('k', load, { tagsFrom: () => 't' }).catch(({ message }) => message)
    const early = times(2, read)
    await load
      .ran(1)
      .then(() => waiting(cache, 1))
      .then(gates[0].open)
    await load.ran(2).then(() => cache.invalidate({ tags: ['t'] }))
    const late = read()
    await waiting(cache, 1).then(gates[1].open)
    expect(await Promise.all([...early, late])).to.deep.equal(['old', 'old', 3])
  })

  it('expire after ttl, which may depend on the value', async () => {
    const [cache, load] = [await start(), counter()]
    const read = () => cache.getOrSet('k', load, { ttl: (run) => `${run}m` })
    const seen = [await read()]
    for (const ms of [59_999, 1, 119_999, 1]) seen.push(await cache.advance(ms).then(read))
    expect(seen).to.deep.equal([1, 1, 2, 2, 3])
  })

  it('are given stale at once while one reload runs', async () => {
    const [cache, held] = [await start(), gate()]
    const load = counter((run) => (run > 1 ? held.then(() => run) : run))
    const read = () => cache.getOrSet('k', load, { ttl: '1m', staleWhileRevalidate: '1m' })
    await read()
    await cache.advance(61_000)
    expect(await Promise.all(times(3, read))).to.deep.equal([1, 1, 1])
    expect(await cache.get('k')).to.equal(undefined)
    held.open()
    await cache.idle()
    expect([await read(), load.runs, cache.stats().refreshes.succeeded]).to.deep.equal([2, 2, 1])
  })

  it('back off after a failed reload, and go when it finds nothing', async () => {
    const cache = await start()
    const load = counter((run) =>
      run === 2 ? Promise.reject(new Error('down')) : run === 3 ? undefined : run,
    )
    const read = () =>
      cache.getOrSet('k', load, { ttl: '1m', staleWhileRevalidate: '1h' }).finally(cache.idle)
    await read()
    await cache.advance(61_000)
    expect([await read(), await read(), load.runs]).to.deep.equal([1, 1, 2])
    await cache.advance(1000)
    expect([await read(), await read()]).to.deep.equal([1, 4])
  })

  it('are reloaded ahead of expiry', async () => {
    const [cache, load] = [await start(), counter()]
    const read = () =>
      cache.getOrSet('k', load, { ttl: '1m', refreshAhead: '10s' }).finally(cache.idle)
    await read()
    await cache.advance(51_000)
    expect([await read(), await read()]).to.deep.equal([1, 2])
  })

  it('stand in for a failing loader, unless invalidated or too old', async () => {
    const cache = await start()
    const options = { ttl: '1m', staleIfError: '1m' }
    const fail = (key) =>
      cache.getOrSet(key, () => Promise.reject(new Error('down')), options).catch(() => 'failed')
    for (const key of ['a', 'b']) await cache.set(key, 'old', options)
    await cache.advance(61_000)
    await cache.invalidate({ keys: ['b'] })
    expect([await fail('a'), await fail('b')]).to.deep.equal(['old', 'failed'])
    await cache.advance(60_000)
    expect(await fail('a')).to.equal('failed')
  })

  it('abort a load at loadTimeout, for all who wait', async () => {
    const cache = await start()
    let signal
    const load = counter((_, given) => ((signal = given), never()))
    const calls = times(3, () => rejection(cache.getOrSet('k', load, { loadTimeout: '2s' })))
    await load.ran(1).then(() => waiting(cache, 2))
    await cache.advance(1999)
    expect(signal.aborted).to.equal(false)
    await cache.advance(1)
    expect((await Promise.all(calls)).map(({ name }) => name)).to.deep.equal(
      times(3, () => 'TimeoutError'),
    )
    expect([signal.aborted, load.runs, cache.stats().waitTimeouts]).to.deep.equal([true, 1, 1])
  })

  it('start one more run after 10 s, which serves and aborts the first', async () => {
    const cache = await start()
    let first
    const load = counter((run, signal) => (run === 1 ? ((first = signal), never()) : run))
    const calls = times(3, () => cache.getOrSet('k', load))
    await load.ran(1).then(() => waiting(cache, 2))
    await cache.advance(10_000)
    expect([...(await Promise.all(calls)), first.aborted]).to.deep.equal([2, 2, 2, true])
  })

  for (const [limit, options] of [
    ['the default timeout', {}],
    ['loadTimeout', { loadTimeout: '10s' }],
  ]) {
    it(`wait for a hanging source only once, at ${limit}, while a stale value exists`, async () => {
      const cache = await start()
      const load = counter((run) => (run === 2 ? never() : run))
      const get = () => cache.getOrSet('k', load, { ttl: '1s', staleIfError: '1h', ...options })
      await get()
      await cache.advance(2000)
      const first = get()
      await load.ran(2)
      await cache.advance(10_000)
      expect(await first).to.equal(1)
      await cache.idle()
      // A call that waited for the source would get 3, since the third run succeeds.
      expect(await get()).to.equal(1)
      await load.ran(3).then(cache.idle)
      expect(await get()).to.equal(3)
    })
  }

  it('take numbers for tags, and skip empty ones, as responses do', async () => {
    const cache = await start()
    const [byValue, byArguments] = [counter(), counter()]
    const wrapped = cache.wrap(byArguments, { name: 'f', tags: (id) => [id, false, ''] })
    const both = async () => [
      await cache.getOrSet('k', byValue, { tagsFrom: () => [7, false, ''] }),
      await wrapped(7),
    ]
    expect([await both(), await both()]).to.deep.equal(times(2, () => [1, 1]))
    await cache.invalidate({ tags: ['7'] })
    expect(await both()).to.deep.equal([2, 2])
  })

  it('obey maxAge for one call', async () => {
    const [cache, load] = [await start(), counter()]
    const read = (maxAge) => cache.getOrSet('k', load, { maxAge, staleWhileRevalidate: '1h' })
    await read()
    await cache.advance(5000)
    expect(await cache.get('k', { maxAge: '5s' })).to.equal(undefined)
    expect([await read('6s'), await read('5s'), await read()]).to.deep.equal([1, 2, 2])
  })

  it('slide with each hit, up to expiresAt', async () => {
    const cache = await start()
    const expiresAt = new Date(cache.clock.now() + 200_000)
    for (const key of ['read', 'asked'])
      await cache.set(key, 1, { ttl: '1m', sliding: true, expiresAt })
    const seen = []
    for (const step of [50_000, 50_000, 50_000, 49_999, 1]) {
      await cache.advance(step)
      seen.push([await cache.get('read'), await cache.has('asked')])
    }
    expect(seen).to.deep.equal([
      [1, true],
      [1, false],
      [1, false],
      [1, false],
      [undefined, false],
    ])
  })

  it('last until expiresAt, past the default ttl, and are not even stale after it', async () => {
    const [cache, load] = [await start(), counter()]
    const expiresAt = new Date(cache.clock.now() + 7_200_000)
    const read = () => cache.getOrSet('k', load, { expiresAt, staleWhileRevalidate: '1h' })
    expect([
      await read(),
      await cache.advance(7_199_999).then(read),
      await cache.advance(1).then(read),
    ]).to.deep.equal([1, 1, 2])
  })

  for (const [what, change] of Object.entries({
    'a tag': (cache) => cache.invalidate({ tags: ['t'] }),
    'a tag from the value': (cache) => cache.invalidate({ tags: ['run:1'] }),
    'its key': (cache) => cache.invalidate({ keys: ['k'] }),
    'a pattern': (cache) => cache.invalidate({ pattern: 'k*' }),
    'delete()': (cache) => cache.delete('k'),
    'clear()': (cache) => cache.clear(),
  })) {
    it(`do not outlive ${what}, even during their load`, async () => {
      const [cache, held] = [await start(), gate()]
      const load = counter((run) => (run === 1 ? held.then(() => run) : run))
      const read = () => cache.getOrSet('k', load, { tags: ['t'], tagsFrom: (run) => `run:${run}` })
      const early = read()
      await load.ran(1)
      await change(cache)
      const late = read()
      held.open()
      expect([await early, await late, await read()]).to.deep.equal([1, 2, 2])
    })
  }

  it('keep what was set during an older load', async () => {
    const [cache, held] = [await start(), gate()]
    const load = counter(() => held)
    const early = cache.getOrSet('k', load)
    await load.ran(1)
    await cache.set('k', 'new')
    held.open('old')
    expect([await early, await cache.get('k')]).to.deep.equal(['old', 'new'])
  })

  it('share tags with responses, and no keys', async () => {
    const cache = await start()
    let runs = 0
    const app = express().get(
      '/a',
      httpCache({ cache, ttl: '1m', key: 'k', tags: ['t'] }),
      (req, res) => res.send(`run ${++runs}`),
    )
    const client = clientFor(await listen(app))
    await client.get('/a')
    expect([await cache.get('k'), await cache.get('/a')]).to.deep.equal([undefined, undefined])
    await cache.set('k', 'value', { tags: ['t'] })
    expect((await client.get('/a')).text).to.equal('run 1')
    await cache.invalidate({ tags: ['t'] })
    expect([(await client.get('/a')).text, await cache.get('k')]).to.deep.equal([
      'run 2',
      undefined,
    ])
  })

  it('are given but not stored past a limit', async () => {
    const cache = await start()
    for (const [key, options] of [
      ['k', { maxBytes: 4 }],
      ['k'.repeat(9000)],
      ['k', { tags: times(257, String) }],
      ['k', { ttl: 0 }],
    ]) {
      expect(await cache.getOrSet(key, () => 'value', options)).to.equal('value')
      expect(await cache.has(key)).to.equal(false)
    }
    expect(cache.stats().byReason).to.have.keys(
      'too-large',
      'key-too-long',
      'too-many-tags',
      'no-lifetime',
    )
  })
})

describe('values', () => {
  it('refuse bad arguments with the fix', async () => {
    const cache = newCache()
    for (const [call, message] of [
      [() => cache.get(7), /the key is 7\. Use a non-empty string/],
      [() => cache.getOrSet('k', Promise.resolve(1)), /the loader is Promise.*Use a function/],
      [() => cache.set('k', 1, { ttl: 60 }), /set\(\)\.ttl is 60\. Give it a unit/],
      [() => cache.set('k', 1, { ttl: () => 60 }), /the result of set\(\)\.ttl is 60/],
      [() => cache.get('k', { ttl: '1m' }), /no such option/],
      [() => cache.set('k', 1, { expiresAt: new Date('x') }), /Use a valid Date/],
    ]) {
      expect((await rejection(call())).message).to.match(message)
    }
  })

  it('take defaults from createCache', async () => {
    const cache = newCache({ values: { ttl: '1s', serializer: 'v8' } })
    await cache.set('k', new Set([1]))
    expect(await cache.get('k')).to.deep.equal(new Set([1]))
    await cache.advance(1000)
    expect(await cache.has('k')).to.equal(false)
  })

  it('count every hit, whoever starts to listen or resets in between', async () => {
    const cache = newCache()
    await cache.set('k', 1)
    const read = () => Promise.all(times(5, () => cache.get('k')))
    await read()
    expect(cache.stats().hits).to.equal(5)
    cache.resetStats()
    await read()
    let heard = 0
    cache.on('cache.hit', () => heard++)
    await read()
    expect([cache.stats().byRoute.values.hits, heard]).to.deep.equal([10, 5])
  })

  it('keep a script alive while it waits, and no longer', async () => {
    const program = `
      import { createCache } from 'herdless'
      const load = createCache().getOrSet('k', () => new Promise(() => {}), { loadTimeout: '20ms' })
      console.log(await load.catch((error) => error.name))`
    expect(await run(process.execPath, ['--input-type=module', '-e', program])).to.equal(
      'TimeoutError\n',
    )
  })
})
