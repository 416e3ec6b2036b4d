import { subscribe, unsubscribe } from 'node:diagnostics_channel'
import { once } from 'node:events'
import { Agent, createServer, ServerResponse } from 'node:http'
import { Readable } from 'node:stream'
import { expect } from 'chai'
import { withCache } from 'herdless/node'
import { clientFor, counting, startApp } from '../support/app.js'
import { later } from '../support/cleanup.js'
import { frameworks } from '../support/frameworks.js'
import { memory } from '../support/stores.js'
import { until } from '../support/wait.js'
import { warm } from '../support/warm.js'

/** Repeated hits on one connection are the ones that may reuse a serialized head. */
async function repeat(app, count, headers) {
  const agent = new Agent({ keepAlive: true })
  later(() => agent.destroy())
  const responses = []
  while (responses.length < count) responses.push(await app.get('/a', headers, { agent }))
  return responses
}

for (const framework of frameworks) {
  describe(`a monitoring agent, in ${framework.name},`, () => {
    it("sees every hit by wrapping Node's prototype", async () => {
      const app = await startApp(framework, memory, { ttl: '1m' }, counting)
      await repeat(app, 4)
      const { writeHead } = ServerResponse.prototype
      let traces = 0
      ServerResponse.prototype.writeHead = function (...args) {
        this.setHeader('X-Trace', ++traces)
        return writeHead.apply(this, args)
      }
      later(() => (ServerResponse.prototype.writeHead = writeHead))
      const ids = (await repeat(app, 4)).map(({ headers }) => headers['x-trace'])
      expect(ids).to.deep.equal(['1', '2', '3', '4'])
      expect(app.runs).to.equal(1)
    })

    it("sees every hit's status through Node's diagnostics channel", async () => {
      const app = await startApp(framework, memory, { ttl: '1m' }, ({ status }) => {
        status(404)
        return 'gone'
      })
      const seen = []
      const note = ({ response }) => seen.push(response.statusCode)
      subscribe('http.server.response.finish', note)
      later(() => unsubscribe('http.server.response.finish', note))
      await repeat(app, 5)
      await until(() => seen.length === 5)
      expect(seen).to.deep.equal([404, 404, 404, 404, 404])
    })
  })
}

describe("Node's server options", () => {
  async function start(options) {
    const listener = withCache((req, res) => res.end('body'), { ttl: '1m' })
    const server = createServer(options, listener).listen(0, '127.0.0.1')
    await once(server, 'listening')
    later(() => (server.closeAllConnections(), server.close(), listener.cache.close()))
    return Object.assign(clientFor(server.address().port), { server })
  }

  it('rejectNonStandardBodyWrites lets HEAD and 304 be answered', async () => {
    const app = await start({ rejectNonStandardBodyWrites: true })
    const { etag } = (await warm(app, '/a')).headers
    expect(await app.head('/a')).to.include({ status: 200, text: '' })
    for (const { status } of await repeat(app, 4, { 'If-None-Match': etag }))
      expect(status).to.equal(304)
  })

  it('a new keepAliveTimeout shows on the next hit', async () => {
    const app = await start({ keepAliveTimeout: 5000 })
    await repeat(app, 4)
    app.server.keepAliveTimeout = 9000
    for (const { headers } of await repeat(app, 3))
      expect(headers['keep-alive']).to.equal('timeout=9')
  })
})

describe('a Fastify stream that fails before its first byte', () => {
  it('is a failed run, so a stale copy stands in', async () => {
    const fastify = frameworks.find(({ kind }) => kind === 'fastify')
    const broken = () =>
      new Readable({
        read: function () {
          this.destroy(new Error('down'))
        },
      })
    const app = await startApp(fastify, memory, { ttl: '1m', staleIfError: '1h' }, ({ run }) =>
      run === 1 ? Readable.from(['good']) : broken(),
    )
    await warm(app, '/a')
    await app.advance(61_000)
    const response = await app.get('/a')
    expect(response).to.include({ status: 200, text: 'good' })
    expect(response.cache).to.include('stale-if-error')
  })
})

describe('a Fastify hook that gives each caller another body', () => {
  it('gets an ETag for each body', async () => {
    const fastify = frameworks.find(({ kind }) => kind === 'fastify')
    const greet = async (req, reply, body) => `${body} ${req.headers['x-name']}`
    const use = { fastify: (app) => app.addHook('onSend', greet) }
    const app = await startApp(fastify, memory, { ttl: '1m' }, () => 'hello', { use })
    const { etag } = (await warm(app, '/a', { 'X-Name': 'ann' })).headers
    const as = (name) => app.get('/a', { 'X-Name': name, 'If-None-Match': etag })
    expect(await as('bob')).to.include({ status: 200, text: 'hello bob' })
    expect(await as('ann')).to.include({ status: 304, text: '' })
    expect(app.runs).to.equal(1)
  })
})
