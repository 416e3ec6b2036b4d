import { PassThrough } from 'node:stream'
import { expect } from 'chai'
import { behaviour } from '../support/app.js'
import { texts } from '../support/client.js'
import { gate, rejection, times, until } from '../support/wait.js'
import { warm } from '../support/warm.js'

behaviour('a source that fails while there is a stale copy', (start) => {
  async function stale(options) {
    const source = { status: 200, headers: {}, held: undefined }
    const rule = { ttl: '10s', staleIfError: '1h', errorStatuses: [429], ...options }
    const app = await start(rule, async ({ run, status, header }) => {
      await source.held
      status(source.status)
      for (const [name, value] of Object.entries(source.headers)) header(name, value)
      return `run ${run}`
    })
    await warm(app, '/a')
    await app.advance(11_000)
    /** Moves the clock, sends a request, and gives the number of runs so far. */
    async function runsAfter(ms) {
      await app.idle()
      await app.advance(ms)
      expect(await app.get('/a')).to.include({ status: 200, text: 'run 1' })
      await app.idle()
      return app.runs
    }
    return { app, source, runsAfter }
  }

  it('is called once for 30 callers, who all get the copy in place of a 429', async () => {
    const { app, source } = await stale()
    Object.assign(source, { status: 429, held: gate() })
    const responses = times(30, () => app.get('/a'))
    await app.waiting(29)
    source.held.open()
    expect(await texts(responses)).to.deep.equal(Array(30).fill('run 1'))
    expect(app.runs).to.equal(2)
  })

  it('passes a 429 on unless the rule lists it', async () => {
    const { app, source } = await stale({ errorStatuses: [] })
    source.status = 429
    expect(await app.get('/a')).to.include({ status: 429 })
  })

  it('is tried after pauses that double, and its first good answer is served', async () => {
    const { app, source, runsAfter } = await stale()
    source.status = 500
    const runs = []
    for (const ms of [0, 999, 1, 1999, 1, 3999]) runs.push(await runsAfter(ms))
    expect(runs).to.deep.equal([2, 2, 3, 3, 4, 4])
    expect((await app.get('/a')).cache).to.match(/^hit;.*stale-if-error/)
    source.status = 200
    await app.advance(1)
    expect([(await app.get('/a')).text, (await app.get('/a')).text]).to.eql(['run 5', 'run 5'])
  })

  it('keeps nobody else waiting while it is tried again', async () => {
    const { app, source, runsAfter } = await stale()
    source.status = 500
    await runsAfter(0)
    await app.advance(1000)
    source.held = gate()
    const trying = app.get('/a')
    await app.ran(3)
    expect(await app.get('/a')).to.include({ text: 'run 1' })
    source.held.open()
    expect([(await trying).text, app.runs]).to.deep.equal(['run 1', 3])
  })

  for (const staleWhileRevalidate of [0, '1h']) {
    it(`is not tried before its Retry-After, with a window of ${staleWhileRevalidate}`, async () => {
      const { source, runsAfter } = await stale({ staleWhileRevalidate })
      Object.assign(source, { status: 429, headers: { 'Retry-After': '120' } })
      const runs = [await runsAfter(0), await runsAfter(119_999), await runsAfter(1)]
      expect(runs).to.deep.equal([2, 2, 3])
    })
  }

  it('is tried at once when a write has removed the copy', async () => {
    const { app, source, runsAfter } = await stale()
    Object.assign(source, { status: 429, headers: { 'Retry-After': '120' } })
    await runsAfter(0)
    await app.cache.invalidate({ paths: ['/a'] })
    expect(await app.get('/a')).to.include({ status: 429, text: 'run 3' })
  })
})

async function shellOf(request) {
  const { chunks } = await request.started
  await until(() => chunks.length > 0)
}

for (const headers of [{}, { 'Content-Length': '10' }]) {
  behaviour(
    `a body with ${JSON.stringify(headers)} that fails while there is a stale copy`,
    (start) => {
      /** Gives a leader that has its first bytes, and three callers that have waited past `streamWait`. */
      async function midBody() {
        const streams = []
        const rule = { ttl: '10s', staleIfError: '1h', handlerTimeout: '500ms' }
        const app = await start(rule, ({ run, header }) => {
          if (run === 1) return 'stale'
          for (const [name, value] of Object.entries(headers)) header(name, value)
          streams.push(new PassThrough())
          streams.at(-1).write('shell ')
          return streams.at(-1)
        })
        await warm(app, '/a')
        await app.advance(11_000)
        const leader = app.get('/a')
        await shellOf(leader)
        const waiters = times(2, () => app.get('/a'))
        await app.waiting(2)
        await app.advance(100)
        await app.advance(100)
        waiters.push(app.get('/a'))
        await app.waiting(3)
        return { app, streams, leader, waiters }
      }

      const FAILURES = {
        'breaks off': ({ streams, leader }) => (
          streams[0].destroy(new Error('reset')),
          rejection(leader)
        ),
        stalls: ({ app }) => app.advance(300),
      }
      for (const [name, fail] of Object.entries(FAILURES)) {
        it(`costs only its leader when it ${name}, and is tried again after a pause`, async () => {
          const started = await midBody()
          const { app, streams, leader, waiters } = started
          await fail(started)
          expect(await texts(waiters)).to.deep.equal(Array(3).fill('stale'))
          await app.idle()
          await app.advance(999)
          expect([(await app.get('/a')).text, app.runs]).to.deep.equal(['stale', 2])
          await app.advance(1)
          expect((await app.get('/a')).text).to.equal('stale')
          await until(() => streams.length === 2)
          streams[1].end('rest')
          await app.idle()
          expect([(await app.get('/a')).text, app.runs]).to.deep.equal(['shell rest', 3])
          leader.abort()
        })
      }

      it('is shared if it ends in time after all', async () => {
        const { app, streams, leader, waiters } = await midBody()
        streams[0].end('rest')
        expect(await texts([leader, ...waiters])).to.deep.equal(Array(4).fill('shell rest'))
        expect(app.runs).to.equal(2)
      })
    },
  )
}

behaviour('a route that has streamed slowly', (start) => {
  it('has no waiters on any of its URLs until it is quick again, unlike other routes', async () => {
    let held
    const stream = new PassThrough()
    const handler = async ({ run }) =>
      run === 1 ? (stream.write('shell'), stream) : (await held, 'quick')
    const app = await start({ ttl: '1m' }, { '/pages/:id/view': handler, '/api/:id': handler })
    const first = app.get('/pages/1/view')
    await shellOf(first)
    await app.advance(100)
    stream.end()
    await first

    /** Sends three requests at once, and expects this many of them to wait. */
    async function burst(path, waiting) {
      held = gate()
      const [runs, requests] = [app.runs + 3 - waiting, times(3, () => app.get(path))]
      await Promise.all([app.ran(runs), app.waiting(waiting)])
      held.open()
      await Promise.all(requests)
      expect(app.runs).to.equal(runs)
    }
    await burst('/api/1', 2)
    await burst('/pages/2/view', 0)
    await burst('/pages/3/view', 2)
  })
})

behaviour('callers who find a stream under way', (start) => {
  async function streaming(options, headers = {}) {
    const streams = []
    const app = await start({ ttl: '1m', ...options }, ({ header }) => {
      for (const [name, value] of Object.entries(headers)) header(name, value)
      const stream = new PassThrough()
      stream.write('shell ')
      streams.push(stream)
      return stream
    })
    const first = app.get('/a')
    await shellOf(first)
    const end = () => streams.forEach((one) => one.writableEnded || one.end('rest'))
    return { app, streams, first, end }
  }

  it('share it if it ends soon', async () => {
    const { app, first, end } = await streaming()
    const second = app.get('/a')
    await app.waiting(1)
    await app.advance(99)
    end()
    expect(await texts([first, second])).to.deep.equal(['shell rest', 'shell rest'])
    expect(app.runs).to.equal(1)
  })

  it('get a shell of their own if it does not, and from then on wait for nobody', async () => {
    const { app, first, end } = await streaming()
    const second = app.get('/a')
    await app.waiting(1)
    await app.advance(100)
    const third = app.get('/a')
    await Promise.all([shellOf(second), shellOf(third)])
    await app.advance(100)
    end()
    expect(await texts([first, second, third])).to.deep.equal(Array(3).fill('shell rest'))
    expect((await app.get('/a')).cache).to.match(/^hit/)

    await app.advance(61_000)
    const later = times(3, () => app.get('/a'))
    await Promise.all(later.map(shellOf))
    end()
    await Promise.all(later)
  })

  it('wait while a body of known length advances, and not once it has stalled', async () => {
    const { app, first, streams, end } = await streaming({}, { 'Content-Length': '11' })
    const second = app.get('/a')
    await app.waiting(1)
    await app.advance(100)
    streams[0].write('!')
    const { chunks } = await first.started
    await until(() => Buffer.concat(chunks).length === 7)
    await app.advance(100)
    expect(app.runs).to.equal(1)
    await app.advance(100)
    await shellOf(second)
    streams[1].write('!')
    end()
    expect(await texts([first, second])).to.deep.equal(['shell !rest', 'shell !rest'])
  })

  it('wait for as long as streamWait says', async () => {
    const { app, first, end } = await streaming({ streamWait: '5s' })
    const second = app.get('/a')
    await app.waiting(1)
    await app.advance(4999)
    end()
    await Promise.all([first, second])
    expect(app.runs).to.equal(1)
  })
})
