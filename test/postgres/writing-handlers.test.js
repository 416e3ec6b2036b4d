import { expect } from 'chai'
import express from 'express'
import { httpCache } from 'herdless/express'
import { clientFor } from '../support/app.js'
import { listen } from '../support/frameworks.js'
import { describeWith } from '../support/process.js'
import { startTracked } from '../support/tracked.js'

const INSERT = 'INSERT INTO products (price) VALUES (99)'

describeWith('initdb')('a GET whose handler writes', () => {
  /** Requests it twice, and gives the second `Cache-Status` and the number of rows inserted. */
  async function twice(work, options) {
    const { cache, pool, database } = await startTracked(options)
    const app = express().use(httpCache({ cache, ttl: '1h' }))
    app.get('/', async (req, res) => (await work(pool, cache), res.send('done')))
    const { get } = clientFor(await listen(app))
    await get('/')
    const status = (await get('/')).cache.replace(/^hit.*/, 'hit')
    return [status, (await database.query('SELECT FROM products WHERE price = 99')).rowCount]
  }
  const REFUSED = 'fwd=uri-miss; detail=sql-write'

  it('runs every time', async () => {
    expect(await twice((pool) => pool.query(INSERT))).to.deep.equal([REFUSED, 2])
  })

  it('runs every time, even if the write matched no row', async () => {
    const remove = (pool) => pool.query('DELETE FROM products WHERE id = 77')
    expect(await twice(remove)).to.deep.equal([REFUSED, 0])
  })

  it('is cached if the table is ignored', async () => {
    const options = { ignore: ['products'] }
    expect(await twice((pool) => pool.query(INSERT), options)).to.deep.equal(['hit', 1])
  })

  it('is cached if the write is untracked', async () => {
    const write = (pool, cache) => cache.untracked(() => pool.query(INSERT))
    expect(await twice(write)).to.deep.equal(['hit', 1])
  })

  it("is cached if the write is a loader's", async () => {
    const load = (pool, cache) => cache.getOrSet('key', async () => (await pool.query(INSERT), 1))
    expect(await twice(load)).to.deep.equal(['hit', 1])
  })
})
