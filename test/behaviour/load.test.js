import { expect } from 'chai'
import { behaviour, counting } from '../support/app.js'
import { texts } from '../support/client.js'
import { gate, times, until } from '../support/wait.js'

/** A handler whose runs end when the test says so. */
function held() {
  const handler = async ({ req, run }) => {
    const end = gate()
    handler.runs.push({ url: req.url, end: end.open })
    handler.most = Math.max(handler.most, ++handler.running)
    await (handler.isOpen || end)
    handler.running--
    return `run ${run}`
  }
  const open = () => ((handler.isOpen = true), handler.runs.forEach(({ end }) => end()))
  return Object.assign(handler, { runs: [], running: 0, most: 0, isOpen: false, open })
}

behaviour('a key that is written all the time', (start) => {
  it('has at most two runs at once, and every request sees the writes before it', async () => {
    const handler = held()
    const app = await start({ ttl: '1m', tags: ['list'] }, handler)
    const requests = []
    for (let write = 0; write < 10; write++) {
      await app.cache.invalidate({ tags: ['list'] })
      requests.push(app.get('/a'))
      await (write < 2 ? app.ran(write + 1) : app.waiting(write - 1))
    }
    handler.runs[0].end()
    await app.ran(3)
    handler.open()
    expect(await texts(requests)).to.deep.equal(['run 1', 'run 2', ...times(8, () => 'run 3')])
    expect(handler.most).to.equal(2)
    expect((await app.get('/a')).text).to.equal('run 3')
  })

  it('gives a request after a soft invalidation a new run, if there is no stale window', async () => {
    const handler = held()
    const app = await start({ ttl: '1m', tags: ['list'] }, handler)
    const early = app.get('/a')
    await app.ran(1)
    await app.cache.invalidate({ tags: ['list'], soft: true })
    const late = app.get('/a')
    await app.waiting(1)
    handler.open()
    expect(await texts([early, late])).to.deep.equal(['run 1', 'run 2'])
  })

  it('is served stale, with one refresh, under softInvalidates', async () => {
    const routes = {
      '/list': { tags: ['list'] },
      '/items/:id': { tags: ['item:{id}'] },
      'PUT /edit/:id': { invalidates: ['item:{id}'], softInvalidates: ['list'] },
    }
    const app = await start(
      { ttl: '1m', staleWhileRevalidate: '1h', routes },
      { '/list': counting, '/items/:id': counting, 'PUT /edit/:id': () => 'saved' },
    )
    for (const path of ['/list', '/items/1']) await app.get(path).then(app.idle)
    await app.put('/edit/1')
    expect((await app.get('/items/1')).text).to.equal('run 3')
    const stale = await app.get('/list')
    expect(stale.text).to.equal('run 1')
    expect(stale.cache).to.include('stale-while-revalidate')
    await app.ran(4).then(app.idle)
    expect((await app.get('/list')).text).to.equal('run 4')
  })
})

behaviour('maxConcurrentRuns', (start) => {
  const limited = (maxConcurrentRuns, options, handler) =>
    start({ ttl: '1m', ...options }, handler, { cache: { maxConcurrentRuns } })

  /** An app with one slot, which a request for /busy has taken after /old went stale. */
  async function busy(settings, options) {
    const handler = held()
    const app = await limited({ limit: 1, ...settings }, options, handler)
    handler.isOpen = true
    await app.get('/old').then(app.idle)
    await app.advance(61_000)
    handler.isOpen = false
    const holder = app.get('/busy')
    await app.ran(2)
    return { app, handler, holder }
  }

  it('bounds a cold start across keys, and answers everyone', async () => {
    const handler = held()
    const app = await limited(3, {}, handler)
    const requests = times(60, (index) => app.get(`/${index % 20}`))
    await app.ran(3)
    await app.waiting(57)
    expect(app.runs).to.equal(3)
    for (let run = 0; run < 20; run++) await app.ran(run + 1).then(() => handler.runs[run].end())
    expect(new Set(await texts(requests)).size).to.equal(20)
    expect([app.runs, handler.most]).to.deep.equal([20, 3])
  })

  it('answers 503 with Retry-After when the queue is full, and does not keep that', async () => {
    const { app, handler, holder } = await busy({ queue: 0, timeout: '2s' })
    const refused = await app.get('/a')
    expect(refused).to.include({ status: 503, cache: 'fwd=bypass; detail=too-many-runs' })
    expect(refused.headers).to.include({ 'retry-after': '2', 'cache-control': 'no-store' })
    handler.open()
    await holder.then(app.idle)
    expect((await app.get('/a')).text).to.equal('run 3')
  })

  it('turns a whole flight away at the deadline', async () => {
    const { app, handler, holder } = await busy({ timeout: '2s' })
    const requests = times(5, () => app.get('/a'))
    await app.waiting(5)
    // On Redis the flight only queues once it has the lock.
    let statuses
    void Promise.all(requests).then((all) => (statuses = all.map(({ status }) => status)))
    await until(() => app.queuedRuns() === 1)
    await app.advance(2000)
    await until(() => statuses)
    expect(statuses).to.deep.equal(times(5, () => 503))
    handler.open()
    await holder
    expect(app.runs).to.equal(2)
  })

  it('gives overflow the stale copy that staleIfError permits', async () => {
    const { app, handler, holder } = await busy({ queue: 0 }, { staleIfError: '1h' })
    const stale = await app.get('/old')
    expect(stale.text).to.equal('run 1')
    expect(stale.cache).to.include('detail=too-many-runs')
    await app.cache.invalidate({ paths: ['/old'] })
    expect((await app.get('/old')).status).to.equal(503)
    handler.open()
    await holder
  })

  it('starts requests before refreshes', async () => {
    const { app, handler, holder } = await busy({}, { staleWhileRevalidate: '1h' })
    expect((await app.get('/old')).text).to.equal('run 1')
    await until(() => app.queuedRuns() === 1)
    const request = app.get('/new')
    await until(() => app.queuedRuns() === 2)
    handler.open()
    await Promise.all([holder, request, app.ran(4)])
    expect(handler.runs.slice(2).map(({ url }) => url)).to.deep.equal(['/new', '/old'])
  })

  it('does not run for a client that left the queue', async () => {
    const { app, handler, holder } = await busy({})
    const request = app.get('/gone')
    await until(() => app.queuedRuns() === 1)
    request.abort()
    await until(() => app.queuedRuns() === 0)
    handler.open()
    await holder
    expect((await app.get('/a')).text).to.equal('run 3')
  })

  it('leaves hits, writes and skipped requests alone', async () => {
    const hang = gate()
    const app = await limited(
      { limit: 1, queue: 0 },
      { skip: (req) => req.url.includes('preview') },
      { '/busy': () => hang, '/a': counting, 'PUT /b': () => 'saved' },
    )
    await app.get('/a').then(app.idle)
    const holder = app.get('/busy')
    await app.ran(2)
    const others = [app.get('/a'), app.get('/a?preview'), app.put('/b')]
    expect(await texts(others)).to.deep.equal(['run 1', 'run 3', 'saved'])
    hang.open('done')
    await holder
  })

  it('frees the slot of a run that fails or is not shareable, and of one that hangs', async () => {
    const app = await limited(
      { limit: 1, queue: 0 },
      { handlerTimeout: '1s' },
      {
        '/fails': () => Promise.reject(new Error('down')),
        '/private': ({ header }) => (header('Cache-Control', 'private'), 'mine'),
        '/hangs': () => gate(),
        '/:id': counting,
      },
    )
    for (const path of ['/fails', '/private', '/fails', '/private'])
      expect((await app.get(path)).status).not.to.equal(503)
    app.get('/hangs').catch(() => {})
    await app.ran(5)
    expect((await app.get('/a')).status).to.equal(503)
    await app.advance(6000)
    expect((await app.get('/a')).status).to.equal(200)
  })

  it("lets a handler's loaders use its slot", async () => {
    const app = await limited({ limit: 1, queue: 0 }, {}, () =>
      app.cache.getOrSet('outer', () => app.cache.getOrSet('inner', () => 'deep')),
    )
    expect((await app.get('/a')).text).to.equal('deep')
  })

  it('on a rule holds back only that rule', async () => {
    const hang = gate()
    const routes = { '/reports/:id': { maxConcurrentRuns: { limit: 1, queue: 0 } } }
    const app = await start({ ttl: '1m', routes }, { '/reports/:id': () => hang, '/a': counting })
    const holder = app.get('/reports/1')
    await app.ran(1)
    expect((await app.get('/reports/2')).status).to.equal(503)
    expect((await app.get('/a')).status).to.equal(200)
    hang.open('done')
    await holder
  })
})
