import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { Readable } from 'node:stream'
import { text } from 'node:stream/consumers'
import { pipeline } from 'node:stream/promises'
import { expect } from 'chai'
import { trackPostgres } from 'herdless/postgres'
import { newCache } from '../support/caches.js'
import { later } from '../support/cleanup.js'
import { newSql, POSTGRES_JS } from '../support/postgres-js.js'
import { describeWith, itWith } from '../support/process.js'
import { startProxy } from '../support/proxy.js'
import { newDatabase, startPgBouncer, temporaryFolder } from '../support/servers.js'
import { EVERYTHING, newPool, READS, startTracked, warningsOf } from '../support/tracked.js'
import { gate, rejection, times, until } from '../support/wait.js'

const FIRST = ['one', 'all']
const cut = (sql, id = 1) => sql`UPDATE products SET price = price - 1 WHERE id = ${id}`
const ignore = () => {}

for (const version of [3, 4]) {
  const itOn = (only) => (only === version ? it : ignore)

  async function start(poolOptions, options) {
    const tracked = await startTracked({ postgresJs: version, poolOptions, ...options })
    const { cache, lostTo } = tracked
    later(() => expect(cache.logger.events('callback.error')).to.deep.equal([]))
    const lost = (write, reads = READS) => lostTo(write, reads)
    /** Gives the names of the reads that are cached now. */
    const kept = async () => {
      const has = await Promise.all(EVERYTHING.map((name) => cache.has(name)))
      return EVERYTHING.filter((_, at) => has[at])
    }
    return { ...tracked, lost, kept }
  }

  describeWith('initdb')(`trackPostgres with postgres.js ${version}`, () => {
    describe('queries', () => {
      it('invalidates by row, however the query was written', async () => {
        const { sql, lost, cache } = await start()
        const file = join(temporaryFolder(), 'cut.sql')
        writeFileSync(file, 'UPDATE products SET price = 1 WHERE id = $1')
        for (const write of [
          () => cut(sql),
          () => cut(sql).execute(),
          () => cut(sql).values(),
          () => sql`UPDATE ${sql('products')} SET ${sql({ price: 3 })} ${sql`WHERE id = ${1}`}`,
          () => sql`UPDATE products SET price = 4 WHERE id IN ${sql([1, 7])}`,
          () => sql`UPDATE products SET price = 4 WHERE id = ANY(${[1, 7]})`,
          () => sql`UPDATE products SET price = 4 WHERE id = ${1n} RETURNING *`.raw(),
          () => sql.unsafe('UPDATE products SET price = 5 WHERE id = $1', [1]),
          () => sql`SELECT 1; UPDATE products SET price = 6 WHERE id = 1`.simple(),
          () => sql.file(file, [1]),
        ])
          expect(await lost(write), String(write)).to.deep.equal(FIRST)
        const rows = [3, 4].map((id) => ({ id, brand_id: 1, price: 1 }))
        expect(await lost(() => sql`INSERT INTO products ${sql(rows)}`)).to.have.members([
          'absent',
          'all',
        ])
        expect(warningsOf(cache)).to.deep.equal([])
      })

      it('drops nothing for a query that changes nothing or is never sent', async () => {
        const { sql, lost } = await start()
        for (const write of [
          () => cut(sql, 9),
          () => cut(sql).describe(),
          () => void cut(sql),
          () => rejection(sql`UPDATE products SET price = ${undefined}`),
          () => rejection(sql`UPDATE products SET price = 1 / 0`),
          () => rejection(sql`SELEKT`),
        ])
          expect(await lost(write), String(write)).to.deep.equal([])
      })

      itOn(4)('drops nothing for a DROP that the server skipped', async () => {
        const { sql, lost } = await start()
        expect(await lost(() => sql`DROP TABLE IF EXISTS absent`)).to.deep.equal([])
        await sql`CREATE TABLE absent (id int)`
        expect(await lost(() => sql`DROP TABLE IF EXISTS absent`)).to.deep.equal(EVERYTHING)
      })

      it("does not take one statement's count for that of another", async () => {
        const { sql, lost } = await start()
        const none = 'UPDATE products SET price = 0 WHERE id = 9;'
        const some = 'UPDATE products SET price = 0 WHERE id = 1'
        expect(await lost(() => sql.unsafe(none + some))).to.deep.equal(FIRST)
        expect(await lost(() => sql.unsafe(none.repeat(700) + some))).to.include.members(FIRST)
      })

      it('tags the run that awaits a query, also while that waits for a connection', async () => {
        const { sql, cache } = await start({ max: 1, max_pipeline: 2 })
        const queries = times(8, (at) => sql`SELECT * FROM products WHERE id = ${1 + (at % 2)}`)
        await Promise.all(
          queries.map((query, at) => cache.getOrSet(`${at}`, async () => (await query).length)),
        )
        await cut(sql)
        const kept = await Promise.all(queries.map((_, at) => cache.has(`${at}`)))
        expect(kept).to.deep.equal(times(8, (at) => at % 2 === 1))
      })

      it('tells pipelined runs apart, and stores them from the first query on', async () => {
        const { sql, cache } = await start({ max: 1 })
        const read = (id) => sql.unsafe(`SELECT * FROM products WHERE id = ${id}`)
        for (const round of ['cold', 'warm']) {
          const keys = times(6, (at) => `${round} ${at}`)
          await Promise.all(
            keys.map((key, at) => cache.getOrSet(key, async () => (await read(1 + (at % 2)), 1))),
          )
          await cut(sql)
          const kept = await Promise.all(keys.map((key) => cache.has(key)))
          expect(kept).to.deep.equal(times(6, (at) => at % 2 === 1))
        }
      })

      it('follows cursors and forEach, and the queries that their callbacks send', async () => {
        const { sql, lost } = await start()
        const brands = () => sql`SELECT * FROM brands`
        const one = () => sql`SELECT * FROM products WHERE id = ${1}`
        const reads = {
          callback: () => one().cursor(ignore),
          async iterator() {
            for await (const rows of sql`SELECT * FROM products`.cursor()) ignore(rows)
          },
          async abandoned() {
            for await (const rows of sql`SELECT * FROM products`.cursor()) return rows
          },
          forEach: () => one().forEach(ignore),
          insideCursor: () => brands().cursor(1, one),
          async insideForEach() {
            const sent = []
            await brands().forEach(() => sent.push(one().execute()))
            await Promise.all(sent)
          },
          inTransaction: () => sql.begin((inner) => inner`SELECT * FROM products`.cursor(ignore)),
          brands: () => brands().cursor(ignore),
        }
        const gone = await lost(() => cut(sql), reads)
        expect(gone).to.deep.equal(Object.keys(reads).slice(0, -1))
      })

      it('invalidates what a cursor wrote, even if it is closed early', async () => {
        const { sql, lost } = await start()
        const write = (on) => on`UPDATE products SET price = 0 RETURNING id`
        for (const work of [
          () => write(sql).cursor(ignore),
          () => write(sql).cursor(() => sql.CLOSE),
          () => sql.begin((inner) => write(inner).cursor(ignore)),
          () => rejection(write(sql).forEach(() => expect.fail('in the callback'))),
        ])
          expect(await lost(work), String(work)).to.include.members(['one', 'two', 'all'])
      })

      it("does not take an error from a cursor's callback for that of the cursor", async () => {
        const { sql, lost } = await start()
        const fails = (on) =>
          rejection(on`UPDATE products SET price = 0 RETURNING id`.cursor(() => sql`SELECT 1 / 0`))
        expect(await lost(() => fails(sql))).to.include.members(FIRST)
        const own = await sql.reserve()
        const other = await sql.reserve()
        await own`BEGIN`
        await rejection(own`TABLE brands`.cursor(() => other`SELECT 1 / 0`))
        other.release()
        await cut(own)
        expect(await lost(() => own`COMMIT`)).to.deep.equal(FIRST)
        own.release()
      })

      it('follows COPY in both directions', async () => {
        const { sql, lost } = await start()
        const copyIn = async (on, id) =>
          pipeline(Readable.from([`${id}\t1\t5\n`]), await on`COPY products FROM STDIN`.writable())
        const out = async () => text(await sql`COPY products TO STDOUT`.readable())
        expect(await lost(() => cut(sql), { out })).to.deep.equal(['out'])
        expect(await lost(() => copyIn(sql, 3))).to.include.members(['absent', 'all'])
        expect(await lost(() => sql.begin((inner) => copyIn(inner, 4)))).to.include('all')
        const moved = () => sql`COPY (DELETE FROM products WHERE id = 1 RETURNING *) TO STDOUT`
        expect(await lost(async () => text(await moved().readable()))).to.include.members(FIRST)
      })

      it('follows a prepared statement that the driver has to retry', async () => {
        const { sql, lost, database } = await start({ max: 1 })
        const write = () => sql`UPDATE products SET price = 0 WHERE id = ${1} RETURNING *`
        await write()
        await database.query('ALTER TABLE products ADD note text')
        expect(await lost(write)).to.deep.equal(FIRST)
        await sql`DEALLOCATE ALL`
        expect(await lost(write)).to.deep.equal(FIRST)
      })

      it('passes on notifications, and counts sending one as a write', async () => {
        const { sql, lost } = await start()
        const heard = gate()
        await sql.listen('news', heard.open)
        expect(await lost(() => sql.notify('news', 'hello'))).to.deep.equal([])
        expect(await heard).to.equal('hello')
      })

      itOn(4)('follows each query of a batch', async () => {
        const { sql, lost, refusalOf } = await start({ max: 1 })
        const fails = () => sql`SELECT 1 / ${0}`
        const batch = (...queries) => sql.batch(queries)
        expect(await lost(() => batch(cut(sql), cut(sql, 9)))).to.deep.equal(FIRST)
        expect(await lost(() => rejection(batch(cut(sql), fails())))).to.deep.equal([])
        const undone = () => batch(sql`BEGIN`, cut(sql), sql`TABLE products`, sql`ROLLBACK`)
        expect(await lost(undone)).to.deep.equal([])
        expect(await refusalOf(undone)).to.equal('uncommitted-read')
        const partly = () => rejection(batch(sql`BEGIN`, cut(sql), sql`COMMIT`, fails()))
        expect(await lost(partly)).to.include.members(FIRST)
        const reads = { batch: () => batch(sql`TABLE brands`, sql`TABLE products`) }
        expect(await lost(() => cut(sql), reads)).to.deep.equal(['batch'])
      })
    })

    describe('values', () => {
      const list = (sql) => ({ list: () => sql`SELECT * FROM products ORDER BY id LIMIT 1` })

      it('takes returned rows as the server sent them', async () => {
        const { default: postgres } = await import(POSTGRES_JS[version])
        const shifted = { to: 23, from: [23], serialize: String, parse: (id) => Number(id) + 1 }
        for (const options of [
          { types: { shifted } },
          { transform: postgres.camel },
          { transform: { value: () => 2 } },
          { transform: { row: () => ({ id: 2 }) } },
        ]) {
          const { sql, lost } = await start({ max: 1, ...options })
          // Version 4 compiles a reader for a statement once it has had some rows.
          for (let n = 0; n < 20; n++) await list(sql).list()
          expect(await lost(() => cut(sql, 2), list(sql))).to.deep.equal([])
          expect(await lost(() => cut(sql, 1), list(sql))).to.deep.equal(['list'])
        }
      })

      it('takes parameters as the server got them', async () => {
        const shifted = { to: 23, from: [23], serialize: (id) => `${id - 1}`, parse: Number }
        const { sql, lost } = await start({ types: { shifted } })
        const reads = { one: READS.one, two: 'SELECT * FROM products WHERE id = 2' }
        expect(await lost(() => cut(sql, sql.typed.shifted(2)), reads)).to.deep.equal(['one'])
      })

      it('widens where the server may spell a typed value another way', async () => {
        const schema = 'CREATE TABLE words (word text PRIMARY KEY)'
        const { sql, lost } = await start({}, { schema })
        const find = (word) => () => sql`SELECT * FROM words WHERE word = ANY(${[word]})`
        const reads = { true: find('true'), 7: find('7'), odd: find('a"\\,}') }
        const add = (value) => () => sql`INSERT INTO words VALUES (${value})`
        expect(await lost(add('a"\\,}'), reads)).to.deep.equal(['odd'])
        expect(await lost(add(true), reads)).to.include('true')
        expect(await lost(add(sql.typed('007', 23)), reads)).to.include('7')
      })
    })

    describe('transactions', () => {
      it('invalidates at the commit, and not on a rollback', async () => {
        const { sql, lost, kept } = await start()
        const write = (then) => () =>
          sql.begin(async (inner) => {
            await cut(inner)
            expect(await kept()).to.deep.equal(EVERYTHING)
            await then(inner)
          })
        const fails = (inner) => inner`SELECT 1 / 0`
        expect(await lost(() => rejection(write(fails)()))).to.deep.equal([])
        expect(await lost(write(ignore))).to.deep.equal(FIRST)
        const both = () => sql.begin((inner) => [cut(inner), cut(inner, 2)])
        expect(await lost(both)).to.deep.equal(['one', 'two', 'all'])
        const undo = (inner) =>
          rejection(inner.savepoint(async (point) => (await cut(point, 2), fails(point))))
        expect(await lost(write(undo))).to.deep.equal(FIRST)
      })

      it('invalidates by row if the first thing that a process sends is a transaction', async () => {
        const { sql, cache } = await start()
        await cache.set('brands', 1, { tags: ['pg:brands'] })
        await cache.set('products', 1, { tags: ['pg:products'] })
        await sql.begin((inner) => cut(inner))
        expect([await cache.has('brands'), await cache.has('products')]).to.deep.equal([
          true,
          false,
        ])
      })

      it('invalidates a prepared transaction when that is committed', async () => {
        const { sql, lost } = await start()
        const name = `on${version}`
        const prepare = () => sql.begin(async (inner) => (await cut(inner), inner.prepare(name)))
        expect(await lost(prepare)).to.deep.equal([])
        expect(await lost(() => sql.unsafe(`COMMIT PREPARED '${name}'`))).to.deep.equal(FIRST)
      })

      it('stores nothing that a transaction read after it wrote', async () => {
        const { sql, refusalOf } = await start()
        const work = () => sql.begin((inner) => [cut(inner), inner`SELECT * FROM products`])
        expect(await refusalOf(work)).to.equal('uncommitted-read')
      })

      it('follows the transactions that the app makes on a reserved connection', async () => {
        const { sql, lost } = await start()
        const own = await sql.reserve()
        const send =
          (...texts) =>
          async () => {
            for (const one of texts) await own.unsafe(one).catch(ignore)
          }
        const CUT = 'UPDATE products SET price = 0 WHERE id = 1'
        expect(await lost(send('BEGIN', CUT))).to.deep.equal([])
        expect(await lost(send('COMMIT AND CHAIN'))).to.deep.equal(FIRST)
        expect(await lost(send(CUT, 'SELEKT', 'COMMIT'))).to.deep.equal([])
        expect(await lost(send(`BEGIN; ${CUT}; COMMIT; SELECT 1 / 0`))).to.deep.equal(FIRST)
        expect(await lost(send(CUT))).to.deep.equal(FIRST)
        expect(await lost(send(`BEGIN; ${CUT}; SELECT 1 / 0`, CUT, 'COMMIT'))).to.deep.equal([])

        const tooLong = (text) => `${text} ${' '.repeat(2 ** 21)}`
        expect(await lost(send(tooLong('BEGIN')))).to.deep.equal(EVERYTHING)
        await send(CUT)()
        expect(await lost(send(tooLong('COMMIT'), 'SELECT'))).to.deep.equal(EVERYTHING)
        expect(await lost(send(CUT))).to.deep.equal(FIRST)
        own.release()
      })

      it('notices a transaction that began before tracking did', async () => {
        const { database, cache, lost } = await start()
        const sql = await newSql(version, database.url)
        const [written, finish] = [gate(), gate()]
        const done = sql.begin(async (inner) => (await cut(inner), written.open(), finish))
        await written
        await trackPostgres(cache, sql)
        expect(await lost(() => (finish.open(), done))).to.include.members(FIRST)
      })

      itOn(3)('follows a BEGIN that the driver calls unsafe, but has sent', async () => {
        const { sql, lost } = await start()
        const work = () => rejection(sql.unsafe('BEGIN; DELETE FROM products; COMMIT'))
        expect(await lost(work)).to.include.members(FIRST)
      })
    })

    describe('connections', () => {
      it('invalidates the writes of a connection that is lost', async () => {
        const { database, cache, lost } = await start()
        const relay = await startProxy(database.port)
        const sql = await newSql(version, database.urlOn(relay.port), { max: 1 })
        await trackPostgres(cache, sql)
        await cut(sql, 2)
        await sql`BEGIN`
        async function write() {
          relay.pairs.forEach((pair) => pair.hold())
          const texts = ['COMMIT', 'UPDATE products SET price = 0 WHERE id = 1']
          const failed = texts.map((one) => rejection(sql.unsafe(one)))
          await until(async () => (await database.query(READS.one)).rows[0].price === 0)
          relay.cut()
          await Promise.all(failed)
        }
        expect(await lost(write)).to.include.members(FIRST)
        expect(await lost(() => cut(sql))).to.deep.equal(FIRST)
      })

      it('drops nothing for a write that is cancelled', async () => {
        const { sql, lost, database } = await start()
        const locker = await database.connect()
        async function write() {
          await locker.query('BEGIN; LOCK products')
          const query = sql`DELETE FROM products`.execute()
          const failed = rejection(query)
          await until(
            async () => (await locker.query('SELECT FROM pg_locks WHERE NOT granted')).rowCount,
          )
          query.cancel()
          expect((await failed).code).to.equal('57014')
        }
        expect(await lost(write)).to.deep.equal([])
      })

      itWith('pgbouncer')('works through PgBouncer', async () => {
        const { database, cache, lost } = await start()
        const port = await startPgBouncer(database.port, 'transaction')
        const sql = await newSql(version, database.urlOn(port), { prepare: false })
        await trackPostgres(cache, sql)
        const reads = { one: () => sql`SELECT * FROM products WHERE id = ${1}`, two: READS.two }
        expect(await lost(() => sql.begin((inner) => cut(inner)), reads)).to.deep.equal(['one'])
      })

      it('reads a slow catalog over another connection of the pool', async () => {
        const { sql, cache, database, lost } = await start()
        const locker = await database.connect()
        // Only the query for the catalog reads this table.
        await locker.query('BEGIN; LOCK pg_policy')
        await sql`SELECT * FROM products`
        const waiting = "SELECT FROM pg_stat_activity WHERE query LIKE 'SET LOCAL%= 60000;%'"
        await until(async () => (await database.query(waiting)).rowCount)
        await locker.query('ROLLBACK')
        await until(async () => (await lost(() => cut(sql))).length === FIRST.length)
        expect(cache.logger.events('callback.error')).to.deep.equal([])
      })
    })

    describe('setting up', () => {
      it('shares a cache with pg, and leaves other instances alone', async () => {
        const { sql, cache, database, lost, tracker } = await start()
        const [pool, other] = [newPool(database.url), await newSql(version, database.url)]
        await trackPostgres(cache, pool)
        expect(await lost(() => pool.query('DELETE FROM products WHERE id = 2'))).to.deep.equal([
          'two',
          'all',
        ])
        const reads = { pg: () => pool.query(READS.one) }
        expect(await lost(() => cut(sql), reads)).to.deep.equal(['pg'])
        expect(await lost(() => other.begin((inner) => cut(inner)))).to.deep.equal([])
        await tracker.close()
        expect(await lost(() => cut(sql), reads)).to.deep.equal([])
      })

      it('refuses what it cannot track, and shows no password', async () => {
        const module = await import(POSTGRES_JS[version])
        const sql = await newSql(version, (await newDatabase()).url, { pass: 'secret' })
        const refusal = async (given) => (await rejection(trackPostgres(newCache(), given))).message
        const reserved = await sql.reserve()
        for (const given of [module, module.default, reserved])
          expect(await refusal(given))
            .to.include('needs an instance of postgres.js')
            .and.not.include('secret')
        reserved.release()
        const other = Object.assign(() => {}, sql, { unsafe: () => Promise.resolve() })
        expect(await refusal(other)).to.include('does not support this version')
        // Until 3.4.11, anything with a `raw` was taken for a template.
        const older = Object.assign(() => sql``, sql)
        if (version === 3) expect(await refusal(older)).to.include('Use 3.4.11')
      })

      it('reports a query that it could not follow, and stores nothing from it', async () => {
        const { sql, cache, refusalOf, lost } = await start()
        const unseen = () => {
          const query = sql`SELECT 1`
          query.handler = Object.assign(() => query.resolve([]), query.handler)
          return query
        }
        expect(await refusalOf(unseen)).to.equal('untracked-read')
        expect(await lost(unseen)).to.deep.equal(EVERYTHING)
        expect(warningsOf(cache).join()).to.include('cannot see the queries')
      })
    })
  })
}
