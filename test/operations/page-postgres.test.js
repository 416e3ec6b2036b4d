import { expect } from 'chai'
import express from 'express'
import { admin } from 'herdless/admin'
import { httpCache } from 'herdless/express'
import { watchPostgres } from 'herdless/postgres'
import { TOKEN } from '../support/admin.js'
import { clientFor } from '../support/app.js'
import { herdless } from '../support/command.js'
import { describeDashboard } from '../support/dashboard.js'
import { listen } from '../support/frameworks.js'
import { describeWith } from '../support/process.js'
import { describeWithRedis } from '../support/redis.js'
import { startSlowFleet } from '../support/slow-fleet.js'
import { startTracked } from '../support/tracked.js'
import { until } from '../support/wait.js'

const PRICE = 'SELECT price FROM products WHERE id = $1'
const RAISE = 'UPDATE products SET price = price + 1 WHERE id = $1'

async function startApp(options) {
  const tracked = await startTracked(options)
  const { cache, pool } = tracked
  const answer = (sql) => async (req, res) =>
    res.json((await pool.query(sql, Object.values(req.params))).rows)
  const port = await listen(
    express()
      .all('/_cache', admin({ cache, token: TOKEN }))
      .use(httpCache({ cache, ttl: '1h' }))
      .get('/products/:id', answer(PRICE))
      .get('/brands', answer('SELECT * FROM brands ORDER BY id'))
      .get('/views/:id', answer(RAISE))
      .post('/raise/:id', answer(RAISE)),
  )
  const client = clientFor(port)
  async function visit(...paths) {
    for (const path of paths) await client.get(path).then(cache.idle)
  }
  return { ...tracked, ...client, visit, origin: `http://127.0.0.1:${port}` }
}

describeDashboard('the dashboard with tracked SQL', (open) => {
  describeWith('initdb')('on PostgreSQL', () => {
    it('names the table and the statement that cost a hit', async () => {
      const app = await startApp()
      await app.visit('/products/1')
      await app.pool.query('UPDATE products SET price = price WHERE id = 1')
      await app.visit('/products/1')
      const page = await open(app, { at: '#report' })
      await page.sees('1 hit: A write to the table products invalidated it, by UPDATE products')
    })

    it('shows the rows that a page read, and invalidates by its table', async () => {
      const app = await startApp()
      await app.visit('/products/1', '/products/2', '/brands', '/views/3')
      const page = await open(app)
      await page.sees('Its handler wrote to the database')
      await page.push('Entries', 'link')
      await page.push('/products/1')
      await page.sees('products (row 1; column price)')
      await page.push('Close')
      await page.push('Invalidate', 'link')
      await page.enter('What to invalidate', 'pg:products:*')
      await page.sees('It covers 2 entries')
      await page.push('Yes, invalidate')
      await page.sees('Invalidated pg:products:*')
      expect((await app.get('/brands')).cache).to.match(/^hit/)
    })

    it('names the table and the query behind an invalidation, and finds it by table', async () => {
      const app = await startApp()
      const { cache, database } = app
      await app.visit('/products/1', '/brands')
      await app.post('/raise/1')
      await watchPostgres(cache, database.url, {
        tables: { brands: { key: ['id'] } },
        install: true,
      })
      await cache.advance(1000)
      await database.query("UPDATE brands SET name = 'c' WHERE id = 2")
      const page = await open(app, { at: '#history?cause=watch' })
      const rows = () => page.settled().then(() => page.rows('Recent invalidations'))
      await until(async () => {
        await page.push('Search')
        return /table brands \(row 2\) watch/.test(await rows())
      })
      await page.getByLabel('Cause').selectOption('Tracked SQL')
      await page.enter('Tag, path or key', 'products')
      expect(await rows()).to.have.length(1)
      expect((await rows())[0]).to.match(
        /table products \(row 1; column price\) sql .*UPDATE products/,
      )
      await page.enter('Tag, path or key', 'brands')
      await page.sees('No live process remembers')
      const { out } = await herdless(['history', 'products', '--url', `${app.origin}/_cache`])
      expect(out).to.include('table products (row 1; column price)')
    })

    it('names the table whose writes cost a route its hits', async () => {
      const app = await startApp()
      await app.visit('/brands')
      for (let round = 0; round < 3; round++) {
        await app.pool.query('UPDATE brands SET name = name')
        await app.visit('/brands')
      }
      const page = await open(app, { at: '#report' })
      await page.sees('3 hits: A write to the table brands invalidated it')
    })

    describeWithRedis('and Redis', () => {
      it('shows a write whose invalidation is late, as the command does', async () => {
        const { cache, freeze, thaw } = await startSlowFleet()
        const app = await startApp({ cache })
        await app.visit('/products/1')
        const page = await open(app)
        await page.sees('Late writes')
        freeze()
        const write = app.pool.query(RAISE, [1])
        await until(() => (cache.clock.advance(10), cache.health().lateWrites === 1))
        const { code, out } = await herdless(['ping', '--url', `${app.origin}/_cache`])
        expect([code, out.split('\n').at(-2)]).to.deep.equal([
          1,
          'Late writes: 1 commit whose invalidation is not confirmed',
        ])
        // The overview would wait for the frozen Redis, so it gets this health once that is back.
        const health = cache.health()
        thaw()
        await write
        await page.route(/op=overview/, async (route) => {
          const response = await route.fetch()
          const json = await response.json()
          json.processes[0].health = health
          await route.fulfill({ response, json })
        })
        await page.sees('1 database write is late')
        expect((await page.rows('Live processes'))[0]).to.include('degraded 1 commit whose')
        await page.unrouteAll({ behavior: 'ignoreErrors' })
      })
    })
  })
})
