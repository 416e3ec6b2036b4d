import { Readable } from 'node:stream'
import { expect } from 'chai'
import etag from 'etag'
import { behaviour, counting } from '../support/app.js'
import { gate } from '../support/wait.js'
import { warm } from '../support/warm.js'

const MODIFIED = 'Mon, 01 Jan 2029 10:00:00 GMT'
const digits = ({ header }) => {
  header('ETag', '"v1"')
  header('Last-Modified', MODIFIED)
  return '0123456789'
}

behaviour('validators and ranges', (start) => {
  it('give 304 by weak comparison, in lists and for *', async () => {
    const app = await start({ ttl: '1m' }, digits)
    await app.get('/a')
    for (const value of ['"v1"', 'W/"v1"', '"a,b", W/"v1"', '*']) {
      const response = await app.get('/a', { 'If-None-Match': value })
      expect(response, value).to.include({ status: 304, text: '' })
      expect(response.headers).to.include({ etag: '"v1"', 'cache-control': 'no-cache' })
      expect(response.headers).to.not.have.any.keys('content-type', 'content-length')
    }
    expect((await app.head('/a', { 'If-None-Match': '"v1"' })).status).to.equal(304)
    expect((await app.get('/a', { 'If-None-Match': '"v11", "v"' })).status).to.equal(200)
    expect(app.runs).to.equal(1)
  })

  it('give 304 by date, unless If-None-Match says otherwise', async () => {
    const app = await start({ ttl: '1m' }, digits)
    await warm(app, '/a')
    const status = async (headers) => (await app.get('/a', headers)).status
    expect(await status({ 'If-Modified-Since': MODIFIED })).to.equal(304)
    expect(await status({ 'If-Modified-Since': 'Mon, 01 Jan 2029 09:59:59 GMT' })).to.equal(200)
    expect(await status({ 'If-Modified-Since': MODIFIED, 'If-None-Match': '"v0"' })).to.equal(200)
  })

  it('never turn a stored 404 into a 304', async () => {
    const app = await start({ ttl: '1m', statuses: [404] }, ({ status }) => (status(404), 'none'))
    await app.get('/a')
    expect(await app.get('/a', { 'If-None-Match': '*' })).to.include({
      status: 404,
      cache: 'hit; ttl=60',
    })
  })

  it("are not stopped by a client's no-cache, which forces no run either", async () => {
    const app = await start({ ttl: '1m' }, digits)
    await app.get('/a')
    const headers = { 'Cache-Control': 'no-cache', Pragma: 'no-cache', 'If-None-Match': '"v1"' }
    expect((await app.get('/a', headers)).status).to.equal(304)
    expect(app.runs).to.equal(1)
  })

  it('fill a cold cache, with 304 for the leader and 200 for a plain waiter', async () => {
    const held = gate()
    const app = await start({ ttl: '1m' }, () => held.then(() => 'body'))
    const conditional = app.get('/a', { 'If-None-Match': etag('body') })
    await app.ran(1)
    const plain = app.get('/a')
    await app.waiting(1)
    held.open()
    expect(await conditional).to.include({ status: 304, text: '' })
    expect(await plain).to.include({ status: 200, text: 'body' })
    expect(await app.get('/a')).to.include({ text: 'body', cache: 'hit; ttl=60' })
  })

  it('fill a cold cache from a stream whose client gets a 304', async () => {
    const app = await start({ ttl: '1m' }, ({ header }) => {
      header('ETag', '"v1"')
      return Readable.from(['a', 'b', 'c'])
    })
    expect(
      (await app.get('/a', { 'If-None-Match': '"v1"' }, { agent: undefined })).status,
    ).to.equal(304)
    await app.idle()
    expect(await app.get('/a')).to.include({ text: 'abc', cache: 'hit; ttl=60' })
  })

  it('still give 304 for a response that is not stored', async () => {
    const app = await start({ ttl: '1m' }, (context) => {
      context.header('Cache-Control', 'private')
      return digits(context)
    })
    for (let turn = 0; turn < 2; turn++) {
      expect((await app.get('/a', { 'If-None-Match': '"v1"' })).status).to.equal(304)
    }
  })

  it("give 200 for another route's ETag, and for one from before an invalidation", async () => {
    const app = await start({ ttl: '1m' }, counting)
    const headers = { 'If-None-Match': (await warm(app, '/a')).headers.etag }
    expect(await app.get('/b', headers)).to.include({ status: 200, text: 'run 2' })
    await app.cache.invalidate({ paths: ['/a'] })
    expect(await app.get('/a', headers)).to.include({ status: 200, text: 'run 3' })
  })

  it('serve ranges from the stored body', async () => {
    const app = await start({ ttl: '1m' }, digits)
    await app.get('/a')
    const cases = [
      ['bytes=2-4', 206, '234', 'bytes 2-4/10'],
      ['bytes=7-', 206, '789', 'bytes 7-9/10'],
      ['bytes=-2', 206, '89', 'bytes 8-9/10'],
      ['bytes=8-99', 206, '89', 'bytes 8-9/10'],
      ['bytes=10-', 416, '', 'bytes */10'],
      ['bytes=0-1,4-5', 200, '0123456789', undefined],
    ]
    for (const [Range, ...expected] of cases) {
      const { status, text, headers } = await app.get('/a', { Range })
      expect([status, text, headers['content-range']], Range).to.deep.equal(expected)
    }
    expect(app.runs).to.equal(1)
  })

  it('serve a range only if If-Range matches strongly', async () => {
    const app = await start({ ttl: '1m' }, digits)
    await warm(app, '/a')
    const cases = { '"v1"': 206, [MODIFIED]: 206, 'W/"v1"': 200, '"v0"': 200, yesterday: 200 }
    for (const [value, status] of Object.entries(cases)) {
      expect(
        (await app.get('/a', { Range: 'bytes=0-0', 'If-Range': value })).status,
        value,
      ).to.equal(status)
    }
  })

  it('store the whole body after a range on a cold route', async () => {
    const app = await start({ ttl: '1m' }, digits)
    expect(await app.get('/a', { Range: 'bytes=0-2' })).to.include({ status: 206, text: '012' })
    expect(await app.get('/a')).to.include({ text: '0123456789', cache: 'hit; ttl=60' })
  })

  it("never store a handler's own 206", async () => {
    const app = await start({ ttl: '1m' }, ({ req, status, header }) => {
      header('Cache-Control', 'max-age=60')
      if (!req.headers.range) return 'whole'
      status(206)
      header('Content-Range', 'bytes 0-1/5')
      return 'wh'
    })
    expect((await app.get('/a', { Range: 'bytes=0-1' })).text).to.equal('wh')
    expect(await app.get('/a')).to.include({ status: 200, text: 'whole' })
  })

  it('leave If-Match to the handler', async () => {
    const app = await start({ ttl: '1m' }, counting)
    await warm(app, '/a')
    expect(await app.get('/a', { 'If-Match': '"x"' })).to.include({
      text: 'run 2',
      cache: 'fwd=bypass; detail=precondition',
    })
  })

  it('take malformed headers and escapes as if they were not there', async () => {
    const app = await start({ ttl: '1m', tags: ['q:{query.x}'] }, digits)
    const broken = [
      { Range: 'bytes=a-b' },
      { Range: 'bytes=5-2' },
      { Range: 'bytes=-' },
      { Range: 'rows=1-2' },
      { 'If-Modified-Since': '2099' },
      { 'If-Modified-Since': 'Mon, 31 Feb 2099 00:00:00 GMT' },
      { 'If-None-Match': '"unclosed, W/' },
      { 'If-None-Match': '' },
      { Forwarded: 'host="' },
    ]
    for (const headers of [...broken, ...broken]) {
      const response = await app.get('/a?x=%E0%A4%A&%=%', headers)
      expect(response, JSON.stringify(headers)).to.include({ status: 200, text: '0123456789' })
    }
    expect((await app.get('/a?x=%E0%A4%A&%=%')).cache).to.match(/^hit/)
    expect((await app.get('/%E0%A4%A')).status).to.equal(400)
  })
})

behaviour('obeyRequestDirectives', (start) => {
  const options = { ttl: '1m', staleIfError: '1m', obeyRequestDirectives: true }
  const asking = (app) => (value) => app.get('/a', { 'Cache-Control': value })

  it('lets no-cache, max-age=0 and Pragma replace the entry, and no-store go round it', async () => {
    const app = await start(options, counting)
    const ask = asking(app)
    await app.get('/a')
    expect(await ask('no-cache')).to.include({ text: 'run 2', cache: 'fwd=request; stored' })
    expect((await ask('max-age=0')).text).to.equal('run 3')
    expect((await app.get('/a', { Pragma: 'no-cache' })).text).to.equal('run 4')
    expect(await ask('no-store')).to.include({
      text: 'run 5',
      cache: 'fwd=bypass; detail=request-no-store',
    })
    expect((await app.get('/a')).text).to.equal('run 4')
  })

  it('obeys max-age, min-fresh, max-stale and only-if-cached', async () => {
    const app = await start(options, counting)
    const ask = asking(app)
    expect((await ask('only-if-cached')).status).to.equal(504)
    await app.get('/a')
    await app.advance(30_000)
    expect((await ask('max-age=30, min-fresh=30, only-if-cached')).text).to.equal('run 1')
    expect((await ask('max-age=29')).text).to.equal('run 2')
    await app.advance(30_000)
    expect((await ask('min-fresh=31')).text).to.equal('run 3')
    await app.advance(70_000)
    expect((await ask('max-stale=9, only-if-cached')).status).to.equal(504)
    expect(await ask('max-stale=10')).to.include({
      text: 'run 3',
      cache: 'hit; ttl=-10; detail=max-stale',
    })
  })
})
