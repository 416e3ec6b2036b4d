import { ServerResponse } from 'node:http'
import { expect } from 'chai'
import { behaviour } from '../support/app.js'

const RULE = { ttl: '1m' }
const attempt = (action) => {
  try {
    action()
    return 'allowed'
  } catch (error) {
    return error.code
  }
}

behaviour('a head that is written', (start) => {
  it('can no longer be changed, as with no cache', async () => {
    const app = await start(RULE, ({ takeOver }) => {
      const raw = takeOver().writeHead(200, { 'X-Kept': '1' })
      const attempts = [
        () => raw.setHeader('Set-Cookie', 'late=1'),
        () => raw.appendHeader('X-Kept', '2'),
        () => raw.removeHeader('X-Kept'),
        () => raw.writeHead(500),
      ]
      raw.end([...new Set(attempts.map(attempt)), attempt(() => raw.write(null))].join())
    })
    for (const response of [await app.get('/a'), await app.get('/a')]) {
      expect(response).to.include({
        status: 200,
        text: 'ERR_HTTP_HEADERS_SENT,ERR_STREAM_NULL_VALUES',
      })
      expect(response.headers).to.include({ 'x-kept': '1' }).and.not.have.property('set-cookie')
    }
    expect(app.runs).to.equal(1)
  })

  for (const begun of ['', 'part ']) {
    it(`keeps its status, and nothing is stored, if an error follows ${begun ? 'some' : 'none'} of the body`, async () => {
      const app = await start(RULE, ({ takeOver, run }) => {
        const raw = takeOver().writeHead(200)
        if (begun) raw.write(begun)
        raw.statusCode = 500
        raw.end(`error ${run}`)
      })
      expect(await app.get('/a')).to.include({ status: 200, text: `${begun}error 1` })
      expect(await app.get('/a')).to.include({ status: 200, text: `${begun}error 2` })
    })
  }

  it("is stored if it came through the method's old name", async () => {
    const app = await start(RULE, ({ takeOver, run }) => {
      const raw = takeOver()
      raw['writeHeader' in raw ? 'writeHeader' : 'writeHead'](200, { 'X-Run': run }).end('body')
    })
    await app.get('/a')
    expect((await app.get('/a')).headers['x-run']).to.equal('1')
  })

  it('goes out uncached if it went round the cache', async () => {
    const app = await start(RULE, ({ takeOver, run }) => {
      ServerResponse.prototype.writeHead.call(takeOver(), 200).end(`run ${run}`)
    })
    expect((await app.get('/a')).text).to.equal('run 1')
    expect((await app.get('/a')).text).to.equal('run 2')
  })
})

behaviour('a chunked response', (start) => {
  const trailing =
    (declared, streamed = true) =>
    ({ takeOver, run }) => {
      const raw = takeOver()
      if (declared) raw.setHeader('Trailer', 'X-Run')
      if (streamed) raw.write('body')
      raw.addTrailers({ 'X-Run': run })
      raw.end(streamed ? undefined : 'body')
    }

  for (const declared of [true, false]) {
    it(`is not stored with trailers that it ${declared ? 'declares' : 'does not declare'}`, async () => {
      const app = await start(RULE, trailing(declared))
      await app.get('/a')
      expect((await app.get('/a')).trailers).to.deep.equal({ 'x-run': '2' })
      expect(app.cache.stats().byReason.trailers.requests).to.equal(2)
    })
  }

  it('answers a condition and a range though it has trailers', async () => {
    const app = await start(RULE, { '/a': trailing(true), '/whole': trailing(true, false) })
    for (const path of ['/a', '/whole'])
      expect((await app.get(path, { 'If-None-Match': '*' })).status).to.equal(304)
    for (const range of ['bytes=0-1', 'bytes=9-'])
      expect(await app.get('/whole', { Range: range })).to.include({ status: 200, text: 'body' })
  })

  for (const setter of ['its handler', 'an earlier layer']) {
    it(`has no length beside the framing that ${setter} chose`, async () => {
      const chunked = ({ raw }) => void raw.setHeader('Transfer-Encoding', 'chunked')
      const before = setter === 'its handler' ? [] : [chunked]
      const handler = (context) => {
        if (before.length === 0) chunked(context)
        context.takeOver().end('body')
      }
      const app = await start(RULE, handler, { before })
      expect(await app.get('/a', { Range: 'bytes=0-1' })).to.include({ status: 206, text: 'bo' })
      expect((await app.get('/a')).text).to.equal('body')
      expect(app.runs).to.equal(1)
    })
  }
})
