import { once } from 'node:events'
import { createServer } from 'node:http'
import { expect } from 'chai'
import fastify from 'fastify'
import { httpCache } from 'herdless/fastify'
import { graphqlRule } from 'herdless/graphql'
import { withCache } from 'herdless/node'
import mercurius from 'mercurius'
import { WebSocket, WebSocketServer } from 'ws'
import { MessageReader } from '../../dist/adapters/graphql/frames.js'
import { clientFor } from '../support/app.js'
import { newCache } from '../support/caches.js'
import { later } from '../support/cleanup.js'
import { listenFastify } from '../support/frameworks.js'
import { gate, until } from '../support/wait.js'
import { warm } from '../support/warm.js'

const COUNT = '/graphql?query={count}'
const ADD = 'mutation { add }'

async function connect(port, protocol) {
  const socket = new WebSocket(`ws://127.0.0.1:${port}/graphql`, protocol)
  later(() => socket.terminate())
  const received = []
  socket.on('message', (data) => received.push(JSON.parse(data)))
  await once(socket, 'open')
  const send = (message) => socket.send(JSON.stringify(message))
  send({ type: 'connection_init' })
  await until(() => received.length > 0)
  let ids = 0
  function start(query, variables) {
    const id = `${++ids}`
    const type = protocol === 'graphql-ws' ? 'start' : 'subscribe'
    send({ type, id, payload: { query, variables } })
    return id
  }
  const answer = (id) => until(() => received.some((message) => message.id === id))
  return { socket, received, send, start, answer, run: (...args) => answer(start(...args)) }
}

describe('a GraphQL operation over a WebSocket', () => {
  let cache, count, held, began
  beforeEach(() => ([cache, count, held, began] = [newCache(), 0, undefined, gate()]))
  const add = async () => (began.open(), await held, ++count)
  const routes = (options) => ({ '/graphql': graphqlRule({ ttl: '1h', ...options }) })
  const shown = async (app) => JSON.parse((await app.get(COUNT)).text).data.count
  const warnings = () =>
    cache.logger
      .events('config.warning')
      .map(({ message }) => message)
      .join()

  async function onMercurius() {
    const app = await fastify().register(httpCache, { cache, routes: routes() })
    await app.register(mercurius, {
      schema: 'type Query { count: Int } type Mutation { add: Int }',
      resolvers: { Query: { count: () => count }, Mutation: { add } },
      subscription: { fullWsTransport: true },
    })
    return clientFor(await listenFastify(app))
  }

  /** Here the upgrade passes no mount, as in Express. */
  async function onServer(options, settings) {
    const answer = (req, res) => res.end(JSON.stringify({ data: { count } }))
    const server = createServer(withCache(answer, { cache, routes: routes(options) }))
    const sockets = new WebSocketServer({ server, ...settings }).on('connection', (socket) =>
      socket.on('message', async (data) => {
        const { type, id, payload } = JSON.parse(data)
        if (type === 'connection_init') socket.send('{"type":"connection_ack"}')
        if (type !== 'subscribe') return
        const result = payload.query === ADD ? await add() : count
        socket.send(JSON.stringify({ id, type: 'next', payload: { data: { result } } }))
      }),
    )
    await once(server.listen(0, '127.0.0.1'), 'listening')
    later(() => void server.close())
    return { ...clientFor(server.address().port), sockets }
  }

  const NEW = 'graphql-transport-ws'
  for (const [title, serve, protocol] of [
    ['on Mercurius', onMercurius, NEW],
    ['in the older protocol', onMercurius, 'graphql-ws'],
    ['where it passes no mount', onServer, NEW],
    ['with no subprotocol', onServer],
    ['with compression', () => onServer({}, { perMessageDeflate: { threshold: 0 } }), NEW],
  ]) {
    it(`invalidates if it is a mutation, ${title}`, async () => {
      const app = await serve()
      const client = await connect(app.port, protocol)
      for (const length of [0, 200, 70_000]) {
        await warm(app, COUNT)
        await client.run('{ count }')
        expect((await app.get(COUNT)).cache).to.match(/^hit/)
        await client.run(ADD, { pad: 'x'.repeat(length) })
        expect(await shown(app)).to.equal(count)
      }
      expect([count, warnings()]).to.eql([3, ''])
    })
  }

  it('holds the result back until other processes have confirmed', async () => {
    const app = await onServer()
    const client = await connect(app.port, NEW)
    const confirmed = gate()
    cache.engine.invalidations.invalidate = () => confirmed
    const id = client.start(ADD)
    await until(() => count === 1)
    await warm(app, COUNT)
    expect(client.received).to.have.length(1)
    confirmed.open(true)
    await client.answer(id)
  })

  for (const [how, leave] of [
    ['leaves', ({ socket }) => socket.terminate()],
    ['cancels', ({ send }, id) => send({ type: 'complete', id })],
  ]) {
    it(`invalidates again after the timeout if the client ${how} first`, async () => {
      const app = await onServer({ handlerTimeout: '5s' })
      const client = await connect(app.port, NEW)
      held = new Promise(() => {})
      const id = client.start(ADD)
      await began
      await warm(app, COUNT)
      leave(client, id)
      await until(async () => !(await app.get(COUNT)).cache.startsWith('hit'))
      count++
      cache.clock.advance(5000)
      expect(await shown(app)).to.equal(1)
    })
  }

  for (const [title, invalidates, warning] of [
    ['a template with no value', ['count:{query.id}'], /^$/],
    ['a function', [(req) => req.url], /no request to call it with/],
  ]) {
    it(`invalidates all that ${title} could name`, async () => {
      const app = await onServer({ autoInvalidate: false, tags: ['count:1'], invalidates })
      await warm(app, COUNT)
      await (await connect(app.port, NEW)).run(ADD)
      expect(await shown(app)).to.equal(1)
      expect(warnings()).to.match(warning)
    })
  }

  it('counts as a mutation, with a warning, if it is too long to read', async () => {
    const app = await onServer()
    await warm(app, COUNT)
    await (await connect(app.port, NEW)).run(ADD, { pad: 'x'.repeat(4 * 2 ** 20) })
    expect(await shown(app)).to.equal(1)
    expect(warnings()).to.include('could not be followed')
  })

  it("is answered as a plain request once the app's own listener has gone", async () => {
    const app = await onServer()
    await warm(app, COUNT)
    app.sockets.close()
    const headers = { Connection: 'upgrade', Upgrade: 'websocket' }
    expect((await app.get(COUNT, headers)).status).to.equal(200)
  })

  it('is read from fragments with a ping between them, however the bytes arrive', () => {
    const masked = [0x01, 0x82, 1, 2, 3, 4, 'a'.charCodeAt() ^ 1, 'b'.charCodeAt() ^ 2]
    const bytes = Buffer.from([...masked, 0x89, 1, 0, 0x80, 126, 0, 1, 99, 0x81, 0])
    for (let size = 1; size <= bytes.length; size++) {
      const messages = []
      const receive = (message) => messages.push(String(message))
      const reader = new MessageReader({ isWanted: () => true, receive })
      for (let at = 0; at < bytes.length; at += size) reader.add(bytes.subarray(at, at + size))
      expect(messages).to.eql(['abc', ''])
    }
  })
})
