import { createHook } from 'node:async_hooks'
import { randomBytes } from 'node:crypto'
import { Readable } from 'node:stream'
import zlib from 'node:zlib'
import fastifyCompress from '@fastify/compress'
import { expect } from 'chai'
import compression from 'compression'
import { behaviour } from '../support/app.js'
import { later } from '../support/cleanup.js'
import { gate, times } from '../support/wait.js'

const TEXT = 'compressible '.repeat(400)
const accepting = (codings, more) => ({ 'Accept-Encoding': codings, ...more })

/** Counts the compressors that this process makes. */
function countCompressors() {
  const counter = { made: 0 }
  const init = (id, type) =>
    void (type === 'ZLIB' && /Gzip|BrotliCompress/.test(new Error().stack) && counter.made++)
  const hook = createHook({ init }).enable()
  later(() => hook.disable())
  return counter
}

behaviour('stored encodings', (start, framework) => {
  async function warm(options, handler = () => TEXT, extras) {
    const app = await start({ ttl: '1m', ...options }, handler, extras)
    return Object.assign(app, { miss: await app.get('/a') })
  }
  const byEncoding = framework.front ? 'Accept-Encoding, Origin' : 'Accept-Encoding'
  const codingOf = async (app, headers) =>
    (await app.get('/a', headers)).headers['content-encoding']

  it('follow Accept-Encoding, from one run, and all decode to its bytes', async () => {
    const app = await warm()
    const choices = [
      ['gzip, deflate, br, zstd', 'br'],
      ['GZIP', 'gzip'],
      ['x-gzip', 'gzip'],
      ['br;q=0.5, gzip', 'gzip'],
      ['*', 'br'],
      ['*, br;q=0, zstd;q=0', 'gzip'],
      ['zstd', zlib.zstdCompress && 'zstd'],
      ['gzip;q=0.5, identity', undefined],
      ['gzip;q=0', undefined],
      ['gzip;q=high', undefined],
      ['deflate', undefined],
      ['', undefined],
    ]
    for (const [accept, coding] of choices) {
      const { headers, text, wire } = await app.get('/a', accepting(accept))
      expect([headers['content-encoding'], text, headers.vary], accept).to.deep.equal([
        coding,
        TEXT,
        byEncoding,
      ])
      expect(Number(headers['content-length'])).to.equal(wire.length)
    }
    expect([app.runs, app.miss.headers.vary]).to.deep.equal([1, byEncoding])
  })

  it('are made once, when first asked for, and each waiter gets its own', async () => {
    const held = gate()
    const counter = countCompressors()
    const app = await start({ ttl: '1m' }, () => held.then(() => TEXT))
    const leader = app.get('/a')
    await app.ran(1)
    const waiters = times(10, (index) => codingOf(app, accepting(index % 2 ? 'gzip' : 'identity')))
    await app.waiting(10)
    held.open()
    await leader
    expect(await Promise.all(waiters)).to.deep.equal(
      times(10, (index) => (index % 2 ? 'gzip' : undefined)),
    )
    await app.idle()
    expect(await codingOf(app, accepting('gzip'))).to.equal('gzip')
    expect(counter.made).to.equal(1)
  })

  it('are not carried over to a new body with the same ETag', async () => {
    const app = await warm({}, ({ run, header }) => (header('ETag', '"same"'), TEXT + run))
    await app.get('/a', accepting('gzip'))
    await app.cache.invalidate({ paths: ['/a'] })
    await app.get('/a')
    expect((await app.get('/a', accepting('gzip'))).text).to.equal(`${TEXT}2`)
  })

  it('each have an ETag of their own, which gives 304 only for that encoding', async () => {
    const app = await warm()
    const etags = {}
    for (const coding of ['identity', 'gzip', 'br'])
      etags[coding] = (await app.get('/a', accepting(coding))).headers.etag
    expect(new Set(Object.values(etags)).size).to.equal(3)
    const ask = async (accept, held) => {
      const { status, headers } = await app.get('/a', accepting(accept, { 'If-None-Match': held }))
      return [status, headers.etag, headers.vary]
    }
    expect(await ask('gzip', `${etags.br}, ${etags.gzip}`)).to.deep.equal([
      304,
      etags.gzip,
      byEncoding,
    ])
    expect(await ask('gzip', etags.identity)).to.deep.equal([304, etags.identity, byEncoding])
    expect(await ask('gzip', etags.br)).to.deep.equal([200, etags.gzip, byEncoding])
    await app.cache.invalidate({ paths: ['/a'] })
    expect(await ask('br', etags.br)).to.deep.equal([304, etags.br, byEncoding])
  })

  it("give the app back its own ETag in a write's preconditions", async () => {
    const app = await warm(
      {},
      {
        '/a': ({ header }) => (header('ETag', '"v1"'), TEXT),
        'PUT /a': ({ req }) => req.headers['if-match'],
      },
    )
    const { etag } = (await app.get('/a', accepting('br'))).headers
    expect(etag).to.not.equal('"v1"')
    expect((await app.put('/a', { 'If-Match': `"v0-gzip", ${etag}` })).text).to.equal(
      '"v0-gzip", "v1"',
    )
  })

  it('are never mixed with a range', async () => {
    const app = await warm()
    const { etag } = (await app.get('/a', accepting('gzip'))).headers
    const range = accepting('gzip', { Range: 'bytes=0-3' })
    expect(await app.get('/a', range)).to.include({ status: 206, text: 'comp' })
    expect(await app.get('/a', { ...range, 'If-Range': etag })).to.include({
      status: 200,
      text: TEXT,
    })
    expect(app.runs).to.equal(1)
  })

  it("join the handler's Vary, split nothing, and survive a renewal", async () => {
    const app = await warm({ staleWhileRevalidate: '1m' }, ({ req, header, status }) => {
      header('ETag', '"v1"')
      if (req.headers['if-none-match']) return (status(304), '')
      header('Vary', 'X-Tenant')
      header('Content-Type', 'text/plain')
      return Readable.from([TEXT])
    })
    await app.advance(60_000)
    await app.get('/a').then(app.idle)
    for (const coding of ['gzip', 'br']) {
      const { headers, cache, text } = await app.get('/a', accepting(coding))
      expect([cache, text, headers.vary, headers['content-encoding']]).to.deep.equal([
        'hit; ttl=60',
        TEXT,
        `X-Tenant, ${byEncoding}`,
        coding,
      ])
    }
  })

  const skipped = {
    'a small body': [{}, () => TEXT.slice(0, 1000)],
    'an image': [{}, ({ header }) => (header('Content-Type', 'image/png'), Buffer.from(TEXT))],
    'bytes that do not shrink': [
      {},
      ({ header }) => (header('Content-Type', 'text/plain'), randomBytes(4000)),
    ],
    'a body with a digest': [{}, ({ header }) => (header('Content-Digest', 'sha-256=:x:'), TEXT)],
    "the handler's no-transform": [
      {},
      ({ header }) => (header('Cache-Control', 'no-transform'), TEXT),
    ],
    "the client's no-transform": [{}, undefined, { 'Cache-Control': 'no-transform' }],
    'encodings: false': [{ encodings: false }],
    'a coding that the rule does not list': [{ encodings: ['br'] }],
  }
  for (const [name, [options, handler, headers]] of Object.entries(skipped)) {
    it(`are left out for ${name}`, async () => {
      const app = await warm(options, handler)
      const hit = await app.get('/a', accepting('gzip', headers))
      expect([hit.cache, hit.wire]).to.deep.equal(['hit; ttl=60', app.miss.wire])
    })
  }

  it('leave a body that the handler encoded as it is', async () => {
    const app = await warm(
      {},
      ({ header }) => (
        header('Content-Type', 'text/plain'),
        header('Content-Encoding', 'gzip'),
        zlib.gzipSync(TEXT, { level: 0 })
      ),
    )
    await app.get('/a', accepting('br, gzip'))
    const hit = await app.get('/a', accepting('br, gzip'))
    expect(hit.cache).to.match(/^hit/)
    expect(hit.wire).to.deep.equal(app.miss.wire)
  })

  it('spare compression middleware its work on each hit', async () => {
    const use = {
      express: (app) => app.use(compression()),
      fastify: (app) => app.register(fastifyCompress),
    }
    const app = await warm({}, undefined, { use })
    const counter = countCompressors()
    for (let turn = 0; turn < 3; turn++)
      expect((await app.get('/a', accepting('gzip'))).text).to.equal(TEXT)
    expect(counter.made).to.equal(1)
  })

  it('are not handed to an outer layer that rewrites bodies', async () => {
    const rewrite = (body) => String(body).replace('compressible', 'COMPRESSIBLE')
    const onExpress = (req, res, next) => {
      const { end } = res
      res.end = (body) => end.call(res, rewrite(body))
      next()
    }
    const onRoute = (route) =>
      void (route.onSend = [route.onSend ?? [], async (req, reply, body) => rewrite(body)].flat())
    const layer = {
      express: (app) => app.use(onExpress),
      fastify: (app) => void app.addHook('onRoute', onRoute),
    }
    const app = await warm({}, undefined, {
      [framework.kind === 'fastify' ? 'useAfter' : 'use']: layer,
    })
    for (let turn = 0; turn < 2; turn++)
      expect((await app.get('/a', accepting('gzip'))).text).to.equal(rewrite(TEXT))
    expect(app.runs).to.equal(1)
  })
})
