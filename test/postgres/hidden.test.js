// What SQL does or depends on without saying so, and what reaches a run by another way than its own query.
import { AsyncLocalStorage } from 'node:async_hooks'
import { setImmediate as nextTurn } from 'node:timers/promises'
import { expect } from 'chai'
import DataLoader from 'dataloader'
import express from 'express'
import { httpCache } from 'herdless/express'
import { withoutLiterals } from '../../dist/adapters/postgres/statements/literals.js'
import { loadParser } from '../../dist/adapters/postgres/statements/parser.js'
import { clientFor } from '../support/app.js'
import { listen } from '../support/frameworks.js'
import { describeWith } from '../support/process.js'
import { describeEachPostgres } from '../support/servers.js'
import {
  checkOut,
  EVERY_PRODUCT,
  EVERYTHING,
  READS,
  SHOP,
  startTracked,
  warningsOf,
} from '../support/tracked.js'
import { gate, times, until } from '../support/wait.js'

const cut = (id, price = 1) => `UPDATE products SET price = ${price} WHERE id = ${id}`

async function serve(cache, routes, rule, before = (req, res, next) => next()) {
  const app = express().use(httpCache({ cache, ttl: '1h', ...rule }), before)
  for (const [path, work] of Object.entries(routes))
    app.get(path, async (req, res) => res.json((await work(req)) ?? null))
  return clientFor(await listen(app))
}

describeEachPostgres('a function that SQL reaches with no call', () => {
  it('counts as a call does', async () => {
    const { lostTo } = await startTracked({
      schema: `${SHOP}
        CREATE FUNCTION sold(brands) RETURNS bigint STABLE LANGUAGE sql AS 'SELECT sum(price) FROM products';
        CREATE FUNCTION cut() RETURNS int LANGUAGE sql AS 'UPDATE products SET price = 1 RETURNING 1';
        CREATE FUNCTION cut_two(int, int) RETURNS int LANGUAGE sql AS 'SELECT cut()';
        CREATE AGGREGATE cutting(int) (sfunc = cut_two, stype = int);
        CREATE TYPE total AS (sum bigint);
        CREATE FUNCTION total_of(brands) RETURNS total STABLE LANGUAGE sql AS 'SELECT sold($1)';
        CREATE CAST (brands AS total) WITH FUNCTION total_of;
        CREATE DOMAIN number AS int DEFAULT cut(); CREATE DOMAIN own_number AS number;
        CREATE DOMAIN checked AS int CHECK (cut() > 0);
        CREATE TABLE invoices (n own_number); CREATE TABLE bills (n checked);
        CREATE VIEW words AS SELECT word FROM ts_stat('SELECT price::text::tsvector FROM products')`,
    })
    const reads = {
      field: 'SELECT (b).sold FROM brands b',
      cast: 'SELECT b::total FROM brands b',
      view: 'TABLE words',
    }
    expect(await lostTo(cut(1, 5), { ...reads, brands: READS.brands })).to.eql(Object.keys(reads))
    for (const write of [
      'INSERT INTO invoices DEFAULT VALUES',
      'INSERT INTO bills VALUES (1)',
      'SELECT 1::checked',
      'SELECT cutting(id) FROM brands',
    ])
      expect(await lostTo(write, READS), write).to.eql(EVERYTHING)
  })

  it('is reported for its route if it reads the clock or a sequence', async () => {
    const { cache, pool } = await startTracked({
      schema: `${SHOP} CREATE VIEW recent AS SELECT id, current_date FROM products; CREATE VIEW timed AS SELECT now()`,
    })
    const reads = {
      call: 'SELECT id FROM products WHERE now() IS NOT NULL',
      keyword: 'SELECT id, CURRENT_TIMESTAMP FROM products',
      literal: "SELECT 'today'::date",
      view: 'TABLE recent',
      timed: 'TABLE timed',
      sequence: 'SELECT last_value FROM products_id_seq',
    }
    const others = { plain: READS.all, write: `${cut(1)} AND now() IS NOT NULL RETURNING id` }
    for (const [name, sql] of Object.entries({ ...reads, ...others }))
      for (const key of ['a', 'b'])
        await cache.getOrSet(name + key, async () => (await pool.query(sql), 1), { name })
    expect(
      warningsOf(cache).map(
        (text) => /^a query of (\w+) uses .* can change with time/.exec(text)[1],
      ),
    ).to.eql(Object.keys(reads))
  })
})

describeWith('initdb')('tracked SQL', () => {
  it('keeps a handler out of the cache if it changes the database in any way', async () => {
    const { cache, pool } = await startTracked({
      schema: `${SHOP} CREATE VIEW ticket AS SELECT nextval('products_id_seq')`,
    })
    const { get } = await serve(cache, {
      '/': async (req) => void (await pool.query(req.query.sql)),
    })
    const status = async (sql) => (await get(`/?sql=${encodeURIComponent(sql)}`)).cache
    for (const sql of [
      "SELECT nextval('products_id_seq')",
      "SELECT setval('products_id_seq', 9)",
      'TABLE ticket',
      'SELECT lo_create(0)',
      'NOTIFY changes',
      "SELECT pg_notify('changes', '')",
      'CREATE TABLE made ()',
      'CREATE INDEX ON products (price)',
    ])
      expect(await status(sql), sql).to.include('detail=sql-write')
    expect(await status('EXPLAIN DELETE FROM products')).to.include('stored')
  })

  it("stores a response whose middleware writes, since under audience: 'auto' that runs on a hit too", async () => {
    const { cache, pool, database } = await startTracked()
    const visit = (req, res, next) =>
      pool.query("UPDATE brands SET name = name || '+'").then(() => next())
    const { get } = await serve(
      cache,
      { '/': async () => (await pool.query(READS.one)).rows },
      { audience: 'auto' },
      visit,
    )
    await get('/')
    expect((await get('/')).cache).to.match(/^hit/)
    expect((await database.query('SELECT name FROM brands WHERE id = 1')).rows).to.eql([
      { name: 'a++' },
    ])
  })

  it('drops nothing for a statement that changes nothing', async () => {
    const { lostTo } = await startTracked({ schema: `${SHOP} CREATE EXTENSION citext` })
    for (const sql of [
      'EXPLAIN DELETE FROM products',
      'CREATE TABLE IF NOT EXISTS products ()',
      'CREATE EXTENSION IF NOT EXISTS citext',
      'DROP TABLE IF EXISTS gone, lost',
      'ALTER TABLE products ADD IF NOT EXISTS price int, DROP IF EXISTS gone',
      "CREATE SCHEMA tenant; CREATE TYPE size AS ENUM ('s'); CREATE VIEW tenant.v AS TABLE brands",
    ])
      expect(await lostTo(sql, READS), sql).to.eql([])
    expect(
      await lostTo(
        'ALTER TABLE products ADD IF NOT EXISTS price int, ADD IF NOT EXISTS n int',
        READS,
      ),
    ).to.eql(EVERYTHING)
  })

  it('is parsed once for texts that differ only in the values that they compare', () => {
    const general = (id, name) =>
      withoutLiterals(
        `SELECT 'a = 1', "b = 2" FROM t WHERE id IN (${id}, 9) AND n = '${name}' AND x = 1.5 AND y = '1'::int ORDER BY 1 LIMIT 5;`,
      )
    expect(general(1, "it''s = 3")).to.eql({
      text: `SELECT 'a = 1', "b = 2" FROM t WHERE id IN ($1, $2) AND n = $3 AND x = 1.5 AND y = '1'::int ORDER BY 1 LIMIT $4;`,
      values: ['1', '9', "it's = 3", '5'],
    })
    for (const text of [
      "SELECT E'\\' = 1'",
      'SELECT $$ = 1 $$',
      "SELECT 1 -- '\n = 1",
      'SELECT 1; SET a = 1',
      "SELECT a = 'now'",
    ])
      expect(withoutLiterals(text), text).to.equal(undefined)
  })

  describe('in a long text', () => {
    const rows = (row) => times(4000, row).join()

    it('is not parsed, and is read only once', async () => {
      const parser = await loadParser()
      const text = () => `INSERT INTO t VALUES ${rows((at) => `($${at + 1}, now())`)}`
      const [statement] = parser.statementsIn(text())
      expect(statement).to.include({ isSkimmed: true })
      expect(parser.statementsIn(text())[0]).to.equal(statement)
    })

    it('still names all that it touches, and no more', async () => {
      const { lostTo, cache } = await startTracked({
        schema: `${SHOP} CREATE TABLE "Odd ""one""" (a text);
          CREATE FUNCTION cut() RETURNS int LANGUAGE sql AS 'UPDATE products SET price = 1 RETURNING 1'`,
        functions: { cut: { writes: ['products'] } },
      })
      const reads = { ...READS, odd: 'TABLE "Odd ""one"""' }
      const decoys = rows(
        (at) =>
          [
            "('DELETE FROM brands;')",
            "(E'\\'; DELETE FROM brands')",
            '($a$; TRUNCATE brands $a$) -- cut()\n',
          ][at % 3],
      )
      const ids = rows((at) => at + 5)
      for (const [sql, lost] of [
        [`INSERT INTO public."Odd ""one""" VALUES ${decoys}`, ['odd']],
        [
          `INSERT INTO Products (id) VALUES (1), ${rows((at) => `(${at + 5})`)} ON CONFLICT (id) DO UPDATE SET price = 1`,
          EVERY_PRODUCT,
        ],
        [`WITH gone AS (DELETE FROM ONLY products WHERE id IN (${ids})) SELECT 1`, EVERY_PRODUCT],
        [`SELECT FROM products WHERE id IN (${ids}) FOR UPDATE`, []],
        [`SELECT cut() WHERE 5 IN (${ids})`, EVERY_PRODUCT],
        [
          `BEGIN; ${times(2000, () => "UPDATE brands SET name = 'c';").join('')} COMMIT`,
          ['brands'],
        ],
      ])
        expect(await lostTo(sql, reads), sql.slice(0, 60)).to.eql(lost)
      expect(
        await lostTo(cut(1), { long: `SELECT * FROM products WHERE id IN (1, ${ids})` }),
      ).to.eql(['long'])
      expect(warningsOf(cache)).to.eql([])
    })
  })

  describe('in a transaction', () => {
    async function start() {
      const tracked = await startTracked()
      const own = new AsyncLocalStorage()
      const client = await checkOut(tracked.pool)
      let loads = 0
      const load = async (id) => (
        loads++,
        (
          await (own.getStore() ?? tracked.pool).query('SELECT price FROM products WHERE id = $1', [
            id,
          ])
        ).rows[0].price
      )
      const price = tracked.cache.wrap(load, { key: 'price:{0}' })
      return {
        ...tracked,
        client,
        price,
        inside: (work) => own.run(client, work),
        loads: () => loads,
      }
    }

    it('reads its own writes through values, which others do not see', async () => {
      const { cache, client, price, inside, loads } = await start()
      const total = cache.wrap(async () => (await price(1)) + (await price(2)), { name: 'total' })
      expect([await total(), await total()]).to.eql([30, 30])
      await client.query(`BEGIN; ${cut(1, 7)}`)
      expect(await inside(() => Promise.all([price(1), total(), cache.get('price:1')]))).to.eql([
        7,
        27,
        undefined,
      ])
      expect([await price(1), await total()]).to.eql([10, 30])
      const before = loads()
      await price(2)
      await client.query('ROLLBACK')
      expect([await price(1), await total(), loads()]).to.eql([10, 30, before])
    })

    it("does not take the result of another caller's load", async () => {
      const { cache, pool, client } = await start()
      const slow = gate()
      const load = (on, wait) => async () =>
        [(await on.query(READS.one)).rows[0].price, await wait][0]
      const outside = cache.getOrSet('price', load(pool, slow))
      await client.query(`BEGIN; ${cut(1, 7)}`)
      const inside = cache.getOrSet('price', load(client))
      slow.open()
      expect([await outside, await inside]).to.eql([10, 7])
    })

    it('reads a write that it has sent and not awaited', async () => {
      const { client, price, inside } = await start()
      await price(1).then(() => price(1))
      await client.query('BEGIN')
      const [, read] = await inside(() => Promise.all([client.query(cut(1, 7)), price(1)]))
      expect(read).to.equal(7)
    })

    it('gives hits again once its connection is lost', async () => {
      const { client, price, loads } = await start()
      await price(1)
      await client.query(`BEGIN; ${cut(1, 7)}`)
      const closed = new Promise((resolve) => client.once('end', resolve))
      client.connection.stream.destroy()
      await closed
      expect([await price(1), loads()]).to.eql([10, 1])
    })

    it('is cached when BEGIN and a setting come in one call', async () => {
      const { cache, client } = await start()
      const load = async () => {
        await client.query("BEGIN; SELECT set_config('app.tenant', 'a', true)")
        return [(await client.query(READS.one)).rows, await client.query('COMMIT')][0]
      }
      await cache.getOrSet('a', load)
      expect([await cache.has('a'), cache.stats().invalidations, warningsOf(cache)]).to.eql([
        true,
        0,
        [],
      ])
    })
  })

  describe('through a batch loader', () => {
    const BATCHES = {
      'one query': async (pool, ids) =>
        (await pool.query('SELECT * FROM products WHERE id = ANY($1) ORDER BY id', [ids])).rows,
      'a query for each key': (pool, ids) =>
        Promise.all(
          ids.map(
            async (id) => (await pool.query('SELECT * FROM products WHERE id = $1', [id])).rows[0],
          ),
        ),
      async 'a transaction with a query for each key, the last first'(pool, ids) {
        const client = await pool.connect()
        const rows = []
        await client.query('BEGIN')
        for (const id of ids.toReversed())
          rows.unshift((await client.query('SELECT * FROM products WHERE id = $1', [id])).rows[0])
        await client.query('COMMIT')
        client.release()
        return rows
      },
      async 'two queries in turn'(pool, ids) {
        const rows = await BATCHES['one query'](pool, ids)
        await pool.query(READS.brands)
        return rows
      },
    }
    for (const [name, batch] of Object.entries(BATCHES)) {
      it(`tags each value that ${name} served, and no other`, async () => {
        const { cache, pool } = await startTracked()
        const [loader, idle] = [new DataLoader((ids) => batch(pool, ids)), gate()]
        const bystander = cache.getOrSet('other', async () => (await idle, 1))
        // The second has more to wait for, and so does not end when its row comes.
        await Promise.all([
          cache.getOrSet('1', () => loader.load(1)),
          cache.getOrSet('bare', () => loader.load(2)),
          cache.getOrSet('2', () =>
            Promise.all([loader.load(2), pool.query('SELECT pg_sleep(0.05)').then(() => 1)]),
          ),
        ])
        await nextTurn()
        idle.open()
        await bystander
        expect(await cache.has('2')).to.equal(true)
        await pool.query(cut(2))
        expect(await Promise.all(['2', 'bare', 'other'].map((key) => cache.has(key)))).to.eql([
          false,
          false,
          true,
        ])
      })
    }

    it('tags the responses of two requests that shared a batch, begun by neither', async () => {
      const { cache, pool } = await startTracked()
      let [waiting, dispatch] = [0]
      const loader = new DataLoader(
        (ids) =>
          BATCHES['one query'](pool, ids.toSorted()).then((rows) =>
            ids.map((id) => rows.find((row) => row.id === id)),
          ),
        {
          cache: false,
          batchScheduleFn: (send) => (dispatch = send),
        },
      )
      const both = gate()
      const { get } = await serve(cache, {
        '/:id': (req) => (++waiting === 2 && both.open(), loader.load(Number(req.params.id))),
      })
      const answers = Promise.all([get('/1'), get('/2')])
      await both
      dispatch()
      await answers
      expect(cache.stats().sets).to.equal(2)
      await pool.query(cut(2))
      const again = get('/2')
      await until(() => waiting === 3)
      dispatch()
      expect(JSON.parse((await again).text).price).to.equal(1)
    })

    it("tags a value that came from the loader's memory, but not one that waited for something else", async () => {
      const { cache, pool } = await startTracked()
      const { get } = await serve(cache, {
        async '/'() {
          const loader = new DataLoader((ids) => BATCHES['one query'](pool, ids))
          await loader.loadMany([1, 2])
          await cache.getOrSet('remembered', () => loader.load(2))
          await cache.getOrSet('mixed', async () => [
            await loader.load(2),
            (await pool.query(READS.brands)).rows,
          ])
          await cache.getOrSet('fetched', async () => (await nextTurn(), await nextTurn(), 1))
        },
      })
      await get('/')
      expect(await cache.has('remembered')).to.equal(true)
      await pool.query(cut(2))
      expect(
        await Promise.all(['remembered', 'mixed', 'fetched'].map((key) => cache.has(key))),
      ).to.eql([false, false, true])
    })
  })

  for (const queries of [1, 100]) {
    it(`tags a value that is made with no wait from one of its request's ${queries} queries`, async () => {
      const { cache, pool } = await startTracked()
      const { get } = await serve(cache, {
        async '/'() {
          const remembered = await pool.query(READS.one)
          for (let n = 1; n < queries; n++) await pool.query(READS.brands)
          return cache.getOrSet('remembered', () => remembered.rows)
        },
      })
      expect([(await get('/')).cache, await cache.has('remembered')]).to.eql([
        'fwd=uri-miss; stored',
        true,
      ])
      await pool.query(cut(1))
      expect(await cache.has('remembered')).to.equal(false)
    })
  }

  it('gives a value none of what its request has read untracked', async () => {
    const { cache, pool } = await startTracked()
    const { get } = await serve(cache, {
      async '/'() {
        await cache.untracked(() => pool.query(READS.one))
        return cache.getOrSet('made', () => 1)
      },
    })
    await get('/')
    await pool.query(cut(1))
    expect([await cache.has('made'), (await get('/')).cache.slice(0, 3)]).to.eql([true, 'hit'])
  })

  describe('is reported', () => {
    const WAYS = {
      search_path: (tenant) => [`BEGIN; SET LOCAL search_path TO ${tenant}, public`, 'COMMIT'],
      role: () => ['SET ROLE pg_read_all_data', 'RESET ROLE'],
      'app.tenant': (tenant) => [
        { text: "SELECT set_config('app.tenant', $1, false)", values: [tenant] },
        'RESET ALL',
      ],
    }
    for (const [setting, way] of Object.entries(WAYS)) {
      it(`once for a route that runs under its own ${setting}, unless its entries are split`, async () => {
        const { cache, pool } = await startTracked()
        const client = await checkOut(pool)
        async function read(tenant) {
          const [opening, closing] = way(tenant)
          for (const sql of [opening, READS.all, closing]) await client.query(sql)
        }
        const { get } = await serve(cache, {
          '/hidden': () => read('north'),
          '/split': (req) => read(req.headers['x-tenant']),
          '/plain': async () =>
            void (await client.query(`SET statement_timeout = 5000; ${READS.all}`)),
        })
        for (const path of ['/hidden?a', '/hidden?b', '/split', '/plain'])
          await get(path, { 'X-Tenant': 'south' })
        expect(warningsOf(cache)).to.have.length(1)
        expect(warningsOf(cache)[0]).to.include(
          `the SQL of /hidden runs under a ${setting} that the app changes`,
        )
      })
    }

    it('for a route whose entries have no tracked read and no tags', async () => {
      const { cache, pool } = await startTracked({ ignore: ['brands'] })
      const { get } = await serve(cache, {
        '/tracked': async () => (await pool.query(READS.all)).rows,
        '/ignored': async () => (await pool.query(READS.brands)).rows,
        '/tagged': () => cache.tag('pg:products'),
      })
      for (const n of [1, 2, 3, 4])
        for (const path of ['/tracked', '/ignored', '/tagged']) await get(`${path}?${n}`)
      expect(warningsOf(cache).map((text) => text.split(',')[0])).to.eql([
        'the entries of /ignored have no read that trackPostgres() tracks',
      ])
    })

    it('for a table that the app may keep in memory, unless an entry depends on it', async () => {
      const { cache, pool } = await startTracked()
      await pool.query(`${READS.brands}; ${READS.all}`)
      await cache.getOrSet('price', () => 1, { tags: ['pg:products'] })
      await pool.query(`${cut(1)}; UPDATE brands SET name = 'c' WHERE id = 1`)
      expect(warningsOf(cache)).to.have.length(1)
      expect(warningsOf(cache)[0])
        .to.include('the table brands was read outside')
        .and.include("tags: ['pg:brands']")
    })
  })
})
