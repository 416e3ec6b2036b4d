import { Readable } from 'node:stream'
import { expect } from 'chai'
import { behaviour, counting } from '../support/app.js'
import { texts } from '../support/client.js'
import { gate, times } from '../support/wait.js'

behaviour('past a limit, a request is served whole and uncached', (start) => {
  const second = async (app, ...request) => (await app.get(...request), app.get(...request))

  it('a body of more than 8 MiB', async () => {
    const app = await start({ ttl: '1m' }, ({ req }) => {
      const [, form, extra] = req.url.split('/')
      const body = Buffer.alloc(8 * 2 ** 20 + Number(extra))
      return form === 'whole' ? body : Readable.from([body.subarray(0, 5), body.subarray(5)])
    })
    expect((await second(app, '/whole/0')).cache).to.match(/^hit/)
    for (const [form, cache] of [
      ['whole', 'fwd=uri-miss; detail=too-large'],
      ['stream', 'fwd=uri-miss'],
    ]) {
      const response = await second(app, `/${form}/1`)
      expect([response.cache, response.bytes.length]).to.deep.equal([cache, 8 * 2 ** 20 + 1])
    }
  })

  it('a URL or a key of more than 8 KiB', async () => {
    const app = await start(
      { ttl: '1m', routes: { '/k': { key: () => 'ż'.repeat(4097) } } },
      counting,
    )
    expect((await second(app, `/a?${'x'.repeat(8189)}`)).cache).to.match(/^hit/)
    expect((await second(app, `/a?${'x'.repeat(8190)}`)).cache).to.equal(
      'fwd=bypass; detail=key-too-long',
    )
    expect((await second(app, '/k')).cache).to.equal('fwd=bypass; detail=key-too-long')
  })

  it('more than 256 query parameters', async () => {
    const app = await start({ ttl: '1m' }, counting)
    const path = (count) => `/a?${times(count, (n) => `p${n}=1`).join('&')}`
    expect((await second(app, path(256))).cache).to.match(/^hit/)
    expect((await second(app, path(257))).cache).to.equal('fwd=bypass; detail=too-many-parameters')
  })

  it('more than 256 tags', async () => {
    const app = await start(
      { ttl: '1m', tags: (req) => times(Number(req.url.slice(1)), (n) => `t${n}`) },
      counting,
    )
    expect((await second(app, '/256')).cache).to.match(/^hit/)
    expect((await second(app, '/257')).cache).to.equal('fwd=uri-miss; detail=too-many-tags')
  })

  it('too many bytes being captured at once', async () => {
    const sources = times(2, () => new Readable({ read() {} }))
    const app = await start(
      { ttl: '1m', limits: { captureBytes: 10 } },
      ({ run }) => sources[run - 1] ?? Readable.from(['12345678']),
    )
    const requests = []
    for (const [index, source] of sources.entries()) {
      source.push('123456')
      requests.push(app.get(`/${index}`))
      await requests[index].started
    }
    for (const source of sources) source.push(null)
    expect(await texts(requests)).to.deep.equal(['123456', '123456'])
    expect((await app.get('/0')).cache).to.match(/^hit/)
    expect((await app.get('/1')).cache).to.equal('fwd=uri-miss')
    expect((await app.get('/1')).cache).to.match(/^hit/)
  })

  for (const [limits, mebibytes] of [
    [{}, 8],
    [{ bodyBytes: 9 * 2 ** 20 }, 9],
  ]) {
    it(`a fourth stream while three of ${mebibytes} MiB are being captured`, async () => {
      const sources = times(4, () => new Readable({ read() {} }))
      const app = await start({ ttl: '1m', limits }, ({ run }) => sources[run - 1])
      const requests = []
      for (const [index, source] of sources.entries()) {
        source.push(Buffer.alloc(index < 3 ? mebibytes * 2 ** 20 : 1))
        requests.push(app.get(`/${index}`))
        await requests[index].started
      }
      for (const source of sources) source.push(null)
      await Promise.all(requests)
      const { sets, byReason } = app.cache.stats()
      expect([sets, byReason['capture-limit'].requests]).to.deep.equal([3, 1])
      await app.idle()
      expect((await app.head('/0')).cache).to.match(/^hit/)
    })
  }

  it('too many waiters', async () => {
    const held = gate()
    const app = await start(
      { ttl: '1m', limits: { waiters: 2 } },
      async ({ run }) => (run === 1 && (await held), `run ${run}`),
    )
    const leader = app.get('/a')
    await app.ran(1)
    const waiters = times(2, () => app.get('/a'))
    await app.waiting(2)
    expect(await app.get('/a')).to.include({
      text: 'run 2',
      cache: 'fwd=bypass; detail=too-many-waiters',
    })
    held.open()
    expect(await texts([leader, ...waiters])).to.deep.equal(times(3, () => 'run 1'))
  })
})
