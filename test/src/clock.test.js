import { join } from 'node:path'
import { expect } from 'chai'
import { createCache } from 'herdless'
import { sqliteStore } from 'herdless/sqlite'
import { engineOf } from '../../dist/src/cache.js'
import { counting, startApp } from '../support/app.js'
import { newCache } from '../support/caches.js'
import { later } from '../support/cleanup.js'
import { manualClock } from '../support/clock.js'
import { frameworks } from '../support/frameworks.js'
import { describeWith, run } from '../support/process.js'
import { temporaryFolder } from '../support/servers.js'
import { memory } from '../support/stores.js'
import { until } from '../support/wait.js'
import { warm } from '../support/warm.js'

const HOUR = 3_600_000

/** Sets this process's wall clock, as an administrator or NTP would, until the test ends. */
function setWallClockBy(ms) {
  const { now } = Date
  Date.now = () => now() + ms
  later(() => (Date.now = now))
}

/**
 * Runs `test(cache)` in a process of its own, and gives its result. Time that has once counted as
 * elapsed cannot be taken back, and other tests need the system's clock as it is.
 */
async function isolated(test) {
  const program = `import { createCache } from 'herdless'
    console.log(JSON.stringify(await (${test})(createCache())))`
  return JSON.parse(await run(process.execPath, ['--input-type=module', '-e', program]))
}

/** A manual clock whose wall time can also be set. */
function settableClock(base = manualClock()) {
  let offset = 0
  return { ...base, now: () => base.now() + offset, setBy: (ms) => (offset += ms) }
}

function systemCache(options) {
  const cache = createCache(options)
  later(() => cache.close())
  return cache
}

describe("lifetimes on the system's clock", () => {
  for (const framework of frameworks) {
    const start = (ttl, handler = counting) =>
      startApp(framework, memory, { ttl, cache: systemCache() }, handler)

    it(`keep a response and its age when the clock is set forward: ${framework.name}`, async () => {
      const app = await start('30m')
      await warm(app, '/a')
      setWallClockBy(HOUR)
      const hit = await app.get('/a')
      expect(hit.text).to.equal('run 1')
      expect(Number(hit.headers.age)).to.be.below(60)
    })

    it(`end a response on time when the clock is set back: ${framework.name}`, async () => {
      const app = await start('200ms')
      expect((await app.get('/a')).cache).to.include('stored')
      setWallClockBy(-HOUR)
      await until(async () => (await app.get('/a')).text === 'run 2')
    })
  }

  it('keep a value when the clock is set forward, and end it when it is set back', async () => {
    const cache = systemCache()
    await cache.set('long', 1, { ttl: '30m' })
    setWallClockBy(HOUR)
    expect(await cache.get('long')).to.equal(1)
    await cache.set('short', 1, { ttl: '100ms' })
    setWallClockBy(-2 * HOUR)
    await until(async () => !(await cache.has('short')))
    expect(await cache.get('long')).to.equal(1)
  })

  it('count the time that the machine was suspended, and no more', async () => {
    const kept = await isolated(async (cache) => {
      await cache.set('short', 1, { ttl: '30m' })
      await cache.set('long', 1, { ttl: '90m' })
      const { default: os } = await import('node:os')
      const [{ uptime }, { now }] = [os, Date]
      os.uptime = () => uptime() + 3600
      ;(await import('node:module')).syncBuiltinESMExports()
      Date.now = () => now() + 2 * 3_600_000
      return [await cache.has('short'), await cache.has('long')]
    })
    expect(kept).to.deep.equal([false, true])
  })

  it('follow fake timers', async () => {
    const kept = await isolated(async (cache) => {
      const { timers } = (await import('node:test')).mock
      timers.enable({ apis: ['Date'], now: 0 })
      await cache.set('k', 1, { ttl: '1m' })
      timers.tick(59_999)
      const before = await cache.has('k')
      timers.tick(1)
      return [before, await cache.has('k')]
    })
    expect(kept).to.deep.equal([true, false])
  })

  it('follow a spy on Date.now', async () => {
    const kept = await isolated(async (cache) => {
      await cache.set('k', 1, { ttl: '30m' })
      const [before, then] = [await cache.has('k'), Date.now() + 3_600_000]
      ;(await import('node:test')).mock.method(Date, 'now', () => then)
      return [before, await cache.has('k')]
    })
    expect(kept).to.deep.equal([true, false])
  })
})

describe('lifetimes on an injected clock', () => {
  for (const back of [5000, 60_000, HOUR]) {
    it(`are not lengthened by a step back of ${back} ms`, async () => {
      const cache = newCache({ clock: settableClock() })
      await cache.set('k', 1, { ttl: '1m' })
      cache.clock.setBy(-back)
      await cache.advance(60_000)
      expect(await cache.has('k')).to.equal(false)
    })
  }

  it('follow a test that moves only now()', async () => {
    const cache = newCache({ clock: settableClock() })
    await cache.set('k', 1, { ttl: '1m' })
    cache.clock.setBy(59_999)
    expect(await cache.has('k')).to.equal(true)
    cache.clock.setBy(1)
    expect(await cache.has('k')).to.equal(false)
  })

  it('measure Expires and expiresAt from the wall time', async () => {
    const clock = settableClock()
    const cache = newCache({ clock })
    const inAMinute = () => new Date(clock.now() + 60_000)
    const handler = ({ header }) => (header('Expires', inAMinute().toUTCString()), 'a')
    const app = await startApp(frameworks[1], memory, { cache }, handler)
    clock.setBy(-HOUR)
    await app.get('/a')
    expect((await app.get('/a')).cache).to.equal('hit; ttl=60')
    await cache.set('k', 1, { expiresAt: inAMinute() })
    clock.advance(59_999)
    expect(await cache.has('k')).to.equal(true)
    clock.advance(1)
    expect(await cache.has('k')).to.equal(false)
  })
})

describe('lifetimes in a shared store with no coordinator', () => {
  function processes() {
    const [held, host] = [new Map(), settableClock()]
    const store = () => ({
      name: 'shared',
      shared: true,
      get: async (key) => held.get(key),
      set: async (key, bytes) => void held.set(key, bytes),
      delete: async (key) => void held.delete(key),
      clear: async () => held.clear(),
    })
    return { host, start: () => newCache({ store: store(), consistency: 'eventual', clock: host }) }
  }

  it('are the same for processes that began before and after a step', async () => {
    const { host, start } = processes()
    const early = start()
    host.setBy(-HOUR)
    const late = start()
    await early.set('k', 1, { ttl: '1m' }).then(early.written)
    host.advance(59_000)
    expect(await late.get('k')).to.equal(1)
    host.advance(1000)
    expect(await late.get('k')).to.equal(undefined)
  })

  it('end for an entry that seems to come from the future', async () => {
    const { host, start } = processes()
    const cache = start()
    await cache.set('k', 1, { ttl: '1m' }).then(cache.written)
    expect(await start().get('k')).to.equal(1)
    host.setBy(-HOUR)
    expect(await start().get('k')).to.equal(undefined)
  })
})

describeWith('better-sqlite3')("lifetimes when the coordinator's clock is set back", () => {
  it('end, for processes that start later too', async () => {
    const path = join(temporaryFolder(), 'cache.db')
    const cache = systemCache({ store: sqliteStore(path, { lease: '100ms' }) })
    await until(() => cache.health().status === 'ok')
    await cache.set('k', 1, { ttl: '30m' })
    await until(() => engineOf(cache).pendingWork === 0)
    expect(await cache.has('k')).to.equal(true)
    setWallClockBy(-HOUR)
    await until(async () => !(await cache.has('k')))
    await cache.close()
    const next = systemCache({ store: sqliteStore(path) })
    await until(() => next.health().status === 'ok')
    expect(await next.has('k')).to.equal(false)
  })
})
