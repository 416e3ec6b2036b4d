import { createHash } from 'node:crypto'
import { Readable } from 'node:stream'
import { expect } from 'chai'
import etag from 'etag'
import { behaviour, counting } from '../support/app.js'
import { gate, until } from '../support/wait.js'

const OURS = ['age', 'cache-status', 'date', 'content-length', 'transfer-encoding', 'etag']
const handlers = ({ status, message, lines, bytes }) => ({
  status,
  message,
  body: createHash('sha1').update(bytes).digest('hex'),
  headers: Object.fromEntries(Object.entries(lines).filter(([name]) => !OURS.includes(name))),
})

behaviour('a hit', (start) => {
  it('is served until the ttl ends, with its age and what is left', async () => {
    const app = await start({ ttl: '1m' }, counting)
    const miss = await app.get('/a')
    expect(miss).to.include({ text: 'run 1', cache: 'fwd=uri-miss; stored' })
    expect(miss.headers).to.include({ 'cache-control': 'no-cache' }).and.not.have.property('age')
    await app.advance(18_000)
    const hit = await app.get('/a')
    expect(hit).to.include({ text: 'run 1', cache: 'hit; ttl=42' })
    expect(hit.headers).to.include({ age: '18', etag: miss.headers.etag, 'content-length': '5' })
    await app.advance(41_999)
    expect((await app.get('/a')).text).to.equal('run 1')
    await app.advance(1)
    expect((await app.get('/a')).text).to.equal('run 2')
  })

  it('equals its miss in status, headers and bytes', async () => {
    const app = await start({ ttl: '1m' }, ({ status, header, raw }) => {
      status(203)
      raw.removeHeader('X-Powered-By')
      header('Link', ['</a>; rel=next', '</b>; rel=prev'])
      header('X-Count', 7)
      return { text: 'żółć ☃' }
    })
    const miss = await app.get('/a')
    const hit = await app.get('/a')
    expect(handlers(hit)).to.deep.equal(handlers(miss))
    expect(hit.lines.link).to.have.length(2)
    expect(app.runs).to.equal(1)
  })

  const heads = {
    object: [200, { 'X-A': '1', Link: ['</a>', '</b>'] }],
    array: [200, ['X-A', '1', 'Link', '</a>', 'Link', '</b>']],
    pairs: [
      200,
      [
        ['X-A', '1'],
        ['Link', '</a>'],
        ['Link', '</b>'],
      ],
    ],
    'status message': [200, 'Fine', { 'X-A': '1', Link: ['</a>', '</b>'] }],
  }
  for (const [form, args] of Object.entries(heads)) {
    it(`keeps headers given only to writeHead: ${form}`, async () => {
      const app = await start(
        { ttl: '1m' },
        ({ takeOver }) =>
          void takeOver()
            .writeHead(...args)
            .end('one piece'),
      )
      const miss = await app.get('/a')
      const hit = await app.get('/a')
      expect(miss.lines).to.deep.include({ 'x-a': ['1'], link: ['</a>', '</b>'] })
      expect(handlers(hit)).to.deep.equal(handlers(miss))
      expect([miss.headers.etag, hit.headers.etag]).to.deep.equal([
        etag('one piece'),
        etag('one piece'),
      ])
      expect(app.runs).to.equal(1)
    })
  }

  it('reports the head as sent after writeHead, as Node does', async () => {
    const app = await start({ ttl: '1m' }, ({ takeOver }) => {
      const raw = takeOver().writeHead(200)
      raw.end(String(raw.headersSent))
    })
    expect((await app.get('/a')).text).to.equal('true')
  })

  it('has all 256 byte values, and one ETag however the body was chunked', async () => {
    const all = Buffer.from(Array.from({ length: 256 }, (_, byte) => byte))
    const pieces = () =>
      Readable.from([all.subarray(0, 130), all.subarray(130, 131), all.subarray(131)])
    const app = await start(
      { ttl: '1m' },
      {
        '/buffer': ({ takeOver }) => void takeOver().end(all),
        '/sent': () => all,
        '/stream': pieces,
        '/web': () => Readable.toWeb(pieces()),
        '/latin1': ({ takeOver }) => {
          const raw = takeOver()
          raw.write(all.toString('latin1', 0, 200), 'latin1')
          raw.end(all.toString('hex', 200), 'hex')
        },
      },
    )
    for (const path of ['/buffer', '/sent', '/stream', '/web', '/latin1']) {
      expect((await app.get(path)).bytes, path).to.deep.equal(all)
      const hit = await app.get(path)
      expect(hit.bytes, path).to.deep.equal(all)
      expect(hit.headers.etag.replace('W/', ''), path).to.equal(etag(all))
    }
    expect(app.runs).to.equal(5)
  })

  it('is not changed by a handler that reuses its buffer', async () => {
    const buffer = Buffer.from('aaaa')
    const app = await start(
      { ttl: '1m' },
      {
        '/whole': () => buffer,
        '/pieces': async ({ takeOver }) => {
          const raw = takeOver()
          const reused = Buffer.from('11')
          await new Promise((resolve) => raw.write(reused, resolve))
          raw.end(reused.fill('2'))
        },
      },
    )
    await app.get('/whole')
    buffer.fill('b')
    expect((await app.get('/whole')).text).to.equal('aaaa')
    expect((await app.get('/pieces')).text).to.equal('1122')
    expect((await app.get('/pieces')).text).to.equal('1122')
  })

  it('has header values that are no strings as Node wrote them', async () => {
    const values = {
      'x-url': new URL('https://a.test/b'),
      'x-wrapped': { valueOf: () => 7, map: () => Object.create(null) },
      'x-list': [1, { valueOf: () => 2 }],
      'x-flag': false,
      'x-none': null,
    }
    const app = await start({ ttl: '1m' }, ({ header }) => {
      for (const [name, value] of Object.entries(values)) header(name, value)
      return 'body'
    })
    for (const status of ['fwd=uri-miss; stored', 'hit; ttl=60']) {
      const { cache, headers } = await app.get('/a')
      expect([cache, ...Object.keys(values).map((name) => headers[name])]).to.deep.equal([
        status,
        'https://a.test/b',
        '7',
        '1, 2',
        'false',
        'null',
      ])
    }
  })

  it('serves a 204 and a redirect', async () => {
    const app = await start({ ttl: '1m' }, ({ req, status, header }) => {
      status(req.url === '/none' ? 204 : 301)
      header('Location', '/there')
      return ''
    })
    for (const path of ['/none', '/moved']) {
      const miss = await app.get(path)
      const hit = await app.get(path)
      expect(handlers(hit)).to.deep.equal(handlers(miss))
      expect(hit.headers['content-length']).to.equal(path === '/none' ? undefined : '0')
    }
    expect(app.runs).to.equal(2)
  })

  it('never carries hop-by-hop headers', async () => {
    const app = await start({ ttl: '1m' }, ({ header }) => {
      header('Connection', 'close, X-Hop')
      header('X-Hop', '1')
      header('Proxy-Authenticate', 'Basic')
      return 'body'
    })
    await app.get('/a')
    const hit = await app.get('/a')
    expect(hit.cache).to.match(/^hit/)
    expect(hit.headers).to.not.have.any.keys('x-hop', 'proxy-authenticate')
  })

  it("adds the handler's part of a list to this request's own part", async () => {
    let id = 0
    const before = [({ header }) => header('X-Steps', `id;desc=${++id}`)]
    const app = await start({ ttl: '1m' }, ({ append }) => (append('X-Steps', 'db'), 'body'), {
      before,
    })
    await app.get('/a')
    expect((await app.get('/a')).lines['x-steps']).to.deep.equal(['id;desc=2', 'db'])
    expect(app.runs).to.equal(1)
  })

  it('comes last in Cache-Status, and counts the age that it came with', async () => {
    const app = await start({}, ({ header }) => {
      header('Cache-Status', 'origin; hit')
      header('Cache-Control', 'max-age=100')
      header('Age', '30')
      return 'body'
    })
    expect((await app.get('/a')).headers['cache-status']).to.equal(
      'origin; hit, herdless; fwd=uri-miss; stored',
    )
    expect((await app.get('/a')).headers).to.include({
      'cache-status': 'origin; hit, herdless; hit; ttl=70',
      'cache-control': 'max-age=100',
      age: '30',
    })
  })

  it('gives browsers clientTtl whatever its age', async () => {
    const app = await start({ ttl: '5m', clientTtl: '10s' }, counting)
    expect((await app.get('/a')).headers['cache-control']).to.equal('private, max-age=10')
    await app.advance(100_000)
    expect((await app.get('/a')).headers).to.include({
      'cache-control': 'private, max-age=110',
      age: '100',
    })
  })

  it('answers HEAD from the entry of GET, and HEAD never fills it', async () => {
    const app = await start({ ttl: '1m' }, counting)
    expect(await app.head('/a')).to.include({ status: 200, cache: 'fwd=uri-miss; detail=head' })
    expect((await app.get('/a')).text).to.equal('run 2')
    const head = await app.head('/a')
    expect(head).to.include({ text: '', cache: 'hit; ttl=60' })
    expect(head.headers['content-length']).to.equal('5')
  })

  it('gives GET its full body while a HEAD is under way, and lets a HEAD wait for a GET', async () => {
    const held = gate()
    const app = await start({ ttl: '1m' }, ({ run }) => held.then(() => `run ${run}`))
    const first = app.head('/a')
    await app.ran(1)
    const get = app.get('/a')
    await app.ran(2)
    const second = app.head('/a')
    await app.waiting(1)
    held.open()
    expect((await get).text).to.equal('run 2')
    expect(await second).to.include({ text: '', cache: 'fwd=uri-miss; collapsed' })
    expect((await first).status).to.equal(200)
    expect((await app.get('/a')).text).to.equal('run 2')
  })

  it('is captured from a stream that reaches its client as it is written', async () => {
    const source = new Readable({ read() {} })
    const app = await start({ ttl: '1m' }, () => source)
    const request = app.get('/a')
    source.push('first ')
    const response = await request.started
    await until(() => response.chunks.length === 1)
    source.push('second')
    source.push(null)
    expect(await request).to.include({ text: 'first second', cache: 'fwd=uri-miss' })
    expect(await app.get('/a')).to.include({ text: 'first second', cache: 'hit; ttl=60' })
  })
})
