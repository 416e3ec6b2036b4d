import { Readable } from 'node:stream'
import { expect } from 'chai'
import { behaviour, counting } from '../support/app.js'
import { gate, times, until } from '../support/wait.js'

const requestsIn = ({ hits, staleHits, misses, collapsed, bypassed }) => ({
  hits,
  staleHits,
  misses,
  collapsed,
  bypassed,
})
const NONE = { hits: 0, staleHits: 0, misses: 0, collapsed: 0, bypassed: 0 }

behaviour('the cause of a miss', (start) => {
  it('is in Cache-Status, on every store', async () => {
    const app = await start({ ttl: '1m', tags: ['all'] }, counting)
    const causes = []
    async function miss() {
      const { cause, cache } = await app.get('/a')
      causes.push(cause ?? /fwd=([\w-]+)/.exec(cache)[1])
      await app.idle()
    }
    await miss()
    await app.cache.invalidate({ tags: ['all'] }).then(miss)
    await app.advance(3_600_000).then(miss)
    await app.cache.invalidate({ tags: ['all'], soft: true }).then(miss)
    expect(causes).to.deep.equal(['uri-miss', 'invalidated', 'expired', 'invalidated'])
  })
})

behaviour('statistics', (start) => {
  it('count each of many concurrent requests exactly once, as its Cache-Status says', async () => {
    const held = gate()
    const rule = { ttl: '1m', staleWhileRevalidate: '1m', skip: (req) => req.headers['x-skip'] }
    const app = await start(rule, async ({ req, header }) => {
      await held
      if (req.url === '/0') header('Cache-Control', 'private')
      return 'body'
    })
    const kinds = [{}, {}, {}, {}, { Cookie: 'a=1' }, { 'X-Skip': '1' }, { 'If-None-Match': '*' }]
    const wave = () =>
      Promise.all(times(100, (index) => app.get(`/${index % 4}`, kinds[index % 7])))
    const cold = wave()
    await until(() => app.arrived === 100)
    held.open()
    const responses = [...(await cold), ...(await wave())]
    await app.idle()
    await app.advance(60_000)
    responses.push(...(await wave()))
    await app.idle()

    const saying = (pattern) => responses.filter(({ cache }) => pattern.test(cache)).length
    const expected = {
      hits: saying(/^hit; ttl=\d+$/),
      staleHits: saying(/stale-while/),
      misses: saying(/^fwd=(?!bypass)(?!.*collapsed)/),
      collapsed: saying(/collapsed/),
      bypassed: saying(/bypass/),
    }
    const stats = app.cache.stats()
    expect(Object.values(expected)).to.not.include(0)
    expect(requestsIn(stats)).to.deep.equal(expected)
    expect(stats).to.include({
      requests: 300,
      sets: 6,
      hitRate: 1 - expected.misses / (300 - expected.bypassed),
      overallHitRate: (300 - expected.misses - expected.bypassed) / 300,
    })
    expect(stats.refreshes).to.deep.equal({ succeeded: 3, failed: 0 })
    expect(stats.byReason.cookie.bypassed).to.equal(saying(/detail=cookie/))
    expect(stats.byReason.private.misses).to.equal(saying(/detail=private/))
  })

  it('file hits, misses and writes under the route template, with the time saved', async () => {
    const slow = () => (app.clock.advance(200), 'body')
    const app = await start(
      { ttl: '1m' },
      { '/p/:id': slow, '/q': counting, 'PUT /p/:id': () => 'done' },
    )
    app.cache.resetStats()
    const { headers } = await app.get('/p/1')
    await app.idle()
    await app.get('/p/1', { 'If-None-Match': headers.etag })
    for (const path of ['/p/1', '/p/2', '/q']) await app.get(path)
    await app.put('/p/1')
    const { byRoute, byTier } = app.cache.stats()
    expect(byRoute).to.have.keys('/p/:id', '/q')
    expect(byRoute['/p/:id']).to.include({
      hits: 2,
      misses: 2,
      notModified: 1,
      sets: 2,
      invalidations: 1,
      handlerTimeSavedMs: 400,
    })
    expect(byRoute['/p/:id'].latency.handler).to.deep.equal({
      count: 2,
      mean: 200,
      p50: 200,
      p95: 200,
      p99: 200,
    })
    expect(byTier[app.cache.health().tiers[0].name].hits).to.equal(2)
  })

  it('count failures, timeouts, removals and bodies that prove too large', async () => {
    let step = () => 'good'
    const rule = { ttl: '1s', staleWhileRevalidate: '1h', limits: { bodyBytes: 5 } }
    const app = await start(rule, {
      '/a': (context) => step(context),
      '/big': () => Readable.from(['1234', '5678']),
      '/hang': gate,
    })
    await app.get('/a')
    for (const status of [500, 404]) {
      step = (context) => (context.status(status), 'bad')
      await app.advance(5000)
      await app.get('/a')
      await app.idle()
    }
    await app.get('/big')
    const hanging = app.get('/hang')
    await app.ran(5)
    await app.advance(10_000)
    const stats = app.cache.stats()
    expect(stats).to.include({ deletes: 1, sizeRejections: 1, waitTimeouts: 1 })
    expect(stats.refreshes).to.deep.equal({ succeeded: 0, failed: 2 })
    expect(stats.errors).to.deep.equal({ handler: { 500: 1 } })
    expect(requestsIn(stats)).to.deep.equal({ ...NONE, misses: 2, staleHits: 2 })
    hanging.abort()
  })

  it('count a leader and a waiter whose clients leave', async () => {
    const app = await start({ ttl: '1m' }, gate)
    const leader = app.get('/a')
    await app.ran(1)
    const waiter = app.get('/a')
    await app.waiting(1)
    waiter.abort()
    await app.waiting(0)
    leader.abort()
    await until(() => app.cache.stats().requests === 2)
    expect(requestsIn(app.cache.stats().byReason['client-left'])).to.deep.equal({
      ...NONE,
      misses: 1,
      bypassed: 1,
    })
  })
})
