import { diag, DiagLogLevel, SpanStatusCode, trace } from '@opentelemetry/api'
import {
  AlwaysOnSampler,
  InMemorySpanExporter,
  SimpleSpanProcessor,
} from '@opentelemetry/sdk-trace-node'
import { expect } from 'chai'
import fastify from 'fastify'
import { memoryStore } from 'herdless'
import { httpCache } from 'herdless/fastify'
import { redisStore } from 'herdless/redis'
import { startShop } from '../support/admin.js'
import { counting, startApp } from '../support/app.js'
import { later } from '../support/cleanup.js'
import { frameworks, onExpress } from '../support/frameworks.js'
import { newNamespace, startMember } from '../support/member.js'
import { describeWithRedis, sharedRedis } from '../support/redis.js'
import { memory } from '../support/stores.js'
import { startTracing } from '../support/tracing.js'
import { gate, rejection, times, until } from '../support/wait.js'
import { warm } from '../support/warm.js'

const idOf = (span) => span.spanContext().spanId
const traceOf = (span) => span.spanContext().traceId
const linksOf = (span) =>
  span.links.map(({ context, attributes }) => [attributes['herdless.link'], context.spanId])
const isOwn = (span) => span.instrumentationScope.name === 'herdless'

describe('tracing', () => {
  const exporter = new InMemorySpanExporter()
  let tracing, faulty
  const spans = (name) => exporter.getFinishedSpans().filter((span) => !name || span.name === name)
  const own = (name) => spans(`herdless.${name}`)
  const parentOf = (span) => spans().find((other) => idOf(other) === span.parentSpanContext?.spanId)
  const rootOf = (span) => (parentOf(span) ? rootOf(parentOf(span)) : span)

  /** The cache's spans and the app's query in one trace, each under the nearest of them above it. */
  function treeOf(member) {
    const shown = (span) => isOwn(span) || span.name === 'query'
    const above = (span) =>
      parentOf(span) && (shown(parentOf(span)) ? parentOf(span) : above(parentOf(span)))
    const label = (span) =>
      [
        span.name.replace('herdless.', ''),
        span.name.includes('store') ? span.attributes['herdless.tier'] : [],
      ]
        .flat()
        .join(' ')
    const path = (span) => (above(span) ? `${path(above(span))} > ` : '') + label(span)
    return spans()
      .filter((span) => shown(span) && traceOf(span) === traceOf(member))
      .map(path)
      .sort()
  }

  /** Runs `work`, and waits for the server spans of its requests. */
  async function traced(requests, work) {
    exporter.reset()
    await work()
    await until(
      () =>
        spans().filter((span) => span.instrumentationScope.name.endsWith('-http')).length >=
        requests,
    )
  }

  const querying =
    (step = () => {}) =>
    async (context) => {
      await step(context)
      trace.getTracer('app').startSpan('query').end()
      return `run ${context.run}`
    }

  before(() => {
    const fault = (span) => {
      if (faulty && isOwn(span)) throw new Error('broken')
    }
    const breakable = { onStart: (span) => faulty === 'start' && fault(span), onEnd: fault }
    tracing = startTracing({ spanProcessors: [new SimpleSpanProcessor(exporter), breakable] })
  })
  after(() => (diag.disable(), tracing.stop()))
  beforeEach(() => (faulty = undefined))

  // The SDK tells its own logger of misuse, such as a span that is ended twice or before it began.
  const complaints = []
  before(() => {
    const note = (message) => complaints.push(message)
    diag.setLogger({ error: note, warn: note }, DiagLogLevel.WARN)
  })
  afterEach(() => expect(complaints.splice(0)).to.deep.equal([]))

  const setUps = {
    Express: () => [onExpress('Express', tracing.express), {}],
    'Fastify, instrumented first': () => [
      frameworks[2],
      { use: { fastify: (app) => app.register(tracing.fastifyOtel.plugin()) } },
    ],
    'Fastify, instrumented last': () => [
      frameworks[2],
      { useAfter: { fastify: (app) => app.register(tracing.fastifyOtel.plugin()) } },
    ],
  }
  for (const [name, setUp] of Object.entries(setUps)) {
    describe(name, () => {
      function start(rule, handler, cache) {
        const [framework, extras] = setUp()
        const routes = {
          '/p/:id': { ttl: '1m', tags: ['tag:{id}'], ...rule },
          'PUT /p/:id': { invalidates: ['tag:{id}'] },
        }
        return startApp(
          framework,
          memory,
          { routes },
          { '/p/:id': handler, 'PUT /p/:id': () => 'done' },
          { ...extras, cache },
        )
      }
      const MISS = [
        'request',
        'request > handler',
        'request > handler > query',
        'request > handler > store.set memory',
        'request > store.get memory',
      ]

      it("nests a miss's handler under its run, and links a hit to that run", async () => {
        const app = await start({}, querying())
        await traced(2, () =>
          app
            .get('/p/1')
            .then(() => app.advance(3000))
            .then(() => app.get('/p/1')),
        )
        const [miss, hit] = own('request')
        expect(treeOf(miss)).to.deep.equal(MISS)
        expect(rootOf(miss).instrumentationScope.name).to.match(/-http$/)
        expect(miss.attributes).to.include({ 'herdless.result': 'miss', 'http.route': '/p/:id' })
        expect(treeOf(hit)).to.deep.equal(['request', 'request > store.get memory'])
        expect(linksOf(hit)).to.deep.equal([['fill', idOf(own('handler')[0])]])
        expect(hit.attributes).to.deep.equal({
          'herdless.cache': 'default',
          'herdless.result': 'hit',
          'herdless.tier': 'memory',
          'herdless.age': 3,
          'herdless.size': 5,
          'http.route': '/p/:id',
          'http.request.method': 'GET',
          'http.response.status_code': 200,
        })
      })

      it('names the inputs that split an entry, and never their values', async () => {
        const [framework, extras] = setUp()
        function identify({ req }) {
          req.user = { email: 'SECRET-mail' }
          req.cookies = { cart: 'SECRET-cart' }
        }
        const app = await startApp(
          framework,
          memory,
          { ttl: '1m', audience: 'auto' },
          { '/a': ({ req }) => typeof (req.user.email + req.cookies.cart + req.headers['x-shop']) },
          { ...extras, before: [identify] },
        )
        const headers = { Cookie: 'cart=SECRET-cart', 'X-Shop': 'SECRET-shop' }
        await traced(2, () => warm(app, '/a', headers))
        for (const result of ['miss', 'hit']) {
          const { attributes } = own('request').find(
            (span) => span.attributes['herdless.result'] === result,
          )
          expect(attributes['herdless.inputs'], result).to.eql(['cookie:cart', 'req:user'])
        }
        const shown = spans().map(({ name, attributes, events }) => [name, attributes, events])
        expect(JSON.stringify(shown)).to.not.match(/secret/i)
      })

      it('keeps each waiter of a herd in its own trace, linked to the leader', async () => {
        const held = gate()
        const app = await start(
          {},
          querying(() => held),
        )
        await traced(4, async () => {
          const requests = times(4, () => app.get('/p/1'))
          await app.waiting(3)
          held.open()
          await Promise.all(requests)
        })
        const [run] = own('handler')
        expect(run.attributes['herdless.waiters']).to.equal(3)
        expect(treeOf(run)).to.deep.equal(MISS)
        expect(new Set(own('wait').map(traceOf)).size).to.equal(3)
        for (const wait of own('wait')) {
          expect(treeOf(wait)).to.deep.equal([
            'request',
            'request > store.get memory',
            'request > wait',
          ])
          expect(parentOf(wait).attributes['herdless.result']).to.equal('collapsed')
          for (const span of [wait, parentOf(wait)])
            expect(linksOf(span)).to.deep.equal([['leader', idOf(run)]])
        }
      })

      it('gives a refresh its own trace, linked to the stale hit', async () => {
        const app = await start({ staleWhileRevalidate: '1m' }, querying())
        await app.get('/p/1').then(() => app.advance(60_000))
        await traced(1, () =>
          app
            .get('/p/1', { traceparent: `00-${'1'.repeat(32)}-${'2'.repeat(16)}-01` })
            .then(app.idle),
        )
        const [[stale], [refresh]] = [own('request'), own('refresh')]
        expect(stale.attributes).to.include({
          'herdless.result': 'stale',
          'herdless.reason': 'stale-while-revalidate',
        })
        expect(treeOf(stale)).to.deep.equal(['request', 'request > store.get memory'])
        expect(refresh.parentSpanContext).to.equal(undefined)
        expect(linksOf(refresh)).to.deep.equal([['trigger', idOf(stale)]])
        await until(() => treeOf(refresh).includes('refresh > handler > query'))
        expect(treeOf(refresh)).to.deep.equal([
          'refresh',
          'refresh > handler',
          'refresh > handler > query',
          'refresh > handler > store.set memory',
        ])
      })

      it('marks the run as failed under stale-if-error, and not the request', async () => {
        const app = await start(
          { staleIfError: '1m' },
          querying(({ run }) => run > 1 && Promise.reject(new RangeError('down'))),
        )
        await app.get('/p/1').then(() => app.advance(60_000))
        await traced(1, () => app.get('/p/1'))
        const [[request], [run]] = [own('request'), own('handler')]
        expect(treeOf(request)).to.deep.equal([
          'request',
          'request > handler',
          'request > store.get memory',
        ])
        expect([request.status.code, run.status.code]).to.deep.equal([
          SpanStatusCode.UNSET,
          SpanStatusCode.ERROR,
        ])
        expect(request.attributes['herdless.reason']).to.equal('stale-if-error')
        expect(linksOf(request)[0][0]).to.equal('fill')
        // Express shows a middleware only the status.
        const exceptions = run.events.map(({ attributes }) => attributes['exception.message'])
        expect([run.attributes['error.type'], exceptions]).to.deep.equal(
          name === 'Express' ? ['500', []] : ['RangeError', ['down']],
        )
      })

      it('shows a breaker opening, being open, and closing', async () => {
        let down = true
        const call = async () => void (down && (await Promise.reject(new TypeError('down'))))
        const store = [
          memoryStore(),
          { name: 'own', get: call, set: call, delete: call, clear: call },
        ]
        const app = await start({}, querying(), { store, breaker: { threshold: 1 } })
        await traced(2, () => app.get('/p/1').then(() => app.get('/p/2')))
        const failed = own('store.get').find(({ status }) => status.code === SpanStatusCode.ERROR)
        expect(failed.events.map((event) => event.name)).to.deep.equal([
          'herdless.breaker.open',
          'exception',
        ])
        expect(treeOf(failed)).to.deep.equal([...MISS, 'request > store.get own'])
        expect(treeOf(own('request')[1])).to.deep.equal(MISS)
        expect(own('request')[1].attributes['herdless.skipped_tiers']).to.deep.equal(['own'])
        down = false
        app.clock.advance(100)
        await until(() => own('breaker').length === 1)
        expect(own('breaker')[0].events[0].name).to.equal('herdless.breaker.close')
      })

      it('makes an invalidation a child of its write', async () => {
        const app = await start({}, querying())
        await traced(1, () => app.put('/p/1'))
        const [span] = own('invalidate')
        expect(treeOf(span)).to.deep.equal(['invalidate'])
        expect(rootOf(span).name).to.match(/^PUT/)
        expect(span.attributes).to.include({ 'herdless.confirmed': true, 'http.route': '/p/:id' })
      })

      for (const include of [[], ['keys', 'tags', 'urls', 'users']]) {
        it(`shows ${include.join(', ') || 'no key, tag, URL or user'}`, async () => {
          const app = await start({ key: 'key:{id}', user: () => 'secret-user' }, querying(), {
            tracing: { include },
          })
          await traced(2, () => app.get('/p/secret?q=secret').then(() => app.put('/p/secret')))
          const values = spans()
            .filter(isOwn)
            .flatMap(({ name, attributes }) => [name, ...Object.values(attributes)].flat())
          const shown = [...new Set(values.filter((value) => /secret/.test(value)))]
          expect(shown).to.have.members(
            include.length
              ? ['key:secret', 'tag:secret', '/p/secret', 'q=secret', 'secret-user']
              : [],
          )
        })
      }

      it('makes no span under tracing: false', async () => {
        const app = await start({}, querying(), { tracing: false })
        await traced(1, () => app.get('/p/1'))
        expect(treeOf(spans('query')[0])).to.deep.equal(['query'])
      })

      for (const when of ['start', 'end']) {
        it(`fails no request when a span processor throws at the ${when}`, async () => {
          const app = await start({}, querying())
          faulty = when
          await app.get('/p/1')
          expect((await app.get('/p/1')).text).to.equal('run 1')
          expect(app.logger.events('callback.error')).to.have.length(1)
        })
      }
    })
  }

  it("still finds a route that an instrumented Fastify's plugin missed", async () => {
    const app = fastify()
    await app.register(tracing.fastifyOtel.plugin())
    app.register(httpCache, { routes: { '/early': { ttl: '1m' } } }).get('/early', () => 'early')
    expect((await rejection(app.ready())).message).to.include('/early')
  })

  describeWithRedis('on Redis', () => {
    const under = (parent, ...names) => names.map((name) => `${parent} > ${name}`)
    const reads = ['store.get memory', 'store.get redis']

    async function missAndHit(settings) {
      const { url } = await sharedRedis()
      const namespace = newNamespace()
      const [one, two] = await Promise.all(
        times(2, () => startMember(url, counting, { namespace, ...settings })),
      )
      await traced(2, () =>
        one
          .get('/a')
          .then(one.idle)
          .then(() => two.get('/a')),
      )
      return [one, ...own('request')]
    }

    it('has one span for each round trip, by tier', async () => {
      const [, miss, hit] = await missAndHit()
      expect(treeOf(miss)).to.have.members([
        'request',
        ...under('request', ...reads, 'handler'),
        ...under('request > handler', 'store.set memory', 'store.set redis'),
      ])
      expect(treeOf(hit)).to.have.members([
        'request',
        ...under('request', ...reads, 'store.set memory'),
      ])
    })

    it('has spans for the lock and the tags, where those are steps of their own', async () => {
      const wrap = (store) => ({ ...store, get: (key) => store.get(key) })
      const [one, miss, hit] = await missAndHit({ wrap })
      expect(treeOf(miss)).to.have.members([
        'request',
        ...under('request', ...reads, 'lock', 'store.get redis', 'handler'),
        ...under(
          'request > handler',
          'store.set memory',
          'store.commit redis',
          'store.set redis',
          'unlock',
        ),
      ])
      expect(treeOf(hit)).to.have.members([
        'request',
        ...under('request', ...reads, 'store.check redis', 'store.set memory'),
      ])
      expect(hit.attributes['herdless.tier']).to.equal('redis')
      expect(linksOf(hit)).to.deep.equal([['fill', idOf(own('handler')[0])]])
      await one.cache.invalidate({ tags: ['all'] })
      expect(treeOf(own('invalidate')[0])).to.deep.equal([
        'invalidate',
        'invalidate > store.append redis',
      ])
    })
  })
})

describeWithRedis('a listing under a sampler that takes everything', () => {
  it('makes no span for each entry', async () => {
    const exporter = new InMemorySpanExporter()
    const spanProcessors = [new SimpleSpanProcessor(exporter)]
    const store = redisStore((await sharedRedis()).url, { namespace: newNamespace() })
    const shop = await startShop({ store })
    await shop.visit('/products/1', '/products/2')
    later(startTracing({ sampler: new AlwaysOnSampler(), spanProcessors }).stop)
    expect(await shop.ask('list')).to.have.length(2)
    await shop.visit('/products/1')
    const names = exporter.getFinishedSpans().map(({ name }) => name)
    expect(names.filter((name) => name.startsWith('herdless.store.'))).to.deep.equal([
      'herdless.store.get',
    ])
  })
})
