import { Readable } from 'node:stream'
import { expect } from 'chai'
import { trackMysql } from 'herdless/mysql'
import mysql from 'mysql2/promise'
import { newCache } from '../support/caches.js'
import { later } from '../support/cleanup.js'
import { newMysqlDatabase } from '../support/mysql.js'
import { probesOf, warningsOf } from '../support/tracked.js'
import { until } from '../support/wait.js'
import {
  EVERY_PRODUCT,
  EVERYTHING,
  FIRST,
  inTurn,
  newPool,
  RAISE,
  READS,
  SHOP,
  startTracked,
} from './tracked.js'

const AUDIT = `${SHOP} CREATE TRIGGER audit AFTER UPDATE ON products FOR EACH ROW INSERT INTO history VALUES (NEW.price);
  CREATE TABLE history (price int)`

export function hiddenEffects(server) {
  describe('with what a statement does not say', () => {
    it('follows a cascade', async () => {
      const { lost } = await startTracked()
      const reads = {
        ...READS,
        own: 'SELECT count(*) FROM products WHERE brand_id = 1',
        other: 'SELECT count(*) FROM products WHERE brand_id = 2',
      }
      const gone = await lost('DELETE FROM brands WHERE id = 1', reads)
      expect(gone)
        .to.include.members([...FIRST, 'brands', 'own'])
        .and.not.include('other')
      expect(await lost("REPLACE INTO brands VALUES (2, 'c')", reads)).to.include.members([
        'two',
        'other',
      ])
    })

    it('knows that SET NULL gives the rows to no other parent', async () => {
      const { lost } = await startTracked({
        schema: `${SHOP.replace('CASCADE', 'SET NULL ON UPDATE SET NULL')} INSERT INTO brands VALUES (3, 'c')`,
      })
      const reads = Object.fromEntries(
        ['= 1', '= 2', '= 3', 'IS NULL'].map((one) => [
          one,
          `SELECT id FROM products WHERE brand_id ${one}`,
        ]),
      )
      expect(await lost('DELETE FROM brands WHERE id = 1', reads)).to.deep.equal(['= 1', 'IS NULL'])
      expect(await lost('UPDATE brands SET id = 9 WHERE id = 2', reads)).to.deep.equal([
        '= 2',
        'IS NULL',
      ])
    })

    it('takes a column that the catalog does not know for any column', async () => {
      const { lost } = await startTracked()
      for (const write of [
        'UPDATE products SET _rowid = 3 WHERE id = 1',
        'DELETE FROM products WHERE _rowid = 3',
        'INSERT INTO products (id) VALUES (2) ON DUPLICATE KEY UPDATE _rowid = 3',
        'INSERT INTO products (_rowid) VALUES (3) ON DUPLICATE KEY UPDATE price = 7',
      ])
        expect(await lost(write), write).to.include('absent')
    })

    it('reports a table whose namesake has another type of key', async () => {
      await (await newMysqlDatabase()).query('CREATE TABLE products (id char(36) PRIMARY KEY)')
      const { lost, cache } = await startTracked()
      await lost(RAISE)
      expect(warningsOf(cache)).to.have.length(1)
      expect(warningsOf(cache).join()).to.include('differ in its column')
    })

    it('does not trust a foreign key, since a session can turn its checks off', async () => {
      const { lost, database } = await startTracked()
      await database.query('SET foreign_key_checks = 0; INSERT INTO products VALUES (3, 9, 0)')
      const reads = { joined: 'SELECT p.id, name FROM products p JOIN brands b ON b.id = brand_id' }
      expect(await lost("INSERT INTO brands VALUES (9, 'late')", reads)).to.deep.equal(['joined'])
    })

    it('understands a trigger that only sets its own row', async () => {
      const { lost, cache } = await startTracked({
        schema: `${SHOP} CREATE TRIGGER move BEFORE UPDATE ON products FOR EACH ROW
          BEGIN IF NEW.id = 1 THEN SET NEW.brand_id = least(2, NEW.price); END IF; END`,
      })
      const reads = { ...READS, moved: 'SELECT id FROM products WHERE brand_id = 2' }
      expect(await lost(RAISE, reads)).to.deep.equal([...FIRST, 'moved'])
      expect(warningsOf(cache)).to.deep.equal([])
    })

    it('counts another trigger as writing everything, and says how to declare it', async () => {
      const { lost, cache, pool } = await startTracked({ schema: AUDIT })
      expect(await lost(RAISE)).to.deep.equal(EVERYTHING)
      expect(warningsOf(cache).join()).to.include(
        'triggers: { audit: { writes: [], columns: [] } }',
      )
      await trackMysql(cache, pool, { triggers: { Audit: { writes: ['History'], columns: [] } } })
      expect(await lost(RAISE, { ...READS, history: 'SELECT * FROM history' })).to.deep.equal([
        ...FIRST,
        'history',
      ])
    })

    async function startAs(grants, schema, limits = '') {
      const [database, cache] = [await newMysqlDatabase(), newCache()]
      const user = `user_${database.name}`
      await database.query(
        `${schema}; CREATE USER ${user}@'127.0.0.1' ${limits}; GRANT ${grants} ON ${database.name}.* TO ${user}@'127.0.0.1'`,
      )
      const pool = newPool(database.config, { user, connectionLimit: 1 })
      await trackMysql(cache, pool)
      return { cache, pool, database, user, ...probesOf(cache, (...args) => pool.query(...args)) }
    }

    it('assumes the worst of what the role cannot see, and says what to grant', async () => {
      const schema = `${AUDIT}; CREATE VIEW cheap AS SELECT * FROM products`
      const { lostTo, cache, pool } = await startAs('SELECT, INSERT, UPDATE, DELETE', schema)
      expect(await lostTo(RAISE, READS)).to.deep.equal(EVERYTHING)
      await trackMysql(cache, pool, { triggers: { '*': { columns: [] }, audit: { columns: [] } } })
      expect(await lostTo(RAISE, { ...READS, view: 'SELECT * FROM cheap' })).to.deep.equal([
        ...FIRST,
        'view',
      ])
      expect(await lostTo('DELETE FROM brands WHERE id = 2', READS)).to.include('two')
      expect(warningsOf(cache).join()).to.include('Grant it TRIGGER').and.include('SHOW VIEW')
    })

    it("reads the catalog over the app's connection if it can have no other", async () => {
      const { lostTo, cache } = await startAs(
        'ALL',
        SHOP.slice(0, -1),
        'WITH MAX_USER_CONNECTIONS 1',
      )
      expect(await lostTo(RAISE, READS)).to.deep.equal(FIRST)
      expect([...warningsOf(cache), ...cache.logger.events('callback.error')]).to.deep.equal([])
    })

    for (const first of ['DO 1', 'BEGIN', 'SET autocommit = 0']) {
      it(`opens no connection for a role with a limit, after ${first}`, async () => {
        const { lostTo, cache, pool, database } = await startAs(
          'ALL',
          SHOP.slice(0, -1),
          'WITH MAX_USER_CONNECTIONS 2',
        )
        const opened = async () =>
          Number((await database.query("SHOW GLOBAL STATUS LIKE 'Connections'"))[0].Value)
        const before = await opened()
        await inTurn(pool, first, READS.one, 'COMMIT', 'SET autocommit = 1')()
        expect(await lostTo(RAISE, READS)).to.deep.equal(FIRST)
        const held = await pool.getConnection()
        await inTurn(
          held,
          'ALTER TABLE brands ADD more int',
          'SET TRANSACTION READ ONLY',
          `!${RAISE}`,
          'ROLLBACK',
        )()
        held.release()
        await pool.query('SELECT SQL_CALC_FOUND_ROWS id FROM brands LIMIT 1')
        cache.clock.advance(60_000)
        expect((await pool.query('SELECT FOUND_ROWS() AS n FROM brands LIMIT 1'))[0]).to.deep.equal(
          [{ n: 2 }],
        )
        expect(await lostTo(RAISE, READS)).to.deep.equal(FIRST)
        expect(await opened()).to.equal(before + 1)
        expect([...warningsOf(cache), ...cache.logger.events('callback.error')]).to.deep.equal([])
      })
    }

    for (const limits of ['', 'WITH MAX_USER_CONNECTIONS 2']) {
      it(`sends a first query that is followed at once by destroy() ${limits}`, async () => {
        const { cache, database, user } = await startAs('ALL', SHOP.slice(0, -1), limits)
        await trackMysql(cache, mysql)
        const connection = await mysql.createConnection({ ...database.config, user })
        later(() => connection.destroy())
        connection.query(RAISE).catch(() => {})
        connection.destroy()
        await until(async () => (await database.query(READS.one))[0].price === 11)
        await until(() => connection.connection.stream.closed)
      })
    }

    it('asks nothing between a statement and one that looks back at it', async () => {
      const { checkOut, refusalOf } = await startTracked()
      const connection = await checkOut()
      const after = async (sql, value) => {
        await connection.query(`SET sql_mode = ''; ${sql}`)
        return (await connection.query(`SELECT ${value} AS n`))[0][0].n
      }
      expect(await after('UPDATE products SET price = 5', 'ROW_COUNT()')).to.equal(2)
      expect(
        await after('SELECT SQL_CALC_FOUND_ROWS id FROM products LIMIT 1', 'FOUND_ROWS()'),
      ).to.equal(2)
      await connection.query('SET SESSION TRANSACTION ISOLATION LEVEL READ UNCOMMITTED')
      expect(await refusalOf(inTurn(connection, 'SELECT ROW_COUNT(), id FROM products'))).to.equal(
        'uncommitted-read',
      )
    })

    it('follows views, to any depth and in both directions', async () => {
      const { lost, cache } = await startTracked({
        schema: `${SHOP} CREATE TABLE other (id int);
          CREATE VIEW priced AS SELECT id AS code, price FROM products;
          CREATE VIEW named AS SELECT code, (SELECT max(name) FROM brands) AS name FROM priced;
          CREATE VIEW listed AS WITH own (code) AS (SELECT id FROM brands) SELECT code FROM own`,
      })
      const reads = { named: 'SELECT * FROM named' }
      expect(await lost(RAISE, reads)).to.deep.equal(['named'])
      expect(await lost("UPDATE brands SET name = 'c'", reads)).to.deep.equal(['named'])
      expect(await lost('INSERT INTO other VALUES (1)', reads)).to.deep.equal([])
      expect(await lost('SELECT * FROM listed')).to.deep.equal([])
      expect(await lost('UPDATE priced SET price = 0 WHERE code = 2')).to.deep.equal(EVERY_PRODUCT)
      expect(warningsOf(cache)).to.deep.equal([])
    })

    it('judges a stored routine by its body, and not by what it declares', async () => {
      const { lost, cache } = await startTracked({
        schema: `${SHOP}
          CREATE FUNCTION twice(n int) RETURNS int NO SQL RETURN abs(n) * 2;
          CREATE FUNCTION most() RETURNS int NO SQL RETURN (SELECT max(price) FROM products);
          CREATE FUNCTION bump() RETURNS int NO SQL BEGIN ${RAISE}; RETURN 1; END;
          CREATE VIEW top AS SELECT most() AS price;
          CREATE PROCEDURE pay() BEGIN SELECT 1; SELECT 2; ${RAISE}; COMMIT; START TRANSACTION; END`,
        functions: { pay: { writes: ['products'] } },
      })
      const reads = {
        pure: 'SELECT twice(id) FROM brands',
        reading: 'SELECT most()',
        view: 'SELECT * FROM top',
      }
      expect(await lost(RAISE, reads)).to.deep.equal(['reading', 'view'])
      expect(await lost('SELECT bump()')).to.deep.equal(EVERYTHING)
      expect(await lost('SET @n = bump()')).to.deep.equal(EVERYTHING)
      expect(await lost('BEGIN; CALL pay(); ROLLBACK')).to.deep.equal(EVERY_PRODUCT)
      expect(warningsOf(cache).join()).to.include('function most counts as reading every')
    })

    it('follows PREPARE and EXECUTE', async () => {
      const { lost, checkOut } = await startTracked()
      const connection = await checkOut()
      expect(await lost(inTurn(connection, `PREPARE s FROM '${RAISE}'`))).to.deep.equal([])
      expect(await lost(inTurn(connection, 'EXECUTE s')).then((gone) => gone.join())).to.match(
        /^one,.*all$/,
      )
      expect(
        await lost(
          inTurn(connection, `SET @text = '${RAISE}'`, 'PREPARE s FROM @text', 'EXECUTE s'),
        ),
      ).to.deep.equal(EVERYTHING)
    })

    it('follows LOAD DATA', async () => {
      const { lost, pool } = await startTracked()
      const load = (how, line) => () =>
        pool.query({
          sql: `LOAD DATA LOCAL INFILE 'x' ${how} INTO TABLE products`,
          infileStreamFactory: () => Readable.from([Buffer.from(line)]),
        })
      expect(await lost(load('', '3\t1\t30\n'))).to.deep.equal(['absent', 'all'])
      expect(await lost(load('REPLACE', '1\t1\t30\n'))).to.deep.equal(EVERY_PRODUCT)
    })

    it('does not store a read of a temporary table, whose writes invalidate nothing', async () => {
      const { lost, refusalOf, checkOut } = await startTracked()
      const connection = await checkOut()
      const filled = inTurn(
        connection,
        'CREATE TEMPORARY TABLE IF NOT EXISTS few SELECT * FROM products',
        'DELETE FROM few WHERE id = 1',
      )
      expect(await lost(filled)).to.deep.equal([])
      expect(await refusalOf(inTurn(connection, 'SELECT * FROM few'))).to.equal('untracked-read')
      expect(await lost(inTurn(connection, 'DROP TEMPORARY TABLE few'))).to.deep.equal([])
    })

    it('follows a user variable within a run, and refuses one that was left on the connection', async () => {
      const { lost, refusalOf, checkOut } = await startTracked()
      const connection = await checkOut()
      const reads = {
        set: inTurn(connection, 'SET @top = (SELECT max(price) FROM products)', 'SELECT @top'),
        into: inTurn(
          connection,
          'SELECT price INTO @one FROM products WHERE id = 1',
          'SELECT @ONE',
        ),
        ranked: inTurn(connection, 'SELECT @n := @n + price FROM products, (SELECT @n := 0) n'),
      }
      expect(await lost(RAISE, reads)).to.deep.equal(Object.keys(reads))
      expect(await refusalOf(inTurn(connection, 'SELECT @top'))).to.equal('untracked-read')
      expect(await refusalOf(inTurn(connection, 'SET @copy = @top', 'SELECT @copy'))).to.equal(
        'untracked-read',
      )
    })

    it('knows that sql_select_limit hides rows', async () => {
      const { lost, checkOut } = await startTracked()
      const connection = await checkOut()
      await connection.query('SET sql_select_limit = 1')
      const reads = { cheapest: inTurn(connection, 'SELECT id FROM products ORDER BY price') }
      expect(await lost('UPDATE products SET price = 0 WHERE id = 2', reads)).to.deep.equal([
        'cheapest',
      ])
    })

    it('reports the clock, an event, and a schema that the app chooses', async () => {
      const { cache, database, checkOut } = await startTracked({
        schema: `${SHOP} CREATE EVENT tidy ON SCHEDULE EVERY 1 DAY STARTS now() + INTERVAL 1 DAY DO DELETE FROM products`,
      })
      const connection = await checkOut()
      await cache.getOrSet(
        'a',
        async () => (
          await inTurn(
            connection,
            `USE ${database.name}`,
            'SELECT current_date, id FROM products',
          )(),
          1
        ),
      )
      const warnings = warningsOf(cache).join()
      expect(warnings)
        .to.include('event tidy may write products')
        .and.include('current_date()')
        .and.include('under a database')
    })

    it('invalidates everything for DDL that changes something, and reads the catalog again', async () => {
      const { lost } = await startTracked()
      expect(
        await lost(
          'CREATE TABLE notes (id int, FOREIGN KEY (id) REFERENCES brands (id) ON DELETE CASCADE)',
        ),
      ).to.deep.equal([])
      expect(await lost('INSERT INTO notes VALUES (1)')).to.deep.equal([])
      expect(await lost('DROP TABLE IF EXISTS absent')).to.deep.equal([])
      expect(await lost('ALTER TABLE brands ADD more int')).to.deep.equal(EVERYTHING)
      expect(
        await lost('DELETE FROM brands WHERE id = 1', { notes: 'SELECT * FROM notes' }),
      ).to.deep.equal(['notes'])
    })

    it('notices a migration from outside, and the tables of another schema', async () => {
      const { lost, database, cache, pool } = await startTracked()
      await cache.getOrSet('old', async () => (await pool.query(READS.brands), 1))
      await database.query(AUDIT.slice(SHOP.length))
      cache.clock.advance(60_000)
      await pool.query(READS.one)
      await until(async () => !(await cache.has('old')))
      expect(await lost(RAISE)).to.include('brands')
      const other = await newMysqlDatabase()
      await other.query('CREATE TABLE far (id int PRIMARY KEY)')
      const reads = {
        one: `SELECT * FROM ${other.name}.far WHERE id = 1`,
        two: `SELECT * FROM ${other.name}.far WHERE id = 2`,
      }
      expect(await lost(`INSERT INTO ${other.name}.far VALUES (1)`, reads)).to.deep.equal(['one'])
    })

    if (server !== 'MariaDB') return
    it('follows RETURNING, sequences and compound statements', async () => {
      const { lost, cache } = await startTracked({ schema: `${SHOP} CREATE SEQUENCE numbers` })
      const counts = Object.fromEntries(
        [1, 2].map((id) => [id, `SELECT count(*) FROM products WHERE brand_id = ${id}`]),
      )
      expect(
        await lost('DELETE FROM products WHERE id = 2 RETURNING brand_id', counts),
      ).to.deep.equal(['2'])
      expect(
        await lost('INSERT INTO products (price) VALUES (NEXT VALUE FOR numbers) RETURNING id'),
      ).to.deep.equal(['absent', 'all'])
      expect(warningsOf(cache)).to.deep.equal([])
      expect(await lost(`BEGIN NOT ATOMIC SELECT 1; ${RAISE}; END`)).to.deep.equal(EVERYTHING)
    })
  })
}
