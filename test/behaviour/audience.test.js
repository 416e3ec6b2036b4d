import { AsyncLocalStorage } from 'node:async_hooks'
import { json } from 'node:stream/consumers'
import { expect } from 'chai'
import { graphqlRule } from 'herdless/graphql'
import jwt from 'jsonwebtoken'
import { behaviour, counting } from '../support/app.js'
import { watchChecks } from '../support/checks.js'
import { gate, until } from '../support/wait.js'
import { warm } from '../support/warm.js'

const AUTO = { ttl: '1h', audience: 'auto' }
const as = (name) => ({ Authorization: `Bearer token-of-${name}-0123456789` })
const nameIn = (req) => /token-of-(\w+)/.exec(req.headers.authorization)?.[1]
const isHit = ({ cache }) => /^hit/.test(cache)
const warnings = (app) => app.logger.events('config.warning').map(({ message }) => message)

/** Signs callers in, after the cache. `users` has the fields of those who are known. */
const signIn =
  (users = {}) =>
  ({ req }) => {
    const name = nameIn(req)
    if (name) req.user = { name, ...users[name] }
  }

/** Sends each caller's request in turn, and lets what follows from it settle. */
async function visit(app, path, names) {
  const responses = []
  for (const name of names) {
    responses.push(await app.get(path, name && as(name)))
    await app.idle()
  }
  return responses
}

behaviour("audience: 'auto'", (start, framework) => {
  if (framework.front) {
    it('is refused in front of the app', async () => {
      const error = await start(AUTO, counting).catch((thrown) => thrown)
      expect(error.message).to.include('No guard runs before withCache()')
    })
    return
  }

  // One caller in a hundred is run for real, which a count of hits must not depend on.
  const { random } = Math
  beforeEach(() => (Math.random = () => 0.5 + random() / 2))
  afterEach(() => (Math.random = random))

  it('refuses a revoked token on a warm entry', async () => {
    const allowed = new Set(['ann'])
    const guard = ({ req, status }) => (allowed.has(nameIn(req)) ? undefined : (status(401), 'no'))
    const app = await start(AUTO, counting, { after: [guard] })
    await warm(app, '/a', as('ann'))
    expect((await app.get('/a')).status).to.equal(401)
    allowed.clear()
    expect((await app.get('/a', as('ann'))).status).to.equal(401)
  })

  it("keeps a caller's entry from others, though the handler read nothing", async () => {
    const app = await start(AUTO, counting)
    const { headers } = await warm(app, '/a', as('ann'))
    expect(headers['cache-control']).to.equal('private, no-cache')
    const others = await visit(app, '/a', ['bob', undefined])
    expect(others.map(({ text }) => text)).to.eql(['run 2', 'run 3'])
  })

  it("takes the rule's user for the caller, and else the credentials", async () => {
    const users = { laptop: 'ann', phone: 'ann', tablet: 'bob' }
    const app = await start({ ...AUTO, user: (req) => users[nameIn(req)] }, counting)
    await warm(app, '/a', as('laptop'))
    const others = await visit(app, '/a', ['phone', 'tablet', 'guest', 'stranger', 'guest'])
    expect(others.map(({ text }) => text)).to.eql(['run 1', 'run 2', 'run 3', 'run 4', 'run 3'])
  })

  it("does not give a caller's response to another caller who asks meanwhile", async () => {
    const held = gate()
    const app = await start(AUTO, ({ run }) => held.then(() => `run ${run}`))
    const requests = []
    for (const headers of [as('ann'), as('bob'), {}]) {
      requests.push(app.get('/a', headers))
      await app.ran(requests.length)
    }
    held.open()
    const texts = (await Promise.all(requests)).map(({ text }) => text)
    expect(texts).to.eql(['run 1', 'run 2', 'run 3'])
  })

  it("does not count callers' entries as variants", async () => {
    const app = await start({ ...AUTO, limits: { variants: 2 } }, ({ req }) => req.user.name, {
      after: [signIn()],
    })
    const names = ['a', 'b', 'c', 'd', 'e']
    await visit(app, '/a', names)
    const again = await visit(app, '/a', names)
    expect(again.map((one) => [one.text, isHit(one)])).to.eql(names.map((name) => [name, true]))
  })

  it('takes a visitor with only analytics cookies for anonymous', async () => {
    const app = await start(AUTO, counting)
    await warm(app, '/a', { Cookie: '_ga=1' })
    expect(isHit(await app.get('/a', { Cookie: '_ga=2; _fbp=3' }))).to.equal(true)
  })

  it('follows a change to a field that the handler read, and names it', async () => {
    const users = { ann: { plan: 'free' } }
    const app = await start(AUTO, ({ req }) => req.user.plan, { after: [signIn(users)] })
    await warm(app, '/a', as('ann'))
    users.ann.plan = 'paid'
    expect((await warm(app, '/a', as('ann'))).text).to.equal('paid')
    expect((await app.get('/a', as('ann'))).cache).to.match(/^hit; ttl=\d+; inputs="req:user"$/)
  })

  it('takes the value of a field from before the handler changed it', async () => {
    const handler = ({ req }) => `${++req.user.visits}`
    const app = await start(AUTO, handler, { after: [signIn({ ann: { visits: 0 } })] })
    await warm(app, '/a', as('ann'))
  })

  it('is split by a header that middleware after the mount has read', async () => {
    const tenants = new AsyncLocalStorage()
    const enter = (req, res, next) => tenants.run(req.headers['x-tenant'], next)
    const useAfter = {
      express: (app) => app.use(enter),
      fastify: (app) => app.addHook('preHandler', enter),
    }
    const app = await start(AUTO, () => tenants.getStore(), { useAfter })
    for (const tenant of ['a', 'b'])
      expect((await warm(app, '/a', { 'X-Tenant': tenant })).text).to.equal(tenant)
  })

  describe("and an anonymous caller's entry", () => {
    it("goes to others once the route's first callers have had the same", async () => {
      const app = await start(AUTO, () => 'same', { after: [signIn()] })
      const responses = await visit(app, '/a', [undefined, 'a', 'b', 'c', 'd', 'e'])
      expect(responses.map(isHit)).to.eql([false, false, false, false, true, true])
    })

    it('is compared once more for each new entry of a route that has passed', async () => {
      const app = await start(AUTO, () => 'same')
      await visit(app, '/a', [undefined, 'a', 'b', 'c'])
      const responses = await visit(app, '/b', [undefined, 'd', 'e'])
      expect(responses.map(isHit)).to.eql([false, false, true])
    })

    it('goes to nobody with a field that no run of it has left unread', async () => {
      const handler = ({ req }) => (req.url === '/own' && req.user?.name) || 'same'
      const app = await start(AUTO, handler, { after: [signIn()] })
      await visit(app, '/a', [undefined, 'a', 'b', 'c'])
      const responses = await visit(app, '/own', [undefined, 'd', 'e'])
      expect(responses.map(({ text }) => text)).to.eql(['same', 'd', 'e'])
      expect(warnings(app)).to.eql([])
    })

    it('goes to nobody else once a run has differed for a reason that cannot be seen', async () => {
      let hidden
      const remember = ({ req }) => void (hidden = nameIn(req))
      const app = await start(AUTO, () => (hidden === 'vip' ? 'for vip' : 'same'), {
        after: [remember],
      })
      const responses = await visit(app, '/a', [undefined, 'vip', 'a', 'b', 'c', 'd'])
      expect(responses[1].text).to.equal('for vip')
      expect(responses.some(isHit)).to.equal(false)
      expect(warnings(app).join()).to.include('for no reason that could be observed')
    })

    it('is compared for a small share of callers for good', async () => {
      let text = 'same'
      const app = await start(AUTO, () => text)
      await visit(app, '/a', [undefined, 'a', 'b', 'c'])
      text = 'other'
      Math.random = () => 0
      await visit(app, '/a', ['d'])
      Math.random = () => 0.5
      expect((await visit(app, '/a', ['e']))[0].text).to.equal('other')
    })
  })

  it('with shared, lets callers share whose inputs match', async () => {
    const plans = ({ req }) =>
      void (req.plan = { ann: 'paid', bob: 'paid', cy: 'free' }[nameIn(req)])
    const app = await start({ ...AUTO, shared: true }, ({ req }) => req.plan, { after: [plans] })
    const responses = await visit(app, '/a', ['ann', 'bob', 'cy'])
    expect(responses.map((one) => [one.text, isHit(one)])).to.eql([
      ['paid', false],
      ['paid', true],
      ['free', false],
    ])
  })

  it("gives a waiter the leader's response only if its own inputs match", async () => {
    const held = gate()
    const plans = ({ req }) => void (req.plan = nameIn(req) === 'cy' ? 'free' : 'paid')
    const handler = async ({ req }) => (await held, req.plan)
    const app = await start({ ...AUTO, shared: true }, handler, { after: [plans] })
    const leader = app.get('/a', as('ann'))
    await app.ran(1)
    const waiters = ['bob', 'cy'].map((name) => app.get('/a', as(name)))
    await app.waiting(2)
    held.open()
    const texts = (await Promise.all([leader, ...waiters])).map(({ text }) => text)
    expect([texts, app.runs]).to.eql([['paid', 'paid', 'free'], 2])
  })

  it('splits by credentials for what is not data', async () => {
    const can = ({ req }) => {
      const name = nameIn(req)
      req.whoami = () => name
    }
    const app = await start({ ...AUTO, shared: true }, ({ req }) => req.whoami(), { after: [can] })
    for (const name of ['ann', 'bob']) expect((await warm(app, '/a', as(name))).text).to.equal(name)
  })

  it('does not store what a closure made of a cookie that is only now given out', async () => {
    let serial = 0
    const csrf = ({ req, header }) => {
      const secret = `secret ${++serial}`
      header('Set-Cookie', `csrf=${serial}`)
      req.csrfToken = () => secret
    }
    const app = await start(AUTO, ({ req }) => req.csrfToken(), { after: [csrf] })
    for (const secret of ['secret 1', 'secret 2'])
      expect((await app.get('/a')).text).to.equal(secret)
  })

  it('with shared, does not give an entry made with no session to a caller who has one', async () => {
    const load = ({ req }) => void (req.session = nameIn(req) ? { name: nameIn(req) } : null)
    const handler = ({ req }) => req.session?.name ?? 'nobody'
    const app = await start({ ...AUTO, shared: true }, handler, { after: [load] })
    const responses = await visit(app, '/a', [undefined, 'ann', undefined, 'bob'])
    expect(responses.map(({ text }) => text)).to.eql(['nobody', 'ann', 'nobody', 'bob'])
  })

  const HIDDEN = {
    'the raw headers': [
      () => {},
      ({ req }) => (req.raw ?? req).rawHeaders.find((line) => /token-of/.test(line)) ?? 'nobody',
    ],
    'a fixed field': [
      ({ req }) => void Object.defineProperty(req, 'viewer', { value: nameIn(req) ?? 'nobody' }),
      ({ req }) => req.viewer,
    ],
    'a wrapper round send': [
      ({ req, res }) => {
        const [name, { send }] = [nameIn(req) ?? 'nobody', res]
        res.send = () => send.call(res, name)
      },
      ({ res }) => void res.send(),
    ],
  }
  for (const [place, [layer, handler]] of Object.entries(HIDDEN)) {
    it(`with shared, keeps callers apart who are known through ${place}`, async () => {
      const app = await start({ ...AUTO, shared: true }, handler, { after: [layer] })
      for (const name of ['ann', 'bob'])
        expect((await warm(app, '/a', as(name))).text).to.include(name)
      expect((await app.get('/a')).text).to.equal('nobody')
    })
  }

  describe('and a wrapper round send that only some requests get', () => {
    const handler = ({ res }) => void res.send('plain')
    const wrapIf =
      (test) =>
      ({ req, res }) => {
        const { send } = res
        if (test(req)) res.send = () => send.call(res, 'wrapped')
      }

    it('never gives such a request an entry that was made without one', async () => {
      const after = [wrapIf((req) => nameIn(req) !== 'admin')]
      const app = await start({ ...AUTO, shared: true }, handler, { after })
      expect((await warm(app, '/a', as('admin'))).text).to.equal('plain')
      expect((await warm(app, '/a', as('bob'))).text).to.equal('wrapped')
    })

    it('never gives its work to a request without one, even with the same credentials', async () => {
      let isWrapped = true
      const app = await start(AUTO, handler, { after: [wrapIf(() => isWrapped)] })
      expect((await warm(app, '/a')).text).to.equal('wrapped')
      isWrapped = false
      expect((await warm(app, '/a')).text).to.equal('plain')
    })
  })

  it('does not store what depends on one text that is too long to compare', async () => {
    const load = ({ req }) => void (req.file = 'x'.repeat(5e6))
    const app = await start(AUTO, ({ req }) => typeof req.file, { after: [load] })
    expect((await app.get('/a')).cache).to.equal('fwd=uri-miss; detail=unobserved')
  })

  it('does not store what depends on a field that is too large to compare', async () => {
    const load = ({ req }) => void (req.rows = new Array(100_000).fill(1))
    const app = await start(AUTO, ({ req }) => `${req.rows.length}`, { after: [load] })
    expect((await app.get('/a')).cache).to.equal('fwd=uri-miss; detail=unobserved')
    expect(warnings(app).join()).to.include('too large')
  })

  it('makes a public response private if anything but headers splits it', async () => {
    const handler = ({ req, header }) => (header('Cache-Control', 'public, max-age=60'), req.ip)
    const app = await start(AUTO, handler)
    for (const { headers } of [await warm(app, '/a'), await app.get('/a')])
      expect(headers['cache-control']).to.equal('private, max-age=60')
  })

  describe('and a handler that reads a credential itself', () => {
    const checking = ({ req, run }) => `${req.headers.authorization.length} in run ${run}`

    it('keeps its entry no longer than recheck, even as a stale copy', async () => {
      const app = await start({ ...AUTO, recheck: '10s', staleWhileRevalidate: '1h' }, checking)
      await warm(app, '/a', as('ann'))
      await app.advance(10_001)
      expect((await app.get('/a', as('ann'))).text).to.match(/run 2$/)
    })

    const LONG = '0123456789abcdef0123'
    const COPIES = {
      'a token': [{ Authorization: `Bearer ${LONG}` }, LONG, {}, 2],
      'a short token': [{ Authorization: 'Bearer abc' }, 'abc', {}, 2],
      'a signed cookie': [{ Cookie: `sid=s%3A${LONG}.mac` }, LONG, {}, 2],
      'a short session cookie': [{ Cookie: 'sid=abc' }, 'abc', { sessionCookies: ['sid'] }, 2],
      'a short cookie that is named like a session': [{ Cookie: 'sid=abc' }, 'abc', {}, 2],
      'another short cookie': [{ Cookie: 'theme=dark' }, 'dark', {}, 1],
      'no credential': [{ Authorization: 'Bearer abc' }, 'abcdef', {}, 1],
    }
    for (const [kind, [headers, token, options, run]] of Object.entries(COPIES)) {
      it(`${run === 2 ? 'rechecks' : 'keeps'} an entry that read a field with ${kind}`, async () => {
        const app = await start(
          { ...AUTO, recheck: '10s', ...options },
          ({ req, run }) => `${typeof req.grant.token} in run ${run}`,
          { after: [({ req }) => void (req.grant = { token })] },
        )
        await warm(app, '/a', headers)
        await app.advance(10_001)
        expect((await app.get('/a', headers)).text).to.equal(`string in run ${run}`)
      })
    }

    it('takes a short cookie in sessionCookies for one, at recheck and at a logout', async () => {
      const app = await start(
        { ...AUTO, recheck: '10s', sessionCookies: ['sid'] },
        { '/a': ({ req, run }) => `${req.cookies.sid} ${run}`, 'POST /logout': () => 'bye' },
        { after: [({ req }) => void (req.cookies = { sid: 'ann' })] },
      )
      const headers = { Cookie: 'sid=ann' }
      await warm(app, '/a', headers)
      await app.advance(10_001)
      expect((await warm(app, '/a', headers)).text).to.equal('ann 2')
      await app.post('/logout', headers)
      expect(isHit(await app.get('/a', headers))).to.equal(false)
    })

    it("keeps it no longer than a JWT's exp", async () => {
      const app = await start(AUTO, checking)
      const exp = Math.floor(app.clock.now() / 1000) + 5
      const headers = { Authorization: `Bearer ${jwt.sign({ exp }, 'secret')}` }
      await warm(app, '/a', headers)
      await app.advance(5001)
      expect((await app.get('/a', headers)).text).to.match(/run 2$/)
    })

    it('loses it to a write with those credentials, and to no other', async () => {
      const app = await start(AUTO, { '/a': checking, 'POST /logout': () => 'bye' })
      for (const name of ['ann', 'bob']) await warm(app, '/a', as(name))
      await app.post('/logout', as('ann'))
      expect((await visit(app, '/a', ['ann', 'bob'])).map(isHit)).to.eql([false, true])
    })
  })

  it('counts in shadow mode what it would serve, and finds nothing wrong', async () => {
    const handler = ({ req }) => req.user?.name ?? 'nobody'
    const app = await start({ ...AUTO, mode: 'shadow' }, handler, { after: [signIn()] })
    const checks = watchChecks(app.cache, app.clock)
    for (const [at, name] of [undefined, 'ann', 'bob', 'ann', undefined].entries()) {
      await app.get('/a', name && as(name))
      await checks.counted(at + 1)
    }
    expect(app.cache.stats().shadow).to.include({ requests: 5, hits: 2 })
    expect(await checks.found()).to.eql([])
  })

  it("verifies a caller's own entry", async () => {
    const app = await start({ ...AUTO, verify: 1 }, ({ req }) => req.user.name, {
      after: [signIn()],
    })
    await warm(app, '/a', as('ann'))
    expect(await watchChecks(app.cache, app.clock).found()).to.eql([])
    expect(app.cache.stats().checks).to.include({ matched: 1, skipped: 0 })
  })

  it('works out the audience of each GraphQL operation', async () => {
    async function handler({ req }) {
      const { query } = req.body ?? (await json(req))
      return { data: query.includes('me') ? { me: req.user?.name ?? null } : { news: 'same' } }
    }
    const routes = { '/graphql': graphqlRule({}) }
    const app = await start(
      { ...AUTO, routes },
      { 'POST /graphql': handler },
      { after: [signIn()] },
    )
    async function ask(query, name) {
      const headers = { 'Content-Type': 'application/json', ...(name && as(name)) }
      const response = await app.post('/graphql', headers, { body: JSON.stringify({ query }) })
      await app.idle()
      return [Object.values(JSON.parse(response.text).data)[0], isHit(response)]
    }
    for (const name of [undefined, 'a', 'b', 'c']) {
      expect(await ask('{ news }', name)).to.eql(['same', false])
      expect(await ask('{ me }', name)).to.eql([name ?? null, false])
    }
    expect([await ask('{ news }', 'd'), await ask('{ me }', 'd'), await ask('{ me }', 'a')]).to.eql(
      [
        ['same', true],
        ['d', false],
        ['a', true],
      ],
    )
  })

  it("refreshes a caller's own entry in the background", async () => {
    const rule = { ...AUTO, staleWhileRevalidate: '1h' }
    const handler = ({ req, run }) => `${req.user.name} in run ${run}`
    const app = await start(rule, handler, { after: [signIn()] })
    await warm(app, '/a', as('ann'))
    await app.advance(3_600_001)
    expect((await app.get('/a', as('ann'))).text).to.equal('ann in run 1')
    await until(() => app.runs === 2)
    await app.idle()
    expect((await app.get('/a', as('ann'))).text).to.equal('ann in run 2')
  })
})

behaviour('what a run reads besides headers', (start, framework) => {
  const parse = ({ req }) => {
    const pairs = (req.headers.cookie ?? '').split('; ').map((pair) => pair.split('='))
    req.cookies = Object.fromEntries(pairs)
  }
  const theme = ({ req }) => req.cookies.theme ?? 'none'

  for (const place of ['before', 'after']) {
    it(`includes a cookie that sessionCookies lets through, parsed ${place} the cache`, async () => {
      const rule = { ttl: '1m', sessionCookies: ['sid'] }
      const app = await start(rule, theme, { [place]: [parse] })
      expect((await warm(app, '/a')).text).to.equal('none')
      for (const name of ['dark', 'light'])
        expect((await warm(app, '/a', { Cookie: `theme=${name}` })).text).to.equal(name)
      expect(isHit(await app.get('/a', { Cookie: '_ga=1; theme=dark' }))).to.equal(true)
    })
  }

  it("includes the user's fields under user", async () => {
    const users = { ann: { plan: 'free' } }
    const rule = { ttl: '1m', user: (req) => req.user.name }
    const app = await start(rule, ({ req }) => req.user.plan, { before: [signIn(users)] })
    await warm(app, '/a', as('ann'))
    users.ann.plan = 'paid'
    expect((await warm(app, '/a', as('ann'))).text).to.equal('paid')
  })

  for (const rule of [{ user: () => 'ann' }, { shared: true, observeGuards: false }]) {
    const [option] = Object.keys(rule)
    it(`includes a credential that the body repeats, under ${option}`, async () => {
      const handler = ({ req }) => `yours is ${req.headers.authorization.slice(7)}`
      const app = await start({ ttl: '1m', ...rule }, handler)
      for (const device of ['laptop', 'phone'])
        expect((await warm(app, '/a', as(device))).text).to.include(device)
    })
  }

  for (const rule of [{ user: () => 'ann' }, { ignoreHeaders: ['Shop-Token'] }]) {
    it(`includes a header named like a credential, under ${Object.keys(rule)}`, async () => {
      const app = await start({ ttl: '1m', ...rule }, ({ req }) => req.headers['shop-token'])
      for (const shop of ['us', 'eu'])
        expect((await warm(app, '/a', { 'Shop-Token': shop })).text).to.equal(shop)
    })
  }

  it('includes the language if the run copies the headers into a web Request', async () => {
    const handler = ({ req }) => new Headers(Object.entries(req.headers)).get('accept-language')
    const app = await start({ ttl: '1m' }, handler)
    for (const tag of ['de', 'en'])
      expect((await warm(app, '/a', { 'Accept-Language': tag })).text).to.equal(tag)
  })

  if (framework.front) return
  it('can be named in a template, for a cookie', async () => {
    const app = await start({ ...AUTO, tags: ['cart:{cookie.cart}'] }, counting)
    for (const cart of [1, 2]) await warm(app, '/a', { Cookie: `cart=${cart}` })
    await app.cache.invalidate({ tags: ['cart:1'] })
    const hits = []
    for (const cart of [1, 2]) hits.push(isHit(await app.get('/a', { Cookie: `cart=${cart}` })))
    expect(hits).to.eql([false, true])
  })
})
