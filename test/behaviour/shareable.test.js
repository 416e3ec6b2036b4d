import { Readable } from 'node:stream'
import { expect } from 'chai'
import { behaviour, counting } from '../support/app.js'
import { texts } from '../support/client.js'
import { gate, times } from '../support/wait.js'
import { warm } from '../support/warm.js'

const withHeaders =
  (headers, code = 200) =>
  ({ run, header, status }) => {
    status(code)
    for (const [name, value] of Object.entries(headers)) header(name, value)
    return `run ${run}`
  }

behaviour('what is stored', (start) => {
  const lifetimes = [
    [{ 'Cache-Control': 'max-age=5' }, 5],
    [{ 'Cache-Control': 'MAX-AGE="5", x="no-cache, s-maxage=9"' }, 5],
    [{ 'Cache-Control': 'max-age=5, s-maxage=7' }, 7],
    [{ 'Cache-Control': 'no-store', 'CDN-Cache-Control': 'max-age=9' }, 9],
    [{ 'Cache-Control': 'max-age=5', 'CDN-Cache-Control': 'max-age="9", &' }, 5],
    [{ Expires: 'Tue, 01 Jan 2030 00:00:11 GMT' }, 11],
    [{ Expires: 'Tue, 01 Jan 2030 00:00:11 GMT', 'Cache-Control': 'max-age=5' }, 5],
    [{ 'Cache-Control': 'public' }, 60],
  ]
  it("goes by the handler's headers before the rule", async () => {
    const app = await start({ ttl: '1m' }, (context) =>
      withHeaders(lifetimes[context.req.url.slice(1)][0])(context),
    )
    for (const [index, [headers, ttl]] of lifetimes.entries()) {
      await app.get(`/${index}`)
      expect((await app.get(`/${index}`)).cache, JSON.stringify(headers)).to.equal(
        `hit; ttl=${ttl}`,
      )
    }
  })

  const refusals = [
    [{ 'Cache-Control': 'no-store' }, 'no-store'],
    [{ 'Cache-Control': 'max-age=60; private' }, 'private'],
    [{ 'Cache-Control': 'max-age=60', 'CDN-Cache-Control': 'private' }, 'private'],
    [{ 'Cache-Control': 'max-age=0' }, 'no-lifetime'],
    [{ 'Cache-Control': 'max-age=-1' }, 'no-lifetime'],
    [{ Expires: '0' }, 'no-lifetime'],
    [{ Vary: 'Accept, *' }, 'vary-all'],
    [{ 'Set-Cookie': 'a=1' }, 'set-cookie'],
    [{ 'Set-Cookie': 'a=1', 'Cache-Control': 's-maxage=60' }, 'set-cookie'],
    [{ 'Content-Type': 'text/event-stream' }, 'event-stream'],
    [{ 'Content-Security-Policy': "script-src 'nonce-abc'" }, 'csp-nonce'],
  ]
  it('is never what the headers rule out, and says why', async () => {
    const options = { ttl: '1m', staleWhileRevalidate: '1m' }
    const app = await start(options, (context) =>
      withHeaders(refusals[context.req.url.slice(1)][0])(context),
    )
    for (const [index, [headers, reason]] of refusals.entries()) {
      const [first, second] = [await app.get(`/${index}`), await app.get(`/${index}`)]
      expect(second.text, JSON.stringify(headers)).to.not.equal(first.text)
      expect(second.cache, JSON.stringify(headers)).to.equal(`fwd=uri-miss; detail=${reason}`)
      expect(second.headers['cache-control']).to.equal(headers['Cache-Control'])
    }
  })

  it('is nothing without a ttl or freshness from the handler', async () => {
    const app = await start({ staleWhileRevalidate: '1m' }, counting)
    await app.get('/a')
    expect(await app.get('/a')).to.include({
      text: 'run 2',
      cache: 'fwd=uri-miss; detail=no-lifetime',
    })
  })

  it('has a default status, or any below 500 with freshness, or one of the listed', async () => {
    const app = await start(
      { ttl: '1m', routes: { '/listed/*': { statuses: [404, 503] } } },
      (context) => {
        const [, kind, code] = context.req.url.split('/')
        return withHeaders(
          kind === 'fresh' ? { 'Cache-Control': 'max-age=9' } : {},
          Number(code),
        )(context)
      },
    )
    const stored = async (kind) => {
      const found = []
      for (const code of [200, 201, 203, 204, 301, 302, 308, 404, 500, 503]) {
        await app.get(`/${kind}/${code}`)
        if ((await app.get(`/${kind}/${code}`)).cache.startsWith('hit')) found.push(code)
      }
      return found
    }
    expect(await stored('plain')).to.deep.equal([200, 203, 204, 301, 308])
    expect(await stored('fresh')).to.deep.equal([200, 201, 203, 204, 301, 302, 308, 404])
    expect(await stored('listed')).to.deep.equal([404, 503])
  })

  it('takes its ttl from a function of request and response', async () => {
    const ttl = (req, res) => (res.statusCode === 404 ? '5s' : req.headers['x-ttl'])
    const app = await start(
      { ttl, statuses: [200, 404] },
      { '/gone': withHeaders({}, 404), '/a': counting },
    )
    await app.get('/gone')
    expect((await app.get('/gone')).cache).to.equal('hit; ttl=5')
    expect((await app.get('/a')).cache).to.equal('fwd=uri-miss; detail=no-lifetime')
    expect((await app.get('/a', { 'X-Ttl': '9' })).cache).to.equal(
      'fwd=uri-miss; detail=callback-error',
    )
    await app.get('/a', { 'X-Ttl': '9s' })
    expect((await app.get('/a', { 'X-Ttl': '9s' })).cache).to.equal('hit; ttl=9')
  })

  it('is never a body that broke off or fell short of its length', async () => {
    const app = await start(
      { ttl: '1m' },
      {
        '/broken': ({ run }) =>
          Readable.from(
            (async function* () {
              yield 'start'
              if (run === 1) throw new Error('source failed')
            })(),
          ),
        '/short': ({ takeOver, run }) => {
          const raw = takeOver().writeHead(200, { 'Content-Length': 4, Connection: 'close' })
          raw.write('ab')
          raw.end(run === 3 ? '' : 'cd')
        },
      },
    )
    await app.get('/broken').catch(() => {})
    expect(await app.get('/broken')).to.include({ text: 'start', cache: 'fwd=uri-miss' })
    await app.get('/short').catch(() => {})
    expect((await app.get('/short')).text).to.equal('abcd')
    expect(app.runs).to.equal(4)
  })

  it('is never the answer to a GET with a body', async () => {
    const app = await start({ ttl: '1m' }, counting)
    const response = await app.get('/a', { 'Content-Length': 2 }, { body: '{}' })
    expect(response.cache).to.equal('fwd=bypass; detail=request-body')
    expect((await app.get('/a')).text).to.equal('run 2')
  })

  it('neither answers nor comes from a request that only the handler may judge', async () => {
    const app = await start({ ttl: '1m' }, counting)
    const requests = {
      precondition: { 'If-Unmodified-Since': 'Tue, 01 Jan 2030 00:00:00 GMT' },
      upgrade: { Connection: 'Upgrade', Upgrade: 'websocket' },
    }
    for (const [reason, headers] of Object.entries(requests)) {
      const own = await app.get(`/${reason}`, headers)
      expect((await warm(app, `/${reason}`)).text).to.not.equal(own.text)
      expect((await app.get(`/${reason}`, headers)).cache).to.equal(`fwd=bypass; detail=${reason}`)
    }
  })

  it('is never XML under a policy with a nonce', async () => {
    const before = [({ header }) => header('Content-Security-Policy', "script-src 'nonce-abc'")]
    const typed = (context) => withHeaders({ 'Content-Type': context.req.url.slice(1) })(context)
    const app = await start({ ttl: '1m' }, typed, { before })
    await warm(app, '/text/plain')
    for (const type of ['image/svg+xml', 'application/xhtml+xml', 'application/xml', 'text/xml'])
      expect((await app.get(`/${type}`)).cache, type).to.equal('fwd=uri-miss; detail=csp-nonce')
  })

  it("respects an earlier layer's private and no-store, and keeps its Cache-Control", async () => {
    const before = [
      ({ req, header }) =>
        void (req.headers['x-cc'] && header('Cache-Control', req.headers['x-cc'])),
    ]
    const app = await start({ ttl: '1m' }, counting, { before })
    await app.get('/a')
    for (const value of ['private', 'no-store']) {
      const response = await app.get('/a', { 'X-CC': value })
      expect(response.cache).to.equal(`fwd=bypass; detail=${value}`)
      expect(response.headers['cache-control']).to.equal(value)
    }
    const hit = await app.get('/a', { 'X-CC': 'max-age=3' })
    expect([hit.text, hit.headers['cache-control']]).to.deep.equal(['run 1', 'max-age=3'])
  })

  it('goes round the cache on skip, and is replaced on forceRefresh', async () => {
    const options = {
      ttl: '1m',
      skip: (req) => req.headers['x-skip'],
      forceRefresh: (req) => req.headers['x-force'],
    }
    const app = await start(options, counting)
    await app.get('/a')
    expect(await app.get('/a', { 'X-Skip': '1' })).to.include({
      text: 'run 2',
      cache: 'fwd=bypass; detail=skip',
    })
    expect((await app.get('/a')).text).to.equal('run 1')
    expect(await app.get('/a', { 'X-Force': '1' })).to.include({
      text: 'run 3',
      cache: 'fwd=request; stored',
    })
    expect((await app.get('/a')).text).to.equal('run 3')
  })

  it('is not put back by a run older than a forced one', async () => {
    const held = gate()
    const options = { ttl: '1m', forceRefresh: (req) => req.headers['x-force'] }
    const app = await start(options, async ({ run }) => (run === 1 && (await held), `run ${run}`))
    const old = app.get('/a')
    await app.ran(1)
    await app.get('/a', { 'X-Force': '1' })
    held.open()
    await old
    expect((await app.get('/a')).text).to.equal('run 2')
  })

  for (const name of ['ttl', 'tags', 'user', 'skip', 'forceRefresh']) {
    it(`reports a ${name} function that throws, and fails no request`, async () => {
      const app = await start({ ttl: '1m', [name]: () => JSON.parse('{') }, counting)
      expect(await app.get('/a')).to.include({ status: 200, text: 'run 1' })
      expect(app.logger.events('callback.error')[0]).to.include({ callback: name })
      expect((await app.get('/a')).text).to.equal(name === 'forceRefresh' ? 'run 1' : 'run 2')
    })
  }
})

behaviour('credentials', (start) => {
  const kinds = [
    [{ Authorization: 'Bearer a' }, 'authorization'],
    [{ Cookie: 'sid=a' }, 'cookie'],
    [{ 'X-API-Key': 'a' }, 'credential-header'],
  ]
  for (const [headers, reason] of kinds) {
    it(`neither fill nor read a shared entry: ${reason}`, async () => {
      const app = await start({ ttl: '1m' }, counting)
      expect((await app.get('/a', headers)).cache).to.equal(`fwd=bypass; detail=${reason}`)
      expect((await app.get('/a')).text).to.equal('run 2')
      expect(await app.get('/a', headers)).to.include({
        text: 'run 3',
        cache: `fwd=bypass; detail=${reason}`,
      })
      expect((await app.get('/a')).text).to.equal('run 2')
    })
  }

  for (const place of ['before', 'after']) {
    it(`give 401 with no key on a route warmed with one, checked ${place} the cache`, async () => {
      const check = ({ req, status }) =>
        req.headers['x-api-key'] ? undefined : (status(401), 'no')
      const app = await start({ ttl: '1m' }, counting, { [place]: [check] })
      expect((await app.get('/a', { 'X-API-Key': 'good' })).status).to.equal(200)
      expect((await app.get('/a')).status).to.equal(401)
    })
  }

  for (const property of ['user', 'auth']) {
    it(`include a req.${property} that is set before or after the look-up`, async () => {
      const before = [({ req }) => void (req.headers['x-early'] && (req[property] = {}))]
      const app = await start(
        { ttl: '1m' },
        ({ req, run }) => {
          if (req.headers['x-late']) req[property] = {}
          return `run ${run}`
        },
        { before },
      )
      expect((await app.get('/a', { 'X-Late': '1' })).cache).to.equal(
        'fwd=bypass; detail=signed-in',
      )
      expect((await warm(app, '/a')).text).to.equal('run 2')
      expect(await app.get('/a', { 'X-Early': '1' })).to.include({
        text: 'run 3',
        cache: 'fwd=bypass; detail=signed-in',
      })
    })
  }

  it('include a user under each usual name, on the request or in res.locals', async () => {
    const names = ['user', 'auth', 'userId', 'currentUser']
    let isSigningIn
    const signInAt = (step) => (context) => {
      const [, when, holder, name] = context.req.url.split('/')
      if (when !== step || !isSigningIn) return
      const fields = holder === 'req' ? context.req : (context.res.locals ??= {})
      fields[name] = 'ann'
    }
    const app = await start(
      { ttl: '1m' },
      (context) => (signInAt('late')(context), counting(context)),
      { before: [signInAt('early')] },
    )
    for (const place of ['early/req', 'early/locals', 'late/req', 'late/locals']) {
      for (const path of names.map((name) => `/${place}/${name}`)) {
        isSigningIn = true
        const own = await app.get(path)
        isSigningIn = false
        expect((await warm(app, path)).text, path).to.not.equal(own.text)
      }
    }
  })

  for (const control of ['s-maxage=9', 'public, max-age=9']) {
    it(`fill nothing under ${control} if a cookie comes with Authorization`, async () => {
      const app = await start({}, withHeaders({ 'Cache-Control': control }))
      await warm(app, '/alone', { Authorization: 'a' })
      const own = await app.get('/both', { Authorization: 'a', Cookie: 'sid=a' })
      expect((await warm(app, '/both', { Authorization: 'b' })).text).to.not.equal(own.text)
    })
  }

  it("do not get an earlier layer's cookie from their own entry under user", async () => {
    let serial = 0
    const before = [({ header }) => header('Set-Cookie', `turn=${++serial}`)]
    const app = await start({ ttl: '1m', user: () => 'ann' }, counting, { before })
    await warm(app, '/a')
    const { text, headers } = await app.get('/a')
    expect([text, headers['set-cookie']]).to.deep.equal(['run 1', ['turn=3']])
  })

  it('are the listed headers, less the ignored cookies', async () => {
    const app = await start(
      { ttl: '1m', credentials: ['Cookie', 'X-Token'], ignoreCookies: ['_ga*'] },
      counting,
    )
    await app.get('/a', { Cookie: '_ga=1; _ga_X=2' })
    const text = async (headers) => (await app.get('/a', headers)).text
    expect(await text({ Authorization: 'a', Cookie: '_gat=3' })).to.equal('run 1')
    expect(await text({ Cookie: '_ga=1; sid=2' })).to.equal('run 2')
    expect(await text({ 'X-Token': 'a' })).to.equal('run 3')
  })

  const lifts = [
    ['shared', { shared: true }, {}, [true, true, true]],
    ['s-maxage', {}, { 'Cache-Control': 's-maxage=9' }, [true, true, true], [true, false, false]],
    [
      "Next.js's s-maxage",
      {},
      { 'Cache-Control': 's-maxage=9', 'X-Nextjs-Cache': 'HIT' },
      [true, true, true],
      [false, false, false],
    ],
    ['CDN-Cache-Control', {}, { 'CDN-Cache-Control': 'max-age=9' }, [true, true, true]],
    ['public with a lifetime', {}, { 'Cache-Control': 'public, max-age=9' }, [true, false, false]],
    ['public alone', {}, { 'Cache-Control': 'public' }, [false, false, false]],
    [
      'public, max-age=0',
      {},
      { 'Cache-Control': 'public, max-age=0, stale-while-revalidate=9' },
      [false, false, false],
    ],
    [
      's-maxage=0',
      {},
      { 'Cache-Control': 's-maxage=0, stale-while-revalidate=9' },
      [false, false, false],
    ],
  ]
  for (const [name, options, headers, reads, fills = reads] of lifts) {
    it(`share as far as this allows: ${name}`, async () => {
      const app = await start({ ttl: '1m', ...options }, withHeaders(headers))
      const shares = async (path, first, second) =>
        (await app.get(path, first)).text === (await app.get(path, second)).text
      // What has a lifetime is shared among anonymous callers, whatever the others get.
      if (!name.endsWith('=0')) await warm(app, '/anonymous')
      for (const [index, [credentials, kind]] of kinds.entries()) {
        expect(await shares(`/fill/${kind}`, credentials, {}), `fills with ${kind}`).to.equal(
          fills[index],
        )
        expect(await shares(`/read/${kind}`, {}, credentials), `reads with ${kind}`).to.equal(
          reads[index],
        )
      }
    })
  }

  it("never give a waiter another caller's response, and anonymous waiters share one run", async () => {
    const held = gate()
    const app = await start({ ttl: '1m' }, ({ req }) =>
      held.then(() => req.headers.cookie ?? 'nobody'),
    )
    const leader = app.get('/a', { Cookie: 'u=0' })
    await app.ran(1)
    const others = [
      ...times(3, (n) => app.get('/a', { Cookie: `u=${n + 1}` })),
      ...times(5, () => app.get('/a')),
    ]
    await app.ran(5)
    await app.waiting(4)
    held.open()
    expect(await texts([leader, ...others])).to.deep.equal([
      'u=0',
      'u=1',
      'u=2',
      'u=3',
      ...times(5, () => 'nobody'),
    ])
    expect(app.runs).to.equal(5)
  })

  it("never queue behind another caller's run", async () => {
    const held = gate()
    const app = await start({ ttl: '1m' }, ({ req, run }) =>
      run <= 2 ? held.then(() => 'slow') : req.headers.cookie,
    )
    const slow = [app.get('/a'), app.get('/a', { Cookie: 'u=0' })]
    await app.ran(2)
    expect((await app.get('/a', { Cookie: 'u=1' })).text).to.equal('u=1')
    held.open()
    expect(await texts(slow)).to.deep.equal(['slow', 'slow'])
  })

  it('get one private entry for each user', async () => {
    const user = (req) => JSON.parse(req.headers['x-user'])
    const app = await start(
      { ttl: '1m', user, tags: ['user:{user}'] },
      {
        '/a': counting,
        '/private': withHeaders({ 'Cache-Control': 'private, max-age=9' }),
      },
    )
    const as = (id, path = '/a') => app.get(path, { 'X-User': JSON.stringify(id), Cookie: 'sid=1' })
    for (let turn = 0; turn < 2; turn++) {
      expect([(await as('a')).text, (await as(0)).text]).to.deep.equal(['run 1', 'run 2'])
    }
    expect((await as('a')).headers['cache-control']).to.equal('private, no-cache')
    await app.cache.invalidate({ tags: ['user:a'] })
    expect([(await as('a')).text, (await as(0)).text]).to.deep.equal(['run 3', 'run 2'])
    await as('a', '/private')
    expect((await as('a', '/private')).cache).to.equal('hit; ttl=9')
    for (const id of ['', null, {}, true, ['a']]) {
      expect((await as(id)).cache, JSON.stringify(id)).to.equal('fwd=bypass; detail=no-user')
    }
  })

  it("never store the handler's own cookie, even under shared", async () => {
    const app = await start({ ttl: '1m', shared: true }, withHeaders({ 'Set-Cookie': 'a=1' }))
    await app.get('/a')
    expect(await app.get('/a')).to.include({
      text: 'run 2',
      cache: 'fwd=uri-miss; detail=set-cookie',
    })
  })
})
