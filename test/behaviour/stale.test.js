import { Readable } from 'node:stream'
import { expect } from 'chai'
import { isRefresh } from 'herdless'
import { behaviour, counting } from '../support/app.js'
import { texts } from '../support/client.js'
import { gate, times, until } from '../support/wait.js'
import { warm } from '../support/warm.js'

/** Answers `run 1`, then as `later` does. */
const goodOnce = (later) => (context) => (context.run === 1 ? 'run 1' : later(context))
const fail = () => Promise.reject(new Error('down'))

/** A stale hit, and the end of the refresh that it starts. */
async function refresh(app, headers) {
  const response = await app.get('/a', headers)
  await app.idle()
  return response
}

behaviour('stale-while-revalidate', (start) => {
  const options = { ttl: '10s', staleWhileRevalidate: '10m' }
  const stale = async (handler, more, extras, headers) => {
    const app = await start({ ...options, ...more }, handler, extras)
    await warm(app, '/a', headers)
    await app.advance(12_000)
    return app
  }

  it('answers 50 requests at once and refreshes once', async () => {
    const held = gate()
    const app = await stale(goodOnce(({ run }) => held.then(() => `run ${run}`)))
    for (const response of await Promise.all(times(50, () => app.get('/a')))) {
      expect(response).to.include({
        text: 'run 1',
        cache: 'hit; ttl=-2; detail=stale-while-revalidate',
      })
    }
    held.open()
    await app.idle()
    expect(await app.get('/a')).to.include({ text: 'run 2', cache: 'hit; ttl=10' })
    expect(app.runs).to.equal(2)
  })

  it('ends with its window', async () => {
    const app = await stale(counting)
    await app.advance(598_000)
    expect(await app.get('/a')).to.include({ text: 'run 2', cache: 'fwd=uri-miss; stored' })
  })

  it("takes the handler's window over the rule's", async () => {
    const app = await stale(
      ({ run, header }) => (
        header('Cache-Control', 'max-age=10, stale-while-revalidate=2'),
        `run ${run}`
      ),
    )
    expect((await app.get('/a')).text).to.equal('run 2')
  })

  for (const control of [
    's-maxage=10',
    'max-age=10, must-revalidate',
    'max-age=10, proxy-revalidate',
  ]) {
    it(`takes no window from the rule after ${control}`, async () => {
      const app = await stale(
        ({ run, header, status }) => {
          header('Cache-Control', control)
          status(run === 1 ? 200 : 500)
          return `run ${run}`
        },
        { staleIfError: '1h' },
      )
      expect(await app.get('/a')).to.include({ status: 500, text: 'run 2' })
    })
  }

  it('replays the URL, headers and address through earlier middleware, as a refresh', async () => {
    const seen = []
    const before = [
      ({ req }) => {
        seen.push([
          isRefresh(req),
          req.method,
          req.url,
          req.ip,
          req.headers['x-own'],
          req.headers.range,
        ])
        req.headers['x-own'] = 'changed'
      },
    ]
    const app = await start(options, { '/a': counting }, { before, prefixes: ['/t/:tenant'] })
    await app.get('/t/x/a?b=1&a=2')
    await app.advance(12_000)
    await app.head('/t/x/a?b=1&a=2', {
      'X-Own': 'sent',
      Range: 'bytes=0-1',
      'X-Herdless-Refresh': '1',
    })
    await app.idle()
    expect(seen.slice(1)).to.deep.equal([
      [false, 'HEAD', '/t/x/a?b=1&a=2', '127.0.0.1', 'sent', 'bytes=0-1'],
      [true, 'GET', '/t/x/a?b=1&a=2', '127.0.0.1', 'sent', undefined],
    ])
    expect((await app.get('/t/x/a?b=1&a=2')).text).to.equal('run 2')
  })

  it('refreshes only the variant that was hit', async () => {
    const german = { 'Accept-Language': 'de' }
    const app = await start({ ...options, vary: ['Accept-Language'] }, counting)
    await app.get('/a')
    await app.get('/a', german)
    await app.advance(12_000)
    await refresh(app, german)
    expect((await app.get('/a', german)).text).to.equal('run 3')
    expect((await app.get('/a')).text).to.equal('run 1')
  })

  it('refreshes from a large streamed body', async () => {
    const app = await stale(({ run }) =>
      Readable.from(times(40, () => Buffer.alloc(65_536, `${run}`))),
    )
    await refresh(app)
    expect((await app.get('/a')).bytes.equals(Buffer.alloc(40 * 65_536, '2'))).to.equal(true)
  })

  it('stops a refresh whose body never ends', async () => {
    const source = new Readable({
      read() {
        this.push(Buffer.alloc(65_536))
      },
    })
    const app = await stale(
      goodOnce(() => source),
      { limits: { bodyBytes: 100_000 } },
    )
    expect((await app.get('/a')).text).to.equal('run 1')
    await until(() => source.destroyed)
  })

  for (const [fault, handler] of Object.entries({
    throws: fail,
    'gives 429': ({ status }) => (status(429), 'slow down'),
  })) {
    it(`keeps the copy and backs off when a refresh ${fault}`, async () => {
      const app = await stale(goodOnce(handler))
      const runsAfter = async (ms) => {
        await app.advance(ms)
        expect((await refresh(app)).text).to.equal('run 1')
        return app.runs
      }
      const runs = []
      for (const ms of [0, 999, 1, 1999, 1]) runs.push(await runsAfter(ms))
      expect(runs).to.deep.equal([2, 2, 3, 3, 4])
    })
  }

  it('tries again after a refresh that never answers', async () => {
    const app = await stale(
      goodOnce(({ run }) => (run === 2 ? new Promise(() => {}) : `run ${run}`)),
    )
    await app.get('/a')
    await app.ran(2)
    await app.advance(11_000)
    await refresh(app)
    expect((await app.get('/a')).text).to.equal('run 3')
  })

  const definite = {
    401: ({ status }) => (status(401), 'now'),
    403: ({ status }) => (status(403), 'now'),
    404: ({ status }) => (status(404), 'now'),
    410: ({ status }) => (status(410), 'now'),
    private: ({ header }) => (header('Cache-Control', 'private'), 'now'),
  }
  for (const [answer, handler] of Object.entries(definite)) {
    it(`drops the copy when a refresh gives ${answer}`, async () => {
      const app = await stale(goodOnce(handler))
      await refresh(app)
      expect((await app.get('/a')).text).to.equal('now')
    })
  }

  it('keeps a shared copy when the refresh of one caller with credentials is refused', async () => {
    const app = await stale(goodOnce(definite[403]), { shared: true })
    await refresh(app, { Authorization: 'Bearer expired' })
    expect(app.runs).to.equal(2)
    expect((await app.get('/a')).text).to.equal('run 1')
  })

  it('drops a public copy when a guard ahead of the cache turns the refresh away', async () => {
    const before = [({ req, status }) => (isRefresh(req) ? (status(403), 'closed') : undefined)]
    const app = await stale(counting, {}, { before })
    await refresh(app)
    expect(await app.get('/a')).to.include({ text: 'run 2', cache: 'fwd=uri-miss; stored' })
  })

  it("drops a user's copy when authentication ahead of the cache turns the refresh away", async () => {
    const before = [({ req, status }) => (isRefresh(req) ? (status(401), 'expired') : undefined)]
    const app = await stale(counting, { user: () => 'a' }, { before })
    await refresh(app)
    expect(await app.get('/a')).to.include({ text: 'run 2', cache: 'fwd=uri-miss; stored' })
  })

  it("asks with the handler's validator, and a 304 renews the entry and its tags", async () => {
    const asked = []
    const app = await stale(
      ({ req, run, header, status }) => {
        asked.push(req.headers['if-none-match'])
        header('X-Run', run)
        if (req.headers['if-none-match']) return (status(304), '')
        header('ETag', '"v1"')
        header('Cache-Tag', 'first')
        header('Content-Type', 'text/x-own; charset=utf-8')
        return `run ${run}`
      },
      {},
      { use: { express: (root) => root.set('etag', false), fastify() {} } },
    )
    await refresh(app, { 'If-None-Match': '"clients"' })
    expect(asked).to.deep.equal([undefined, '"v1"'])
    const hit = await app.get('/a')
    expect(hit).to.include({ status: 200, text: 'run 1', cache: 'hit; ttl=10' })
    expect(hit.headers).to.include({
      etag: '"v1"',
      'x-run': '2',
      'content-type': 'text/x-own; charset=utf-8',
    })
    await app.cache.invalidate({ tags: ['first'] })
    expect((await app.get('/a')).text).to.equal('run 3')
  })

  it('does not ask with an ETag that the cache made', async () => {
    const app = await stale(
      ({ req, takeOver }) => void takeOver().end(`${req.headers['if-none-match']}`),
    )
    await refresh(app)
    expect(await app.get('/a')).to.include({ text: 'undefined', cache: 'hit; ttl=10' })
  })

  it('refreshes ahead of expiry an entry that is in use', async () => {
    const app = await start({ ttl: '100s', refreshAhead: 0.2 }, counting)
    await app.get('/a')
    await app.advance(79_000)
    await refresh(app)
    expect(app.runs).to.equal(1)
    await app.advance(1000)
    expect(await refresh(app)).to.include({ text: 'run 1', cache: 'hit; ttl=20' })
    expect(await app.get('/a')).to.include({ text: 'run 2', cache: 'hit; ttl=100' })
  })

  it('does not count an upstream Age as part of the lifetime that it refreshes ahead of', async () => {
    const aged = ({ run, header }) => (header('Age', '3600'), `run ${run}`)
    const app = await start({ ttl: '100s', refreshAhead: 0.2 }, aged)
    await warm(app, '/a')
    await app.advance(79_000)
    await refresh(app)
    expect(app.runs).to.equal(1)
    await app.advance(1000)
    await refresh(app)
    expect(app.runs).to.equal(2)
  })

  it('shortens lifetimes at random with jitter, and never lengthens one', async () => {
    const app = await start({ ttl: '1000s', jitter: 0.5 }, counting)
    const ttls = await Promise.all(
      times(20, async (n) => {
        await app.get(`/${n}`)
        return Number((await app.get(`/${n}`)).cache.split('=')[1])
      }),
    )
    for (const ttl of ttls) expect(ttl).to.be.within(500, 1000)
    expect(new Set(ttls).size).to.be.above(1)
  })
})

behaviour('stale-if-error', (start) => {
  const expired = async (later, extras) => {
    const app = await start({ ttl: '10s', staleIfError: '1m' }, goodOnce(later), extras)
    await warm(app, '/a')
    await app.advance(15_000)
    return app
  }

  it('stands in for a handler that throws, until its window ends', async () => {
    const app = await expired(fail)
    expect(await app.get('/a')).to.include({
      status: 200,
      text: 'run 1',
      cache: 'fwd=stale; fwd-status=500; ttl=-5; detail=stale-if-error',
    })
    expect((await app.head('/a')).status).to.equal(200)
    await app.advance(55_000)
    expect((await app.get('/a')).status).to.equal(500)
  })

  it('does not stand in once an anonymous caller has been refused', async () => {
    const app = await expired(({ run, status }) => (status(run === 2 ? 403 : 500), 'no'))
    expect((await refresh(app)).status).to.equal(403)
    expect((await app.get('/a')).status).to.equal(500)
  })

  const errors = {
    sent: () => 'error',
    streamed: () => Readable.from(['err', 'or']),
    raw: ({ takeOver }) =>
      void takeOver().writeHead(502, 'Broken', { 'Retry-After': '5' }).end('error'),
  }
  for (const [form, body] of Object.entries(errors)) {
    it(`keeps this request's headers and none of the error's: ${form}`, async () => {
      const before = [({ req, raw }) => void raw.setHeader('X-Id', req.headers['x-id'] ?? '')]
      const app = await expired(
        (context) => {
          context.status(502)
          context.header('Retry-After', '5')
          return body(context)
        },
        { before },
      )
      const response = await app.get('/a', { 'X-Id': 'mine' })
      expect(response).to.include({ status: 200, message: 'OK', text: 'run 1' })
      expect(response.headers).to.include({ 'x-id': 'mine' }).and.not.have.property('retry-after')
    })
  }

  it('does not stand in for a 4xx, and a 404 ends it', async () => {
    const app = await expired(({ run, status }) => (status([400, 500, 404, 500][run - 2]), 'no'))
    const statuses = []
    for (let turn = 0; turn < 4; turn++) {
      statuses.push((await app.get('/a')).status)
      await app.idle()
      await app.advance(1000)
    }
    expect(statuses).to.deep.equal([400, 200, 404, 500])
  })

  it('serves every waiter after one failed run, and fresh data at the next try', async () => {
    const held = gate()
    const app = await expired(({ run }) => (run === 2 ? held.then(fail) : `run ${run}`))
    const requests = times(6, () => app.get('/a'))
    await app.ran(2)
    await app.waiting(5)
    held.open()
    expect(await texts(requests)).to.deep.equal(times(6, () => 'run 1'))
    await app.idle()
    await app.advance(1000)
    expect(await app.get('/a')).to.include({ text: 'run 3', cache: 'fwd=stale; stored' })
  })

  it('serves leader and waiters at the timeout, and then refreshes in the background', async () => {
    const held = gate()
    const finished = gate()
    const app = await expired(async ({ run, header }) => {
      if (run > 2) return `run ${run}`
      await held
      header('X-Late', '1')
      setImmediate(finished.open)
      return 'late'
    })
    const requests = times(3, () => app.get('/a'))
    await app.ran(2)
    await app.waiting(2)
    await app.advance(10_000)
    for (const response of await Promise.all(requests)) {
      expect(response).to.include({
        text: 'run 1',
        cache: 'fwd=stale; ttl=-15; detail=handler-timeout',
      })
    }
    expect(await refresh(app)).to.include({
      text: 'run 1',
      cache: 'hit; ttl=-15; detail=handler-timeout',
    })
    held.open()
    await finished
    expect((await app.get('/a')).text).to.equal('run 3')
  })

  it('never serves a copy that was invalidated, before the run or during it', async () => {
    const held = gate()
    const app = await expired(() => held.then(fail))
    const during = times(2, () => app.get('/a'))
    await app.ran(2)
    await app.waiting(1)
    await app.cache.invalidate({ paths: ['/a'] })
    held.open()
    for (const request of during) expect((await request).status).to.equal(500)
    expect((await app.get('/a')).status).to.equal(500)
  })

  it('never gives a shared copy to a caller with credentials', async () => {
    const app = await expired(fail)
    expect((await app.get('/a', { Cookie: 'sid=1' })).status).to.equal(500)
  })
})
