import fastifyCookie from '@fastify/cookie'
import { expect } from 'chai'
import { isRefresh } from 'herdless'
import { behaviour, counting } from '../support/app.js'
import { later } from '../support/cleanup.js'
import { texts } from '../support/client.js'
import { settled } from '../support/member.js'
import { gate, times } from '../support/wait.js'
import { warm } from '../support/warm.js'

const RULE = { ttl: '10s', staleWhileRevalidate: '10m' }
const STALE = { text: 'run 1', cache: 'hit; ttl=-2; detail=stale-while-revalidate' }

const staleApps = (start) => async (options, handler, extras) => {
  const app = await start({ ...RULE, ...options }, handler, extras)
  await warm(app, '/a')
  await app.advance(12_000)
  return app
}

function onLambda() {
  process.env.AWS_LAMBDA_FUNCTION_NAME = 'shop'
  later(() => delete process.env.AWS_LAMBDA_FUNCTION_NAME)
}

behaviour('a refresh in the foreground', (start) => {
  const stale = staleApps(start)
  const foreground = { refresh: 'foreground' }

  it('is one real request, while the others get the stale copy', async () => {
    const held = gate()
    const replays = []
    const app = await stale(foreground, async ({ req, run }) => {
      replays.push(isRefresh(req))
      if (run > 1) await held
      return `run ${run}`
    })
    const leader = app.get('/a')
    await app.ran(2)
    for (const other of await Promise.all(times(10, () => app.get('/a'))))
      expect(other).to.include(STALE)
    held.open()
    expect(await leader).to.include({ text: 'run 2', cache: 'fwd=stale; stored' })
    await app.idle()
    expect(await app.get('/a')).to.include({ text: 'run 2', cache: 'hit; ttl=10' })
    expect(replays).to.deep.equal([false, false])
  })

  it('gives its own request the stale copy if the handler fails, and backs off', async () => {
    const app = await stale(foreground, ({ run, status }) => {
      status(run === 2 ? 500 : 200)
      return `run ${run}`
    })
    expect(await settled(app)).to.include({ status: 200, text: 'run 1' })
    expect(await settled(app)).to.include(STALE)
    await app.advance(1000)
    expect((await app.get('/a')).text).to.equal('run 3')
  })

  it('gives its own request the stale copy at the timeout', async () => {
    const app = await stale(foreground, ({ run }) => (run === 1 ? 'run 1' : new Promise(() => {})))
    const leader = app.get('/a')
    await app.ran(2)
    await app.advance(10_000)
    expect(await leader).to.include({
      text: 'run 1',
      cache: 'fwd=stale; ttl=-12; detail=handler-timeout',
    })
  })

  it('does not fall back on a copy that was invalidated meanwhile', async () => {
    const held = gate()
    const app = await stale(foreground, async ({ run, status }) => {
      if (run > 1) await held.then(() => status(500))
      return `run ${run}`
    })
    const leader = app.get('/a')
    await app.ran(2)
    await app.cache.invalidate({ paths: ['/a'] })
    held.open()
    expect((await leader).status).to.equal(500)
  })

  it('is left to a request that can fill the entry', async () => {
    const app = await stale({ ...foreground, query: { ignore: ['utm'] } }, counting)
    expect((await app.head('/a')).cache).to.equal(STALE.cache)
    expect(await settled(app, '/a?utm=1')).to.include(STALE)
    expect(app.runs).to.equal(1)
    expect((await app.get('/a')).text).to.equal('run 2')
  })

  it('also refreshes ahead of expiry', async () => {
    const app = await start({ ttl: '100s', refreshAhead: 0.2, ...foreground }, counting)
    await warm(app, '/a')
    await app.advance(80_000)
    expect((await settled(app)).text).to.equal('run 2')
    expect(await app.get('/a')).to.include({ text: 'run 2', cache: 'hit; ttl=100' })
  })

  it('is the default on AWS Lambda, where no request is replayed', async () => {
    onLambda()
    const echo = ({ req, run }) => `run ${run}, ${isRefresh(req) ? 'replayed' : 'real'}`
    const app = await stale({ query: { ignore: ['utm'] } }, echo)
    expect((await app.get('/a')).text).to.equal('run 2, real')
    expect((await app.get('/b?utm=1')).text).to.equal('run 3, real')
  })

  it("gives way on Lambda to refresh: 'background'", async () => {
    onLambda()
    const app = await stale({ refresh: 'background' }, counting)
    expect(await settled(app)).to.include(STALE)
    expect((await app.get('/a')).text).to.equal('run 2')
  })
})

behaviour('a refresh for a caller whose cookie is being replaced', (start, framework) => {
  const use = { express() {}, fastify: (app) => app.register(fastifyCookie) }
  const setCookie = ({ res }, name, value) =>
    void (framework.kind === 'fastify' ? res.setCookie(name, value) : res.cookie(name, value))

  it('never presents a single-use token twice', async () => {
    const presented = []
    const rotate = (context) =>
      setCookie(context, 'token', `${presented.push(context.req.headers.cookie)}`)
    const options = { ...RULE, shared: true, query: { ignore: ['utm'] } }
    const app = await start(options, counting, { use, before: [rotate] })
    const visit = (path) => settled(app, path, { Cookie: `token=${presented.length}` })
    await visit('/a')
    await app.advance(12_000)
    expect((await visit('/a')).text).to.equal('run 2')
    expect(await visit('/a')).to.include({ text: 'run 2', cache: 'hit; ttl=10' })
    await visit('/b?utm=1')
    expect(presented).to.deep.equal(times(4, (n) => `token=${n}`))
  })

  it('stays in the background for a cookie that is only renewed, new or ignored', async () => {
    const before = ['sid', 'fresh', 'seen'].map((name) => (one) => setCookie(one, name, 'a b'))
    const options = { shared: true, ignoreCookies: ['seen'] }
    const app = await staleApps(start)(options, counting, { use, before })
    expect(await settled(app, '/a', { Cookie: 'seen=1; sid=a%20b' })).to.include(STALE)
    expect((await app.get('/a')).text).to.equal('run 2')
  })
})

behaviour('isRefresh', (start) => {
  it("is false for a client that sends a refresh's own headers", async () => {
    const seen = []
    const handler = ({ req }) => (seen.push([isRefresh(req), { ...req.headers }]), 'page')
    const app = await start({ ttl: '1s', staleWhileRevalidate: '1m' }, handler)
    await warm(app, '/a')
    await app.advance(2000)
    await settled(app, '/a')
    await app.get('/b', seen[1][1])
    expect(seen.map(([isCopy]) => isCopy)).to.deep.equal([false, true, false])
  })
})

behaviour('a refresh for a caller who may read an entry but not fill it', (start) => {
  const stale = staleApps(start)
  const ann = { Cookie: 'sid=ann', 'X-Auth-Token': 'ann' }
  const control = ({ header }) => header('Cache-Control', 's-maxage=10, stale-while-revalidate=600')
  const page = (context) => {
    const { cookie = 'no cookie' } = context.req.headers
    // Reading this header by its name would split the entry.
    const lines = (context.req.raw ?? context.req).rawHeaders
    const token = lines.find((_, at) => /^x-auth-token$/i.test(lines[at - 1])) ?? 'no token'
    control(context)
    return `run ${context.run}, ${cookie}, ${token}`
  }

  it('is anonymous', async () => {
    const app = await stale({}, page)
    expect((await settled(app, '/a', ann)).text).to.equal('run 1, no cookie, no token')
    const renewed = 'run 2, no cookie, no token'
    expect(await texts([app.get('/a', ann), app.get('/a')])).to.deep.equal([renewed, renewed])
    expect(app.runs).to.equal(2)
  })

  it('drops the copy once a guard ahead of the cache refuses anonymous callers', async () => {
    let guarded = false
    const before = [
      ({ req, status }) => (guarded && !req.headers.cookie ? (status(401), 'who?') : undefined),
    ]
    const app = await stale({}, page, { before })
    guarded = true
    await settled(app, '/a', ann)
    expect((await app.get('/a', ann)).text).to.equal('run 2, sid=ann, ann')
  })

  it("does not renew another variant with this one's body", async () => {
    const app = await start({ ignoreCookies: ['lang'] }, (context) => {
      const { req, header, status } = context
      control(context)
      header('Vary', 'Cookie')
      header('Last-Modified', 'Tue, 01 Jan 2030 00:00:00 GMT')
      if (req.headers['if-modified-since']) return (status(304), '')
      return req.headers.cookie ?? 'default'
    })
    await warm(app, '/a', { Cookie: 'lang=de' })
    await app.advance(12_000)
    const reader = await settled(app, '/a', { Cookie: 'lang=de', 'X-Auth-Token': 'ann' })
    expect(reader.cache).to.equal(STALE.cache)
    expect((await app.get('/a')).text).to.equal('default')
  })

  it('is left to another caller in the foreground', async () => {
    const app = await stale({ refresh: 'foreground' }, page)
    expect((await settled(app, '/a', ann)).cache).to.equal(STALE.cache)
    expect((await app.get('/a')).text).to.equal('run 2, no cookie, no token')
  })
})
