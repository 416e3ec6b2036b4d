import { AsyncLocalStorage } from 'node:async_hooks'
import { Readable } from 'node:stream'
import { expect } from 'chai'
import { behaviour } from '../support/app.js'
import { newCache } from '../support/caches.js'
import { gate, times, until } from '../support/wait.js'

const statusOf = (response) => response.headers['cache-status']

behaviour('a response that uses values', (start, framework) => {
  /** An app whose handler shows a price, which it gets through a wrapped function. */
  async function priced(rule, options, extras) {
    const app = await start(
      { ttl: '1h', ...rule },
      async () => `price ${await app.price(7)}`,
      extras,
    )
    app.stored = 1
    app.load = () => app.stored
    app.price = app.cache.wrap(async () => app.load(), {
      key: 'price:{0}',
      tags: ['product:{0}'],
      ...options,
    })
    app.page = async (path = '/a', headers) => {
      const response = await app.get(path, headers)
      await app.idle()
      return response
    }
    return app
  }

  it('is covered by whatever covers the value, whether that was a miss or a hit', async () => {
    const app = await priced()
    const { cache, price } = app
    for (const invalidate of [
      () => cache.invalidate({ tags: ['product:7'] }),
      () => cache.invalidate({ keys: ['price:7'] }),
      () => cache.invalidate({ pattern: 'price:*' }),
      () => cache.delete('price:7'),
      () => price.invalidate(7),
      () => price.clear(),
    ]) {
      for (const path of ['/miss', '/hit'])
        expect((await app.page(path)).text).to.equal(`price ${app.stored}`)
      expect(statusOf(await app.page('/hit'))).to.include('hit')
      app.stored++
      await invalidate()
    }
    expect([(await app.page('/hit')).text, app.runs]).to.deep.equal(['price 7', 13])
  })

  it("lives no longer than the value's remaining lifetime", async () => {
    const app = await priced({}, { ttl: '1m' })
    await app.price(7)
    await app.advance(45_000)
    await app.page()
    app.stored = 2
    await app.advance(14_000)
    expect((await app.page()).text).to.equal('price 1')
    await app.advance(1000)
    expect((await app.page()).text).to.equal('price 2')
  })

  it('is not made fresh from a stale value, in a refresh either', async () => {
    const both = { staleWhileRevalidate: '5m' }
    const app = await priced(both, both)
    await app.page()
    app.stored = 2
    await app.cache.invalidate({ tags: ['product:7'], soft: true })
    const texts = []
    for (let n = 0; n < 3; n++) texts.push((await app.page()).text)
    expect([texts[0], texts[2]]).to.deep.equal(['price 1', 'price 2'])
  })

  it('is not stored if the value is stale and the rule has no stale window', async () => {
    const app = await priced({}, { ttl: '1m', staleIfError: '1h' })
    await app.price(7)
    app.load = () => Promise.reject(new Error('down'))
    await app.advance(60_000)
    const response = await app.page()
    expect([response.text, statusOf(response)]).to.satisfy(
      ([text, status]) => text === 'price 1' && /stale-value/.test(status),
    )
    app.load = () => 2
    expect((await app.page()).text).to.equal('price 2')
  })

  it("is never served after the value's expiresAt, whatever its own windows", async () => {
    const expiresAt = new Date(Date.UTC(2030, 0, 1, 0, 1))
    const app = await priced({ staleWhileRevalidate: '1h' }, { expiresAt })
    await app.page()
    app.stored = 2
    await app.advance(60_000)
    expect((await app.page()).text).to.equal('price 2')
  })

  it('is stored only per user if the value is private', async () => {
    const open = await priced({}, { private: true })
    expect(statusOf(await open.page())).to.include('private-value')
    const personal = await priced({ user: () => 'ann' }, { private: true })
    expect(statusOf(await personal.page())).to.include('stored')
  })

  if (!framework.front) {
    it('is served only under the scope that an earlier layer set, to waiters too', async () => {
      const tenant = new AsyncLocalStorage()
      const enter = (req, _, next) => tenant.run(req.headers['x-tenant'], next)
      const use = {
        express: (app) => app.use(enter),
        fastify: (app) => app.addHook('onRequest', enter),
      }
      const answer = gate()
      const app = await start({ ttl: '1h' }, () => answer.then(() => name()), { use })
      const name = app.cache.wrap(async () => `${tenant.getStore()}`, {
        scope: () => tenant.getStore(),
      })
      const ask = (one) => app.get('/', one && { 'X-Tenant': one })
      const first = ask('ann')
      await app.ran(1)
      const waiter = ask('bob')
      await app.waiting(1)
      answer.open()
      expect([(await first).text, (await waiter).text]).to.deep.equal(['ann', 'bob'])
      await app.idle()
      expect(statusOf(await ask('bob'))).to.include('hit')
      expect([(await ask('ann')).text, (await ask()).text]).to.deep.equal(['ann', 'undefined'])
      expect(app.logger.events('config.warning')[0].message).to.include('differ in the scope of')
    })
  }

  it('gets the tags of a load that it only waited for', async () => {
    const app = await priced({}, { tags: [] })
    const loading = gate()
    app.load = async () => {
      await loading
      app.cache.tag('deep')
      return app.stored
    }
    const pages = times(3, (at) => app.get(`/${at}`))
    await app.ran(3)
    loading.open()
    await Promise.all(pages)
    await app.idle()
    app.stored = 2
    await app.cache.invalidate({ tags: ['deep'] })
    for (const at of [0, 1, 2]) expect((await app.page(`/${at}`)).text).to.equal('price 2')
  })

  it('does not reach a waiter that came after the value was invalidated', async () => {
    const answer = gate()
    let stored = 1
    const app = await start({ ttl: '1h' }, async () => {
      const price = await app.cache.getOrSet('price', () => stored)
      stored = 2
      await answer
      return `price ${price}`
    })
    const early = app.get('/')
    await until(() => stored === 2 && app.cache.has('price'))
    await app.cache.delete('price')
    const late = app.get('/')
    await app.waiting(1)
    answer.open()
    expect([(await early).text, (await late).text]).to.deep.equal(['price 1', 'price 2'])
  })

  it('takes tags from cache.tag, after a stream has begun too, and none from untracked', async () => {
    const app = await start({ ttl: '1h' }, ({ run }) => {
      const { tag, untracked } = app.cache
      tag('early', 7, undefined)
      untracked(() => tag('ignored'))
      async function* body() {
        yield 'run '
        await new Promise(setImmediate)
        tag('late')
        yield `${run}`
      }
      return Readable.from(body())
    })
    const texts = []
    for (const tag of ['other', 'ignored', 'early', '7', 'late']) {
      await app.cache.invalidate({ tags: [tag] })
      texts.push((await app.get('/')).text)
      await app.idle()
    }
    expect(texts).to.deep.equal(['run 1', 'run 1', 'run 2', 'run 3', 'run 4'])
  })

  it("shows a CDN the value's tags", async () => {
    const app = await priced({ exposeTags: true, tags: ['page'] })
    for (let n = 0; n < 2; n++)
      expect((await app.page()).headers['cache-tag']).to.equal('page,product:7')
  })

  it('ignores values under observeValues: false', async () => {
    const app = await priced({}, { ttl: 0 }, { cache: { observeValues: false } })
    expect(statusOf(await app.page())).to.include('stored')
  })

  it("warns of another cache's value, and keeps to its lifetime", async () => {
    const other = newCache()
    const app = await start(
      { ttl: '1h' },
      async ({ run }) => `${run} ${await other.getOrSet('a', () => 1, { ttl: '1m' })}`,
    )
    await app.get('/')
    await app.advance(60_000)
    expect((await app.get('/')).text).to.equal('2 1')
    expect(
      app.logger
        .events('config.warning')
        .map(({ message }) => message)
        .join(),
    ).to.include('Give both the same `cache`')
  })

  it('expires when replicaLag is up, with no stale window, if it began within it', async () => {
    const app = await priced({ staleWhileRevalidate: '1h' }, {}, { cache: { replicaLag: '2s' } })
    await app.advance(2000)
    await app.cache.invalidate({ tags: ['product:7'] })
    await app.advance(1500)
    expect([app.cache.inReplicaLag('product:7'), app.cache.inReplicaLag('other')]).to.deep.equal([
      true,
      false,
    ])
    await app.page()
    app.stored = 2
    expect((await app.page()).text).to.equal('price 1')
    await app.advance(500)
    expect([(await app.page()).text, app.cache.inReplicaLag()]).to.deep.equal(['price 2', false])
    await app.advance(60_000)
    expect(statusOf(await app.page())).to.include('hit')
  })

  if (framework.kind === 'fastify') {
    it('depends on what a hook loaded before the look-up', async () => {
      let stored = 1
      const load = async ({ req }) =>
        void (req.price = await app.cache.getOrSet('price', () => stored))
      const app = await start({ ttl: '1h' }, ({ req }) => `price ${req.price}`, { before: [load] })
      await app.get('/')
      await app.idle()
      stored = 2
      await app.cache.delete('price')
      expect((await app.get('/')).text).to.equal('price 2')
    })
  }
})
