import { expect } from 'chai'
import { IGNORES_CASE, KEEPS_CASE } from '../../dist/adapters/mysql/catalog/types.js'
import { describeEachMysql, newMysqlDatabase } from '../support/mysql.js'
import { warningsOf } from '../support/tracked.js'
import { times } from '../support/wait.js'
import { hiddenEffects } from './hidden-effects.js'
import { EVERY_PRODUCT, FIRST, RAISE, READS, SHOP, startTracked } from './tracked.js'
import { transactions } from './transactions.js'

const POSTS = `
  CREATE TABLE posts (
    id int AUTO_INCREMENT PRIMARY KEY, slug varchar(6) NOT NULL UNIQUE, title text, level tinyint NOT NULL DEFAULT 0,
    twice int AS (level * 2) VIRTUAL, edited timestamp(6) NULL ON UPDATE now(6), INDEX (level));
  INSERT INTO posts (slug, title, level) VALUES ('cafe', 'a', 1), ('tea', 'b', 2);`

const bySlug = (...slugs) =>
  Object.fromEntries(slugs.map((one) => [one, ['SELECT * FROM posts WHERE slug = ?', [one]]]))

// Starting a server costs more than all these tests, so those of three files share one.
describeEachMysql('trackMysql', (server) => {
  describe('by row and column', () => {
    it('invalidates only what a write changed, and reports nothing', async () => {
      const { lost, cache, pool } = await startTracked()
      expect(await lost(RAISE)).to.deep.equal(FIRST)
      expect(
        await lost(() => pool.execute('UPDATE products SET price = ? WHERE id = ?', [1, 2])),
      ).to.deep.equal(['two', 'all'])
      expect(await lost('UPDATE products SET price = 0 WHERE id = 9')).to.deep.equal([])
      expect(
        await lost("UPDATE brands SET name = 'c'", { ids: 'SELECT id FROM brands' }),
      ).to.deep.equal([])
      expect(
        await lost('DELETE FROM products WHERE id IN (1, 7) ORDER BY id LIMIT 1'),
      ).to.deep.equal(FIRST)
      expect(await lost('TRUNCATE products')).to.deep.equal(EVERY_PRODUCT)
      expect(warningsOf(cache)).to.deep.equal([])
    })

    it('knows the rows of a result whatever form the app asks for', async () => {
      const { lost, pool } = await startTracked()
      const sql = 'SELECT 1.5e0, now(), NULL, price, id FROM products WHERE brand_id = 1'
      const reads = {
        nested: () => pool.query({ sql, nestTables: true }),
        cast: () => pool.query({ sql, typeCast: (field) => (field.string(), 2) }),
        prepared: () => pool.execute({ sql, rowsAsArray: true }),
      }
      expect(await lost('UPDATE products SET price = 0 WHERE id = 2', reads)).to.deep.equal([])
      expect(await lost(RAISE, reads)).to.deep.equal(Object.keys(reads))
    })

    it('takes a key that is set to itself as unchanged, unless it is set again', async () => {
      const { lost } = await startTracked()
      const reads = {
        old: 'SELECT id FROM products WHERE id = 2',
        new: 'SELECT id FROM products WHERE id = 9',
      }
      const set = (list) => lost(`UPDATE products SET ${list} WHERE id = 2`, reads)
      expect(await set('id = 2, price = 0')).to.deep.equal([])
      expect(await set('id = 2, id = 9')).to.deep.equal(['old', 'new'])
    })

    it('names a new row by its insertId', async () => {
      const { lost } = await startTracked()
      const reads = Object.fromEntries(
        times(6, (at) => [at + 3, `SELECT * FROM products WHERE id = ${at + 3}`]),
      )
      expect(await lost('INSERT INTO products (price) VALUES (1)', reads)).to.deep.equal(['3'])
      expect(await lost('INSERT INTO products VALUES (NULL, 1, 1)', reads)).to.deep.equal(['4'])
      expect(await lost('INSERT products SET id = DEFAULT', reads)).to.deep.equal(['5'])
      expect(await lost('INSERT INTO products VALUES (0, 1, 1)', reads)).to.include('6')
      expect(await lost('INSERT INTO products (price) VALUES (1), (2)', reads)).to.include.members([
        '7',
        '8',
      ])
    })

    it('follows REPLACE, INSERT IGNORE and ON DUPLICATE KEY UPDATE through every unique key', async () => {
      const { lost } = await startTracked({ schema: POSTS })
      const reads = {
        ...bySlug('cafe', 'tea', 'milk'),
        first: 'SELECT title FROM posts WHERE id = 1',
      }
      expect(await lost("INSERT IGNORE INTO posts (slug) VALUES ('tea')", reads)).to.deep.equal([])
      const upsert = (row) =>
        `INSERT INTO posts (id, slug) VALUES (${row}) ON DUPLICATE KEY UPDATE title = concat(title, 'x')`
      const own = bySlug('cafe', 'tea', 'milk')
      expect(await lost(upsert("NULL, 'tea'"), own)).to.deep.equal(['tea'])
      expect(await lost(upsert("1, 'other'"), reads)).to.include.members(['cafe', 'first'])
      expect(await lost(upsert("7, 'cafe'"), reads)).to.include.members(['cafe', 'first'])
      expect(await lost("REPLACE INTO posts (id, slug) VALUES (1, 'tea')", reads)).to.deep.equal([
        'cafe',
        'tea',
        'first',
      ])
    })

    it('follows an UPDATE or DELETE of several tables', async () => {
      const { lost, cache } = await startTracked()
      const join = 'brands b JOIN products p ON p.brand_id = b.id'
      expect(await lost(`UPDATE ${join} SET p.price = 1 WHERE p.id = 1`)).to.deep.equal(FIRST)
      expect(
        await lost(
          "UPDATE brands b, products p SET b.name = 'x', price = 2 WHERE p.id = 1 AND b.id = 2",
        ),
      ).to.deep.equal([...FIRST, 'brands'])
      expect(await lost(`DELETE p.* FROM ${join} WHERE p.id = 1`)).to.deep.equal(FIRST)
      expect(await lost(`DELETE FROM p USING ${join} WHERE p.id = 2`)).to.deep.equal(['two', 'all'])
      expect(warningsOf(cache)).to.deep.equal([])
    })

    it('counts ON UPDATE and generated columns as set', async () => {
      const { lost } = await startTracked({ schema: POSTS })
      const reads = Object.fromEntries(
        ['edited', 'twice', 'title'].map((one) => [one, `SELECT ${one} FROM posts WHERE id = 1`]),
      )
      expect(await lost('UPDATE posts SET level = 5 WHERE id = 1', reads)).to.deep.equal([
        'edited',
        'twice',
      ])
    })

    it('does not take a value that a group picked for the name of its only row', async () => {
      const { lost, pool, database } = await startTracked({ poolOptions: { connectionLimit: 1 } })
      await database.query('INSERT INTO products VALUES (3, 1, 30)')
      await pool.query("SET sql_mode = ''")
      const reads = { picked: 'SELECT id, count(*) FROM products GROUP BY brand_id' }
      expect(await lost('DELETE FROM products WHERE id = 3', reads)).to.deep.equal(['picked'])
    })

    it('follows an alias into HAVING, a window into the order, and FOUND_ROWS past the limit', async () => {
      const { lost } = await startTracked()
      const reads = {
        having:
          'SELECT id, (SELECT max(price) FROM products WHERE brand_id = b.id) AS top FROM brands b HAVING top < 15',
        found: 'SELECT SQL_CALC_FOUND_ROWS id FROM products ORDER BY id LIMIT 1',
        window:
          'SELECT json_arrayagg(id) FROM (SELECT id, row_number() OVER (ORDER BY price) FROM products) p',
      }
      expect(await lost('UPDATE products SET price = 1 WHERE id = 2', reads)).to.include.members([
        'having',
        'window',
      ])
      expect(await lost('DELETE FROM products WHERE id = 2', reads)).to.include('found')
    })
  })

  describe('with values', () => {
    it('ignores case in a key, and takes accents, trailing spaces and numbers for any value', async () => {
      const { lost } = await startTracked({ schema: POSTS })
      const reads = bySlug('cafe', 'CAFE', 'tea', 'café')
      const edit = (slug) => [
        'UPDATE IGNORE posts SET title = concat(title, 1) WHERE slug = ?',
        [slug],
      ]
      expect(await lost(edit('Cafe'), reads)).to.deep.equal(['cafe', 'CAFE', 'café'])
      for (const slug of ['CAFÉ', 0, ...(server === 'MariaDB' ? ['cafe '] : [])])
        expect(await lost(edit(slug), reads)).to.include.members(['cafe', 'CAFE', 'café'])
      expect(await lost("INSERT INTO posts (slug) VALUES ('über')", bySlug('uber'))).to.deep.equal([
        'uber',
      ])
    })

    it('takes for equal just what each collation that it knows does', async () => {
      const { query } = await newMysqlDatabase()
      const marks = times(95, (at) => String.fromCharCode(32 + at))
      await query('CREATE TABLE pairs (text varchar(3) CHARSET ascii)')
      await query('INSERT INTO pairs VALUES ?', [
        marks.flatMap((a) => marks.slice(1).map((b) => [a + b])),
      ])
      const names = (
        await query('SELECT collation_name AS name FROM information_schema.collations')
      ).map(({ name }) => name)
      const known = names.filter((name) => IGNORES_CASE.test(name) || KEEPS_CASE.test(name))
      expect(known).to.include.members(['utf8mb4_general_ci', 'utf8mb4_unicode_ci', 'utf8mb4_bin'])
      for (const name of known) {
        const text = `CONVERT(text USING ${name.split('_')[0]}) COLLATE ${name}`
        const [{ count }] = await query(`SELECT count(DISTINCT ${text}) AS count FROM pairs`)
        expect(count, name).to.equal(IGNORES_CASE.test(name) ? 69 * 68 : 95 * 94)
      }
    })

    it('knows that a string is read as a number', async () => {
      const { lost } = await startTracked()
      const reads = {
        loose: "SELECT * FROM products WHERE id = '1abc'",
        padded: "SELECT * FROM products WHERE id = '01'",
      }
      expect(await lost(RAISE, reads)).to.deep.equal(['loose', 'padded'])
      expect(await lost('UPDATE products SET price = 0 WHERE id = 1.0')).to.include.members(FIRST)
      expect(await lost('INSERT INTO products (id) VALUES (2.6)')).to.include('absent')
    })

    it('takes TRUE for 1 in a column of numbers, and for any text that begins with it', async () => {
      const { lost } = await startTracked({
        schema: 'CREATE TABLE t (shown bool, code char(3), INDEX (shown), INDEX (code))',
      })
      const reads = {
        shown: 'SELECT * FROM t WHERE shown = TRUE',
        hidden: 'SELECT * FROM t WHERE shown = 0',
        code: 'SELECT * FROM t WHERE code = TRUE',
      }
      expect(await lost("INSERT INTO t VALUES (1, '01')", reads)).to.deep.equal(['shown', 'code'])
    })

    it('knows that a value may be cut to fit', async () => {
      const { lost } = await startTracked({ schema: POSTS })
      const reads = {
        ...bySlug('abcdef'),
        top: 'SELECT id FROM posts WHERE level = 127',
        zero: 'SELECT id FROM posts WHERE level = 0',
      }
      const insert = (row) => lost(`INSERT IGNORE INTO posts (slug, level) VALUES (${row})`, reads)
      expect(await insert("'x', 5")).to.deep.equal([])
      expect(await insert("'abcdefgh', 5")).to.deep.equal(['abcdef'])
      expect(await insert("'y', 300")).to.include('top')
      expect(await insert("'z', NULL")).to.include('zero')
    })

    it('tells binary keys, enums and large integers apart', async () => {
      const { lost, pool } = await startTracked({
        schema: `CREATE TABLE t (id binary(2) PRIMARY KEY, big bigint UNIQUE, kind enum('a', 'b'), n int, INDEX (kind));
          INSERT INTO t VALUES (x'0100', 9007199254740993, 'a', 0), (x'0200', 9007199254740992, 'b', 0)`,
      })
      const reads = {
        inlined: ['SELECT n FROM t WHERE id = ?', [Buffer.from([1, 0])]],
        prepared: () => pool.execute('SELECT n FROM t WHERE id = ?', [Buffer.from([2, 0])]),
        absent: "SELECT n FROM t WHERE id = x'0300'",
      }
      expect(await lost("UPDATE t SET n = 1 WHERE id = x'0200'", reads)).to.deep.equal(['prepared'])
      expect(await lost("INSERT INTO t (id) VALUES (x'03')", reads)).to.deep.equal(['absent'])
      const big = { big: 'SELECT n FROM t WHERE big = 9007199254740993' }
      expect(await lost('UPDATE t SET n = 2 WHERE big = 9007199254740992', big)).to.deep.equal([])
      const kinds = {
        a: "SELECT count(*) FROM t WHERE kind = 'a'",
        b: "SELECT count(*) FROM t WHERE kind = 'B'",
      }
      expect(await lost("INSERT INTO t (id, kind) VALUES (x'0400', 'b')", kinds)).to.deep.equal([
        'b',
      ])
      expect(await lost("INSERT INTO t (id, kind) VALUES (x'0500', '1')", kinds)).to.include('a')
    })
  })

  describe('reading a text', () => {
    it('runs what is in a comment for this server, and nothing else', async () => {
      const { lost } = await startTracked()
      expect(await lost(`/*!40101 ${RAISE} */`)).to.deep.equal(FIRST)
      expect(await lost(`${RAISE} /*! OR id = 2 */`)).to.deep.equal(['one', 'two', 'all'])
      expect(
        await lost(`${RAISE} /* OR id = 2 */ /*!999999 OR id = 2 */ -- OR id = 2\n# it's`),
      ).to.deep.equal(FIRST)
      expect(await lost(`${RAISE} /*M! OR id = 2 */`)).to.have.length(server === 'MariaDB' ? 3 : 2)
      expect(await lost(`${RAISE} /*!80000 OR id = 2 */`)).to.have.length(
        server === 'MySQL' ? 3 : 2,
      )
      expect(await lost(`${RAISE}--1`)).to.include('two')
    })

    it('binds operators as the server does', async () => {
      const { lost, cache } = await startTracked()
      for (const rest of [
        'AND 0 XOR id = 2',
        'AND BINARY price = 0 OR id = 2',
        '&& 0 || id = 2',
        'AND price DIV 2 MOD 2 = 9 OR !(id ^ 2)',
      ])
        expect(await lost(`${RAISE} ${rest}`), rest).to.include('two')
      expect(warningsOf(cache)).to.deep.equal([])
    })

    it('follows sql_mode', async () => {
      const { lost, pool, cache } = await startTracked({ poolOptions: { connectionLimit: 1 } })
      const reads = { quoted: 'SELECT "price" FROM products WHERE id = 1' }
      expect(await lost(RAISE, reads)).to.deep.equal([])
      await pool.query(
        "SET sql_mode = concat(@@sql_mode, ',ANSI_QUOTES,NO_BACKSLASH_ESCAPES,PIPES_AS_CONCAT')",
      )
      expect(await lost(RAISE, reads)).to.deep.equal(['quoted'])
      expect(await lost('UPDATE "products" SET price = 0 WHERE "id" = 1')).to.deep.equal(FIRST)
      expect(await lost(`SELECT '\\'; ${RAISE}; -- '`)).to.deep.equal(FIRST)
      expect(await lost('UPDATE products SET price = 5 WHERE id = 0 || 2')).to.include('two')
      expect(warningsOf(cache)).to.deep.equal([])
    })

    it('ignores the case of names, also in options and in tags by hand', async () => {
      const { lost, cache } = await startTracked({
        schema:
          'CREATE TABLE Users (Id int PRIMARY KEY, firstName text); CREATE TABLE Logs (id int); INSERT INTO Users VALUES (1, 1), (2, 2)',
        ignore: ['Logs'],
      })
      const reads = {
        one: 'SELECT FIRSTNAME FROM Users WHERE id = 1',
        two: 'SELECT * FROM Users WHERE ID = 2',
        logs: 'SELECT * FROM Logs',
      }
      expect(await lost('UPDATE Users SET firstname = 3 WHERE iD = 1', reads)).to.deep.equal([
        'one',
      ])
      expect(await lost('INSERT INTO Logs VALUES (1)', reads)).to.deep.equal([])
      expect(await lost(() => cache.invalidate({ tags: ['mysql:Users'] }), reads)).to.deep.equal([
        'one',
        'two',
      ])
    })

    it('widens and reports what it cannot parse', async () => {
      const { lost, cache } = await startTracked()
      const reads = { ...READS, odd: 'SELECT * FROM (brands, brands b)' }
      expect(
        await lost('UPDATE (products, (SELECT 1) n) SET price = 0 WHERE id = 1', reads),
      ).to.deep.equal([...EVERY_PRODUCT, 'odd'])
      expect(warningsOf(cache).join()).to.match(
        /could not parse a statement on brands.*on products/,
      )
    })

    it('stays precise for a list or a bulk insert of hundreds, and within its table for more', async () => {
      const { lost, cache } = await startTracked()
      const insert = (from, count) => [
        'INSERT INTO products VALUES ?',
        [times(count, (at) => [from + at, at % 2 ? null : 1, 0])],
      ]
      expect(await lost(insert(10, 400))).to.deep.equal(['all'])
      expect(await lost(insert(1000, 10_000))).to.deep.equal(['absent', 'all'])
      expect(
        await lost(['DELETE FROM products WHERE id IN (?)', [times(400, (at) => at + 10)]]),
      ).to.deep.equal(['all'])
      expect(await lost(`${RAISE}${' OR id = 1'.repeat(450)}`)).to.deep.equal(EVERY_PRODUCT)
      expect(await lost(RAISE)).to.deep.equal(FIRST)
      expect(warningsOf(cache)).to.deep.equal([])
    })

    it('parses the everyday syntax of MySQL', async () => {
      const { lost, cache } = await startTracked({ schema: `${SHOP} CREATE TABLE other (id int)` })
      const reads = [
        "SELECT CAST(price AS DECIMAL(10, 2)) AS 'the price', CONVERT(id, CHAR(3)), CAST(id AS UNSIGNED) FROM products",
        "SELECT GROUP_CONCAT(DISTINCT name ORDER BY id DESC SEPARATOR ', '), IF(1, _utf8mb4'a' 'b', N'c') FROM brands",
        "SELECT DATE_ADD('2020-01-01', INTERVAL price DAY), TIMESTAMPDIFF(DAY, DATE '2020-01-01', '2020-02-01') FROM products",
        'SELECT STRAIGHT_JOIN p.id FROM products p FORCE INDEX (PRIMARY) LEFT JOIN brands USING (id) LIMIT 1, 2 LOCK IN SHARE MODE',
        "SELECT CASE WHEN name LIKE 'a%' ESCAPE '!' THEN 1 ELSE name REGEXP 'b' END, name COLLATE utf8mb4_bin FROM brands",
        "SELECT EXTRACT(YEAR FROM '2020-01-01'), TRIM(BOTH 'a' FROM name), SUBSTRING(name FROM 1 FOR 2), LEFT(name, 1) FROM brands",
        'WITH RECURSIVE n (i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 3) SELECT * FROM n JOIN brands ON id = i',
        '(SELECT id FROM brands) UNION (SELECT id FROM products) ORDER BY 1 LIMIT 3',
        'SELECT sum(price) OVER (ORDER BY id ROWS BETWEEN UNBOUNDED PRECEDING AND CURRENT ROW) FROM products FOR UPDATE SKIP LOCKED',
        "SELECT j.* FROM brands, JSON_TABLE('[1]', '$[*]' COLUMNS (n int PATH '$')) j",
        'SELECT brand_id, count(*) FROM products GROUP BY 1 WITH ROLLUP',
        'SELECT 1 FROM DUAL WHERE (1, 2) IN (SELECT id, price FROM products) AND 1 <=> 1',
      ]
      expect(await lost('INSERT INTO other VALUES (1)', { ...reads })).to.deep.equal([])
      expect(await lost('DELETE FROM brands', { ...reads })).to.have.length(reads.length)
      expect(warningsOf(cache)).to.deep.equal([])
    })
  })

  transactions(server)
  hiddenEffects(server)
})
