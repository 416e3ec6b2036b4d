import { FastifyOtelInstrumentation } from '@fastify/otel'
import { expect } from 'chai'
import fastify from 'fastify'
import { httpCache } from 'herdless/fastify'
import { newCache } from '../support/caches.js'
import { later } from '../support/cleanup.js'
import { gate, rejection, until } from '../support/wait.js'

describe("Fastify's close()", () => {
  const turn = () => new Promise(setImmediate)

  for (const stage of ['onClose', 'preClose']) {
    for (const place of ['before', 'after']) {
      it(`lets a refresh end before a ${stage} hook that was added ${place} the cache`, async () => {
        const [cache, held, order, app] = [newCache(), gate(), [], fastify()]
        const addHook = () => app.addHook(stage, async () => void order.push('closed'))
        let runs = 0
        if (place === 'before') addHook()
        await app.register(async (scope) => {
          await scope.register(httpCache, { cache, ttl: '1s', staleWhileRevalidate: '1h' })
          scope.get('/:page', async () => (++runs > 2 && (await held, order.push('ran')), 'page'))
        })
        if (place === 'after') addHook()
        for (const path of ['/a', '/b']) await app.inject(path)
        cache.clock.advance(1000)
        await app.inject('/a')
        await until(() => runs === 3)
        const closed = app.close()
        await until(() => !cache.engine.runsInBackground)
        expect((await app.inject('/b')).body).to.equal('page')
        await turn()
        held.open()
        await closed
        expect([order, cache.engine.runsInBackground]).to.eql([['ran', 'closed'], true])
      })
    }
  }

  it("waits for a value's reload that an invalidation has overtaken", async () => {
    const [cache, held, order] = [newCache(), gate(), []]
    const app = await fastify().register(httpCache, { cache })
    await app.addHook('onClose', async () => void order.push('closed')).ready()
    const get = (load) => cache.getOrSet('a', load, { ttl: '1s', staleWhileRevalidate: '1h' })
    await get(() => 1)
    cache.clock.advance(1000)
    const began = gate()
    await get(async () => (began.open(), await held, order.push('ran')))
    await began
    await cache.invalidate({ keys: ['a'] })
    await get(() => 3)
    const closed = app.close()
    await until(() => !cache.engine.runsInBackground).then(turn)
    held.open()
    await closed
    expect(order).to.eql(['ran', 'closed'])
  })
})

describe('the Fastify adapter under an agent that wraps hooks and handlers', () => {
  let app, cache
  beforeEach(() => ([app, cache] = [fastify(), newCache()]))
  const instrument = () => {
    const otel = new FastifyOtelInstrumentation()
    later(() => otel.disable())
    return app.register(otel.plugin())
  }

  it('finds an earlier route in an earlier plugin', async () => {
    await instrument()
    await app.register(async (scope) => scope.get('/early/:id', async () => 'page'))
    await app.register(httpCache, { cache, routes: { '/early/:id': { ttl: '1m' } } })
    app.put('/early/:name', async () => 'saved')
    expect((await rejection(app.ready())).message).to.include('/early/:id')
  })

  it('does not take a later route for an earlier one that looks like it', async () => {
    app.get('/a', { constraints: { host: 'a.test' } }, async () => 'early')
    app.get('/b/:id(^\\d+)', async () => 'early')
    await app.register(httpCache, { cache, ttl: '1m' })
    await instrument()
    app.get('/a', async () => 'late').get('/b/:name', async () => 'late')
    await app.ready()
    const [{ message }] = cache.logger.events('config.warning')
    expect(message.match(/GET/g)).to.have.length(2)
  })

  it('keeps its last hook after those that later plugins add to a route', async () => {
    await app.register(httpCache, { cache, ttl: '1m' })
    await instrument()
    app.addHook('onRoute', (route) => {
      route.onSend = [route.onSend, async (req, reply, body) => body && `<${body}>`].flat()
    })
    app.get('/a', async () => 'page')
    await app.inject('/a')
    const hit = await app.inject({ url: '/a', headers: { range: 'bytes=0-1' } })
    expect([hit.statusCode, hit.body]).to.eql([200, '<page>'])
  })

  it('knows a generated HEAD route where Fastify has no flag for it', async () => {
    await instrument()
    app.addHook('onRoute', (route) => void (route.isGeneratedHeadRoute &&= undefined))
    await app.register(httpCache, { cache, ttl: '1m' })
    app.get('/a', async () => 'page')
    await app.inject('/a')
    expect((await app.inject().head('/a')).headers['cache-status']).to.include('hit')
  })

  it('invalidates for an earlier route, and warns, if it cannot read the list of routes', async () => {
    let runs = 0
    app.put('/a', async () => 'saved').printRoutes = () => 'PUT /a'
    await app.register(httpCache, { cache, ttl: '1m' })
    app.get('/a', async () => `run ${++runs}`)
    for (const method of ['GET', 'GET', 'PUT']) await app.inject({ method, url: '/a' })
    expect((await app.inject('/a')).body).to.equal('run 2')
    expect(cache.logger.events('config.warning')[0].message).to.include('await app.register')
  })
})
