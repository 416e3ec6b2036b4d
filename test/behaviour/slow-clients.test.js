import { connect } from 'node:net'
import { Readable } from 'node:stream'
import { expect } from 'chai'
import { behaviour } from '../support/app.js'
import { later } from '../support/cleanup.js'
import { until } from '../support/wait.js'

const MIB = 2 ** 20
// It has to be more than the kernel buffers for a connection that nobody reads.
const BODY_MIB = 24
const CHUNK = Buffer.alloc(MIB / 4, 'x')
const LIMITS = { bodyBytes: BODY_MIB * MIB, captureBytes: BODY_MIB * MIB }

behaviour('slow clients', (startApp) => {
  async function start() {
    /** How many MiB each run's source has given. */
    const given = []
    const app = await startApp({ ttl: '1h', limits: LIMITS }, ({ run }) => {
      given[run] = 0
      function* chunks() {
        for (; given[run] < BODY_MIB; given[run] += CHUNK.length / MIB) yield CHUNK
      }
      return Readable.from(chunks(), { objectMode: false })
    })
    async function stall(path) {
      const socket = connect(app.port, '127.0.0.1')
      later(() => socket.destroy())
      socket.write(`GET ${path} HTTP/1.1\r\nHost: 127.0.0.1:${app.port}\r\n\r\n`)
      await new Promise((resolve) => socket.once('readable', resolve))
      return socket
    }
    const stored = (count) => until(() => app.cache.stats().sets >= count)
    return Object.assign(app, { given, stall, stored })
  }

  it('do not hold up the entry that their request fills', async () => {
    const app = await start()
    await app.stall('/a')
    await app.stored(1)
    const hit = await app.head('/a')
    expect([hit.cache, app.runs]).to.deep.equal(['hit; ttl=3600', 1])
  })

  it('stop their sources once the budget is taken, and lose their recording after a second', async () => {
    const app = await start()
    await app.stall('/a')
    await app.stored(1)
    await app.stall('/b')
    await until(() => {
      app.clock.advance(1000)
      return app.cache.stats().byReason['capture-limit']
    })
    expect(app.given[2]).to.be.below(BODY_MIB)
  })

  it('send large hits to the handler while they hold too much that has left the cache', async () => {
    const app = await start()
    for (const path of ['/a', '/b']) await app.get(path)
    await app.stored(2)
    await app.idle()
    const socket = await app.stall('/a')
    await app.cache.invalidate({ paths: ['/a'] })
    // The look-up drops the dead entry from memory.
    await app.head('/a')
    const streamed = await app.get('/b')
    expect(streamed.cache).to.equal('fwd=bypass; detail=capture-limit')
    expect(streamed.text).to.have.lengthOf(BODY_MIB * MIB)
    expect((await app.head('/b')).cache).to.equal('hit; ttl=3600')
    socket.destroy()
    await until(async () => (await app.get('/b')).cache === 'hit; ttl=3600')
  })

  it('do not keep a fast client from filling an entry', async () => {
    const app = await start()
    await app.stall('/a')
    await app.stored(1)
    expect((await app.get('/b')).text).to.have.lengthOf(BODY_MIB * MIB)
    await app.stored(2)
    expect((await app.head('/b')).cache).to.equal('hit; ttl=3600')
  })
})

behaviour('the listeners that the cache adds to a streamed response', (startApp) => {
  it("leave the app as much room below Node's warning in a refresh as on a miss", async () => {
    const room = []
    const app = await startApp({ ttl: '1s', staleWhileRevalidate: '1m' }, ({ res }) => {
      const outgoing = res.raw ?? res
      function* chunks() {
        yield* [CHUNK, CHUNK]
        room.push(outgoing.getMaxListeners() - outgoing.listenerCount('close'))
      }
      return Readable.from(chunks(), { objectMode: false })
    })
    await app.get('/a')
    await app.advance(2000)
    await app.get('/a')
    await until(() => room.length === 2)
    expect(room[1]).to.be.at.least(room[0])
  })
})
