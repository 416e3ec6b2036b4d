import { expect } from 'chai'
import express from 'express'
import { memoryStore } from 'herdless'
import { admin } from 'herdless/admin'
import { httpCache } from 'herdless/express'
import { redisStore } from 'herdless/redis'
import { readableTargets } from '../../dist/src/operations/written-tables.js'
import { adminClient, startShop, TOKEN } from '../support/admin.js'
import { readyCache } from '../support/caches.js'
import { herdless } from '../support/command.js'
import { listen } from '../support/frameworks.js'
import { newNamespace } from '../support/member.js'
import { describeWithRedis, sharedRedis } from '../support/redis.js'
import { rejection, times } from '../support/wait.js'

const commandFor = (shop) => (line) =>
  herdless([...line.split(' '), '--url', `${shop.origin}/_cache`])

describe('what the command prints', () => {
  it('gives hit rates as shares of all reads', async () => {
    const shop = await startShop({ cdn: { purge() {} } })
    await shop.visit(...times(4, () => '/products/1'), ['/products/1', { Cookie: 'a=1' }])
    const cli = commandFor(shop)
    expect((await cli('stats')).out)
      .to.include('Hit rate 60.0% of all reads')
      .and.match(/\/products\/:id .* 60\.0% /)
      .and.include('CDN purges: working, 0 keys queued')
    const [head, total] = (await cli('stats -f csv')).out
      .split(/\r?\n/)
      .map((line) => line.split(','))
    const rates = ['hitRate', 'overallHitRate'].map((name) => total[head.indexOf(name)])
    expect(rates).to.deep.equal(['0.75', '0.6'])
  })

  it('says when a history or a search is cut, and how to go on', async () => {
    const shop = await startShop()
    for (const id of [1, 2, 3]) {
      await shop.cache.invalidate({ tags: [`t${id}`] })
      await shop.visit(`/products/${id}`)
    }
    const cli = commandFor(shop)
    for (const [verb, second] of Object.entries({
      history: 'tag t2',
      'search products': '/products/2',
    })) {
      const { out, err } = await cli(`${verb} --limit 1 --offset 1`)
      expect(out).to.include(second)
      expect(err).to.include('For more, give --offset 2.')
    }
  })
})

describe('the pages of the API', () => {
  it('refuse a position that makes no sense', async () => {
    const { ask } = await startShop()
    for (const [op, options] of [
      ['history', { offset: -1 }],
      ['history', { until: 'noon' }],
      ['search', { query: 'a', sort: 'colour' }],
      ['search', { query: 'a', offset: 0.5 }],
    ])
      expect(await rejection(ask(op, options))).to.include({ status: 400 })
  })

  it('are not taken for writes, though they are POSTs behind the cache', async () => {
    const cache = await readyCache()
    const app = express()
      .use(httpCache({ cache, ttl: '1m' }))
      .all('/_cache', admin({ cache, token: TOKEN }))
    const ask = adminClient(await listen(app))
    await ask('overview')
    expect((await ask('history')).items).to.deep.equal([])
  })

  describeWithRedis('in a fleet', () => {
    it('list each invalidation once, whichever process remembers it', async () => {
      const [{ url }, namespace] = [await sharedRedis(), newNamespace()]
      const member = () => startShop({ store: [memoryStore(), redisStore(url, { namespace })] })
      const [a, b] = [await member(), await member()]
      // The other process hears of this one in three pieces.
      await a.cache.invalidate({ tags: times(600, (id) => `large${id}`) })
      for (let id = 0; id < 12; id++) await [a, b][id % 2].cache.invalidate({ tags: [`t${id}`] })
      const pages = await Promise.all(
        times(7, (at) => b.ask('history', { limit: 2, offset: 2 * at })),
      )
      expect(pages.flatMap(({ items }) => items.map(({ targets }) => targets[0]))).to.have.members([
        'tag large0',
        ...times(12, (id) => `tag t${id}`),
      ])
      expect(pages.map(({ hasMore }) => hasMore)).to.deep.equal([...times(6, () => true), false])
    })
  })
})

describe('the targets of a tracked write', () => {
  const read = (cause, ...tags) =>
    readableTargets({ cause, targets: tags.map((tag) => `tag ${tag}`) })

  it('are summed up by table, and keep the tags that are not of a database', () => {
    const own = ['', ':#1', ':7/-', ':8', ':/a%2fb', ':post_id=3/+', ':post_id!'].map(
      (rest) => `mysql:comments${rest}`,
    )
    expect(read('watch', 'mysql:*', ...own, 'comments')).to.deep.equal([
      'table comments (rows 7, 8; column a/b)',
      'tag comments',
    ])
    expect(read('sql', 'pg', 'pg:*', 'pg::schema')).to.deep.equal(['every table'])
    expect(read('code', 'pg:posts')).to.deep.equal(['tag pg:posts'])
  })
})
