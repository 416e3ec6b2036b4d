import { randomBytes, randomUUID } from 'node:crypto'
import { fileURLToPath } from 'node:url'
import fastifyCompress from '@fastify/compress'
import fastifyCookie from '@fastify/cookie'
import fastifyCors from '@fastify/cors'
import fastifyHelmet from '@fastify/helmet'
import fastifyRateLimit from '@fastify/rate-limit'
import fastifySession from '@fastify/session'
import fastifyStatic from '@fastify/static'
import { expect } from 'chai'
import compression from 'compression'
import cors from 'cors'
import { rateLimit } from 'express-rate-limit'
import session from 'express-session'
import helmet from 'helmet'
import { isRefresh } from 'herdless'
import { behaviour, counting } from '../support/app.js'
import { gate, times } from '../support/wait.js'
import { warm } from '../support/warm.js'

const secret = 'a secret that is long enough for both libraries'
const sessions = (saveUninitialized) => ({
  express: (app) => app.use(session({ secret, resave: false, saveUninitialized })),
  async fastify(app) {
    await app.register(fastifyCookie)
    await app.register(fastifySession, { secret, saveUninitialized, cookie: { secure: false } })
  },
})
const places = { before: 'use', after: 'useAfter' }

behaviour('beside real middleware', (start, framework) => {
  for (const [place, option] of Object.entries(places)) {
    it(`each first visitor gets their own token, with sessions ${place} the cache`, async () => {
      const held = gate()
      const app = await start(
        { ttl: '1m' },
        ({ req }) => held.then(() => (req.session.token = randomUUID())),
        { [option]: sessions(false) },
      )
      const parallel = times(3, () => app.get('/form'))
      await app.ran(1)
      await app.waiting(2)
      held.open()
      const responses = [...(await Promise.all(parallel)), await app.get('/form')]
      expect(new Set(responses.map(({ text }) => text)).size).to.equal(4)
      expect(new Set(responses.map(({ headers }) => headers['set-cookie'][0])).size).to.equal(4)
      for (const { cache } of responses) expect(cache).to.equal('fwd=uri-miss; detail=set-cookie')
    })

    it(`every response decodes, in an accepted encoding, with compression ${place} the cache`, async () => {
      const text = 'compressible '.repeat(500)
      const compress = {
        express: (app) => app.use(compression()),
        fastify: (app) => app.register(fastifyCompress),
      }
      const app = await start({ ttl: '1m' }, () => text, { [option]: compress })
      const asks = [
        ['br', 'br'],
        ['gzip', 'gzip'],
        [undefined, undefined],
        ['br;q=0, gzip', 'gzip'],
        ['gzip, deflate', 'gzip'],
      ]
      for (const [accept, encoding] of [...asks, ...asks]) {
        const response = await app.get('/a', accept ? { 'Accept-Encoding': accept } : {})
        expect([response.text, response.headers['content-encoding']], accept).to.deep.equal([
          text,
          encoding,
        ])
      }
      expect(app.runs).to.equal(place === 'after' && framework.kind === 'express' ? 5 : 1)
      const respelled = await app.get('/a', { 'Accept-Encoding': 'DEFLATE ,gzip;q=1.0' })
      expect(respelled).to.include({ text, cache: 'hit; ttl=60' })
      const conditional = {
        'Accept-Encoding': 'gzip, deflate',
        'If-None-Match': respelled.headers.etag,
      }
      expect(await app.get('/a', conditional)).to.include({ status: 304, text: '' })
    })
  }

  it('a range is never compressed behind its offsets', async () => {
    const text = 'compressible '.repeat(500)
    const use = {
      express: (app) => app.use(compression()),
      fastify: (app) => app.register(fastifyCompress),
    }
    const app = await start({ ttl: '1m' }, () => text, { use })
    await warm(app, '/a')
    const { status, headers } = await app.get('/a', {
      Range: 'bytes=0-2999',
      'Accept-Encoding': 'gzip',
    })
    expect([status, headers['content-encoding']]).to.deep.equal(
      framework.kind === 'express' ? [206, undefined] : [200, 'gzip'],
    )
  })

  it("a session's cookie is only left out under shared", async () => {
    const app = await start({ ttl: '1m', shared: true }, counting, { use: sessions(true) })
    const [miss, hit] = [await app.get('/a'), await app.get('/a')]
    expect(hit).to.include({ text: 'run 1', cache: 'hit; ttl=60' })
    expect(hit.headers['set-cookie'])
      .to.have.length(1)
      .and.not.deep.equal(miss.headers['set-cookie'])
  })

  it("a cookie from the framework's own method stops sharing, even under shared", async () => {
    const use = { express() {}, fastify: (app) => app.register(fastifyCookie) }
    const app = await start(
      { ttl: '1m', shared: true },
      ({ res, run }) => (res.cookie('n', `${run}`), `run ${run}`),
      { use },
    )
    await app.get('/a')
    expect(await app.get('/a')).to.include({
      text: 'run 2',
      cache: 'fwd=uri-miss; detail=set-cookie',
    })
  })

  it('a download behind a cookie login never reaches another caller', async () => {
    const root = fileURLToPath(new URL('.', import.meta.url))
    const use = {
      express() {},
      fastify: (app) => app.register(fastifyStatic, { root, serve: false }),
    }
    const app = await start(
      { ttl: '1m', staleWhileRevalidate: '1m' },
      ({ req, res, status }) => {
        if (!req.headers.cookie) return (status(401), 'sign in')
        res.download('middleware.test.js', { root })
      },
      { use },
    )
    const download = await app.get('/file', { Cookie: 'sid=1' })
    expect(download.headers['cache-control']).to.equal('public, max-age=0')
    expect(download.text).to.include('a download behind')
    expect((await app.get('/file')).status).to.equal(401)
  })

  it('each origin gets its own CORS headers, and a preflight is untouched', async () => {
    const use = {
      express: (app) => app.use(cors({ origin: true })),
      fastify: (app) => app.register(fastifyCors, { origin: true }),
    }
    const app = await start({ ttl: '1m' }, ({ req }) => `for ${req.headers.origin}`, { use })
    for (const origin of times(2, () => [undefined, 'https://a.test', 'https://b.test']).flat()) {
      const { headers, text } = await app.get('/a', origin ? { Origin: origin } : {})
      expect([headers['access-control-allow-origin'], headers.vary, text]).to.deep.equal([
        origin,
        'Origin',
        `for ${origin}`,
      ])
    }
    expect(app.runs).to.equal(3)
    const preflight = await app.options('/a', {
      Origin: 'https://a.test',
      'Access-Control-Request-Method': 'PUT',
    })
    expect(preflight).to.include({ status: 204, cache: undefined })
  })

  it('a hit has one live request id and rate limit, and a refresh can be exempted', async () => {
    let id = 0
    const use = {
      express: (app) => app.use(rateLimit({ limit: 10, skip: isRefresh })),
      fastify: (app) => app.register(fastifyRateLimit, { max: 10, allowList: isRefresh }),
    }
    const before = [({ header }) => header('X-Request-Id', ++id)]
    const app = await start({ ttl: '1s', staleWhileRevalidate: '1m' }, counting, { use, before })
    await app.get('/a')
    await app.advance(1000)
    expect((await app.get('/a')).lines).to.deep.include({
      'x-request-id': ['2'],
      'x-ratelimit-remaining': ['8'],
    })
    await app.idle()
    const hit = await app.get('/a')
    expect(hit.text).to.equal('run 2')
    expect(hit.lines).to.deep.include({ 'x-request-id': ['4'], 'x-ratelimit-remaining': ['7'] })
  })

  const nonces = {
    express: (app) =>
      app.use(
        helmet({
          contentSecurityPolicy: {
            directives: {
              scriptSrc: [
                (_, res) =>
                  `'nonce-${(res.cspNonce = { script: randomBytes(16).toString('base64') }).script}'`,
              ],
            },
          },
        }),
      ),
    fastify: (app) => app.register(fastifyHelmet, { enableCSPNonces: true }),
  }

  it("helmet's new nonce never meets an old body, on 200 or 304", async () => {
    const app = await start(
      { ttl: '1m' },
      ({ res, header }) => {
        header('Content-Type', 'text/html')
        return `<script nonce="${res.cspNonce.script}"></script>`
      },
      { use: nonces },
    )
    const first = await app.get('/a')
    for (const headers of [{}, { 'If-None-Match': first.headers.etag ?? '"none"' }]) {
      const response = await app.get('/a', headers)
      expect(response).to.include({ status: 200, cache: 'fwd=uri-miss; detail=csp-nonce' })
      expect(response.headers['content-security-policy']).to.include(
        /nonce="(.*?)"/.exec(response.text)[1],
      )
    }
  })

  it('JSON under a nonce policy is cached, unless it holds the nonce', async () => {
    const app = await start(
      { ttl: '1m' },
      { '/free': ({ run }) => ({ run }), '/tied': ({ res }) => res.cspNonce },
      { use: nonces },
    )
    const [miss, hit] = [await app.get('/free'), await app.get('/free')]
    expect(hit.cache).to.match(/^hit/)
    expect(hit.headers['content-security-policy']).to.not.equal(
      miss.headers['content-security-policy'],
    )
    await app.get('/tied')
    expect((await app.get('/tied')).cache).to.equal('fwd=uri-miss; detail=csp-nonce')
  })
})
