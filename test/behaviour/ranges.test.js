import { expect } from 'chai'
import compression from 'compression'
import { behaviour } from '../support/app.js'
import { warm } from '../support/warm.js'

const RULE = { ttl: '1m' }
const TEXT = '0123456789'.repeat(300)
const DATE = 'Wed, 01 Jan 2020 00:00:00 GMT'

/** A handler that answers ranges itself, as a file sender does. */
function file({ req, header, status }) {
  header('Content-Type', 'text/plain')
  header('Last-Modified', DATE)
  const [, first, given] = /^bytes=(\d+)-(\d*)$/.exec(req.headers.range) ?? []
  if (!first) return TEXT
  const last = given === '' ? TEXT.length - 1 : Number(given)
  status(206)
  header('Content-Range', `bytes ${first}-${last}/${TEXT.length}`)
  return TEXT.slice(first, last + 1)
}

behaviour('clients that only ask for ranges', (start) => {
  it('fill the cache with a range that is the whole body', async () => {
    const app = await start(RULE, file)
    expect(await app.get('/a', { Range: 'bytes=0-' })).to.include({ status: 206, text: TEXT })
    expect(await app.get('/a')).to.include({ status: 200, text: TEXT })
    expect(app.runs).to.equal(1)
  })

  it('have the whole body fetched behind them after a smaller range', async () => {
    const app = await start(RULE, file)
    expect(await app.get('/a', { Range: 'bytes=1-3' })).to.include({ status: 206, text: '123' })
    await app.ran(2)
    await app.idle()
    const hit = await app.get('/a', { Range: 'bytes=4-5' })
    expect(hit).to.include({ status: 206, text: '45', cache: 'hit; ttl=60' })
  })

  it('cause no second run for a body that is too large to store', async () => {
    const app = await start({ ...RULE, limits: { bodyBytes: 1000 } }, file)
    await app.get('/a', { Range: 'bytes=1-3' })
    await app.idle()
    expect(app.runs).to.equal(1)
  })
})

behaviour('a download that is resumed by date', (start) => {
  const resume = { 'Accept-Encoding': 'gzip', Range: 'bytes=10-', 'If-Range': DATE }

  it('starts again, since the client may hold compressed bytes', async () => {
    const app = await start(RULE, file)
    await warm(app, '/a')
    expect(await app.get('/a', resume)).to.include({ status: 200, text: TEXT })
  })

  it('starts again on a miss too', async () => {
    const app = await start(RULE, file)
    expect(await app.get('/a', resume)).to.include({ status: 200, text: TEXT })
  })

  it('goes on where the cache makes no compressed copies', async () => {
    const app = await start({ ...RULE, encodings: false }, file)
    await warm(app, '/a')
    expect(await app.get('/a', resume)).to.include({ status: 206, text: TEXT.slice(10) })
  })
})

behaviour('a range with compression after the cache', (start, framework) => {
  if (framework.kind !== 'express') return
  const extras = { useAfter: { express: (app) => app.use(compression()) } }
  const GZIP = { 'Accept-Encoding': 'gzip' }
  function file({ req, status, header }) {
    header('Content-Type', 'text/plain')
    if (req.headers.range !== 'bytes=0-') return TEXT
    status(206)
    header('Content-Range', `bytes 0-${TEXT.length - 1}/${TEXT.length}`)
    return TEXT
  }

  it('is not given the length of the plain body', async () => {
    const app = await start(RULE, file, extras)
    const { status, text, headers } = await app.get('/a', { ...GZIP, Range: 'bytes=0-' })
    expect([status, text, headers['content-length']]).to.deep.equal([206, TEXT, undefined])
  })

  it('is not cut from the compressed bytes', async () => {
    const app = await start(RULE, file, extras)
    await app.get('/a', GZIP)
    await app.idle()
    const { status, text } = await app.get('/a', { ...GZIP, Range: 'bytes=0-9' })
    expect([status, text, app.runs]).to.deep.equal([200, TEXT, 1])
  })
})
