import { Readable } from 'node:stream'
import { expect } from 'chai'
import { behaviour, counting } from '../support/app.js'
import { warm } from '../support/warm.js'

const RULE = { ttl: '1m' }

/** Makes a layer that replaces one method of Node's response. */
const wrapping =
  (name, wrap) =>
  ({ raw }) =>
    void (raw[name] = wrap(raw, raw[name].bind(raw)))

const LAYERS = {
  'sets a header in end': wrapping('end', (raw, end) => (...args) => {
    raw.setHeader('X-Late', 'yes')
    return end(...args)
  }),
  'sets a header in writeHead': wrapping('writeHead', (raw, writeHead) => (...args) => {
    raw.setHeader('X-Late', 'yes')
    return writeHead(...args)
  }),
  'ends a turn later': wrapping('end', (raw, end) => (...args) => {
    setImmediate(() => (raw.setHeader('X-Late', 'yes'), end(...args)))
    return raw
  }),
  'rewrites the body': wrapping('end', (raw, end) => (body) => {
    const text = `${body}!`
    raw.setHeader('X-Late', 'yes').setHeader('Content-Length', text.length)
    return end(text)
  }),
}

behaviour('a layer before the cache', (start, framework) => {
  for (const [name, layer] of Object.entries(LAYERS)) {
    // Fastify calls `writeHead` before `end`, so a header set in `end` throws with no cache too.
    if (framework.kind === 'fastify' && !name.includes('writeHead')) continue
    it(`that ${name} works on a miss, a hit, a bypass and a write`, async () => {
      const routes = { '/a': () => 'body', 'PUT /a': () => 'body' }
      const app = await start(RULE, routes, { before: [layer] })
      const responses = [
        await app.get('/a'),
        await app.get('/a'),
        await app.get('/a', { Cookie: 'sid=1' }),
        await app.put('/a'),
      ]
      const text = name.includes('rewrites') ? 'body!' : 'body'
      for (const response of responses) {
        expect(response).to.include({ status: 200, text })
        expect(response.headers['x-late']).to.equal('yes')
      }
      expect(responses[1].cache).to.match(/^hit/)
    })
  }

  if (framework.kind !== 'fastify') {
    it('that collects a stream and then sets its length works on every path', async () => {
      const layer = ({ raw }) => {
        const [chunks, end] = [[], raw.end.bind(raw)]
        raw.write = (chunk) => chunks.push(chunk) > 0
        raw.end = (chunk = '') => {
          const text = `${chunks.join('')}${chunk}!`
          raw.setHeader('Content-Length', text.length)
          return end(text)
        }
      }
      const stream = () => Readable.from(['bo', 'dy'])
      const app = await start(RULE, { '/a': stream, 'PUT /a': stream }, { before: [layer] })
      const requests = [['get'], ['get'], ['get', { Cookie: 'sid=1' }], ['put']]
      for (const [method, headers] of requests)
        expect((await app[method]('/a', headers)).text).to.equal('body!')
      await app.get('/a')
      const { cache, headers } = await app.head('/a')
      expect([cache, headers['content-length']]).to.eql(['hit; ttl=60', '5'])
    })
  }

  const byDefault = (value) =>
    wrapping('writeHead', (raw, writeHead) => (status, headers) => {
      if (!raw.hasHeader('cache-control') && !headers?.['cache-control'])
        raw.setHeader('Cache-Control', value)
      return writeHead(status, headers)
    })

  it('keeps a response out with a default of no-store that it adds last', async () => {
    const app = await start(RULE, counting, { before: [byDefault('private, no-store')] })
    await app.get('/a')
    const second = await app.get('/a')
    expect(second).to.include({ text: 'run 2', cache: 'fwd=uri-miss; detail=no-store' })
    expect(second.headers['cache-control']).to.equal('private, no-store')
  })

  it("has its default Cache-Control on a miss and a hit, in place of the cache's", async () => {
    const app = await start(RULE, counting, { before: [byDefault('max-age=5')] })
    const responses = [await warm(app, '/a'), await app.get('/a')]
    for (const { headers } of responses) expect(headers['cache-control']).to.equal('max-age=5')
  })

  it('does not let Cache-Status say stored if it sets a cookie at the last moment', async () => {
    const layer = wrapping('writeHead', (raw, writeHead) => (...args) => {
      raw.setHeader('Set-Cookie', 'sid=1')
      return writeHead(...args)
    })
    const app = await start(RULE, counting, { before: [layer] })
    expect((await app.get('/a')).cache).to.equal('fwd=uri-miss; detail=set-cookie')
  })

  it("does not take the handler's header for its own because the values are equal", async () => {
    const layer = ({ req, header }) => header('X-Frame-Options', req.headers['x-wanted'])
    const app = await start(RULE, ({ header }) => (header('X-Frame-Options', 'DENY'), 'body'), {
      before: [layer],
    })
    await warm(app, '/a', { 'X-Wanted': 'DENY' })
    const hit = await app.get('/a', { 'X-Wanted': 'SAMEORIGIN' })
    expect(hit.cache).to.match(/^hit/)
    expect(hit.headers['x-frame-options']).to.equal('DENY')
  })

  it("does not hide the handler's no-cache by saying the same", async () => {
    const say = ({ header }) => header('Cache-Control', 'no-cache')
    const app = await start(RULE, (context) => (say(context), counting(context)), { before: [say] })
    await app.get('/a')
    expect((await app.get('/a')).text).to.equal('run 2')
  })

  it('can tag an entry', async () => {
    const app = await start(RULE, counting, { before: [({ header }) => header('Cache-Tag', 'a')] })
    await warm(app, '/a')
    await app.cache.invalidate({ tags: ['a'] })
    expect((await app.get('/a')).text).to.equal('run 2')
  })

  it('sees its own ETags in the preconditions of a write', async () => {
    const seen = []
    const layer = ({ req }) => void seen.push(req.headers['if-match'])
    const routes = {
      '/a': ({ header }) => {
        header('ETag', '"v1"')
        header('Content-Type', 'text/plain')
        return 'x'.repeat(2000)
      },
      'PUT /a': () => 'saved',
    }
    const app = await start(RULE, routes, { before: [layer] })
    await warm(app, '/a')
    const { etag } = (await app.get('/a', { 'Accept-Encoding': 'gzip' })).headers
    expect(etag).to.equal('"v1~hl.gzip"')
    await app.put('/a', { 'If-Match': etag })
    expect(seen.at(-1)).to.equal('"v1"')
  })
})

behaviour('a compressed copy or a range under a layer that wraps end', (start, framework) => {
  const PAGE = `YYYY ${'<p>x'.repeat(500)}`
  const page = ({ header }) => (header('Content-Type', 'text/html'), PAGE)
  const GZIP = { 'Accept-Encoding': 'gzip' }
  const LEAVERS = {
    'passes it on': (raw, end) => end,
    'passes it on as text': (raw, end) => (body) => end(String(body)),
    'holds the last byte until its first write is done': (raw, end) => (body) => {
      const bytes = Buffer.from(body)
      write(raw, bytes.subarray(0, -1), () => end(bytes.subarray(-1)))
    },
  }
  const write = (raw, ...args) => Object.getPrototypeOf(raw).write.call(raw, ...args)

  for (const [name, wrap] of Object.entries(LEAVERS)) {
    it(`is sent if the layer ${name}, and the layer sees only the whole, plain body`, async () => {
      const seen = new Set()
      const layer = wrapping('end', (raw, end) => (body) => {
        seen.add(String(body))
        return wrap(raw, end)(body)
      })
      const app = await start(RULE, page, { before: [layer] })
      await warm(app, '/a')
      const encoded = await app.get('/a', GZIP)
      expect([encoded.text, encoded.headers['content-encoding']]).to.eql([PAGE, 'gzip'])
      expect(await app.get('/a', { Range: 'bytes=1-3' })).to.include({ status: 206, text: 'YYY' })
      expect(await app.get('/a', { Range: 'bytes=9999-' })).to.include({ status: 416, text: '' })
      expect([...seen]).to.eql([PAGE])
    })
  }

  // The length stays, and only one caller's body changes, so no earlier response gives it away.
  const stamp = wrapping('end', (raw, end) => (body) => {
    const year = raw.req.headers['x-year']
    return end(year ? String(body).replace('YYYY', year) : body)
  })
  const passOn = wrapping('end', LEAVERS['passes it on'])
  for (const [name, headers] of Object.entries({ copy: GZIP, range: { Range: 'bytes=0-3' } })) {
    it(`gives way to a layer's own bytes, behind another layer: a ${name}`, async () => {
      const app = await start(RULE, page, { before: [stamp, passOn] })
      await warm(app, '/a')
      for (const year of ['2026', '2027']) {
        const response = await app.get('/a', { ...headers, 'X-Year': year })
        expect(response).to.include({ status: 200, text: PAGE.replace('YYYY', year) })
        expect(response.cache).to.match(/^hit/)
      }
    })
  }

  if (framework.kind === 'fastify') return
  it('is not compressed if the layer adds no-transform', async () => {
    const layer = wrapping('end', (raw, end) => (body) => {
      if (raw.req.headers['accept-encoding']) raw.setHeader('Cache-Control', 'no-transform')
      return end(body)
    })
    const app = await start(RULE, page, { before: [layer] })
    await warm(app, '/a')
    const response = await app.get('/a', GZIP)
    expect([response.text, response.headers['content-encoding']]).to.eql([PAGE, undefined])
  })

  it('has the right length if the layer makes a body longer that was streamed', async () => {
    const layer = wrapping(
      'end',
      (raw, end) =>
        (body = '') =>
          end(`${body}!`),
    )
    const stream = (context) => Readable.from([page(context)])
    const app = await start(RULE, stream, { before: [layer] })
    await warm(app, '/a')
    expect((await app.get('/a', GZIP)).text).to.equal(`${PAGE}!`)
  })
})

behaviour('a hit', (start) => {
  const bodies = {
    text: () => 'a,b',
    bytes: () => Buffer.from('a,b'),
    'a stream': () => Readable.from([Buffer.from('a,b')]),
  }
  for (const [kind, body] of Object.entries(bodies)) {
    it(`has the same bytes as its miss in non-ASCII headers, with ${kind} as the body`, async () => {
      const app = await start(RULE, ({ header }) => {
        header('Content-Disposition', 'attachment; filename="résumé.csv"')
        header('X-Title', 'café')
        return body()
      })
      const named = ({ headers }) => [headers['content-disposition'], headers['x-title']]
      const miss = await warm(app, '/a')
      expect(named(await app.get('/a'))).to.deep.equal(named(miss))
    })
  }

  for (const etag of [undefined, '"v1"']) {
    it(`loses a header that the handler has dropped, with ${etag ? 'its own' : 'no'} ETag`, async () => {
      const app = await start({ ...RULE, staleWhileRevalidate: '1m' }, ({ run, header }) => {
        if (etag) header('ETag', etag)
        if (run === 1) header('X-Robots-Tag', 'noindex')
        return 'same'
      })
      await warm(app, '/a')
      await app.advance(61_000)
      await app.get('/a')
      await app.ran(2)
      await app.idle()
      const hit = await app.get('/a')
      expect(hit).to.include({ text: 'same', cache: 'hit; ttl=60' })
      expect(hit.headers).not.to.have.property('x-robots-tag')
    })
  }

  it('names the credentials in Vary if browsers may keep a per-user copy', async () => {
    const app = await start({ ...RULE, clientTtl: '1m', user: () => 'ann' }, counting)
    const ann = { Cookie: 'sid=ann' }
    for (const { headers } of [await warm(app, '/a', ann), await app.get('/a', ann)])
      expect(headers.vary).to.match(/cookie/i)
  })
})

behaviour('exposed tags', (start) => {
  const tags = Array.from({ length: 200 }, (_, index) => `product:${'0'.repeat(30)}${index}`)

  it('that do not fit are left out, and CDNs are told not to store the response', async () => {
    const app = await start({ ...RULE, exposeTags: true, tags: () => tags }, counting)
    for (const { headers } of [await warm(app, '/a'), await app.get('/a')]) {
      expect(headers).to.include({ 'cdn-cache-control': 'no-store' })
      expect(headers).not.to.have.any.keys('cache-tag', 'surrogate-key')
    }
    expect(app.logger.events('config.warning')).to.have.length(1)
    await app.cache.invalidate({ tags: [tags.at(-1)] })
    expect((await app.get('/a')).text).to.equal('run 2')
  })

  it('fit in a head as large as limits.headBytes', async () => {
    const some = tags.slice(0, 100)
    const limits = { headBytes: 12_000 }
    const app = await start({ ...RULE, exposeTags: true, tags: () => some, limits }, counting)
    expect((await warm(app, '/a')).headers['cache-tag']).to.equal(some.join())
  })
})
