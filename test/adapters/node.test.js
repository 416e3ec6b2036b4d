import { once } from 'node:events'
import http from 'node:http'
import http2 from 'node:http2'
import https from 'node:https'
import { connect } from 'node:net'
import { text as readText } from 'node:stream/consumers'
import { expect } from 'chai'
import cors from 'cors'
import express from 'express'
import { rateLimit } from 'express-rate-limit'
import fastify from 'fastify'
import { createCache } from 'herdless'
import { httpCache } from 'herdless/express'
import { withCache } from 'herdless/node'
import Koa from 'koa'
import { engineOf } from '../../dist/src/cache.js'
import { clientFor } from '../support/app.js'
import { certificate } from '../support/certificate.js'
import { later } from '../support/cleanup.js'
import { manualClock } from '../support/clock.js'
import { listen } from '../support/frameworks.js'
import { itWith } from '../support/process.js'
import { gate, times, until } from '../support/wait.js'
import { warm } from '../support/warm.js'

async function open(server) {
  const sockets = new Set()
  await once(
    server.on('connection', (socket) => sockets.add(socket)).listen(0, '127.0.0.1'),
    'listening',
  )
  later(() => (server.close(), sockets.forEach((socket) => socket.destroy())))
  return server.address().port
}

const over1 = (module) => (port) => async (method, headers) => {
  const options = {
    host: '127.0.0.1',
    port,
    path: '/a',
    method,
    headers,
    ca: certificate().cert,
    agent: false,
  }
  const [response] = await once(module.request(options).end(), 'response')
  return { status: response.statusCode, headers: response.headers, text: await readText(response) }
}
const over2 = (scheme) => (port) => {
  const session = http2
    .connect(`${scheme}://127.0.0.1:${port}`, { ca: certificate().cert })
    .on('error', () => {})
  later(() => session.destroy())
  async function ask(method, headers) {
    const stream = session.request({ ':path': '/a', ':method': method, ...headers }).end()
    const [head] = await once(stream, 'response')
    return { status: head[':status'], headers: head, text: await readText(stream) }
  }
  return Object.assign(ask, { session })
}
const PROTOCOLS = {
  http: [(listener) => http.createServer(listener), over1(http)],
  https: [(listener) => https.createServer(certificate(), listener), over1(https)],
  http2: [(listener) => http2.createServer(listener), over2('http')],
  'http2 with TLS': [
    (listener) => http2.createSecureServer(certificate(), listener),
    over2('https'),
  ],
}

/** Each gives a server whose app answers with `answer(method)`. */
const APPS = {
  'a plain listener': (serve, answer) =>
    serve(async (req, res) => res.end(await answer(req.method))),
  Koa: (serve, answer) =>
    serve(new Koa().use(async (ctx) => (ctx.body = await answer(ctx.method))).callback()),
  async Fastify(serve, answer) {
    const app = fastify({ serverFactory: serve }).all('/a', (req) => answer(req.method))
    return (await app.ready()).server
  },
  Express: (serve, answer) =>
    serve(express().use(async (req, res) => res.send(await answer(req.method)))),
}

describe('the front mount', () => {
  let cache, clock, runs
  beforeEach(() => {
    clock = manualClock()
    cache = createCache({ clock })
    runs = 0
  })
  const front = (listener, options) => withCache(listener, { cache, ttl: '1m', ...options })
  const serve = async (listener, options) => clientFor(await listen(front(listener, options)))
  const counting = (req, res) => res.end(`run ${++runs}`)

  for (const [protocol, [createServer, connectTo]] of Object.entries(PROTOCOLS)) {
    for (const [name, make] of Object.entries(APPS)) {
      // Express itself does not run on HTTP/2.
      if (name === 'Express' && protocol.startsWith('http2')) continue
      const test = /https|TLS/.test(protocol) ? itWith('openssl') : it
      test(`collapses, serves, refreshes and invalidates for ${name} on ${protocol}`, async () => {
        const held = gate()
        const answer = async (method) =>
          method === 'GET' ? held.then(() => `run ${++runs}`) : 'done'
        const server = await make(
          (listener) => createServer(front(listener, { staleWhileRevalidate: '1m' })),
          answer,
        )
        const ask = connectTo(await open(server))
        const herd = times(5, () => ask('GET'))
        await until(() => engineOf(cache).flights.waitingRequests === 4)
        held.open()
        const [{ headers }] = await Promise.all(herd)
        expect(await ask('GET')).to.nested.include({
          text: 'run 1',
          'headers.cache-status': 'herdless; hit; ttl=60',
        })
        expect(await ask('HEAD')).to.nested.include({ text: '', 'headers.content-length': '5' })
        expect((await ask('GET', { 'if-none-match': headers.etag })).status).to.equal(304)
        expect(await ask('GET', { range: 'bytes=4-' })).to.include({ status: 206, text: '1' })
        clock.advance(60_000)
        expect((await ask('GET')).text).to.equal('run 1')
        await until(() => engineOf(cache).pendingWork === 0)
        const after = [await ask('GET'), await ask('PUT'), await ask('GET')]
        expect(after.map(({ text }) => text)).to.deep.equal(['run 2', 'done', 'run 3'])
      })
    }
  }

  it('hands the run on when an HTTP/2 leader resets its stream', async () => {
    const listener = (req, res) =>
      ++runs === 1 ? res.on('close', () => res.end('cut')) : res.end('whole')
    const ask = over2('http')(await open(http2.createServer(front(listener))))
    const leader = ask.session.request({ ':path': '/a' }).on('error', () => {})
    await until(() => runs === 1)
    const waiter = ask('GET')
    await until(() => engineOf(cache).flights.waitingRequests === 1)
    leader.close(http2.constants.NGHTTP2_CANCEL)
    expect((await waiter).text).to.equal('whole')
  })

  it("runs none of the app on a hit, and replays none of its request's own headers", async () => {
    const app = express().use(rateLimit({ standardHeaders: true }))
    app.use((req, res) => counting(req, res.set({ 'X-Request-Id': '1', 'X-Own': 'kept' })))
    const client = await serve(app)
    const [miss, hit] = [await client.get('/a'), await client.get('/a')]
    const own = ({ headers }) =>
      Object.keys(headers).filter((name) => /^x-(?!powered)|ratelimit/.test(name))
    expect(own(miss)).to.include.members([
      'x-request-id',
      'x-ratelimit-remaining',
      'ratelimit-remaining',
    ])
    expect([own(hit), runs]).to.deep.equal([['x-own'], 1])
  })

  it('keeps each default of omitHeaders out of a hit, or else those that it is given', async () => {
    const names = [
      ...['x-request-id', 'x-correlation-id', 'x-b3-trace-id', 'traceparent', 'tracestate'],
      ...['traceresponse', 'ratelimit', 'x-ratelimit-limit', 'x-rate-limit-limit'],
      ...['server-timing', 'x-response-time'],
    ]
    const all = [...names, 'x-ticket']
    const listener = (req, res) =>
      res.writeHead(200, Object.fromEntries(all.map((name) => [name, '1']))).end('page')
    for (const [options, kept] of [
      [{}, ['x-ticket']],
      [{ omitHeaders: ['X-Ticket'] }, names],
    ]) {
      const client = await serve(listener, options)
      expect((await warm(client, '/a')).headers).to.include.keys(all)
      const { headers } = await client.get('/a')
      expect(all.filter((name) => name in headers)).to.deep.equal(kept)
    }
  })

  it('gives each origin its own CORS headers, even where the app leaves Vary off', async () => {
    const client = await serve(
      express().use(cors({ origin: (origin, done) => done(null, origin) }), counting),
    )
    for (const origin of times(2, () => [undefined, 'https://a.test', 'https://b.test']).flat()) {
      expect(
        (await client.get('/a', origin && { Origin: origin })).headers[
          'access-control-allow-origin'
        ],
      ).to.equal(origin)
    }
    expect(runs).to.equal(3)
  })

  it('leaves a route with a mount of its own to that mount, behind its authentication', async () => {
    const auth = (req, res, next) => (req.headers['x-token'] ? next() : res.sendStatus(401))
    const client = await serve(
      express().get('/a', auth, httpCache({ cache, ttl: '1m', shared: true }), counting),
    )
    for (let turn = 0; turn < 2; turn++)
      expect((await client.get('/a', { 'X-Token': '1' })).text).to.equal('run 1')
    expect((await client.get('/a')).status).to.equal(401)
  })

  it('passes early hints and 100 Continue through', async () => {
    const { port } = await serve(async (req, res) => {
      if (req.method === 'GET') res.writeEarlyHints({ link: '</a.css>; rel=preload' })
      res.end(`got ${await readText(req)}`)
    })
    const target = { host: '127.0.0.1', port, agent: false }
    const get = http.get(target)
    const [[hint], [page]] = await Promise.all([once(get, 'information'), once(get, 'response')])
    expect([hint.statusCode, page.headers['cache-status']]).to.deep.equal([
      103,
      'herdless; fwd=uri-miss; stored',
    ])
    const put = http.request({ ...target, method: 'PUT', headers: { Expect: '100-continue' } })
    const [response] = await once(
      put.on('continue', () => put.end('body')),
      'response',
    )
    expect(await readText(response)).to.equal('got body')
  })

  for (const handled of [true, false]) {
    it(`never answers an upgrade from an entry, ${handled ? 'with' : 'without'} an upgrade listener`, async () => {
      const server = http.createServer(front(counting))
      if (handled)
        server.on('upgrade', (req, socket) =>
          socket.end('HTTP/1.1 101 Switching Protocols\r\n\r\n'),
        )
      const port = await open(server)
      await clientFor(port).get('/', { Host: 'h' })
      const socket = connect(port, '127.0.0.1').end(
        'GET / HTTP/1.1\r\nHost: h\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\r\n',
      )
      expect(await readText(socket)).to.include(handled ? '101 Switching' : 'detail=upgrade')
    })
  }

  it('keeps to each connection on a hit: pipelined, closing, HTTP/1.0, or at its last request', async () => {
    const server = Object.assign(http.createServer(front(counting)), { maxRequestsPerSocket: 4 })
    const port = await open(server)
    const get = (version = '1.1', more = '') => `GET / HTTP/${version}\r\nHost: h\r\n${more}\r\n`
    async function connectionsIn(requests, close) {
      const socket = connect(port, '127.0.0.1')
      socket[close ? 'end' : 'write'](requests)
      const replies = (await readText(socket)).split('run 1').slice(0, -1)
      return replies.map((reply) => /^HTTP\/1.1 200 OK\r\n.*\r\nConnection: (\S+)/s.exec(reply)[1])
    }
    await clientFor(port).get('/', { Host: 'h' })
    expect(await connectionsIn(get() + get() + get('1.1', 'Connection: close\r\n'))).to.deep.equal([
      'keep-alive',
      'keep-alive',
      'close',
    ])
    expect(await connectionsIn(get('1.0'))).to.deep.equal(['close'])
    expect(await connectionsIn(get().repeat(4), true)).to.deep.equal([
      'keep-alive',
      'keep-alive',
      'keep-alive',
      'close',
    ])
  })

  it('makes its own cache, and refuses what is no listener', () => {
    expect(withCache(counting).cache).to.respondTo('invalidate')
    expect(() => withCache(new Koa())).to.throw('app.callback()')
  })
})
