import { expect } from 'chai'
import { describeWith } from '../support/process.js'
import {
  EVERY_PRODUCT,
  EVERYTHING,
  READS,
  SHOP,
  startTracked,
  warningsOf,
} from '../support/tracked.js'

const FIRST = ['one', 'all']
const MOVED = ['one', 'absent', 'all']
const NEW = ['absent', 'all']

describeWith('initdb')('tracked SQL', () => {
  describe('invalidates no more than a write can change', () => {
    const cases = [
      ['UPDATE products SET price = 1 WHERE id = 1', FIRST],
      [['UPDATE products SET price = $1 WHERE id = $2', [1, '+01']], FIRST],
      [
        ['UPDATE products p SET price = 1 WHERE p.id = ANY($1::int[]) AND price > 0', [[1, 9]]],
        FIRST,
      ],
      ['UPDATE products SET price = 1 WHERE id = 1 OR 2 = id', ['one', 'two', 'all']],
      ['UPDATE products SET price = 1 WHERE id = 1 OR price = 20', EVERY_PRODUCT],
      ['UPDATE products SET price = 1 WHERE NOT id = 1', EVERY_PRODUCT],
      ['UPDATE products SET price = 1 WHERE id NOT IN (1)', EVERY_PRODUCT],
      ['UPDATE products SET price = 1 WHERE id = 1.4::int', EVERY_PRODUCT],
      [['UPDATE products SET price = 1 WHERE id = ANY($1)', ['{1}']], EVERY_PRODUCT],
      ['UPDATE products SET id = 3 WHERE id = 1', MOVED],
      ['UPDATE products SET id = 3 WHERE id IN (3, 1)', MOVED],
      ['UPDATE products SET price = 1 FROM brands b WHERE b.id = 1', EVERY_PRODUCT],
      ['UPDATE products SET price = 1 WHERE price < 0', []],
      ['DELETE FROM products WHERE id IN (1)', FIRST],
      [[{ text: 'DELETE FROM products RETURNING id', rows: 1 }], ['one', 'two', 'all']],
      ['INSERT INTO products (id, price) VALUES (3, 1)', NEW],
      ['INSERT INTO products (id, price) VALUES (-3, 1)', ['all']],
      ['INSERT INTO products (price) VALUES (1)', NEW],
      ['INSERT INTO products (id) VALUES (7), (DEFAULT)', NEW],
      ['INSERT INTO products SELECT 3', NEW],
      ['INSERT INTO products (id) VALUES (1) ON CONFLICT DO NOTHING', []],
      [
        'INSERT INTO products (id) VALUES (1) ON CONFLICT (id) DO UPDATE SET id = EXCLUDED.id, price = 1',
        FIRST,
      ],
      ['INSERT INTO products (id) VALUES (1) ON CONFLICT (id) DO UPDATE SET id = 3', MOVED],
      [
        'WITH gone AS (DELETE FROM products WHERE id = 1 RETURNING 1) SELECT FROM gone LIMIT 0',
        FIRST,
      ],
      [
        'WITH gone AS (DELETE FROM products WHERE id = 1) UPDATE brands SET name = name WHERE false',
        [...FIRST, 'brands'],
      ],
      ['WITH products AS (SELECT 1) DELETE FROM products WHERE id = 1', FIRST],
      ['EXPLAIN ANALYZE DELETE FROM products WHERE id = 1', FIRST],
      [
        'MERGE INTO products p USING brands b ON p.id = b.id WHEN MATCHED THEN UPDATE SET price = 1',
        EVERY_PRODUCT,
      ],
      ['PREPARE cut (int) AS DELETE FROM products WHERE id = $1; EXECUTE cut (1)', EVERY_PRODUCT],
      ['COPY (DELETE FROM products WHERE id = 1 RETURNING id) TO STDOUT', FIRST],
      ['TRUNCATE products', EVERY_PRODUCT],
      ['TRUNCATE brands CASCADE', EVERYTHING],
      ['DELETE FROM brands WHERE id = 1', EVERYTHING],
      ["UPDATE brands SET name = 'c' WHERE id = 1", ['brands']],
      [
        'SELECT count(*), now(), lower(name) FROM brands GROUP BY name; SET search_path = public; ANALYZE',
        [],
      ],
      ['SELECT FROM products p FOR UPDATE OF p', []],
      ['CREATE TABLE other (id int)', []],
      ['CREATE TEMP TABLE scratch AS TABLE products; DELETE FROM scratch; DROP TABLE scratch', []],
      ['ALTER TABLE products ADD note text', EVERYTHING],
      ['DO $$ BEGIN DELETE FROM products; END $$', EVERYTHING],
    ]
    for (const [sql, lost] of cases) {
      it(JSON.stringify(sql), async () => {
        expect(await (await startTracked()).lostTo(sql, READS)).to.deep.equal(lost)
      })
    }
  })

  it('ties a read to its rows only if no other row can change it', async () => {
    const { lostTo } = await startTracked()
    const narrow = {
      joined: 'SELECT * FROM products p JOIN brands b ON b.id = p.brand_id WHERE p.id = 1',
      nested: 'SELECT * FROM (SELECT * FROM public.products WHERE public.products.id = 1) x',
      shadowed: 'WITH products AS (SELECT 1) SELECT * FROM products',
    }
    const wide = {
      selfJoin: 'SELECT * FROM products a, products b WHERE a.id = 1',
      subquery: 'SELECT (SELECT max(price) FROM products) FROM products WHERE id = 1',
      union: 'SELECT * FROM products WHERE id = 1 UNION SELECT * FROM products',
      ownName: 'WITH products AS (SELECT * FROM products) SELECT * FROM products WHERE price = 1',
      otherTable: 'SELECT * FROM products, brands b WHERE b.id = 1',
      renamed: 'SELECT * FROM products p (price, id, cost) WHERE id = 1',
      merged: 'SELECT * FROM brands FULL JOIN products USING (id) WHERE id = 1',
      onClause: 'SELECT * FROM products p LEFT JOIN brands b ON p.id = 1',
      outerName: 'SELECT (SELECT sum(price) FROM products WHERE b.id = 1) FROM brands b',
      sampled: 'SELECT * FROM products TABLESAMPLE SYSTEM (100)',
    }
    const write = 'UPDATE products SET price = 1 WHERE id = 2'
    expect(await lostTo(write, { ...narrow, ...wide })).to.deep.equal(Object.keys(wide))
  })

  it('keeps the rows that were found through an insert, and drops what may have missed it', async () => {
    const { lostTo } = await startTracked()
    const lost = await lostTo('INSERT INTO products (price) VALUES (1)', {
      both: 'SELECT * FROM products WHERE id IN (1, 2)',
      some: 'SELECT * FROM products WHERE id IN (1, 3)',
      counted: 'SELECT count(*) FROM products WHERE id = 3',
      repeated: 'SELECT * FROM products p, brands WHERE p.id IN (1, 3)',
      inner: 'SELECT (SELECT price FROM products WHERE id = 3)',
      explained: 'EXPLAIN ANALYZE SELECT * FROM products WHERE id = 3',
    })
    expect(lost).to.deep.equal(['some', 'counted', 'repeated', 'inner', 'explained'])
  })

  it('knows each spelling of text, UUID and composite keys, and shows none of them', async () => {
    const id = 'a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11'
    const { lostTo, cache } = await startTracked({
      schema: `CREATE EXTENSION citext;
        CREATE TABLE t (id text PRIMARY KEY); INSERT INTO t VALUES ('secret'), ('b');
        CREATE TABLE u (id uuid PRIMARY KEY); INSERT INTO u VALUES ('${id}'), (gen_random_uuid());
        CREATE TABLE c (a int, b text, PRIMARY KEY (a, b)); INSERT INTO c VALUES (1, 'x'), (1, 'y');
        CREATE TABLE i (id citext PRIMARY KEY); INSERT INTO i VALUES ('a')`,
    })
    const reads = {
      secret: ['SELECT * FROM t WHERE id = $1', ['secret']],
      b: "SELECT * FROM t WHERE id = 'b'",
      uuid: ['SELECT * FROM u WHERE id = $1', [id]],
      x: "SELECT * FROM c WHERE a = 1 AND b = 'x'",
      y: "SELECT * FROM c WHERE a = 1 AND b = 'y'",
      half: 'SELECT * FROM c WHERE a = 1',
      folded: "SELECT * FROM i WHERE id = 'a'",
    }
    await lostTo('SELECT', reads)
    expect(
      cache.engine.entries
        .peek('vsecret')
        .tags.filter((tag) => tag.startsWith('tpg'))
        .join(),
    ).not.to.include('secret')
    const write = `DELETE FROM t WHERE id = 'secret'; DELETE FROM c WHERE b = 'x' AND a = 1;
      DELETE FROM u WHERE id = '{${id.toUpperCase().replaceAll('-', '')}}'; DELETE FROM i WHERE id = 'A'`
    expect(await lostTo(write, reads)).to.deep.equal(['secret', 'uuid', 'x', 'half', 'folded'])
    expect(warningsOf(cache)).to.deep.equal([])
  })

  it('does not trust the key of an upsert that conflicts on another column', async () => {
    const { lostTo } = await startTracked({
      schema: `${SHOP} CREATE UNIQUE INDEX ON products (price)`,
    })
    const upsert =
      'INSERT INTO products (id, price) VALUES (9, 10) ON CONFLICT (price) DO UPDATE SET brand_id = 2'
    expect(await lostTo(upsert, READS)).to.include('one')
  })

  it('expands views, partitions, inheritance and row policies', async () => {
    const { lostTo } = await startTracked({
      schema: `${SHOP}
        CREATE VIEW cheap AS SELECT price AS id FROM products;
        CREATE VIEW cheaper AS SELECT * FROM cheap;
        CREATE MATERIALIZED VIEW frozen AS SELECT * FROM products;
        CREATE TABLE events (id int PRIMARY KEY) PARTITION BY RANGE (id);
        CREATE TABLE early PARTITION OF events FOR VALUES FROM (0) TO (10);
        CREATE TABLE parent (id int PRIMARY KEY); CREATE TABLE child () INHERITS (parent);
        CREATE TABLE notes (id int); CREATE POLICY own ON notes USING (id IN (SELECT id FROM brands))`,
    })
    const names = ['cheaper', 'frozen', 'events', 'early', 'parent', 'child', 'notes', 'products']
    const reads = Object.fromEntries(
      names.map((name) => [name, `SELECT * FROM ${name} WHERE id = 1`]),
    )
    for (const [sql, lost] of Object.entries({
      'UPDATE products SET price = 1 WHERE id = 2': ['cheaper'],
      'UPDATE cheaper SET id = 5 WHERE id = 10': ['cheaper', 'products'],
      'REFRESH MATERIALIZED VIEW frozen': ['frozen'],
      'INSERT INTO early (id) VALUES (1)': ['events', 'early'],
      'INSERT INTO events (id) VALUES (2)': [],
      'INSERT INTO child (id) VALUES (1)': ['parent', 'child'],
      'INSERT INTO brands (id) VALUES (3)': ['notes'],
    }))
      expect(await lostTo(sql, reads), sql).to.deep.equal(lost)
  })

  describe('with functions and triggers', () => {
    const schema = `${SHOP}
      CREATE TABLE audit (id int);
      CREATE FUNCTION total() RETURNS bigint STABLE LANGUAGE sql AS 'SELECT sum(price) FROM products';
      CREATE FUNCTION sold(brands) RETURNS bigint STABLE LANGUAGE sql AS 'SELECT total()';
      CREATE FUNCTION cut() RETURNS void LANGUAGE sql AS 'UPDATE products SET price = 1';
      CREATE PROCEDURE cut_all() LANGUAGE sql AS 'UPDATE products SET price = 1';
      CREATE FUNCTION note() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN INSERT INTO audit VALUES (1); RETURN NULL; END';
      CREATE TRIGGER noted AFTER DELETE ON products EXECUTE FUNCTION note();
      CREATE VIEW totals AS SELECT total()`
    const callers = {
      total: 'SELECT total()',
      view: 'TABLE totals',
      field: 'SELECT b.sold FROM brands b',
    }
    const reads = { ...READS, audit: 'TABLE audit' }

    it('counts each as touching every table, and says so once', async () => {
      const { lostTo, cache } = await startTracked({ schema })
      expect(await lostTo('INSERT INTO audit VALUES (1)', callers)).to.deep.equal(
        Object.keys(callers),
      )
      expect(await lostTo('SELECT total()', reads)).to.deep.equal([])
      for (const sql of [
        'SELECT cut()',
        'SELECT cut()',
        'CALL cut_all()',
        'DELETE FROM products WHERE false',
      ])
        expect(await lostTo(sql, reads), sql).to.deep.equal(Object.keys(reads))
      expect(warningsOf(cache).map((text) => /the \w+ (\w+)/.exec(text)[1])).to.deep.equal([
        'total',
        'sold',
        'cut',
        'cut_all',
        'noted',
      ])
    })

    it('goes by what is declared', async () => {
      const cuts = { writes: ['public.products'] }
      const { lostTo, cache } = await startTracked({
        schema,
        functions: { total: { reads: ['products'] }, cut: cuts, cut_all: { writes: ['prodcts'] } },
        triggers: { noted: { writes: ['audit'] } },
      })
      expect(await lostTo('INSERT INTO audit VALUES (1)', { view: callers.view })).to.deep.equal([])
      expect(await lostTo('SELECT cut()', { ...reads, view: callers.view })).to.deep.equal([
        ...EVERY_PRODUCT,
        'audit',
        'view',
      ])
      expect(await lostTo('DELETE FROM products WHERE id = 1', reads)).to.deep.equal([
        ...FIRST,
        'audit',
      ])
      expect(warningsOf(cache).join()).to.include('cut_all is declared to touch prodcts')
    })
  })

  it('leaves ignored tables out, but not what they cascade to', async () => {
    const { lostTo } = await startTracked({ ignore: ['brands'] })
    expect(await lostTo('DELETE FROM brands WHERE id = 1', READS)).to.deep.equal(EVERY_PRODUCT)
  })

  it('ignores a name with a schema only if no other schema has that table', async () => {
    const { lostTo, cache } = await startTracked({
      schema: `${SHOP} CREATE SCHEMA queue; CREATE TABLE queue.products (LIKE products); CREATE TABLE queue.jobs ()`,
      ignore: ['queue.products', 'queue.jobs'],
    })
    const reads = { all: READS.all, jobs: 'TABLE queue.jobs' }
    expect(await lostTo('TRUNCATE products, queue.jobs', reads)).to.deep.equal(['all'])
    expect(warningsOf(cache).join()).to.match(/^queue.products is not ignored[^;]*schema\.$/)
  })

  it("drops an enum's values after DDL, and knows the functions of information_schema", async () => {
    const { lostTo, cache } = await startTracked({ schema: "CREATE TYPE size AS ENUM ('s')" })
    const reads = {
      sizes: 'SELECT enum_range(null::size)',
      columns: 'TABLE information_schema.columns LIMIT 1',
    }
    expect(await lostTo("ALTER TYPE size ADD VALUE 'm'", reads)).to.deep.equal(['sizes', 'columns'])
    expect(warningsOf(cache)).to.deep.equal([])
  })

  it('reads the catalog again after DDL', async () => {
    const { lostTo, pool } = await startTracked()
    await pool.query('TABLE products')
    await pool.query('CREATE TABLE stock (id int REFERENCES products ON DELETE CASCADE)')
    const reads = { stock: 'TABLE stock', brands: READS.brands }
    expect(await lostTo('DELETE FROM products WHERE id = 1', reads)).to.deep.equal(['stock'])
  })

  it('notices a migration from outside within catalogTtl', async () => {
    const { lostTo, database, cache } = await startTracked({
      schema: `${SHOP} CREATE VIEW v AS SELECT id FROM brands`,
    })
    const reads = { view: 'TABLE v' }
    const later = async () => {
      cache.clock.advance(60_000)
      await lostTo('TABLE brands', {})
    }
    expect(await lostTo(later, reads)).to.deep.equal([])
    await database.query(
      'CREATE OR REPLACE VIEW v AS SELECT id FROM products; CREATE TABLE fresh ()',
    )
    expect(await lostTo(later, reads)).to.deep.equal(['view'])
    expect(await lostTo('DELETE FROM products', { ...reads, fresh: 'TABLE fresh' })).to.deep.equal([
      'view',
    ])
  })

  it('does not store what was read from a temporary table', async () => {
    const { refusalOf, pool } = await startTracked({ poolOptions: { max: 1 } })
    await pool.query('CREATE TEMP TABLE scratch AS TABLE products')
    expect(await refusalOf('TABLE scratch')).to.equal('untracked-read')
  })

  it('stores a run that read thousands of rows one by one, and still drops it', async () => {
    const { lostTo, pool } = await startTracked()
    async function many() {
      for (let start = 0; start < 6000; start += 400) {
        const ids = Array.from({ length: 400 }, (_, at) => 6000 - start - at)
        await pool.query('SELECT FROM products WHERE id = ANY($1)', [ids])
      }
    }
    expect(await lostTo('DELETE FROM products WHERE id = 1', { many })).to.deep.equal(['many'])
  })

  it('reports no table for a route that would get hits, in shadow mode', async () => {
    const { pool, cache } = await startTracked()
    const list = cache.wrap(async () => (await pool.query('TABLE products'), 1), {
      name: 'list',
      mode: 'shadow',
    })
    for (let round = 0; round < 60; round++) {
      await list().then(() => list())
      await pool.query('UPDATE products SET price = 1 WHERE id = 1')
    }
    expect(warningsOf(cache)).to.deep.equal([])
  })

  it('reports a table that is written so often that its entries go unused', async () => {
    const { pool, cache } = await startTracked()
    const list = (name) =>
      cache.wrap(async () => (await pool.query('TABLE products; TABLE brands'), 1), { name })
    const [unused, used] = [list('unused'), list('used')]
    for (let round = 0; round < 60; round++) {
      await Promise.all([unused(), used().then(() => used())])
      await pool.query('UPDATE products SET price = 1 WHERE id = 1')
    }
    expect(warningsOf(cache)).to.have.length(1)
    expect(warningsOf(cache)[0]).to.include(
      'products is written so often that the entries of unused',
    )
  })
})
