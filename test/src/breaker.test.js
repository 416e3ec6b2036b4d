import { expect } from 'chai'
import { createCache, memoryStore } from 'herdless'
import { storeContract } from 'herdless/testing'
import { engineOf } from '../../dist/src/cache.js'
import { counting, startApp } from '../support/app.js'
import { texts } from '../support/client.js'
import { frameworks } from '../support/frameworks.js'
import { gate, times, until } from '../support/wait.js'

/** A user's own store. While `fault` is set, each call goes there instead. */
function ownStore() {
  const map = new Map()
  const store = { name: 'own', calls: [] }
  const methods = {
    get: (key) => map.get(key),
    set: (key, bytes) => void map.set(key, bytes),
    delete: (key) => void map.delete(key),
    clear: () => map.clear(),
  }
  for (const [name, method] of Object.entries(methods)) {
    store[name] = (...args) => (
      store.calls.push(name),
      store.fault ? store.fault() : Promise.resolve(method(...args))
    )
  }
  return store
}

const startOn = (store, handler = counting) =>
  startApp(frameworks[1], { options: () => ({ store }) }, { ttl: '1m' }, handler)
const breakerOf = (app) => app.cache.health().tiers[0].breaker

describe('the store contract', () => {
  describe('of memoryStore', () => storeContract(it, memoryStore))

  const flaws = {
    'keeps all 256 byte values': (store) => ({
      set: (key, bytes) => store.set(key, Buffer.from(Buffer.from(bytes).toString())),
    }),
    'gives undefined for a key that was never set': (store) => ({
      get: async (key) => (await store.get(key)) ?? null,
    }),
    'clears every key, and works afterwards': () => ({ clear: async () => {} }),
  }
  for (const [title, flaw] of Object.entries(flaws)) {
    it(`fails a store unless it ${title}`, async () => {
      const tests = new Map()
      const store = ownStore()
      storeContract(
        (name, test) => tests.set(name, test),
        () => ({ ...store, ...flaw(store) }),
      )
      expect(
        await tests
          .get(title)()
          .catch(({ name }) => name),
      ).to.equal('AssertionError')
    })
  }
})

describe("the breaker round a user's own store", () => {
  let store
  beforeEach(() => (store = ownStore()))

  async function open(app) {
    for (let index = 0; breakerOf(app) === 'closed'; index++)
      expect((await app.get(`/${index}`)).status).to.equal(200)
  }

  it('lets it serve hits and invalidations', async () => {
    const app = await startOn(store)
    await app.get('/a')
    await app.idle()
    expect((await app.get('/a')).text).to.equal('run 1')
    await app.cache.invalidate({ paths: ['/a'] })
    expect((await app.get('/a')).text).to.equal('run 2')
    expect(app.cache.health()).to.deep.equal({
      status: 'ok',
      tiers: [
        {
          name: 'own',
          breaker: 'closed',
          latencyMs: 0,
          connection: undefined,
          queuedInvalidations: 0,
        },
      ],
    })
  })

  it('costs a request one timeout when the store hangs', async () => {
    store.fault = gate
    const app = await startOn(store)
    const request = app.get('/a')
    await until(() => store.calls.length === 1)
    app.clock.advance(249)
    await new Promise(setImmediate)
    expect(app.runs).to.equal(0)
    app.clock.advance(1)
    expect((await request).text).to.equal('run 1')
  })

  const faults = {
    rejects: () => Promise.reject(new Error('down')),
    throws() {
      throw new Error('down')
    },
  }
  for (const [how, fault] of Object.entries(faults)) {
    it(`opens after five calls when the store ${how}, having retried only reads`, async () => {
      store.fault = fault
      const app = await startOn(store)
      await open(app)
      expect(store.calls).to.deep.equal(['get', 'get', 'set', 'get', 'get', 'set', 'get', 'get'])
      expect(app.cache.health().status).to.equal('down')
    })
  }

  it('collapses requests while open, and lets none wait on the probe', async () => {
    const held = gate()
    store.fault = faults.rejects
    const app = await startOn(
      store,
      async ({ req, run }) => (req.url === '/a' && (await held), `run ${run}`),
    )
    await open(app)
    const probe = gate()
    store.fault = () => probe
    app.clock.advance(100)
    expect(breakerOf(app)).to.equal('half-open')
    const herd = times(10, () => app.get('/a'))
    await app.waiting(9)
    held.open()
    expect(new Set(await texts(herd)).size).to.equal(1)
    probe.open()
    await until(() => breakerOf(app) === 'closed')
  })

  it('backs off with jitter up to 10 s, and reports the outage once', async () => {
    store.fault = faults.rejects
    const app = await startOn(store)
    await open(app)
    const pauses = []
    for (let waited = 10; pauses.length < 14; waited += 10) {
      app.clock.advance(10)
      if (breakerOf(app) === 'open') continue
      pauses.push(waited)
      waited = 0
      await until(() => breakerOf(app) === 'open')
    }
    pauses.forEach((pause, index) => {
      const most = Math.min(100 * 2 ** index, 10_000)
      expect(pause).to.be.within(most / 2, most)
    })
    expect(new Set(pauses.slice(7)).size).to.be.above(1)
    expect(app.logger.events('breaker.open')).to.have.length(1)
  })

  it('is round memory too', async () => {
    const app = await startOn(memoryStore())
    const { map } = engineOf(app.cache).entries.local
    map.set = () => {
      throw new RangeError('Map maximum size exceeded')
    }
    await open(app)
    delete map.set
    app.clock.advance(100)
    await until(() => breakerOf(app) === 'closed')
    await app.get('/a')
    expect((await app.get('/a')).cache).to.match(/^hit/)
  })

  it('refuses a memory store that another cache has', () => {
    const store = memoryStore()
    createCache({ store })
    expect(() => createCache({ store })).to.throw('Share that cache')
  })
})
