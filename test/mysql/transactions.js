import { expect } from 'chai'
import { trackMysql } from 'herdless/mysql'
import { gate, rejection, until } from '../support/wait.js'
import { EVERYTHING, FIRST, inTurn, RAISE, READS, SHOP, startTracked } from './tracked.js'

const SECOND = 'UPDATE products SET price = price + 1 WHERE id = 2'

export function transactions() {
  describe('in a transaction', () => {
    async function start(options) {
      const tracked = await startTracked(options)
      const connection = await tracked.checkOut()
      return {
        ...tracked,
        connection,
        lostTo: (...texts) => tracked.lost(inTurn(connection, ...texts)),
      }
    }

    it('invalidates at the commit, and not on a rollback', async () => {
      const { lostTo } = await start()
      expect(await lostTo('BEGIN', RAISE)).to.deep.equal([])
      expect(await lostTo('COMMIT AND CHAIN')).to.deep.equal(FIRST)
      expect(await lostTo(RAISE, '!SELECT * FROM absent', 'ROLLBACK')).to.deep.equal([])
      expect(
        await lostTo('BEGIN', RAISE, 'SAVEPOINT a', SECOND, 'ROLLBACK TO A', 'COMMIT'),
      ).to.deep.equal(FIRST)
    })

    for (const text of [
      'BEGIN',
      'CREATE TABLE other (id int)',
      '!CREATE TABLE brands (id int)',
      'LOCK TABLES products READ',
      'ANALYZE TABLE brands',
    ]) {
      it(`sees the implicit commit of ${text.replace('!', 'a failed ')}`, async () => {
        const { lostTo } = await start()
        expect(await lostTo('BEGIN', RAISE, text, 'ROLLBACK', 'UNLOCK TABLES')).to.deep.equal(FIRST)
      })
    }

    it('follows a session with autocommit off', async () => {
      const { lostTo } = await start()
      expect(await lostTo('SET autocommit = 0', RAISE)).to.deep.equal([])
      expect(await lostTo('COMMIT')).to.deep.equal(FIRST)
      expect(await lostTo(RAISE, 'ROLLBACK')).to.deep.equal([])
      expect(await lostTo(RAISE, 'SET autocommit = 1')).to.deep.equal(FIRST)
    })

    it('commits the statements of one call one by one', async () => {
      const { lostTo } = await start()
      expect(await lostTo(`${RAISE}; BEGIN; ${SECOND}; ROLLBACK`)).to.deep.equal(FIRST)
      expect(await lostTo(`!${RAISE}; SELECT * FROM absent; ${SECOND}`)).to.deep.equal(FIRST)
      expect(await lostTo(`!${RAISE}; SELEKT`)).to.include.members(FIRST)
      expect(await lostTo('!SELEKT')).to.deep.equal([])
      expect(await lostTo(`!BEGIN; ${RAISE}; SELECT * FROM absent`)).to.deep.equal([])
      expect(await lostTo('COMMIT')).to.deep.equal(FIRST)
    })

    it('goes on after a deadlock has rolled it back', async () => {
      const { lost, connection, database } = await start()
      const rival = await database.connect()
      const deadlocked = async () => {
        // The server rolls back the transaction that has written less.
        await rival.query(`BEGIN; UPDATE brands SET name = 'x'; ${SECOND}`)
        await inTurn(connection, 'BEGIN', RAISE)()
        const [error] = await Promise.all([
          rejection(connection.query(SECOND)),
          rival.query(`${RAISE}; ROLLBACK`),
        ])
        expect(error.code).to.equal('ER_LOCK_DEADLOCK')
        await inTurn(connection, "UPDATE brands SET name = 'y'", 'ROLLBACK')()
      }
      expect(await lost(deadlocked)).to.include('brands')
    })

    it('invalidates an XA transaction when it is committed', async () => {
      const { lostTo } = await start()
      expect(await lostTo("XA START 'a'", RAISE, "XA END 'a'", "XA PREPARE 'a'")).to.deep.equal([])
      expect(await lostTo("XA COMMIT 'a'")).to.deep.equal(FIRST)
      expect(
        await lostTo("XA START 'b'", RAISE, "XA END 'b'", "XA COMMIT 'b' ONE PHASE"),
      ).to.deep.equal(FIRST)
      expect(await lostTo("XA START 'c'", RAISE, "XA END 'c'", "XA ROLLBACK 'c'")).to.deep.equal([])
    })

    it('invalidates a table with no rollback at once, even if the write fails', async () => {
      const { lost, connection } = await start({
        schema: `${SHOP} CREATE TABLE old (id int PRIMARY KEY) ENGINE = MyISAM`,
      })
      const reads = { old: 'SELECT * FROM old', ...READS }
      expect(
        await lost(inTurn(connection, '!INSERT INTO old VALUES (1), (1)'), reads),
      ).to.deep.equal(['old'])
      expect(
        await lost(inTurn(connection, 'BEGIN', RAISE, 'INSERT INTO old VALUES (2)'), reads),
      ).to.deep.equal(['old'])
    })

    it('does not store what was read after its own write, or through an old snapshot', async () => {
      const { refusalOf, connection, pool } = await start()
      const read = inTurn(connection, READS.one)
      expect(await refusalOf(inTurn(connection, 'BEGIN', READS.one, 'COMMIT'))).to.equal(undefined)
      expect(await refusalOf(inTurn(connection, 'BEGIN', RAISE, READS.one, 'ROLLBACK'))).to.equal(
        'uncommitted-read',
      )
      await inTurn(connection, 'SET autocommit = 0', READS.brands)()
      await pool.query(RAISE)
      expect(await refusalOf(read)).to.equal('old-snapshot')
    })

    it('does not store what was read under READ UNCOMMITTED', async () => {
      const { refusalOf, connection } = await start()
      const level = 'TRANSACTION ISOLATION LEVEL READ UNCOMMITTED'
      expect(
        await refusalOf(inTurn(connection, `SET ${level}`, 'BEGIN', READS.one, 'COMMIT')),
      ).to.equal('uncommitted-read')
      expect(await refusalOf(inTurn(connection, READS.one))).to.equal(undefined)
      await inTurn(connection, `SET SESSION ${level}`, READS.one)()
      expect(await refusalOf(inTurn(connection, READS.one))).to.equal('uncommitted-read')
    })

    it('reads its own writes through a value', async () => {
      const { cache, connection } = await start()
      const price = () =>
        cache.getOrSet('price', async () => (await connection.query(READS.one))[0][0].price)
      expect(await price()).to.equal(10)
      await inTurn(connection, 'BEGIN', RAISE)()
      expect(await price()).to.equal(11)
      await connection.rollback()
      expect(await price()).to.equal(10)
    })

    for (const method of ['reset', 'changeUser']) {
      it(`forgets the session at a ${method}`, async () => {
        const { lost, refusalOf, connection, cache } = await start()
        const ended = async () => {
          await inTurn(
            connection,
            "SET sql_mode = 'ANSI_QUOTES'",
            'CREATE TEMPORARY TABLE brands (id int)',
            'BEGIN',
            RAISE,
          )()
          await connection[method]({})
          await connection.query('SELECT "it`s"')
        }
        expect(await lost(ended)).to.deep.equal([])
        expect(cache.engine.sql.hasUncommitted).to.equal(false)
        expect(await refusalOf(inTurn(connection, READS.brands))).to.equal(undefined)
        expect(await lost(inTurn(connection, RAISE))).to.deep.equal(FIRST)
      })
    }

    it('invalidates a write that timed out, and again when the server has answered', async () => {
      const { lost, connection, database, cache } = await start()
      const rival = await database.connect()
      await rival.query(`BEGIN; ${RAISE}`)
      expect(
        await lost(() => rejection(connection.query({ sql: RAISE, timeout: 10 }))),
      ).to.deep.equal(FIRST)
      expect(await lost(() => rival.query('ROLLBACK').then(() => connection.ping()))).to.deep.equal(
        FIRST,
      )
      expect(cache.logger.events('callback.error')).to.deep.equal([])
    })

    it('invalidates a write with no callback whose connection is lost', async () => {
      const { lost, connection, database } = await start()
      await (await database.connect()).query(`BEGIN; ${RAISE}`)
      await connection.query('DO 1')
      const cut = async () => {
        const [raw, failed] = [connection.connection, gate()]
        raw.on('error', failed.open).query(RAISE)
        await until(async () =>
          (await database.query('SHOW PROCESSLIST')).some(({ Info }) => Info === RAISE),
        )
        raw.stream.destroy()
        await failed
      }
      expect(await lost(cut)).to.deep.equal(FIRST)
      await database.query(`KILL ${connection.threadId}`)
    })

    it('counts a transaction that began before the tracking as writing everything', async () => {
      const { lost, connection, tracker, cache, pool } = await start()
      await tracker.close()
      await inTurn(connection, 'BEGIN', RAISE)()
      await trackMysql(cache, pool)
      expect(await lost(inTurn(connection, 'COMMIT'))).to.deep.equal(EVERYTHING)
    })
  })
}
