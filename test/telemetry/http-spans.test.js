import { readFileSync } from 'node:fs'
import { SpanKind } from '@opentelemetry/api'
import { InMemorySpanExporter, SimpleSpanProcessor } from '@opentelemetry/sdk-trace-node'
import { expect } from 'chai'
import fastify from 'fastify'
import { memoryStore } from 'herdless'
import { httpCache } from 'herdless/express'
import { httpCache as fastifyCache } from 'herdless/fastify'
import { clientFor } from '../support/app.js'
import { newCache } from '../support/caches.js'
import { watchChecks } from '../support/checks.js'
import { later } from '../support/cleanup.js'
import { listen } from '../support/frameworks.js'
import { startTracing } from '../support/tracing.js'
import { gate, times, until } from '../support/wait.js'

describe('the spans of a request', () => {
  const exporter = new InMemorySpanExporter()
  let tracing
  before(() => (tracing = startTracing({ spanProcessors: [new SimpleSpanProcessor(exporter)] })))
  after(() => tracing.stop())
  beforeEach(() => exporter.reset())

  const servers = () => exporter.getFinishedSpans().filter(({ kind }) => kind === SpanKind.SERVER)
  const own = (name) => exporter.getFinishedSpans().filter((one) => one.name === `herdless.${name}`)
  async function visit(app, ...requests) {
    const client = clientFor(await listen(app))
    for (const request of requests) await client.get(...[request].flat())
    await until(() => servers().length >= requests.length)
  }

  it("give a hit's server span the route that its miss had", async () => {
    const { express } = tracing
    const router = express
      .Router()
      .use(httpCache({ ttl: '1m' }))
      .get('/items/:id', (req, res) => res.send('x'))
    await visit(express().use('/shops/:shop', router), '/shops/1/items/2', '/shops/1/items/2')
    expect(own('request')[1].attributes['herdless.result']).to.equal('hit')
    expect(servers().map(({ name }) => name)).to.deep.equal([
      'GET /shops/:shop/items/:id',
      'GET /shops/:shop/items/:id',
    ])
  })

  it('tell the cause of each miss, as Cache-Status does', async () => {
    const cache = newCache({ store: memoryStore({ maxEntries: 2 }) })
    const app = tracing
      .express()
      .use(httpCache({ cache, ttl: '1m', routes: { 'PUT /:id': {} } }))
      .get('/lang', (req, res) => res.send(req.get('accept-language')))
      .all('/:id', (req, res) => res.send('x'))
    const client = clientFor(await listen(app))
    const seen = []
    async function miss(path, headers) {
      exporter.reset()
      const status = (await client.get(path, headers)).headers['cache-status']
      await until(() => own('request').length === 1)
      const { 'herdless.miss_cause': cause, 'herdless.invalidated_by': by } =
        own('request')[0].attributes
      seen.push([status.replace('herdless; ', ''), cause, by].filter(Boolean).join(' | '))
    }
    await miss('/a')
    await client.put('/a').then(() => miss('/a'))
    await cache.advance(120_000).then(() => miss('/a'))
    await miss('/lang', { 'Accept-Language': 'en' })
    await miss('/lang', { 'Accept-Language': 'de' })
    await miss('/a')
    expect(seen).to.deep.equal([
      'fwd=uri-miss; stored | cold',
      'fwd=uri-miss; stored; cause=invalidated | invalidated | PUT /:id',
      'fwd=uri-miss; stored; cause=expired | expired',
      'fwd=uri-miss; stored | cold',
      'fwd=vary-miss; stored | variant',
      'fwd=uri-miss; stored; cause=evicted | evicted',
    ])
  })

  it('show the time in a queue', async () => {
    const held = gate()
    const app = tracing
      .express()
      .use(httpCache({ cache: newCache(), ttl: '1m', maxConcurrentRuns: 1 }))
      .get('/:id', (req, res) => held.then(() => res.send('x')))
    let arrived = 0
    const client = clientFor(
      await listen(tracing.express().use((req, res) => (app(req, res), arrived++))),
    )
    const both = Promise.all([client.get('/1'), client.get('/2')])
    await until(() => arrived === 2)
    held.open()
    await both
    await until(() => own('request').length === 2)
    expect(own('queue').map(({ attributes }) => attributes['herdless.outcome'])).to.deep.equal([
      'admitted',
    ])
    expect(own('request').map((span) => span.spanContext().spanId)).to.include(
      own('queue')[0].parentSpanContext.spanId,
    )
  })

  it('give the server span a route where only HTTP is instrumented', async () => {
    const app = fastify()
    later(() => app.close())
    await app.register(fastifyCache, { ttl: '1m' })
    app.get('/items/:id', () => 'x')
    await app.ready()
    await visit(app.routing, '/items/1', '/items/1', ['/items/2', { Cookie: 'sid=1' }])
    expect(servers().map(({ name }) => name)).to.deep.equal(times(3, () => 'GET /items/:id'))
  })

  it('always have a status and a version, and no signature', async () => {
    const cache = newCache({ tracing: { include: ['urls'] } })
    const answer = (req, res) => res.sendStatus(Number(req.params.status))
    const app = tracing
      .express()
      .use(httpCache({ cache, ttl: '1m', skip: (req) => 'skip' in req.query }))
      .get('/inner/:status', httpCache({ cache, ttl: '1m' }), answer)
      .get('/:status', answer)
    await visit(
      app,
      '/500?a=1&sig=S&X-Amz-Signature=S&resig=2',
      ['/403', { Cookie: 'a=1' }],
      '/201?skip',
      '/inner/404',
    )
    await until(() => own('request').length === 5)
    const attributes = own('request').map((span) => span.attributes)
    expect(attributes.map((one) => one['http.response.status_code'])).to.deep.equal([
      500, 403, 201, 404, 404,
    ])
    expect(attributes[0]['url.query']).to.equal('a=1&sig=REDACTED&X-Amz-Signature=REDACTED&resig=2')
    const { version } = JSON.parse(readFileSync(new URL('../../package.json', import.meta.url)))
    expect(own('request')[0].instrumentationScope).to.include({ name: 'herdless', version })
  })

  it('lead from a mismatch to its verification, and from there to the hit', async () => {
    const cache = newCache()
    const checks = watchChecks(cache, cache.clock)
    let count = 0
    const routes = { '/trial': { mode: 'shadow' } }
    const app = tracing.express().use(httpCache({ cache, ttl: '1m', verify: 1, routes }))
    await visit(
      app.use((req, res) => res.json({ count: count++ })),
      '/trial',
      '/',
      '/',
    )
    await checks.found()
    const idOf = (span) => span.spanContext().spanId
    const [[mismatch], [verify], [trial, , hit]] = ['mismatch', 'verify', 'request'].map(own)
    expect(trial.attributes).to.include({
      'herdless.reason': 'shadow',
      'herdless.shadow.result': 'miss',
    })
    expect(mismatch.attributes).to.deep.include({
      'herdless.kind': 'unstable',
      'herdless.differences': ['$.count'],
    })
    expect([mismatch, verify].map(({ links }) => links[0].context.spanId)).to.deep.equal([
      idOf(verify),
      idOf(hit),
    ])
  })
})
