import { AsyncLocalStorage } from 'node:async_hooks'
import { once } from 'node:events'
import { Readable } from 'node:stream'
import { expect } from 'chai'
import etag from 'etag'
import { behaviour } from '../support/app.js'
import { texts } from '../support/client.js'
import { gate, times, until } from '../support/wait.js'

/** A leader that has reached the handler, and `count` requests waiting for it. */
async function herd(app, count, extras) {
  const runs = app.runs
  const leader = app.get('/a', {}, extras)
  await app.ran(runs + 1)
  const waiters = times(count, () => app.get('/a'))
  await app.waiting(count)
  return { leader, waiters }
}

const never = () => new Promise(() => {})

// Looking at the response or its socket would count as the handler noticing.
const clientLeft = (app) => until(() => app.cache.stats().byReason['client-left'])

behaviour('a flight', (start) => {
  it('runs the handler once for 1,000 concurrent cold requests', async () => {
    const held = gate()
    const app = await start({ ttl: '1m' }, ({ run }) => held.then(() => `run ${run}`))
    const requests = times(1000, () => app.get('/a'))
    await app.ran(1)
    await app.waiting(999)
    held.open()
    const responses = await Promise.all(requests)
    expect(app.runs).to.equal(1)
    expect(responses.filter(({ text }) => text === 'run 1')).to.have.length(1000)
    expect(responses.filter(({ cache }) => cache === 'fwd=uri-miss; collapsed')).to.have.length(999)
  })

  it('gives each waiter its own 304 or range', async () => {
    const held = gate()
    const app = await start({ ttl: '1m' }, () => held.then(() => 'abcdef'))
    const { leader } = await herd(app, 0)
    const conditional = app.get('/a', { 'If-None-Match': etag('abcdef') })
    const ranged = app.get('/a', { Range: 'bytes=1-2' })
    await app.waiting(2)
    held.open()
    expect((await leader).text).to.equal('abcdef')
    expect((await conditional).status).to.equal(304)
    expect(await ranged).to.include({ status: 206, text: 'bc' })
  })

  for (const [name, value] of [
    ['Set-Cookie'],
    ['Cache-Control', 'private'],
    ['Cache-Control', 'no-store'],
  ]) {
    it(`releases its waiters together on ${value ?? name}, and the next do not queue`, async () => {
      const gates = times(3, gate)
      const app = await start({ ttl: '1m' }, async ({ run, header }) => {
        await gates[run === 1 ? 0 : run <= 50 ? 1 : 2]
        header(name, value ?? `n=${run}`)
        return `run ${run}`
      })
      const { leader, waiters } = await herd(app, 49)
      gates[0].open()
      await app.ran(50)
      gates[1].open()
      const responses = await Promise.all([leader, ...waiters])
      expect(new Set(responses.map(({ text }) => text)).size).to.equal(50)
      if (!value)
        expect(new Set(responses.map(({ headers }) => headers['set-cookie'][0])).size).to.equal(50)

      const next = times(50, () => app.get('/a'))
      await app.ran(100)
      gates[2].open()
      expect(new Set(await texts(next)).size).to.equal(50)
    })
  }

  for (const [how, lift] of Object.entries({
    'a shareable response': async (app) => (
      await app.get('/a'),
      app.cache.invalidate({ paths: ['/a'] })
    ),
    time: (app) => app.advance(10_000),
  })) {
    it(`collapses again once ${how} lifts the mark`, async () => {
      let held
      const app = await start({ ttl: '1m' }, async ({ run, header }) => {
        if (run === 1) header('Cache-Control', 'no-store')
        await held
        return `run ${run}`
      })
      await app.get('/a')
      await lift(app)
      held = gate()
      const { leader, waiters } = await herd(app, 3)
      held.open()
      expect(new Set(await texts([leader, ...waiters])).size).to.equal(1)
    })
  }

  it('takes no mark from a caller with credentials', async () => {
    const held = gate()
    const app = await start(
      { ttl: '1m' },
      async ({ run }) => (run > 1 && (await held), `run ${run}`),
    )
    await app.get('/a', { Cookie: 'sid=1' })
    const { leader, waiters } = await herd(app, 3)
    held.open()
    expect(await texts([leader, ...waiters])).to.deep.equal(times(4, () => 'run 2'))
  })

  it('releases its waiters as soon as the head shows an event stream, which flows at once', async () => {
    const held = gate()
    const app = await start({ ttl: '1m' }, async ({ takeOver }) => {
      await held
      takeOver().writeHead(200, { 'Content-Type': 'text/event-stream' }).write('data: 1\n\n')
    })
    const { leader, waiters } = await herd(app, 3)
    held.open()
    for (const request of [leader, ...waiters]) {
      const { chunks } = await request.started
      await until(() => chunks.length > 0)
      expect(String(chunks[0])).to.equal('data: 1\n\n')
      request.abort()
    }
  })

  it('releases its waiters from an endless body at the size limit, and slows it to its client', async () => {
    const held = gate()
    let made = 0
    const chunk = Buffer.alloc(65_536)
    const app = await start({ ttl: '1m', limits: { bodyBytes: 200_000 } }, async ({ run }) => {
      await held
      return run > 1
        ? 'short'
        : new Readable({
            read() {
              made++
              this.push(chunk)
            },
          })
    })
    const { leader, waiters } = await herd(app, 3, { paused: true })
    held.open()
    expect(await texts(waiters)).to.deep.equal(times(3, () => 'short'))
    // It stops once the socket's buffers are full.
    let before
    await until(async () => ((before = made), await app.get('/b'), before === made))
    expect(made * chunk.length).to.be.below(64 * 2 ** 20)
    leader.abort()
  })

  it('releases its waiters from a slow endless body at the timeout', async () => {
    const source = new Readable({ read() {} })
    const app = await start({ ttl: '1m' }, ({ run, header }) => {
      if (run === 1) return source
      header('Cache-Control', 'no-store')
      return 'own'
    })
    const { leader, waiters } = await herd(app, 3)
    source.push('tick')
    await leader.started
    await app.advance(10_000)
    expect(await texts(waiters)).to.deep.equal(times(3, () => 'own'))
    leader.abort()
  })

  it('has one waiter retry after an error', async () => {
    const held = gate()
    const app = await start({ ttl: '1m' }, async ({ run }) => {
      await held
      if (run === 1) throw new Error('down')
      return `run ${run}`
    })
    const { leader, waiters } = await herd(app, 5)
    held.open()
    expect((await leader).status).to.equal(500)
    expect(await texts(waiters)).to.deep.equal(times(5, () => 'run 2'))
  })

  it('shares the second 5xx, and stores neither', async () => {
    const held = gate()
    const app = await start({ ttl: '1m' }, async ({ run, status }) => {
      await held
      status(run < 3 ? 503 : 200)
      return `run ${run}`
    })
    const { leader, waiters } = await herd(app, 5)
    held.open()
    expect(await leader).to.include({ status: 503, text: 'run 1' })
    for (const waiter of waiters) expect(await waiter).to.include({ status: 503, text: 'run 2' })
    expect(await app.get('/a')).to.include({ status: 200, text: 'run 3' })
  })

  it('shares no 5xx with a waiter that came after an invalidation', async () => {
    const held = [gate(), gate()]
    const app = await start({ ttl: '1m' }, async ({ run, status }) => {
      await held[run - 1]
      status(run < 3 ? 503 : 200)
      return `run ${run}`
    })
    const { leader, waiters } = await herd(app, 2)
    held[0].open()
    await app.ran(2)
    await app.cache.invalidate({ paths: ['/a'] })
    const arrived = app.arrived
    const late = app.get('/a')
    await until(() => app.arrived > arrived)
    held[1].open()
    expect(await late).to.include({ status: 200, text: 'run 3' })
    await Promise.all([leader, ...waiters])
  })

  it('shares no 5xx that sets a cookie', async () => {
    const held = gate()
    const app = await start({ ttl: '1m' }, async ({ run, status, header }) => {
      await held
      status(500)
      header('Set-Cookie', `n=${run}`)
      return `run ${run}`
    })
    const { leader, waiters } = await herd(app, 5)
    held.open()
    expect(new Set(await texts([leader, ...waiters])).size).to.equal(6)
  })

  it('serves all from a handler that finishes after its client left', async () => {
    const held = gate()
    const app = await start({ ttl: '1m' }, ({ run }) => held.then(() => `run ${run}`))
    const { leader, waiters } = await herd(app, 5)
    leader.abort()
    await clientLeft(app)
    held.open()
    expect(await texts(waiters)).to.deep.equal(times(5, () => 'run 1'))
    expect(app.runs).to.equal(1)
  })

  it('is taken over at once from a handler that listens for its client to leave', async () => {
    const app = await start({ ttl: '1m' }, async ({ run, raw }) => {
      if (run > 1) return `run ${run}`
      await once(raw, 'close')
      return 'cut short'
    })
    const { leader, waiters } = await herd(app, 5)
    leader.abort()
    expect(await texts(waiters)).to.deep.equal(times(5, () => 'run 2'))
    expect((await app.get('/a')).text).to.equal('run 2')
  })

  const signs = {
    'an earlier layer listens for': {
      before: [({ req, raw }) => void raw.on('close', () => (req.gone = true))],
      hasLeft: ({ req }) => req.gone,
    },
    'an earlier layer listens on the socket for': {
      before: [({ req }) => void req.socket.once('close', () => (req.gone = true))],
      hasLeft: ({ req }) => req.gone,
    },
    'the handler asks the response about': { hasLeft: ({ raw }) => raw.destroyed },
    'the handler asks the socket about': { hasLeft: ({ req }) => req.socket.destroyed },
  }
  for (const [how, { before = [], hasLeft }] of Object.entries(signs)) {
    it(`stores nothing from a run if ${how} the client's leaving`, async () => {
      const held = gate()
      const handler = (context) => held.then(() => (hasLeft(context) ? 'cut short' : 'whole'))
      const app = await start({ ttl: '1m' }, handler, { before })
      const { leader, waiters } = await herd(app, 2)
      leader.abort()
      await clientLeft(app)
      held.open()
      expect(await texts([...waiters, app.get('/a')])).to.deep.equal(times(3, () => 'whole'))
    })
  }

  it('is taken over after a second from a handler that silently gives up', async () => {
    const app = await start({ ttl: '1m' }, ({ run }) => (run > 1 ? 'whole' : never()))
    const { leader, waiters } = await herd(app, 5)
    leader.abort()
    await clientLeft(app)
    await app.advance(1000)
    expect(await texts(waiters)).to.deep.equal(times(5, () => 'whole'))
  })

  it('is taken over at once when the client leaves mid-body', async () => {
    const source = new Readable({ read() {} })
    const app = await start({ ttl: '1m' }, ({ run }) =>
      run === 1 ? source : Readable.from(['first ', 'second']),
    )
    const { leader, waiters } = await herd(app, 5)
    source.push('first ')
    await leader.started
    leader.abort()
    expect(await texts(waiters)).to.deep.equal(times(5, () => 'first second'))
    expect(app.runs).to.equal(2)
    await until(() => source.destroyed)
  })

  it('stores nothing from a handler that notices late and ends early', async () => {
    const held = gate()
    let raw
    const app = await start({ ttl: '1m' }, async ({ run, takeOver }) => {
      if (run > 1) return 'whole'
      raw = takeOver()
      await held
      raw.write('part')
      raw.end()
    })
    const { leader, waiters } = await herd(app, 2)
    leader.abort()
    await until(() => raw.destroyed)
    held.open()
    expect(await texts(waiters)).to.deep.equal(['whole', 'whole'])
  })

  it('forgets a waiter that leaves', async () => {
    const held = gate()
    const app = await start({ ttl: '1m' }, () => held.then(() => Promise.reject(new Error('down'))))
    const { leader, waiters } = await herd(app, 2)
    for (const waiter of waiters) waiter.abort()
    await app.waiting(0)
    held.open()
    await leader
    await app.idle()
    expect(app.runs).to.equal(1)
  })

  it("is not slowed by its leader's slow client", async () => {
    const held = gate()
    const megabyte = Buffer.alloc(2 ** 20, 'x')
    const app = await start({ ttl: '1m', limits: { bodyBytes: 2 ** 25 } }, () =>
      held.then(() => Readable.from(times(24, () => megabyte))),
    )
    const { leader, waiters } = await herd(app, 1, { paused: true })
    held.open()
    expect((await waiters[0]).bytes.length).to.equal(24 * 2 ** 20)
    ;(await leader.started).resume()
    expect((await leader).bytes.length).to.equal(24 * 2 ** 20)
    expect(app.runs).to.equal(1)
  })

  for (const winner of [1, 2]) {
    it(`starts one more run at the timeout, and run ${winner} serves all by finishing first`, async () => {
      const gates = times(3, gate)
      const app = await start({ ttl: '1m', handlerTimeout: '2s' }, ({ run }) =>
        gates[run].then(() => `run ${run}`),
      )
      const { leader, waiters } = await herd(app, 5)
      await app.advance(1999)
      expect(app.runs).to.equal(1)
      await app.advance(1)
      await app.ran(2)
      gates[winner].open()
      await app.waiting(0)
      gates[3 - winner].open()
      const all = await texts([leader, ...waiters])
      expect(all.filter((text) => text === `run ${winner}`)).to.have.length(5)
      expect(await app.get('/a')).to.include({ text: `run ${winner}` })
      expect(app.runs).to.equal(2)
    })
  }

  it('frees the key of a handler that never answers', async () => {
    const app = await start({ ttl: '1m' }, ({ run }) => (run === 1 ? never() : `run ${run}`))
    const { leader } = await herd(app, 0)
    await app.advance(10_000)
    expect((await app.get('/a')).text).to.equal('run 2')
    leader.abort()
  })

  it("runs a released waiter's handler in its own async context", async () => {
    const storage = new AsyncLocalStorage()
    const held = gate()
    const enter = (req, _, next) => storage.run(req.headers['x-id'], next)
    const use = {
      express: (app) => app.use(enter),
      fastify: (app) => void app.addHook('onRequest', enter),
    }
    const app = await start(
      { ttl: '1m' },
      async ({ header }) => {
        await held
        header('Cache-Control', 'private')
        return storage.getStore()
      },
      { use },
    )
    const requests = times(4, (id) => app.get('/a', { 'X-Id': `${id}` }))
    await app.ran(1)
    await app.waiting(3)
    held.open()
    expect(await texts(requests)).to.deep.equal(['0', '1', '2', '3'])
  })
})
