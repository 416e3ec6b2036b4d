import { once } from 'node:events'
import { expect } from 'chai'
import express from 'express'
import fc from 'fast-check'
import fastify from 'fastify'
import { createCache, memoryStore, statsCollector } from 'herdless'
import { httpCache } from 'herdless/express'
import plugin from 'herdless/fastify'
import pino from 'pino'
import { Histogram } from '../../dist/src/telemetry/stats/histogram.js'
import { History } from '../../dist/src/telemetry/stats/history.js'
import { clientFor, counting, startApp } from '../support/app.js'
import { later } from '../support/cleanup.js'
import { frameworks, listen } from '../support/frameworks.js'
import { memory } from '../support/stores.js'
import { times } from '../support/wait.js'

const start = (cache, rule, routes = counting) =>
  startApp(frameworks[1], memory, { ttl: '1d', ...rule }, routes, { cache })
const twice = async (app, path = '/a') => [await app.get(path), await app.get(path)]

describe('cache.stats()', () => {
  it('is a snapshot that nothing changes', async () => {
    const app = await start()
    await twice(app)
    const stats = app.cache.stats()
    await app.get('/a')
    expect(stats.hits).to.equal(1)
    for (const part of [stats, stats.byTier.memory, stats.latency.hit, stats.refreshes])
      expect(Object.isFrozen(part)).to.equal(true)
  })

  it('gives a recent window, and can be reset', async () => {
    const app = await start()
    for (const minutes of [0, 50, 20, 7, 3])
      await app.advance(minutes * 60_000).then(() => app.get('/a'))
    const requestsIn = (window) => app.cache.stats({ window }).requests
    expect(['1m', '5m', '15m', '1h', undefined].map(requestsIn)).to.deep.equal([1, 2, 3, 4, 5])
    expect(app.cache.stats({ window: '5m' })).to.include({ windowMs: 300_000, uptimeMs: 4_800_000 })
    expect(() => requestsIn('2h')).to.throw("stats().window is '2h'")
    app.cache.resetStats()
    expect(app.cache.stats()).to.include({
      requests: 0,
      hitRate: 0,
      windowMs: 0,
      uptimeMs: 4_800_000,
      entries: 1,
    })
  })

  it('follows what memory holds and evicts, by route', async () => {
    const app = await start(
      { store: memoryStore({ maxEntries: 2 }) },
      {},
      { '/a/:id': counting, '/b': () => Buffer.alloc(50_000) },
    )
    for (const path of ['/a/1', '/a/2', '/b']) await app.get(path)
    const { byRoute, byTier, bytes } = app.cache.stats()
    expect(byRoute['/a/:id']).to.include({ entries: 1, evictions: 1 })
    expect(byRoute['/b'].bytes).to.be.within(50_000, 55_000)
    expect(byTier.memory).to.include({ entries: 2, evictions: 1, sets: 3, bytes })
    await app.cache.clear()
    expect(app.cache.stats()).to.include({ entries: 0, bytes: 0 })
  })

  it('samples latencies, and leaves counts exact', async () => {
    const app = await start({ metrics: { sampleRate: 0.5 } })
    for (let count = 0; count < 201; count++) await app.get('/a')
    const { hits, latency } = app.cache.stats()
    expect(hits).to.equal(200)
    expect(latency.hit.count).to.be.within(40, 160)
  })

  it('counts nothing under metrics: false, while listeners still hear', async () => {
    const app = await start({ metrics: false })
    const heard = []
    app.cache.on('cache.hit', (event) => heard.push(event.type))
    await twice(app)
    expect(app.cache.stats()).to.deep.include({ requests: 0, latency: {} })
    expect(heard).to.deep.equal(['cache.hit'])
  })

  it('counts a request once where it meets two mounts of one cache', async () => {
    const cache = createCache()
    const app = express().use(httpCache({ cache, ttl: '1m' }))
    app.get('/r/:id', httpCache({ cache, ttl: '1m' }), (req, res) => res.send('report'))
    await twice(clientFor(await listen(app)), '/r/1')
    expect(cache.stats()).to.include({ requests: 2 })
    expect(cache.stats().byRoute['/r/:id']).to.include({ hits: 1, misses: 1 })
  })

  it('keeps 500 routes apart, and files the rest together', async () => {
    const routes = Object.fromEntries(times(510, (index) => [`/r${index}`, {}]))
    const app = await start({}, { routes })
    for (const path of Object.keys(routes)) await app.get(path)
    const { byRoute } = app.cache.stats()
    expect([Object.keys(byRoute).length, byRoute.other.misses]).to.deep.equal([501, 10])
  })

  it('counts exactly the events in the time that a window says it covers', () => {
    const gaps = fc.array(fc.oneof(fc.nat(8000), fc.nat(400_000)), {
      minLength: 1,
      maxLength: 300,
      size: 'max',
    })
    const property = fc.property(
      gaps,
      fc.integer({ min: 1000, max: 3_600_000 }),
      (list, window) => {
        const history = new History(0)
        let now = 0
        const moments = list.map((gap) => (history.tally({ id: 'one' }, (now += gap)).count++, now))
        const { tallies, covered } = history.read(now, window)
        expect(tallies[0].count).to.equal(moments.filter((at) => at >= now - covered).length)
        expect(covered).to.be.within(Math.min(window, now), window + Math.max(5000, window / 2))
        expect(history.read(now).tallies[0].count).to.equal(list.length)
      },
    )
    fc.assert(property, { seed: 5, numRuns: 300 })
  })

  it('keeps fewer than 70 slices, however long it runs', () => {
    const history = new History(0)
    const slices = new Set()
    for (let now = 0; now < 3 * 3_600_000; now += 1000) history.tally({ id: 'one' }, now).count++
    for (let window = 1000; window <= 3_600_000; window += 1000)
      slices.add(history.read(3 * 3_600_000, window).tallies[0].count)
    expect(slices.size).to.be.within(40, 69)
  })

  it('gives percentiles within 5%', () => {
    const samples = fc.array(fc.double({ min: 0.001, max: 1e6, noNaN: true }), {
      minLength: 1,
      maxLength: 200,
    })
    const property = fc.property(samples, (list) => {
      const histogram = new Histogram()
      for (const ms of list) histogram.add(ms)
      for (const share of [50, 95, 99]) {
        const exact = list.toSorted((a, b) => a - b)[Math.ceil((share / 100) * list.length) - 1]
        expect(histogram.summary()[`p${share}`]).to.be.closeTo(exact, exact * 0.05)
      }
    })
    fc.assert(property, { seed: 5 })
  })
})

describe('collectors and listeners', () => {
  it('one collector serves several caches, each under its name', async () => {
    const all = statsCollector()
    const [pages, api] = await Promise.all(
      ['pages', 'api'].map((name) => start({ name, metrics: { collectors: [all] } })),
    )
    await twice(pages)
    await api.get('/a')
    expect(all.stats().pages).to.deep.equal(pages.cache.stats())
    expect(all.stats().api).to.include({ name: 'api', hits: 0, misses: 1 })
    all.reset()
    expect([all.stats().pages.hits, pages.cache.stats().hits]).to.deep.equal([0, 1])
  })

  it('a listener gets its events until it is removed', async () => {
    const app = await start({ name: 'shop' }, {}, { '/p/:id': counting })
    const heard = []
    const remove = app.cache.on('cache.hit', (event) => heard.push(event))
    await twice(app, '/p/1')
    remove()
    await app.get('/p/1')
    const fields = { route: '/p/:id', tier: 'memory', reason: undefined, notModified: false }
    expect(heard).to.deep.equal([
      { type: 'cache.hit', cache: 'shop', at: 0, durationMs: 0, savedMs: 0, ...fields },
    ])
    expect(() => app.cache.on('hit', () => {})).to.throw('Use one of cache.hit,')
  })

  const broken = () => {
    throw new Error('broken')
  }
  for (const [how, fault] of Object.entries({ throws: broken, rejects: async () => broken() })) {
    it(`one that ${how} fails no request, and is reported once`, async () => {
      const app = await start({ metrics: { collectors: [{ record: fault }] } })
      app.cache.on('cache.hit', fault)
      await twice(app)
      expect((await app.get('/a')).text).to.equal('run 1')
      expect(app.logger.events('callback.error').map(({ callback }) => callback)).to.deep.equal([
        'a collector',
        'a listener for cache.hit',
      ])
      expect(app.cache.stats().hits).to.equal(2)
    })
  }
})

describe('logs', () => {
  function sink() {
    const lines = []
    return {
      lines,
      write: (line) => lines.push(JSON.parse(line)),
      events: () => lines.flatMap(({ event }) => event ?? []),
    }
  }
  function warnings() {
    const messages = []
    const listeners = process.listeners('warning')
    process.removeAllListeners('warning').on('warning', ({ message }) => messages.push(message))
    later(() =>
      listeners.reduce(
        (target, one) => target.on('warning', one),
        process.removeAllListeners('warning'),
      ),
    )
    return messages
  }
  const failing = () => {
    const store = { name: 'own', down: true }
    const call = async () =>
      store.down && Promise.reject(Object.assign(new Error('no route'), { code: 'EHOSTUNREACH' }))
    return Object.assign(store, {
      get: async () => void (await call()),
      set: call,
      delete: call,
      clear: call,
    })
  }

  it('go to pino with stable names, and hold no URL', async () => {
    const stream = sink()
    const app = await start(
      {
        logger: pino({ level: 'debug' }, stream),
        store: [memoryStore(), failing()],
        breaker: { threshold: 1 },
      },
      {},
      { '/p/:id': counting },
    )
    await twice(app, '/p/secret')
    expect(stream.events()).to.deep.equal([
      'breaker.open',
      'store.error',
      'cache.set',
      'cache.miss',
      'cache.hit',
    ])
    expect(stream.lines[1]).to.nested.include({
      level: 40,
      tier: 'own',
      operation: 'get',
      'err.message': 'no route',
    })
    expect(stream.lines[4]).to.include({ level: 20, route: '/p/:id', cache: 'default' })
    expect(JSON.stringify(stream.lines)).to.not.include('secret')
    expect(app.cache.stats().byTier.own.errors).to.deep.equal({ get: { EHOSTUNREACH: 1 } })
  })

  it("go to Fastify's logger by default", async () => {
    const stream = sink()
    const app = fastify({ logger: { level: 'debug', stream } })
    await app.register(plugin, { ttl: '1m' })
    await app.get('/a', async () => 'a').inject('/a')
    expect(stream.events()).to.deep.equal(['cache.set', 'cache.miss'])
    await app.close()
  })

  it('are, with no logger, one warning each for an outage, its end and a failing callback', async () => {
    const messages = warnings()
    const store = failing()
    const app = await start(
      { logger: undefined, store },
      { skip: (req) => req.url === '/bad' && req.missing.field },
    )
    for (const index of times(10, Number))
      await Promise.all([app.get(`/${index}`), app.get('/bad')])
    store.down = false
    app.clock.advance(100)
    await once(process, 'warning')
    expect(messages.map((message) => message.split(/ \(|:/)[0])).to.deep.equal([
      'skip failed',
      'the own store is down',
      'the own store is back',
    ])
  })

  it('fail no request if the logger throws', async () => {
    const messages = warnings()
    const fail = () => JSON.parse('')
    const app = await start({ logger: { debug: fail, info: fail, warn: fail, error: fail } })
    expect((await twice(app))[1].text).to.equal('run 1')
    expect(messages).to.have.length(1)
  })
})
