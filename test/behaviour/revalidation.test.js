import { expect } from 'chai'
import { behaviour, counting } from '../support/app.js'
import { texts } from '../support/client.js'
import { gate, times } from '../support/wait.js'
import { warm } from '../support/warm.js'

const DATE = 'Tue, 01 Jan 2030 00:00:00 GMT'

/** A handler that answers 304 to its own validator, and notes what it was asked with. */
function validating(headers, on304 = {}, step = () => {}) {
  async function handler({ req, run, header, status }) {
    const asked = req.headers['if-none-match'] ?? req.headers['if-modified-since']
    handler.asked.push(asked)
    await step(run)
    const current = asked !== undefined && Object.values(headers).includes(asked)
    for (const [name, value] of Object.entries({ ...headers, ...(current && on304) }))
      header(name, value)
    return current ? (status(304), '') : `run ${run}`
  }
  return Object.assign(handler, { asked: [] })
}

behaviour('revalidation (RFC 9111 4.3)', (start, framework) => {
  const FRESH = { 'Cache-Control': 'max-age=10, must-revalidate', ETag: '"v1"' }

  for (const [name, value] of [
    ['ETag', '"v1"'],
    ['Last-Modified', DATE],
  ]) {
    it(`asks with the ${name} of an expired entry, and a 304 renews it for all who wait`, async () => {
      const held = gate()
      const handler = validating(
        { 'Cache-Control': 'max-age=10', [name]: value, 'X-Note': 'old' },
        { 'X-Note': 'new' },
        (run) => run > 1 && held,
      )
      const app = await start({}, handler, {
        use: { express: (root) => root.disable('etag'), fastify() {} },
        useAfter: { express: (inner) => inner.disable('etag'), fastify() {} },
      })
      await app.get('/a')
      await app.advance(10_000)
      const leader = app.get('/a')
      await app.ran(2)
      const waiter = app.get('/a')
      await app.waiting(1)
      held.open()
      expect(await leader).to.include({
        status: 200,
        text: 'run 1',
        cache: 'fwd=stale; fwd-status=304; stored',
      })
      for (const { text, headers } of [await waiter, await app.get('/a')])
        expect([text, headers['x-note']]).to.deep.equal(['run 1', 'new'])
      expect(handler.asked).to.deep.equal([undefined, value])
    })
  }

  it('keeps the fields that describe the stored bytes, whatever the 304 says', async () => {
    const changes = { ETag: '"v2"', 'Content-MD5': 'new', 'Content-Length': '1' }
    const app = await start({}, validating({ ...FRESH, 'Content-MD5': 'old' }, changes))
    await app.get('/a')
    await app.advance(10_000)
    for (const { text, headers } of [await app.get('/a'), await app.get('/a')]) {
      expect([text, headers.etag, headers['content-md5']]).to.deep.equal(['run 1', '"v1"', 'old'])
    }
  })

  it("answers the client's own validator after the handler's", async () => {
    const handler = validating(FRESH)
    const app = await start({}, handler)
    await app.get('/a')
    for (const [held, status] of [
      ['"v1"', 304],
      ['"v0"', 200],
    ]) {
      await app.advance(10_000)
      expect((await app.get('/a', { 'If-None-Match': held })).status).to.equal(status)
    }
    expect(handler.asked).to.deep.equal([undefined, '"v1"', '"v1"'])
  })

  const ends = {
    'it was invalidated': (app) => app.cache.invalidate({ paths: ['/a'] }),
    'it was softly invalidated': (app) => app.cache.invalidate({ paths: ['/a'], soft: true }),
    'it has been stale for a minute': (app) => app.advance(70_000),
  }
  for (const [name, end] of Object.entries(ends)) {
    it(`does not ask about an entry once ${name}`, async () => {
      const app = await start({}, validating(FRESH))
      await warm(app, '/a').then(app.idle)
      await end(app)
      expect((await app.get('/a')).text).to.equal('run 2')
    })
  }

  it('never serves an entry that is only kept to be asked about', async () => {
    const fail = (run) => run > 1 && Promise.reject(new Error('down'))
    const app = await start(
      { staleIfError: '1h', obeyRequestDirectives: true },
      validating(FRESH, {}, fail),
    )
    await warm(app, '/a')
    await app.advance(10_000)
    expect((await app.get('/a', { 'Cache-Control': 'max-stale' })).status).to.equal(500)
  })

  it('asks before every use of a no-cache response, and lets no request wait for another', async () => {
    const [first, rest] = times(2, gate)
    const handler = validating(
      { 'Cache-Control': 'no-cache, max-age=60', ETag: '"v1"' },
      {},
      (run) => (run === 1 ? first : rest),
    )
    const app = await start({ ttl: '1m', staleWhileRevalidate: '1m' }, handler)
    const leader = app.get('/a')
    await app.ran(1)
    const waiters = times(3, () => app.get('/a'))
    await app.waiting(3)
    first.open()
    await app.ran(4)
    rest.open()
    expect((await leader).cache).to.equal('fwd=uri-miss; detail=no-cache')
    expect(await texts(waiters)).to.have.members(['run 2', 'run 3', 'run 4'])
    await app.idle()
    expect(await app.get('/a')).to.include({
      status: 200,
      cache: 'fwd=stale; fwd-status=304; detail=no-cache',
    })
    expect([app.runs, handler.asked.at(-1)]).to.deep.equal([5, '"v1"'])
  })

  it('takes no date for proof that a no-cache response suits another caller', async () => {
    const handler = validating({ 'Cache-Control': 'no-cache', 'Last-Modified': DATE })
    const app = await start({ ttl: '1m' }, handler)
    await app.get('/a')
    const forward = framework.kind === 'express' ? 'stale' : 'uri-miss'
    expect(await app.get('/a')).to.include({
      text: 'run 2',
      cache: `fwd=${forward}; detail=no-cache`,
    })
  })
})

behaviour('variants (RFC 9111 4.1)', (start) => {
  const pairs = [
    ['Accept-Language', 'en, de', ' EN ,De', true],
    ['Accept-Language', 'en, de', 'de, en', false],
    ['X-List', '1,2', '1, 2', true],
    ['X-List', 'a', 'A', false],
    ['X-List', '"1,2"', '"1, 2"', false],
    ['User-Agent', 'a (b,c)', 'a (b, c)', false],
  ]
  it('are one where two values can only mean the same', async () => {
    const app = await start(
      { ttl: '1m' },
      (context) => (context.header('Vary', pairs[context.req.url.slice(1)][0]), counting(context)),
    )
    for (const [index, [name, one, other, same]] of pairs.entries()) {
      const [first, second] = [
        await app.get(`/${index}`, { [name]: one }),
        await app.get(`/${index}`, { [name]: other }),
      ]
      expect(first.text === second.text, `${one} and ${other}`).to.equal(same)
    }
  })
})
