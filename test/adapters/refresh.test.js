import { AsyncLocalStorage } from 'node:async_hooks'
import { subscribe, unsubscribe } from 'node:diagnostics_channel'
import { once } from 'node:events'
import http from 'node:http'
import http2 from 'node:http2'
import { connect } from 'node:net'
import { Readable } from 'node:stream'
import { text as readText } from 'node:stream/consumers'
import { promisify } from 'node:util'
import { expect } from 'chai'
import express5 from 'express'
import express4 from 'express4'
import fastify from 'fastify'
import { createCache, isRefresh } from 'herdless'
import { httpCache as middleware } from 'herdless/express'
import { httpCache as plugin } from 'herdless/fastify'
import { withCache } from 'herdless/node'
import { engineOf } from '../../dist/src/cache.js'
import { clientFor } from '../support/app.js'
import { certificate } from '../support/certificate.js'
import { later } from '../support/cleanup.js'
import { manualClock } from '../support/clock.js'
import { itWith, run } from '../support/process.js'
import { sendInProcess } from '../support/socketless.js'
import { gate, until } from '../support/wait.js'

const onExpress = (express) => (options, handler) =>
  express()
    .set('etag', false)
    .use(middleware(options))
    .get('/a', async (req, res) => res.send(await handler(req, res)))

/** Each gives a request listener whose `GET /a` answers with `handler(rawRequest, rawResponse)`. */
const LISTENERS = {
  'Express 4': onExpress(express4),
  'Express 5': onExpress(express5),
  async Fastify(options, handler) {
    const app = fastify()
    await app.register(plugin, options)
    await app.get('/a', async (req, reply) => handler(req.raw, reply.raw)).ready()
    return app.routing
  },
  'the front mount': (options, handler) =>
    withCache(async (req, res) => {
      const body = await handler(req, res)
      if (body instanceof Readable) body.pipe(res.on('close', () => body.destroy()))
      else res.end(body)
    }, options),
}

async function open(server) {
  await once(server.listen(0, '127.0.0.1'), 'listening')
  later(() => (server.close(), server.closeAllConnections?.()))
  return clientFor(server.address().port)
}

for (const [name, listenerFor] of Object.entries(LISTENERS)) {
  describe(`the way of a refresh into ${name}`, () => {
    let cache, clock, runs
    beforeEach(() => {
      clock = manualClock()
      cache = createCache({ clock })
      runs = 0
    })
    const rule = { ttl: '10s', staleWhileRevalidate: '1m', query: { ignore: ['utm'] } }
    const appOf = (handler, more) => listenerFor({ cache, ...rule, ...more }, handler)
    const idle = () => until(() => engineOf(cache).pendingWork === 0)

    /** Fills an entry, has it refreshed, and gives the hit that follows. */
    async function afterRefresh(get) {
      await get()
      clock.advance(10_000)
      await get()
      await idle()
      return get()
    }

    it("passes through the server's listener, in a context of its own", async () => {
      const requests = new AsyncLocalStorage()
      later(() => requests.disable())
      const app = await appOf(() => `request ${requests.getStore()}`)
      const inherited = []
      const client = await open(
        http.createServer((req, res) =>
          requests.run(inherited.push(requests.getStore()), app, req, res),
        ),
      )
      expect((await afterRefresh(() => client.get('/a'))).text).to.equal('request 3')
      expect(inherited).to.deep.equal([undefined, undefined, undefined, undefined])
    })

    it('has the URL that the server received, whatever its listener made of it', async () => {
      const app = await appOf((req) => `${req.url} ${++runs}`)
      const urls = []
      const client = await open(
        http.createServer((req, res) => {
          urls.push(req.url)
          req.url = req.url.slice('/api'.length)
          app(req, res)
        }),
      )
      const hit = await afterRefresh(() => client.get('/api/a?utm=1&page=2'))
      expect(hit).to.include({ text: '/a?page=2 2', cache: 'hit; ttl=10' })
      expect(urls.filter((url) => !url.includes('utm'))).to.deep.equal([
        '/api/a?page=2',
        '/api/a?page=2',
      ])
    })

    it("is made of the server's own classes", async () => {
      class Request extends http.IncomingMessage {
        tenant = 'acme'
      }
      class Response extends http.ServerResponse {
        theme = 'dark'
      }
      const app = await appOf((req, res) => `${req.tenant} ${res.theme} ${++runs}`)
      const classes = { IncomingMessage: Request, ServerResponse: Response }
      const client = await open(http.createServer(classes, app))
      expect((await afterRefresh(() => client.get('/a'))).text).to.equal('acme dark 2')
    })

    it("has the caller's version, header lines and socket fields", async () => {
      const seen = []
      const app = await appOf((req) => {
        const { httpVersion, rawHeaders, headers, headersDistinct, socket } = req
        const connection = [socket.remoteAddress, socket.address(), socket.proxiedFor]
        seen.push([httpVersion, rawHeaders, { ...headers }, { ...headersDistinct }, connection])
        return 'a'
      })
      const server = http.createServer(app)
      const { port } = await open(server.on('connection', (one) => (one.proxiedFor = '192.0.2.1')))
      const lines = ['Host: a', 'X-List: 1', 'x-list: 2', 'User-Agent: first', 'User-Agent: last']
      await afterRefresh(() => {
        const socket = connect(port, '127.0.0.1')
        socket.write(`GET /a HTTP/1.0\r\n${lines.join('\r\n')}\r\n\r\n`)
        return readText(socket)
      })
      expect(seen[0][2]).to.include({ 'x-list': '1, 2', 'user-agent': 'first' })
      expect(seen).to.deep.equal([seen[0], seen[0]])
    })

    it("is published on Node's diagnostics channels", async () => {
      const seen = []
      for (const step of ['request.start', 'response.finish']) {
        const listener = ({ request }) => isRefresh(request) && seen.push(step)
        subscribe(`http.server.${step}`, listener)
        later(() => unsubscribe(`http.server.${step}`, listener))
      }
      const client = await open(http.createServer(await appOf(() => 'a')))
      await afterRefresh(() => client.get('/a'))
      expect(seen).to.deep.equal(['request.start', 'response.finish'])
    })

    it('is no connection, and neither delays server.close() nor is cut short by it', async () => {
      const held = gate()
      const app = await appOf(() => (++runs === 1 ? 'run 1' : held))
      let [connections, unfinished] = [0, 0]
      const server = http.createServer(app).on('connection', () => connections++)
      server.on('request', (req, res) => (unfinished++, res.on('close', () => unfinished--)))
      const client = await open(server)
      await client.get('/a')
      clock.advance(10_000)
      await client.get('/a')
      await until(() => runs === 2 && unfinished === 1)
      server.closeAllConnections()
      await promisify(server.close).call(server)
      held.open('run 2')
      await until(() => unfinished === 0)
      expect(connections).to.equal(2)
      const next = await open(http.createServer(app))
      expect((await next.get('/a', { Host: `127.0.0.1:${client.port}` })).text).to.equal('run 2')
    })

    it('goes straight to the app where there is no server', async () => {
      const app = await appOf(() => `run ${++runs}`)
      const get = () => new Promise((done) => sendInProcess(app, { url: '/a' }, done))
      expect((await afterRefresh(get)).body).to.equal('run 2')
    })

    it('leaves nothing behind in Sentry', async () => {
      const users = await run(process.execPath, ['test/support/sentry-app.js', name])
      expect(JSON.parse(users)).to.deep.equal({ miss: 'ann', refresh: 'ann', anonymous: null })
    })

    // Express itself does not run on HTTP/2.
    if (name.startsWith('Express')) return

    async function openHttp2(server, scheme = 'http') {
      const { port } = await open(server)
      const ca = scheme === 'https' ? certificate().cert : undefined
      const session = http2.connect(`${scheme}://127.0.0.1:${port}`, { ca })
      later(() => session.destroy())
      return (headers) => readText(session.request({ ':path': '/a', ...headers }).end())
    }

    for (const [scheme, test, createServer] of [
      ['http', it, (options, app) => http2.createServer(options, app)],
      [
        'https',
        itWith('openssl'),
        (options, app) => http2.createSecureServer({ ...certificate(), ...options }, app),
      ],
    ]) {
      test(`equals the real request on HTTP/2 with ${scheme}`, async () => {
        class Http2ServerRequest extends http2.Http2ServerRequest {}
        class Http2ServerResponse extends http2.Http2ServerResponse {}
        const seen = []
        const handler = (req, res) => {
          const { httpVersion, authority, url, method, rawHeaders, socket, stream } = req
          res.writeEarlyHints({ link: '</a.css>; rel=preload' })
          seen.push([
            [req instanceof Http2ServerRequest, res instanceof Http2ServerResponse],
            [httpVersion, req.scheme, authority, url, method],
            [Object.fromEntries(Object.entries(req.headers)), rawHeaders],
            [socket.remoteAddress, socket.encrypted, stream.session.socket.alpnProtocol],
          ])
          return `run ${++runs}`
        }
        const app = await appOf(handler, { shared: true })
        const server = createServer({ Http2ServerRequest, Http2ServerResponse }, app)
        const get = await openHttp2(server, scheme)
        const headers = { ':authority': 'shop.test', cookie: ['a=1', 'b=2'] }
        expect(await afterRefresh(() => get(headers))).to.equal('run 2')
        expect(seen[0][1]).to.deep.equal(['2.0', scheme, 'shop.test', '/a', 'GET'])
        expect(seen).to.deep.equal([seen[0], seen[0]])
      })
    }

    it('fills an entry on HTTP/2 without the dropped parameters', async () => {
      const app = await appOf((req) => req.headers[':path'])
      const get = await openHttp2(http2.createServer(app))
      expect(await get({ ':path': '/a?utm=1&page=2' })).to.equal('/a?page=2')
    })

    it('streams a large body on HTTP/2, and stops one that never ends', async () => {
      const chunk = Buffer.alloc(65_536, 'x')
      const endless = new Readable({ read: () => endless.push(chunk) })
      const bodies = ['first', Readable.from([chunk, chunk, chunk]), endless]
      const app = await appOf(() => bodies[runs++], { limits: { bodyBytes: 500_000 } })
      const get = await openHttp2(http2.createServer(app))
      expect(await afterRefresh(get)).to.have.length(3 * chunk.length)
      clock.advance(10_000)
      await get()
      await until(() => endless.destroyed)
    })
  })
}

describe('a refresh under fastify.inject()', () => {
  it('runs the hooks and the route', async () => {
    const clock = manualClock()
    const cache = createCache({ clock })
    let hooks = 0
    const app = fastify().addHook('onRequest', async () => void hooks++)
    await app.register(plugin, { cache, ttl: '10s', staleWhileRevalidate: '1m' })
    app.get('/a', async (req) => `${req.ip} ${hooks}`)
    await app.inject('/a')
    clock.advance(10_000)
    await app.inject('/a')
    await until(() => engineOf(cache).pendingWork === 0)
    expect((await app.inject('/a')).body).to.equal('127.0.0.1 3')
  })
})
