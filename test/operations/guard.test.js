import cors from 'cors'
import { expect } from 'chai'
import express from 'express'
import express4 from 'express4'
import fastify from 'fastify'
import { admin } from 'herdless/admin'
import { httpCache } from 'herdless/express'
import { httpCache as plugin } from 'herdless/fastify'
import { withCache } from 'herdless/node'
import { adminClient, adminHeaders, TOKEN } from '../support/admin.js'
import { clientFor } from '../support/app.js'
import { newCache } from '../support/caches.js'
import { listen, listenFastify } from '../support/frameworks.js'
import { rejection } from '../support/wait.js'

const PATH = '/ops/any/where'
const EAGER = { ttl: '1h', shared: true, statuses: [200, 401, 403, 405] }

// Each behind a cache that would store whatever it may.
const MOUNTS = {
  'Express 4, after a body parser': (handler) =>
    listen(express4().use(express4.json(), httpCache(EAGER)).use(PATH, handler)),
  'Express 5, after a CORS that allows all': (handler) =>
    listen(
      express()
        .use(cors({ origin: true, credentials: true }), httpCache(EAGER))
        .all(PATH, handler),
    ),
  Fastify: async (handler) =>
    listenFastify(
      (await fastify({ forceCloseConnections: true }).register(plugin, EAGER)).all(PATH, handler),
    ),
  'node:http': (handler) => listen(withCache(handler, EAGER)),
}

describe('admin()', () => {
  it('refuses to start without a token or an authorize function', () => {
    const cache = newCache()
    expect(() => admin({ cache, token: undefined })).to.throw(
      'needs a token or an authorize function',
    )
    for (const token of ['', 'hunter2'])
      expect(() => admin({ cache, token })).to.throw(/^(?!.*hunter).*at least 16/)
    expect(() => admin({ token: TOKEN })).to.throw('admin().cache is undefined')
  })

  for (const [name, mount] of Object.entries(MOUNTS)) {
    describe(`in ${name}`, () => {
      async function start(options = { token: TOKEN }) {
        const cache = newCache()
        await cache.set('k', 1)
        const port = await mount(admin({ cache, ...options }))
        const client = clientFor(port)
        const post = (op, headers, body = '{}') =>
          client.post(`${PATH}?op=${op}`, headers, { body })
        return { cache, client, post, ask: adminClient(port, { path: PATH }) }
      }

      it('serves one page under a strict CSP, which is never cached', async () => {
        const { client } = await start()
        await client.get(PATH)
        const { status, headers, text, cache } = await client.get(PATH)
        expect([status, headers['cache-control'], cache]).to.deep.equal([
          200,
          'no-store',
          'fwd=uri-miss; detail=no-store',
        ])
        expect(headers['content-security-policy'])
          .to.match(/^default-src 'none'; script-src 'sha256-/)
          .and.not.include('unsafe')
        expect(text)
          .not.to.include(TOKEN)
          .and.not.match(/(?:src|href)="(?!data:)/)
      })

      it('answers only to its token, and only in a header', async () => {
        const { post, ask, cache } = await start()
        for (const token of ['', 'x', TOKEN.slice(0, -1), `${TOKEN}x`]) {
          expect((await post(`clear&token=${TOKEN}`, adminHeaders(token))).status).to.equal(401)
        }
        expect((await ask('list')).map(({ name }) => name)).to.deep.equal(['k'])
        expect(await ask('invalidate', { keys: ['k'] })).to.deep.equal({ confirmed: true })
        expect(await cache.has('k')).to.equal(false)
      })

      it('lets in only what authorize gives true for', async () => {
        const answers = {
          yes: () => Promise.resolve(true),
          truthy: () => 'yes',
          broken: () => JSON.parse('{'),
        }
        const { client, post, cache } = await start({
          authorize: (req) => answers[req.headers.cookie](),
        })
        const statuses = []
        for (const cookie of Object.keys(answers)) {
          statuses.push(
            (await client.get(PATH, { cookie })).status,
            (await post('health', { ...adminHeaders(), cookie })).status,
          )
        }
        expect(statuses).to.deep.equal([200, 200, 403, 403, 403, 403])
        expect(cache.logger.events('callback.error')[0].callback).to.equal('admin().authorize')
      })

      it('changes nothing for another site, even with a session', async () => {
        const { client, post, cache } = await start({ authorize: () => true })
        const json = { 'Content-Type': 'application/json' }
        const own = { ...json, 'X-Herdless': '1' }
        for (const headers of [
          json,
          { 'Content-Type': 'text/plain' },
          { ...own, 'Sec-Fetch-Site': 'same-site' },
          { ...own, Origin: 'https://other.test' },
          { ...own, Origin: 'null' },
        ]) {
          const response = await post('clear', headers)
          expect(response.status).to.equal(403)
          expect(response.headers).not.to.have.property('access-control-allow-origin')
        }
        expect((await client.get(`${PATH}?op=clear`, own)).status).to.equal(405)
        expect(await cache.has('k')).to.equal(true)
        expect(
          (await post('clear', { ...own, Origin: `http://127.0.0.1:${client.port}` })).status,
        ).to.equal(200)
      })

      it('names what is wrong with a call', async () => {
        const { post, ask } = await start()
        expect(await rejection(ask('list', { limit: 0 }))).to.include({
          status: 400,
          message: 'limit is 0. Use a whole number above 0.',
        })
        expect(await rejection(ask('invalidate'))).to.include({ status: 400 })
        expect(await rejection(ask('constructor'))).to.include({ status: 404 })
        for (const body of ['{', '[]'])
          expect((await post('health', adminHeaders(), body)).status).to.equal(400)
      })
    })
  }
})
