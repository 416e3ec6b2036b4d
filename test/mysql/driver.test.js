import { once } from 'node:events'
import { cpSync, rmSync } from 'node:fs'
import { createRequire } from 'node:module'
import { connect } from 'node:net'
import { dirname, join } from 'node:path'
import { promisify } from 'node:util'
import { expect } from 'chai'
import { trackMysql } from 'herdless/mysql'
import mysql from 'mysql2'
import withPromises from 'mysql2/promise'
import pg from 'pg'
import { read } from '../../dist/adapters/mysql/statements/read.js'
import { newCache } from '../support/caches.js'
import { later } from '../support/cleanup.js'
import { describeEachMysql, newMysqlDatabase } from '../support/mysql.js'
import { run } from '../support/process.js'
import { startProxy } from '../support/proxy.js'
import { describeWithRedis } from '../support/redis.js'
import { startSlowFleet } from '../support/slow-fleet.js'
import { probesOf, warningsOf } from '../support/tracked.js'
import { gate, rejection, times, until } from '../support/wait.js'
import { orms } from './orms.js'
import { FIRST, newPool, RAISE, READS, SHOP, startTracked } from './tracked.js'
import { transparency } from './transparent.js'

const node = (script) => run(process.execPath, ['--input-type=module', '-e', script])

describe('trackMysql at start-up', () => {
  it('refuses anything but mysql2 or a pool of it, and shows no password', async () => {
    const cluster = mysql.createPoolCluster()
    for (const given of [undefined, 'mysql://a:secret@b', pg, { password: 'secret' }, cluster]) {
      const error = await rejection(trackMysql(newCache(), given))
      expect(error.message).to.include('needs the module mysql2').and.not.include('secret')
    }
    expect((await rejection(trackMysql(newCache(), mysql, { ignored: [] }))).message).to.include(
      'ignore',
    )
  })

  it('says how to install the parser', async () => {
    const hook = `export const resolve = (name, context, next) => next(name.includes('sqlparser') ? 'not-installed' : name, context)`
    const output = await node(`
      (await import('node:module')).register(${JSON.stringify(`data:text/javascript,${encodeURIComponent(hook)}`)})
      const [{ createCache }, { trackMysql }, mysql] = await Promise.all(['herdless', 'herdless/mysql', 'mysql2'].map((name) => import(name)))
      await trackMysql(createCache(), mysql.default).catch(({ message }) => console.log(message))`)
    expect(output).to.include('npm install @guanmingchiu/sqlparser-ts@0.64')
  })
})

describe('reading the text of a MySQL query', () => {
  const mode = { hasAnsiQuotes: false, hasEscapes: true, version: 90_000, isMariaDb: false }
  const statementsIn = (text) => read(text, mode).statements
  beforeEach(() => trackMysql(newCache(), mysql))

  it('parses a text once, whatever values are written into it', () => {
    const [first, second] = ["1, 'a'", `22, "it's"`].map((row) =>
      statementsIn(`INSERT INTO t VALUES (${row})`),
    )
    expect(first).to.equal(second)
    const [byFirst, bySecond] = [1, 2].map(
      (at) => statementsIn(`SELECT a, b FROM t ORDER BY ${at}`)[0].query.order,
    )
    expect([byFirst, bySecond]).to.deep.equal([[0], [1]])
  })

  it('keeps from the parser what would take long or overflow its stack', () => {
    for (const rest of [' + a'.repeat(900), ' UNION SELECT 1'.repeat(600), ', a'.repeat(1100)])
      expect(statementsIn(`SELECT a${rest} FROM t`)[0]).to.include({ isSkimmed: true })
    expect(statementsIn(`SELECT ${'a, '.repeat(20_000)} 1`)[0].opaque).to.include('12,000 words')
    expect(statementsIn(`SELECT '${'a'.repeat(2 ** 21)}'`)[0].opaque).to.include('2 million')
    const [bulk] = statementsIn(
      `INSERT INTO t VALUES ${times(1500, (at) => `(${at}, 'a', now())`)}`,
    )
    expect(bulk.writes).to.deep.equal([{ table: 't', change: 'insert' }])
    expect(statementsIn(`SELECT a${' + a'.repeat(390)} FROM t`)[0].reads).to.deep.equal(['t'])
  })
})

describeEachMysql('a tracked mysql2', (server) => {
  transparency(server)
  orms(server)
  if (server !== 'MariaDB') return

  async function start(driver = mysql, cache = newCache()) {
    const database = await newMysqlDatabase()
    await database.query(SHOP)
    const tracker = await trackMysql(cache, driver)
    return { cache, tracker, config: database.config, ...probesOf(cache) }
  }
  const ended = (one) => (later(() => new Promise((resolve) => one.end(resolve))), one)
  const [SELECT, UPDATE] = [
    'SELECT * FROM products WHERE id = ?',
    'UPDATE products SET price = price + 1 WHERE id = ?',
  ]

  /** Each gives a function that sends a text with one value. */
  const WAYS = {
    "a connection's callback"(config) {
      const connection = ended(mysql.createConnection(config))
      return (sql, id) => promisify(connection.query).call(connection, sql, [id])
    },
    "a pool's execute"(config) {
      const pool = newPool(config)
      return (sql, id) => pool.execute(sql, [id])
    },
    'a prepared statement'(config) {
      const connection = ended(mysql.createConnection(config)).promise()
      return async (sql, id) => (await connection.prepare(sql)).execute([id])
    },
    'named placeholders'(config) {
      const pool = newPool(config, { namedPlaceholders: true })
      return (sql, id) => pool[id === 1 ? 'execute' : 'query'](sql.replace('?', ':id'), { id })
    },
    'a pool cluster'(config) {
      const cluster = ended(mysql.createPoolCluster())
      for (const name of ['a', 'b']) cluster.add(name, config)
      return (sql, id) => new Promise((resolve) => cluster.of('*').query(sql, [id], resolve))
    },
    'a stream'(config) {
      const pool = ended(mysql.createPool(config))
      return (sql, id) => pool.query(sql, [id]).stream().toArray()
    },
    events(config) {
      const connection = ended(mysql.createConnection(config))
      return (sql, id) => once(connection.query(sql, [id]), 'result')
    },
    'pipelining, compression and resetOnRelease'(config) {
      const pools = [{ pipelining: 4 }, { compress: true, resetOnRelease: true }].map((options) =>
        newPool(config, { multipleStatements: false, ...options }),
      )
      return (sql, id) => pools[id - 1].query(sql, [id])
    },
    'a socket that the app has opened'(config) {
      const connection = ended(
        mysql.createConnection({ ...config, stream: connect(config.port, config.host) }),
      )
      return (sql, id) => connection.promise().query(sql, [id])
    },
  }
  for (const [way, open] of Object.entries(WAYS)) {
    it(`is followed through ${way}`, async () => {
      const { config, lostTo, cache } = await start()
      const send = open(config)
      const reads = { one: () => send(SELECT, 1), two: () => send(SELECT, 2) }
      // A stream's first rows come before the catalog can be read.
      await send(UPDATE, 1)
      expect(await lostTo(() => send(UPDATE, 1), reads)).to.deep.equal(['one'])
      expect(await lostTo(() => send(UPDATE, 2), reads)).to.deep.equal(['two'])
      expect([...warningsOf(cache), ...cache.logger.events('callback.error')]).to.deep.equal([])
    })
  }

  it('is followed from mysql2/promise, also in a copy that an ORM has loaded', async () => {
    const require = createRequire(import.meta.url)
    const source = dirname(require.resolve('mysql2'))
    const folder = join(source, `../.copy-${process.pid}`)
    later(() => rmSync(folder, { recursive: true }))
    cpSync(source, join(folder, 'mysql2'), { recursive: true })
    const copy = require(join(folder, 'mysql2/promise.js'))
    const { config, lostTo } = await start(withPromises)
    const [own, other] = [
      await withPromises.createConnection(config),
      await copy.createConnection(config),
    ]
    later(() => Promise.all([own.end(), other.end()]))
    expect(
      await lostTo(() => other.query(RAISE), { one: () => own.query(READS.one) }),
    ).to.deep.equal(['one'])
  })

  it('leaves another pool alone, and stops when it is closed', async () => {
    const { lost, database, tracker, pool, cache } = await startTracked()
    expect(await lost(() => newPool(database.config).query(RAISE))).to.deep.equal([])
    await tracker.close()
    await pool.query(RAISE)
    expect(await cache.has('one')).to.equal(true)
  })

  it('tags the run that asked, also in callbacks that waited for the pool', async () => {
    const { cache, pool, database } = await startTracked({ poolOptions: { connectionLimit: 1 } })
    await database.query(`INSERT INTO brands SELECT seq, 'x' FROM seq_3_to_20`)
    const nameOf = (id) =>
      new Promise((resolve) =>
        pool.pool.getConnection((_, held) =>
          held.query('DO 1', () =>
            held.execute('SELECT name FROM brands WHERE id = ?', [id], (_, [{ name }]) =>
              // A run that goes on as another's result comes is given that one's tags too.
              setImmediate(() => (held.release(), resolve(name))),
            ),
          ),
        ),
      )
    await Promise.all(times(20, (at) => cache.getOrSet(`name ${at + 1}`, () => nameOf(at + 1))))
    await pool.query("UPDATE brands SET name = 'new' WHERE id = 12")
    const kept = await Promise.all(times(20, (at) => cache.has(`name ${at + 1}`)))
    expect(kept.flatMap((is, at) => (is ? [] : at + 1))).to.deep.equal([12])
  })

  it('goes by the parameters that were sent, though the caller reuses its array', async () => {
    const { lost, checkOut } = await startTracked()
    const [connection, values] = [await checkOut(), [2]]
    const write = () => {
      const sent = [connection.query('DO 1'), connection.execute(UPDATE, values)]
      values[0] = 1
      return Promise.all(sent)
    }
    expect(await lost(write)).to.deep.equal(FIRST)
  })

  it("keeps the timeout of a connection's first query, when the server does not answer ours", async () => {
    const { config } = await start()
    const relay = await startProxy(config.port)
    const connection = await withPromises.createConnection({ ...config, port: relay.port })
    connection.on('error', () => {})
    relay.silence()
    const error = await rejection(connection.query({ sql: 'SELECT 1', timeout: 10 }))
    expect(error.code).to.equal('PROTOCOL_SEQUENCE_TIMEOUT')
  })

  describeWithRedis('while Redis is frozen', () => {
    it('gives a connection back to its pool before it waits for the other processes', async () => {
      const fleet = await startSlowFleet()
      const { pool } = await startTracked({
        cache: fleet.cache,
        poolOptions: { connectionLimit: 1 },
      })
      await pool.query(READS.one)
      fleet.freeze()
      let done = 0
      const writes = [pool.query(RAISE), pool.execute(RAISE)].map((one) => one.then(() => done++))
      expect((await pool.query(READS.one))[0][0].price).to.equal(12)
      expect(done).to.equal(0)
      fleet.thaw()
      await Promise.all(writes)
    })

    it('bounds the wait of a connection that the app holds', async () => {
      const fleet = await startSlowFleet()
      const { checkOut, cache } = await startTracked({ cache: fleet.cache })
      const connection = await checkOut()
      await connection.query(READS.one)
      fleet.freeze()
      const [{ position }, answered] = [cache.engine.invalidations, gate()]
      let isAnswered = false
      void connection.query(RAISE).then(() => answered.open((isAnswered = true)))
      await until(() => cache.engine.invalidations.position > position)
      expect(isAnswered).to.equal(false)
      cache.clock.advance(100)
      await answered
      expect(cache.health()).to.include({ status: 'degraded', lateWrites: 1 })
    })
  })
})
