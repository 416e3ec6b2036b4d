import { once } from 'node:events'
import { Agent, createServer } from 'node:http'
import { connect } from 'node:net'
import { text as readText } from 'node:stream/consumers'
import { expect } from 'chai'
import { createCache } from 'herdless'
import { withCache } from 'herdless/node'
import { counting, startApp } from '../support/app.js'
import { later } from '../support/cleanup.js'
import { manualClock } from '../support/clock.js'
import { frameworks } from '../support/frameworks.js'
import { memory } from '../support/stores.js'
import { times, until } from '../support/wait.js'

const withoutDate = ({ headers, ...rest }) => ({
  ...rest,
  headers: { ...headers, date: 0 },
  lines: 0,
})

for (const framework of frameworks) {
  describe(`repeated hits on kept-alive connections, in ${framework.name}`, () => {
    async function start(handler, extras) {
      const app = await startApp(
        framework,
        memory,
        { ttl: '1m', staleWhileRevalidate: '1m' },
        handler,
        extras,
      )
      const agent = new Agent({ keepAlive: true })
      later(() => agent.destroy())
      /** The third and later ones are sent from the bytes of the second. */
      async function repeat(headers) {
        const responses = []
        for (let turn = 0; turn < 4; turn++) responses.push(await app.get('/a', headers, { agent }))
        return responses
      }
      return Object.assign(app, { repeat, miss: await app.get('/a') })
    }

    for (const size of [0, 2000, 3_000_000]) {
      it(`are each the same as an ordinary hit, for ${size} bytes`, async () => {
        const app = await start(({ header }) => (header('X-Own', 'kept'), 'x'.repeat(size)))
        const { etag } = app.miss.headers
        for (const headers of [
          {},
          { 'Accept-Encoding': 'gzip' },
          { 'If-None-Match': etag },
          { Range: 'bytes=0-0' },
          {},
        ]) {
          const [first, ...rest] = (await app.repeat(headers)).map(withoutDate)
          expect(first.cache).to.equal('hit; ttl=60')
          for (const response of rest) expect(response).to.deep.equal(first)
        }
        expect(app.cache.stats()).to.include({ hits: 20, notModified: 4 })
      })
    }

    it('follow the clock, an invalidation and credentials', async () => {
      const app = await start(counting)
      const last = async (headers) => (await app.repeat(headers)).at(-1)
      await last()
      await app.advance(1)
      expect((await last()).cache).to.equal('hit; ttl=59')
      await app.advance(999)
      expect((await last()).headers.age).to.equal('1')
      await app.cache.invalidate({ paths: ['/a'] })
      expect((await last()).text).to.equal('run 2')
      expect((await last({ Cookie: 'a=1' })).text).to.equal('run 6')
    })

    it("each keep an earlier layer's own header", async () => {
      let id = 0
      const app = await start(counting, { before: [({ header }) => header('X-Turn', `${++id}`)] })
      expect((await app.repeat()).map(({ headers }) => headers['x-turn'])).to.deep.equal([
        '2',
        '3',
        '4',
        '5',
      ])
    })

    it('show their headers to whoever waits for them to finish', async () => {
      const seen = []
      const log = ({ raw, res }) =>
        void raw.on('finish', () => seen.push(res.getHeader('content-length')))
      await (await start(counting, { before: [log] })).repeat()
      await until(() => seen.length === 5)
      expect(seen.slice(1)).to.deep.equal(times(4, () => '5'))
    })
  })
}

describe("Node's record of a written head", () => {
  it('is still there to be reused, and the connection goes on as usual', async () => {
    const cached = withCache((req, res) => res.end('body'), {
      cache: createCache({ clock: manualClock() }),
      ttl: '1m',
    })
    const built = []
    // Node sets the message when it builds a head.
    const server = createServer((req, res) => (cached(req, res), built.push(res.statusMessage)))
    await once(server.listen(0, '127.0.0.1'), 'listening')
    later(() => server.close())
    const socket = connect(server.address().port, '127.0.0.1')
    const get = (more = '') => `GET / HTTP/1.1\r\nHost: h\r\n${more}\r\n`
    for (let turn = 0; turn < 4; turn++) {
      socket.write(get())
      await once(socket, 'data')
    }
    expect(built).to.deep.equal(['OK', 'OK', 'OK', undefined])
    socket.pause().write(get() + get() + get('Connection: close\r\n'))
    expect(
      (await readText(socket)).match(/(?<=Connection: )\S+(?=\r\n(?:.+\r\n)*\r\nbody)/g),
    ).to.deep.equal(['keep-alive', 'keep-alive', 'close'])
  })
})
