// These tests go through the table in docs/reference/inputs.md. They use `shared`, under which
// nothing but the input keeps two callers apart.
import { createHmac } from 'node:crypto'
import fastifyCookie from '@fastify/cookie'
import { expect } from 'chai'
import cookieParser from 'cookie-parser'
import { behaviour } from '../support/app.js'
import { warm } from '../support/warm.js'

const SHARED = { ttl: '1h', audience: 'auto', shared: true }
const secret = 's'.repeat(32)
const cookies = {
  express: (app) => app.use(cookieParser(secret)),
  fastify: (app) => app.register(fastifyCookie),
}
const inputsIn = ({ cache }) => /inputs="(.*?)"/.exec(cache)?.[1]

/** Warms each caller's entry in turn, and then checks that each still gets their own text. */
async function expectApart(app, callers) {
  for (const [text, headers] of callers)
    expect((await warm(app, '/a', headers)).text).to.equal(text)
  for (const [text, headers] of callers) expect((await app.get('/a', headers)).text).to.equal(text)
}

behaviour("an entry under audience: 'auto'", (start, { front, kind }) => {
  if (front) return

  for (const [place, slot] of Object.entries({ before: 'use', after: 'useAfter' })) {
    it(`is split by one cookie or its absence, parsed ${place} the cache`, async () => {
      const app = await start(SHARED, ({ req }) => req.cookies.theme ?? 'none', { [slot]: cookies })
      await expectApart(app, [
        ['none', { Cookie: 'sid=1' }],
        ['dark', { Cookie: 'sid=1; theme=dark' }],
        ['light', { Cookie: 'sid=1; theme=light' }],
      ])
      const other = await app.get('/a', { Cookie: 'sid=2; theme=dark' })
      expect(other.cache).to.equal('hit; ttl=3600; inputs="cookie:theme"')
    })
  }

  it('is split by every cookie but the ignored ones if the run reads the Cookie header', async () => {
    const handler = ({ req }) => /sid=(\w+)/.exec(req.headers.cookie)?.[1] ?? 'nobody'
    const app = await start({ ...SHARED, ignoreCookies: ['seen'] }, handler)
    await expectApart(app, [
      ['nobody', {}],
      ['ann', { Cookie: 'sid=ann' }],
      ['bob', { Cookie: 'sid=bob' }],
    ])
    const again = await app.get('/a', { Cookie: '_ga=1; sid=ann; seen=1' })
    expect([again.text, inputsIn(again), app.runs]).to.eql(['ann', 'cookie:*', 3])
  })

  it('is split by the address if the run reads req.ip', async () => {
    const app = await start(SHARED, ({ req }) => req.ip, {
      use: { express: (app) => app.set('trust proxy', true), fastify() {} },
      settings: { trustProxy: true },
    })
    const from = (address) => [address, { 'X-Forwarded-For': address }]
    await expectApart(app, [from('192.0.2.1'), from('192.0.2.2')])
  })

  const getter = ({ req }) => {
    const name = req.headers.authorization
    req.viewer = Object.defineProperty({}, 'name', { get: () => name })
  }
  const OPAQUE = {
    'an object with a getter': [[getter], ({ req }) => req.viewer.name],
    'a copy of the headers': [[], ({ req }) => ({ ...req.headers }).authorization],
  }
  for (const [what, [before, handler]] of Object.entries(OPAQUE)) {
    it(`is split by credentials if the run reads ${what}`, async () => {
      const app = await start(SHARED, handler, { before })
      await expectApart(
        app,
        ['ann', 'bob'].map((name) => [name, { Authorization: name }]),
      )
    })
  }

  const nested = (depth) => (depth === 0 ? 'end' : { inner: nested(depth - 1) })
  it('is not made from a field of over 16 levels', async () => {
    const before = [({ req }) => void (req.data = nested(Number(req.url.slice(1))))]
    const app = await start(SHARED, ({ req }) => typeof req.data, { before })
    await warm(app, '/16')
    for (let turn = 0; turn < 2; turn++)
      expect((await app.get('/17')).cache).to.equal('fwd=uri-miss; detail=unobserved')
  })

  it('is kept from CDNs, whichever header invited them', async () => {
    const handler = ({ req, header }) => {
      header('Cache-Control', 's-maxage=60')
      for (const name of ['CDN-Cache-Control', 'Surrogate-Control']) header(name, 'max-age=60')
      return req.cookies.theme
    }
    const app = await start(SHARED, handler, { use: cookies })
    const dark = { Cookie: 'theme=dark' }
    for (const { headers } of [await warm(app, '/a', dark), await app.get('/a', dark)]) {
      expect(headers).to.include({
        'cache-control': 'private',
        'cdn-cache-control': 'no-store',
        'surrogate-control': 'no-store',
      })
    }
  })

  if (kind !== 'express') return

  it('is split by a signed cookie, and not given for a wrong signature', async () => {
    const handler = ({ req }) => req.signedCookies.name || 'nobody'
    const app = await start(SHARED, handler, { use: cookies })
    function signed(name, key = secret) {
      const signature = createHmac('sha256', key).update(name).digest('base64').replace(/=+$/, '')
      return { Cookie: `name=${encodeURIComponent(`s:${name}.${signature}`)}` }
    }
    await expectApart(app, [
      ['ann', signed('ann')],
      ['bob', signed('bob')],
      ['nobody', signed('ann', 'another secret')],
    ])
  })

  it('is split by every local if the run renders a view', async () => {
    class View {
      path = 'page'
      render = (locals, done) => done(null, locals.name ?? 'nobody')
    }
    const before = [
      ({ req, res }) => {
        if (req.headers.authorization) res.locals.name = req.headers.authorization
      },
    ]
    const app = await start(SHARED, ({ res }) => void res.render('page'), {
      use: { express: (app) => app.set('view', View) },
      before,
    })
    await expectApart(app, [
      ['nobody', {}],
      ['ann', { Authorization: 'ann' }],
      ['bob', { Authorization: 'bob' }],
    ])
    expect(inputsIn(await app.get('/a'))).to.equal('locals:*')
  })
})

behaviour("an entry without audience: 'auto'", (start) => {
  it('is split by the cookies that sessionCookies lets through if the run copies the headers', async () => {
    const handler = ({ req }) => ({ ...req.headers }).cookie ?? 'none'
    const app = await start({ ttl: '1m', sessionCookies: ['sid'] }, handler)
    await expectApart(app, [
      ['none', {}],
      ['theme=dark', { Cookie: 'theme=dark' }],
      ['theme=light', { Cookie: 'theme=light' }],
    ])
  })

  const HOLDERS = {
    'the session': ({ req }) => (req.session ??= {}),
    'res.locals': ({ res }) => (res.locals ??= {}),
  }
  for (const [name, holderOf] of Object.entries(HOLDERS)) {
    it(`is split by a field of ${name} under user`, async () => {
      let plan = 'free'
      const before = [(context) => void (holderOf(context).plan = plan)]
      const handler = ({ req, res }) => (req.session ?? res.locals).plan
      const app = await start({ ttl: '1m', user: () => 'ann' }, handler, { before })
      await warm(app, '/a')
      plan = 'paid'
      expect((await app.get('/a')).text).to.equal('paid')
    })
  }
})
