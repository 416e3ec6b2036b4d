import { once } from 'node:events'
import { cpSync, mkdirSync, readdirSync, realpathSync, symlinkSync } from 'node:fs'
import { createRequire } from 'node:module'
import { dirname, join } from 'node:path'
import { Readable } from 'node:stream'
import { pipeline } from 'node:stream/promises'
import KeyvPostgres from '@keyv/postgres'
import { expect } from 'chai'
import { keyvStore } from 'herdless/keyv'
import { trackPostgres } from 'herdless/postgres'
import Keyv from 'keyv'
import pg from 'pg'
import copyStreams from 'pg-copy-streams'
import Cursor from 'pg-cursor'
import QueryStream from 'pg-query-stream'
import { newCache } from '../support/caches.js'
import { later } from '../support/cleanup.js'
import { describeWith, itWith, root, run } from '../support/process.js'
import { newDatabase, startPgBouncer, temporaryFolder } from '../support/servers.js'
import { checkOut, newPool, READS, SHOP, startTracked, warningsOf } from '../support/tracked.js'
import { rejection, times, until } from '../support/wait.js'

const BY_ID = 'SELECT * FROM products WHERE id = $1'
const CUT = 'UPDATE products SET price = 1 WHERE id = $1'

const withCallback = (send) =>
  new Promise((resolve, reject) =>
    send((error, result) => (error ? reject(error) : resolve(result))),
  )

/** Each way to send a query with pg. */
const WAYS = {
  'a promise': (client, text, values) => client.query(text, values),
  'a callback': (client, text, values) => withCallback((done) => client.query(text, values, done)),
  'a callback in the config': (client, text, values) =>
    withCallback((callback) => client.query({ text, values, callback })),
  'a config with getters': (client, text, values) =>
    client.query(
      Object.create({
        get text() {
          return text
        },
        get values() {
          return values
        },
      }),
    ),
  'a named statement, then its name alone': async (client, text, values) => {
    const name = text.slice(0, 6)
    await client.query({ name, text, values: [0] })
    return client.query({ name, values })
  },
  'a Query with events': (client, text, values) =>
    once(client.query(new pg.Query(text, values)), 'end'),
  'a cursor': async (client, text, values) => {
    const cursor = client.query(new Cursor(text, values))
    await cursor.read(10)
    await cursor.close()
  },
  'a stream': (client, text, values) => client.query(new QueryStream(text, values)).toArray(),
}

describeWith('initdb')('trackPostgres', () => {
  for (const [way, send] of Object.entries(WAYS)) {
    it(`follows reads and writes sent with ${way}`, async () => {
      const { pool, lostTo } = await startTracked()
      const client = await checkOut(pool)
      const reads = { one: () => send(client, BY_ID, [1]), two: () => send(client, BY_ID, [2]) }
      expect(await lostTo(() => send(client, CUT, [1]), reads)).to.deep.equal(['one'])
    })
  }

  it('follows COPY in both directions', async () => {
    const { pool, lostTo } = await startTracked()
    const client = await checkOut(pool)
    const out = (what) => () => client.query(copyStreams.to(`COPY ${what} TO STDOUT`)).toArray()
    const load = () =>
      pipeline(
        Readable.from(['3\t1\t5\n']),
        client.query(copyStreams.from('COPY products FROM STDIN')),
      )
    const reads = { table: out('products'), query: out(`(${READS.absent})`), other: out('brands') }
    expect(await lostTo(load, reads)).to.deep.equal(['table', 'query'])
  })

  it('tags a run that ends while its cursor is still open', async () => {
    const { pool, lostTo } = await startTracked()
    const client = await checkOut(pool)
    const first = () => client.query(new Cursor(READS.all)).read(1)
    expect(await lostTo([CUT, [2]], { first })).to.deep.equal(['first'])
  })

  it('gives each of 50 runs on a small pool its own rows, through nested callbacks', async () => {
    const { pool, cache } = await startTracked({
      schema: `${SHOP} INSERT INTO products SELECT generate_series(3, 100)`,
    })
    const load = (id) =>
      withCallback((done) =>
        pool.query(BY_ID, [id], () =>
          pool.connect((_, client, release) =>
            client.query(BY_ID, [id + 50], (error) => (release(), done(error, id))),
          ),
        ),
      )
    await Promise.all(times(50, (at) => cache.getOrSet(`${at + 1}`, () => load(at + 1))))
    for (let id = 1; id <= 50; id++) {
      const rows = cache.engine.entries.peek(`v${id}`).tags.filter((tag) => /:\d+$/.test(tag))
      expect(rows).to.deep.equal([`tpg:products:${id}`, `tpg:products:${id + 50}`])
    }
  })

  it('widens a write whose values the caller reused before it ran', async () => {
    const { pool, lostTo } = await startTracked({ poolOptions: { pipeline: true } })
    const client = await checkOut(pool)
    function write() {
      const values = [1]
      const sent = client.query(CUT, values)
      values[0] = 2
      return sent
    }
    expect(await lostTo(write, READS)).to.include('one')
  })

  it("leaves results, errors and the caller's config as they are without it", async () => {
    const { pool, database } = await startTracked()
    const [client, plain] = [await checkOut(pool), await database.connect()]
    const config = Object.freeze({ text: BY_ID, rowMode: 'array' })
    expect((await client.query(config, [1])).rows).to.deep.equal([[1, 1, 10]])
    expect(
      (await client.query('SELECT 1; SELECT 2')).map(({ rowCount }) => rowCount),
    ).to.deep.equal([1, 1])
    expect((await client.query('')).command).to.equal(null)
    for (const args of [['SELEKT'], [BY_ID, ['x']], [{}], [BY_ID, 'no list'], ['SELECT \0']]) {
      const [own, usual] = [
        await rejection(client.query(...args)),
        await rejection(plain.query(...args)),
      ]
      expect([own.constructor, own.message]).to.deep.equal([usual.constructor, usual.message])
    }
    expect(() => client.query(null)).to.throw('null or undefined query')
    expect(() => client.query('SELECT', [], 'x')).to.throw('callback is not a function')
    async function caller() {
      await client.query('SELEKT')
    }
    expect((await rejection(caller())).stack).to.include('caller')
  })

  it('covers every client when it is given the module, is safe twice, and stops when closed', async () => {
    const { database, cache, tracker, lostTo, pool } = await startTracked()
    const trackers = [tracker, await trackPostgres(cache, pg), await trackPostgres(cache, pg)]
    let invalidations = 0
    const write = (on) => async () => {
      const stop = cache.on('cache.invalidate', () => invalidations++)
      await on.query(CUT, [1])
      stop()
    }
    expect(await lostTo(write(database), READS)).to.deep.equal(['one', 'all'])
    await trackers.pop().close()
    expect(await lostTo(write(pool), READS)).to.deep.equal(['one', 'all'])
    expect(invalidations).to.equal(2)
    for (const one of trackers) await one.close()
    expect(await lostTo(write(pool), READS)).to.deep.equal([])
  })

  it('sends the values of the first query as they were at the call', async () => {
    const { pool } = await startTracked()
    const batch = [7, 8]
    const inserted = (await checkOut(pool)).query('INSERT INTO brands SELECT unnest($1::int[])', [
      batch,
    ])
    batch.length = 0
    expect((await inserted).rowCount).to.equal(2)
  })

  for (const first of ['BEGIN', 'SELECT 1 + 1']) {
    it(`fails no query by the timeouts of a client whose ${first} waits for the catalog`, async () => {
      const poolOptions = { query_timeout: 500, statement_timeout: 500, max: 1 }
      const { pool, database, cache } = await startTracked({ poolOptions })
      const client = await checkOut(pool)
      await database.query('BEGIN; LOCK pg_policy')
      const answer = client.query(first)
      const waiter = await database.connect()
      const waiting = "SELECT FROM pg_locks WHERE waitstart < clock_timestamp() - interval '600 ms'"
      await until(async () => (await waiter.query(waiting)).rowCount > 0)
      await database.query('COMMIT')
      await answer
      expect(cache.logger.events('callback.error')).to.deep.equal([])
    })
  }

  it("covers an ORM's own copy of pg, loaded before or after the call", async () => {
    function copyOfPg() {
      const folder = join(temporaryFolder(), 'node_modules')
      const real = realpathSync(join(root, 'node_modules/pg'))
      cpSync(real, join(folder, 'pg'), { recursive: true })
      for (const name of readdirSync(dirname(real)).filter((one) => /^pg.+/.test(one)))
        symlinkSync(join(dirname(real), name), join(folder, name))
      return createRequire(join(folder, 'app.js'))('pg')
    }
    const { database, cache } = await startTracked()
    const early = copyOfPg()
    await trackPostgres(cache, pg)
    for (const { Pool } of [copyOfPg(), early]) {
      const pool = new Pool({ connectionString: database.url })
      later(() => pool.end())
      const price = () =>
        cache.getOrSet('price', async () => (await pool.query(READS.one)).rows[0].price)
      const before = await price().then(price)
      await pool.query('UPDATE products SET price = price + 1')
      expect(await price()).to.equal(before + 1)
      await cache.delete('price')
    }
  })

  it('serves two caches at once', async () => {
    const { pool, cache } = await startTracked()
    const other = newCache()
    await trackPostgres(other, pool)
    for (const one of [cache, other])
      await one.getOrSet('a', async () => (await pool.query(READS.one)).rows)
    await pool.query(CUT, [1])
    expect([await cache.has('a'), await other.has('a')]).to.deep.equal([false, false])
    expect([...warningsOf(cache), ...warningsOf(other)]).to.deep.equal([])
  })

  it('does not follow the queries of a store that is in the same database', async () => {
    const database = await newDatabase()
    await database.query(SHOP)
    const keyv = new Keyv(new KeyvPostgres({ uri: database.url }), {
      namespace: 'herdless',
      throwOnErrors: true,
    })
    await keyv.get('warm')
    const cache = newCache({ store: keyvStore(keyv), consistency: 'eventual' })
    later(() => keyv.disconnect())
    await trackPostgres(cache, pg)
    const price = cache.wrap(async () => (await database.query(READS.one)).rows[0].price)
    expect(await price()).to.equal(10)
    await cache.written()
    await price()
    await database.query(CUT, [1])
    expect([await price(), cache.stats().hits, cache.stats().invalidations]).to.deep.equal([
      1, 1, 1,
    ])
    await cache.close()
  })

  itWith('pgbouncer')('works through a pooler in transaction mode', async () => {
    const { database, cache, lostTo } = await startTracked()
    const pooled = newPool(database.urlOn(await startPgBouncer(database.port, 'transaction')))
    await trackPostgres(cache, pooled)
    const reads = { one: () => pooled.query(BY_ID, [1]), two: () => pooled.query(BY_ID, [2]) }
    expect(await lostTo(() => pooled.query(CUT, [1]), reads)).to.deep.equal(['one'])
  })

  for (const order of ['before', 'after']) {
    it(`works beside OpenTelemetry's instrumentation, set up ${order} it`, async () => {
      const database = await newDatabase()
      await database.query(SHOP)
      const output = await run(process.execPath, [
        'test/support/traced-postgres.js',
        database.url,
        order,
      ])
      expect(JSON.parse(output)).to.deep.equal({
        prices: [10, 10, 1],
        queries: ['SELECT', 'UPDATE', 'SELECT'],
        tables: [['products'], ['products'], ['products']],
      })
    })
  }

  it('warns if it sees no query while entries are stored', async () => {
    const { cache } = await startTracked()
    for (let n = 0; n < 20; n++) await cache.getOrSet(`${n}`, () => n)
    expect(warningsOf(cache).join()).to.include('has seen no query')
  })

  it('says how to install libpg-query if it is missing, and loads without it', async () => {
    const folder = temporaryFolder()
    for (const part of ['dist', 'package.json'])
      cpSync(join(root, part), join(folder, part), { recursive: true })
    mkdirSync(join(folder, 'node_modules'))
    for (const name of ['@opentelemetry', 'pg'])
      symlinkSync(join(root, 'node_modules', name), join(folder, 'node_modules', name))
    const program = `import pg from 'pg'
      import { createCache } from './dist/src/cache.js'
      import { trackPostgres } from 'herdless/postgres'
      await trackPostgres(createCache(), pg).catch((error) => console.log(error.message))`
    const output = await run(process.execPath, ['--input-type=module', '-e', program], {
      cwd: folder,
    })
    expect(output).to.include('npm install libpg-query@18')
  })

  it('says what is wrong with its arguments, and shows no password', async () => {
    const refusal = async (...args) => (await rejection(trackPostgres(newCache(), ...args))).message
    for (const given of [
      undefined,
      'postgres://u:secret@host',
      new pg.Client({ password: 'secret' }),
    ])
      expect(await refusal(given))
        .to.include('needs the pg module')
        .and.not.include('secret')
    class Native {
      query() {}
    }
    expect(await refusal({ Client: Native, Pool: pg.Pool })).to.include('does not support this pg')
    expect(await refusal(pg, { functions: { f: { write: [] } } })).to.include(
      "functions['f'].write",
    )
  })
})
