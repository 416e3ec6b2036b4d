import { expect } from 'chai'
import { trackPostgres } from 'herdless/postgres'
import pg from 'pg'
import { newCache } from '../support/caches.js'
import { later } from '../support/cleanup.js'
import { startProxy } from '../support/proxy.js'
import { describeWith } from '../support/process.js'
import { newDatabase } from '../support/servers.js'
import { checkOut, newPool, READS, SHOP } from '../support/tracked.js'
import { rejection, times, until } from '../support/wait.js'

/**
 * A tracked pool behind a proxy. `asked` has each read of the catalog that was sent, and `answers`
 * the schemas that came back on the pool's own connections.
 */
async function start(poolOptions, options) {
  const [database, cache] = [await newDatabase(), newCache()]
  await database.query(SHOP)
  const [asked, answers] = [[], []]
  async function reach(more) {
    const proxy = await startProxy(database.port)
    proxy.onSent = (bytes, pair) => {
      proxy.rewrite?.(bytes)
      const [, ms] = /statement_timeout = (\d+); WITH/.exec(bytes) ?? []
      if (ms) asked.push({ ms: Number(ms), pair })
    }
    const pool = newPool(database.urlOn(proxy.port), more)
    pool.on('connect', ({ connection }) =>
      connection.on('dataRow', ({ fields: [text] }) => {
        if (/^\["[\d.]+ test/.test(text)) answers.push(Object.keys(JSON.parse(text)[1] ?? {}))
      }),
    )
    await trackPostgres(cache, pool, options)
    return { proxy, pool }
  }
  const locker = await database.connect()
  const waiters = 'SELECT pid FROM pg_locks JOIN pg_database d ON d.oid = database'
  return {
    ...(await reach(poolOptions)),
    database,
    cache,
    asked,
    answers,
    reach,
    /** Every read of the catalog waits from now until `unlock`. */
    lock: () => locker.query('BEGIN; LOCK pg_policy'),
    unlock: () => locker.query('COMMIT'),
    async blocked() {
      const sql = `${waiters} WHERE NOT granted AND datname = current_database()`
      let rows
      await until(async () => ({ rows } = await database.query(sql)).rowCount > 0)
      return rows[0].pid
    },
  }
}

/** Whether a read of one product outlasts a write to another, which takes the right catalog. */
async function isPrecise(cache, on) {
  await cache.delete('one')
  await cache.getOrSet('one', async () => (await on.query(READS.one)).rows)
  await on.query('UPDATE products SET price = price + 1 WHERE id = 2')
  return cache.has('one')
}

/** Makes a second database, and a function that leads the proxy's next connections to either. */
async function twinOf({ database, proxy }, schema) {
  const name = database.name.replace('test', 'twin')
  await database.query(`CREATE DATABASE ${name}`)
  const client = new pg.Client(database.urlOn(database.port, name)).on('error', () => {})
  await client.connect()
  later(() => client.end())
  await client.query(schema)
  const rewrite = (bytes) => {
    const at = bytes.indexOf(`database\0${database.name}\0`)
    if (at >= 0) bytes.write(`database\0${name}`, at)
  }
  return (isTwin) => (proxy.rewrite = isTwin ? rewrite : undefined)
}

// Here `products` is a view, so a catalog of the other database gives its reads the wrong tags.
const TWIN = `CREATE TABLE stock (id int PRIMARY KEY, price int); INSERT INTO stock VALUES (1, 70);
  CREATE VIEW products AS SELECT * FROM stock`

async function pricesAroundWrite(cache, twin) {
  const price = () =>
    cache.getOrSet('twin', async () => (await twin.query(READS.one)).rows[0].price)
  const before = await price()
  expect(await cache.has('twin')).to.equal(true)
  await twin.query('UPDATE stock SET price = price + 1')
  return [before, await price()]
}

describeWith('initdb')("the database's catalog", () => {
  it('is read once for any number of waiters', async () => {
    const { pool, cache, asked, lock, unlock, blocked } = await start({ max: 6 })
    const clients = await Promise.all(times(6, () => checkOut(pool)))
    await lock()
    let ready = 0
    for (const { connection } of clients) connection.once('readyForQuery', () => ready++)
    const reads = clients.map((client) => client.query(READS.one))
    await Promise.all([blocked(), until(() => ready === 6)])
    await unlock()
    await Promise.all(reads)
    expect(await isPrecise(cache, clients[5])).to.equal(true)
    expect(asked.map(({ ms }) => ms)).to.deep.equal([2000])
  })

  it('is not read for a temporary table', async () => {
    const { pool, cache, asked } = await start()
    const client = await checkOut(pool)
    await client.query(READS.one)
    for (const name of ['a', 'b']) {
      await client.query(`CREATE TEMP TABLE ${name} (id int)`)
      await client.query(`INSERT INTO ${name} VALUES (1)`)
      await client.query(`SELECT * FROM ${name}`)
      await client.query(`DROP TABLE ${name}`)
      await client.query(`CREATE TEMP TABLE ${name}2 AS SELECT * FROM products`)
      await client.query(`SELECT * FROM ${name}2`)
    }
    expect([await isPrecise(cache, client), asked.length]).to.deep.equal([true, 1])
  })

  it("is read only for a new tenant's schema", async () => {
    const { pool, cache, answers } = await start()
    await pool.query(READS.one)
    for (const tenant of ['a', 'b']) {
      await pool.query(`CREATE SCHEMA ${tenant}; CREATE TABLE ${tenant}.notes (id int PRIMARY KEY)`)
      await pool.query(`SELECT * FROM ${tenant}.notes`)
    }
    expect(answers[0]).to.include.members(['public', 'pg_catalog'])
    expect(answers.slice(1)).to.deep.equal([['a'], ['b']])
    expect(await isPrecise(cache, pool)).to.equal(true)
  })

  it("takes at most half of query_timeout on the app's connection, and then one of its own", async () => {
    const { pool, cache, asked, lock, unlock } = await start({ max: 1 })
    const client = await checkOut(pool)
    await lock()
    const { rows } = await client.query({ text: READS.one, query_timeout: 1000 })
    expect(rows[0].price).to.equal(10)
    await until(() => asked.length === 2)
    expect(asked.map(({ ms }) => ms)).to.deep.equal([500, 60_000])
    expect(asked[1].pair).not.to.equal(asked[0].pair)
    await client.query('SELECT')
    await unlock()
    await until(() => isPrecise(cache, client))
    await client.query('ALTER TABLE brands ADD note text')
    await until(() => isPrecise(cache, client))
    expect(asked.map(({ ms }) => ms)).to.deep.equal([500, 60_000, 60_000])
    expect(cache.logger.events('callback.error')).to.deep.equal([])
  })

  it('leaves a BEGIN on a silent connection to its own query_timeout', async () => {
    const { pool, proxy, asked } = await start()
    const client = await checkOut(pool)
    proxy.silence()
    const error = await rejection(client.query({ text: 'BEGIN', query_timeout: 40 }))
    expect(error.message).to.equal('Query read timeout')
    expect(asked[0].ms).to.equal(20)
  })

  it('still gives the result of pool.query if the connection is lost while it is read', async () => {
    const { pool, database, lock, unlock, blocked } = await start()
    await lock()
    const errors = []
    pool.on('error', ({ code }) => errors.push(code))
    const write = pool.query('UPDATE products SET price = 1')
    await database.query('SELECT pg_terminate_backend($1)', [await blocked()])
    expect((await write).rowCount).to.equal(2)
    expect(pool.idleCount).to.equal(0)
    await until(() => errors.length > 0)
    expect(errors).to.deep.equal(['57P01'])
    await unlock()
    expect((await pool.query(READS.one)).rows[0].price).to.equal(1)
  })

  it('is shared by two addresses of one database', async () => {
    const { pool, cache, reach, asked } = await start()
    await pool.query(READS.one)
    const other = await reach()
    expect([await isPrecise(cache, other.pool), asked.length]).to.deep.equal([true, 1])
  })

  it('is kept for each of two databases behind one address', async () => {
    const started = await start()
    const { pool, cache } = started
    const leadToTwin = await twinOf(started, TWIN)
    const first = await checkOut(pool)
    await first.query(READS.one)
    leadToTwin(true)
    expect(await pricesAroundWrite(cache, await checkOut(pool))).to.deep.equal([70, 71])
    expect(await isPrecise(cache, first)).to.equal(true)
  })

  it('is not taken from a connection of its own that leads to another database', async () => {
    const started = await start()
    const { pool, cache, asked, lock, unlock, proxy } = started
    const leadToTwin = await twinOf(started, TWIN)
    const client = await checkOut(pool)
    leadToTwin(true)
    await lock()
    await client.query({ text: READS.one, query_timeout: 1000 })
    await until(() => asked.length >= 2 && !proxy.pairs.has(asked[1].pair))
    await unlock()
    leadToTwin(false)
    await until(() => isPrecise(cache, client))
  })
})
