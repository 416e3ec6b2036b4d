import { expect } from 'chai'
import { memoryStore } from 'herdless'
import { trackPostgres } from 'herdless/postgres'
import { redisStore } from 'herdless/redis'
import { newCache, readyCache } from '../support/caches.js'
import { newNamespace } from '../support/member.js'
import { describeWith } from '../support/process.js'
import { startProxy } from '../support/proxy.js'
import { describeWithRedis, sharedRedis } from '../support/redis.js'
import { checkOut, EVERYTHING, newPool, READS, SHOP, startTracked } from '../support/tracked.js'
import { gate, rejection, until } from '../support/wait.js'

const ONE = 'UPDATE products SET price = 1 WHERE id = 1'
const TWO = 'UPDATE products SET price = 1 WHERE id = 2'
const FAILS = 'SELECT 1 / 0'
const FIRST = ['one', 'all']

async function sendAll(client, statements) {
  for (const sql of statements) await client.query(sql).catch(() => {})
}

describeWith('initdb')('tracked transactions', () => {
  const schema = `${SHOP} CREATE TABLE once (id int UNIQUE DEFERRABLE INITIALLY DEFERRED)`
  for (const [statements, lost] of [
    [['BEGIN', ONE], []],
    [['BEGIN', ONE, 'COMMIT'], FIRST],
    [['START TRANSACTION', ONE, 'END'], FIRST],
    [['BEGIN', ONE, 'ROLLBACK', 'SELECT'], []],
    [['BEGIN', ONE, FAILS, 'COMMIT', 'SELECT'], []],
    [['BEGIN', ONE, 'INSERT INTO once VALUES (1), (1)', 'COMMIT', 'SELECT'], []],
    [['BEGIN', ONE, 'SAVEPOINT s', TWO, 'ROLLBACK TO s', 'COMMIT'], FIRST],
    [['BEGIN', ONE, 'SAVEPOINT s', TWO, FAILS, 'ROLLBACK TO s', 'COMMIT'], FIRST],
    [['BEGIN', 'SAVEPOINT s', ONE, 'SAVEPOINT s', TWO, 'ROLLBACK TO s', 'COMMIT'], FIRST],
    [['BEGIN', 'SAVEPOINT s', ONE, 'RELEASE s', 'SAVEPOINT s', 'ROLLBACK TO s', 'COMMIT'], FIRST],
    [['BEGIN', ONE, 'COMMIT AND CHAIN', TWO], FIRST],
    [['BEGIN', TWO, 'ROLLBACK AND CHAIN', ONE, 'COMMIT'], FIRST],
    [['BEGIN', ONE, 'BEGIN', 'COMMIT'], FIRST],
    [['BEGIN', ONE, "PREPARE TRANSACTION 'a'", "COMMIT PREPARED 'a'"], FIRST],
    [['BEGIN', ONE, "PREPARE TRANSACTION 'b'", "ROLLBACK PREPARED 'b'"], []],
    [[`BEGIN; ${ONE}; COMMIT; BEGIN; ${TWO}; ROLLBACK`], FIRST],
    [[`${ONE}; BEGIN`, 'COMMIT'], FIRST],
    [[`${ONE}; ${FAILS}`, 'SELECT'], []],
    [[`BEGIN; ${ONE}; COMMIT; ${FAILS}`], FIRST],
    [[`BEGIN; ${ONE}; SAVEPOINT s; ${FAILS}`, 'ROLLBACK TO s', 'COMMIT'], FIRST],
    [[`${ONE} AND 1 / (price - price) = 1`, 'SELEKT', 'SELECT'], []],
    [['BEGIN', ONE, 'SAVEPOINT s', 'SELEKT', 'ROLLBACK TO s', 'COMMIT'], FIRST],
    [[`DO $$ BEGIN ${ONE}; COMMIT; RAISE 'late'; END $$`], EVERYTHING],
  ]) {
    it(statements.join(' | ').replaceAll(ONE, 'one').replaceAll(TWO, 'two'), async () => {
      const { lostTo, pool } = await startTracked({ schema })
      const client = await checkOut(pool)
      expect(await lostTo(() => sendAll(client, statements), READS)).to.deep.equal(lost)
    })
  }

  it('stores nothing that is read after a write in the transaction, and shares it with nobody', async () => {
    const { pool, cache, refusalOf } = await startTracked()
    const client = await checkOut(pool)
    await client.query('BEGIN')
    expect(await refusalOf(() => client.query(READS.one))).to.equal(undefined)
    await client.query(ONE)
    const price = (on) =>
      cache.getOrSet('price', async () => (await on.query(READS.one)).rows[0].price)
    expect(await Promise.all([price(client), price(pool)])).to.deep.equal([1, 10])
    await cache.delete('price')
    expect(await refusalOf(() => price(client))).to.equal('uncommitted-read')
  })

  it('does not store a read from a snapshot or cursor that is older than a write', async () => {
    const { pool, refusalOf } = await startTracked()
    const client = await checkOut(pool)
    await client.query('BEGIN ISOLATION LEVEL REPEATABLE READ')
    await client.query(`DECLARE held CURSOR WITH HOLD FOR ${READS.all}`)
    await pool.query(ONE)
    expect(await refusalOf(() => client.query(READS.one))).to.equal('old-snapshot')
    expect(await refusalOf(() => client.query(READS.brands))).to.equal(undefined)
    await client.query('COMMIT')
    expect(await refusalOf(() => client.query('FETCH held'))).to.equal('old-snapshot')
    expect(await refusalOf(() => client.query(READS.one))).to.equal(undefined)
  })

  it('does not store a read that a commit overtook', async () => {
    const { pool, refusalOf } = await startTracked()
    expect(await refusalOf(() => sendAll(pool, [READS.one, ONE]))).to.equal('invalidated')
  })

  it('takes a transaction that was open before tracking began for one that wrote anything', async () => {
    const { pool, tracker, cache, lostTo } = await startTracked()
    await tracker.close()
    const client = await checkOut(pool)
    await sendAll(client, ['BEGIN', ONE])
    await trackPostgres(cache, pool)
    expect(await lostTo(() => client.query('COMMIT'), READS)).to.deep.equal(EVERYTHING)
  })

  it('invalidates when the answer to a COMMIT is lost', async () => {
    const { database, cache, lostTo } = await startTracked()
    const proxy = await startProxy(database.port)
    const pool = newPool(database.urlOn(new URL(proxy.url).port))
    await trackPostgres(cache, pool)
    const client = await checkOut(pool)
    await sendAll(client, ['BEGIN', ONE])
    async function commit() {
      proxy.silence()
      const failed = rejection(client.query('COMMIT'))
      proxy.cut()
      await failed
    }
    expect(await lostTo(commit, READS)).to.deep.equal(FIRST)
  })

  for (const ending of ['stays open', 'is dropped']) {
    it(`invalidates again when a write that timed out commits, and its connection ${ending}`, async () => {
      const { database, pool, cache, lostTo } = await startTracked()
      const writer = ending === 'stays open' ? await checkOut(pool) : pool
      await pool.query(READS.one)
      await database.query('BEGIN; SELECT FROM products FOR UPDATE')
      await rejection(writer.query({ text: ONE, query_timeout: 20 }))
      async function unblock() {
        await database.query('COMMIT')
        await until(async () => (await database.query(READS.one)).rows[0].price === 1)
        if (writer === pool) cache.clock.advance(250)
        else await writer.query('SELECT')
      }
      expect(await lostTo(unblock, READS)).to.deep.equal(FIRST)
    })
  }

  it('widens a write and refuses a read when tracking itself fails, and changes no result', async () => {
    const { pool, cache, lostTo, refusalOf } = await startTracked()
    // Tracking reads each value again after the query, which this one does not allow.
    function treacherous(value) {
      let isSent = false
      const sent = { toPostgres: () => ((isSent = true), value) }
      const get = () => {
        if (isSent) throw new Error('read too late')
        return sent
      }
      return Object.defineProperty([], 0, { get, enumerable: true })
    }
    const read = async () =>
      expect((await pool.query(READS.two[0], treacherous('2'))).rowCount).to.equal(1)
    expect(await refusalOf(read)).to.equal('untracked-read')
    const write = () => pool.query('DELETE FROM products WHERE id = $1', treacherous('1'))
    expect(await lostTo(write, READS)).to.deep.equal(EVERYTHING)
    expect(cache.logger.events('callback.error')[0].callback).to.equal('the tracking of a query')
  })

  it('resolves a commit only once its invalidation is done, and keeps the order of results', async () => {
    const held = gate()
    const data = new Map()
    const store = {
      name: 'slow',
      shared: true,
      get: async (key) => data.get(key),
      set: async (key, bytes) => void data.set(key, await held.then(() => bytes)),
      delete: async () => {},
      clear: async () => {},
    }
    const { pool, database } = await startTracked({
      cache: newCache({ store, consistency: 'eventual' }),
      poolOptions: { pipeline: true },
    })
    const client = await checkOut(pool)
    const order = []
    const both = [ONE, "SELECT 'second'"].map((sql) =>
      client.query(sql).then(({ command }) => order.push(command)),
    )
    const finished = "SELECT FROM pg_stat_activity WHERE query = $1 AND state = 'idle'"
    await until(async () => (await database.query(finished, ["SELECT 'second'"])).rowCount > 0)
    expect(order).to.deep.equal([])
    held.open()
    await Promise.all(both)
    expect(order).to.deep.equal(['UPDATE', 'SELECT'])
  })

  describeWithRedis('on Redis', () => {
    it('tells another process of a write, and of a new schema', async () => {
      const [{ url }, namespace] = [await sharedRedis(), newNamespace()]
      const member = () =>
        readyCache({ store: [memoryStore(), redisStore(url, { namespace, lease: '200ms' })] })
      const { database, lostTo } = await startTracked({
        cache: await member(),
        schema: `${SHOP} CREATE VIEW v AS SELECT id FROM brands`,
      })
      const other = newPool(database.url)
      await trackPostgres(await member(), other)
      expect(await lostTo(() => other.query(ONE), READS)).to.deep.equal(FIRST)
      await other.query('CREATE OR REPLACE VIEW v AS SELECT id FROM products')
      expect(await lostTo(() => other.query(ONE), { view: 'TABLE v' })).to.deep.equal(['view'])
    })
  })
})
