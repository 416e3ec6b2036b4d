import { rmSync, writeFileSync } from 'node:fs'
import { expect } from 'chai'
import { memoryStore } from 'herdless'
import { postgresSql, watchPostgres } from 'herdless/postgres'
import { redisStore } from 'herdless/redis'
import pg from 'pg'
import { newCache, readyCache } from '../support/caches.js'
import { fileWith } from '../support/command.js'
import { newNamespace } from '../support/member.js'
import { startProxy } from '../support/proxy.js'
import { describeWithRedis, sharedRedis } from '../support/redis.js'
import { describeEachPostgres, newDatabase } from '../support/servers.js'
import { rejection, times, until } from '../support/wait.js'

const PRODUCTS = `CREATE TABLE products (id int, brand text); INSERT INTO products VALUES (1, 'a'), (2, NULL)`
const RULES = { products: { tags: ['products', 'product:{id}', 'brand:{brand}'] } }
const TAGS = [
  'products',
  'product:1',
  'product:2',
  'product:3',
  'brand:a',
  'brand:b',
  'brand:null',
  'other',
]
const WHOLE_TABLE = TAGS.slice(0, -1)

async function start({
  schema = PRODUCTS,
  tables = RULES,
  tags = TAGS,
  cache = newCache(),
  proxied,
  ...options
} = {}) {
  const database = await newDatabase()
  await database.query(`${schema}; CREATE TABLE fence (id int)`)
  const proxy = proxied && (await startProxy(database.port))
  const url = proxy ? database.urlOn(new URL(proxy.url).port) : database.url
  const all = { ...tables, fence: { tags: ['fence'] } }
  const watcher = await watchPostgres(cache, url, { tables: all, install: true, ...options })
  const fill = (on = cache) =>
    Promise.all(
      [...tags, 'fence'].map((tag) => on.set(tag, 1, { tags: [tag], staleIfError: '1h' })),
    )
  async function lost(on = cache) {
    const found = await Promise.all(tags.map((tag) => on.has(tag)))
    return tags.filter((_, index) => !found[index])
  }
  /** The tags that some SQL invalidates. Notifications keep their order, so the fence comes last. */
  async function after(sql, on = cache) {
    await fill(on)
    await database.query(sql)
    await database.query('INSERT INTO fence VALUES (1)')
    await until(async () => !(await on.has('fence')))
    return lost(on)
  }
  return { database, cache, watcher, proxy, fill, lost, after }
}

describeEachPostgres('invalidation from PostgreSQL', (version) => {
  it('is tested on the version that the title names', async () => {
    const { rows } = await (await newDatabase()).query('SHOW server_version_num')
    expect(Math.floor(rows[0].server_version_num / 10_000)).to.equal(version)
  })

  it('covers a row before and after each change', async () => {
    const { after } = await start()
    expect(await after("INSERT INTO products VALUES (3, 'b')")).to.deep.equal([
      'products',
      'product:3',
      'brand:b',
    ])
    expect(await after("UPDATE products SET brand = 'b' WHERE id = 1")).to.deep.equal([
      'products',
      'product:1',
      'brand:a',
      'brand:b',
    ])
    expect(await after('DELETE FROM products WHERE id = 2')).to.deep.equal([
      'products',
      'product:2',
    ])
    expect(await after('DELETE FROM products WHERE id = 9')).to.deep.equal([])
    expect(
      await after('SET session_replication_role = replica; DELETE FROM products WHERE id = 3'),
    ).to.include('product:3')
  })

  if (version >= 18)
    it('invalidates the whole table, and warns, if a tag names a virtual column', async () => {
      const { after, cache } = await start({
        schema: `CREATE TABLE products (id int, name text, brand text GENERATED ALWAYS AS (lower(name)) VIRTUAL);
          INSERT INTO products VALUES (1, 'A'), (2, 'B')`,
      })
      expect(await after("UPDATE products SET name = 'a' WHERE id = 1")).to.deep.equal(WHOLE_TABLE)
      const warnings = cache.logger.events('config.warning')
      expect(warnings).to.have.length(1)
      expect(warnings[0].message).to.include('the virtual column brand of products')
    })

  it('follows only the changes in `on`', async () => {
    const { after } = await start({ tables: { products: { tags: ['products'], on: ['delete'] } } })
    expect(
      await after('INSERT INTO products VALUES (3); UPDATE products SET id = 4'),
    ).to.deep.equal([])
    expect(await after('DELETE FROM products')).to.deep.equal(['products'])
  })

  it('invalidates nothing on a rollback, or before the commit', async () => {
    const { after, database } = await start()
    expect(await after('BEGIN; DELETE FROM products; ROLLBACK')).to.deep.equal([])
    const undone =
      'SAVEPOINT s; INSERT INTO products SELECT generate_series(1, 2000); ROLLBACK TO s'
    expect(await after(`BEGIN; ${undone}; INSERT INTO products VALUES (3); COMMIT`)).to.deep.equal([
      'products',
      'product:3',
    ])
    await (await database.connect()).query('BEGIN; DELETE FROM products')
    expect(await after('SELECT')).to.deep.equal([])
  })

  for (const [what, sql] of Object.entries({
    TRUNCATE: 'TRUNCATE products',
    'a row too long to notify': "INSERT INTO products VALUES (9, repeat('é', 5000))",
    'a renamed column':
      'ALTER TABLE products RENAME brand TO maker; INSERT INTO products VALUES (9)',
    'a notification that it cannot read': `NOTIFY herdless, '{"table":"products","rows":[7]}'`,
  })) {
    it(`widens to the table on ${what}`, async () => {
      expect(await (await start()).after(sql)).to.deep.equal(WHOLE_TABLE)
    })
  }

  it('widens to the table on 100,000 rows, with few notifications, and narrows again', async () => {
    const long = `brand:${'x'.repeat(200)}`
    const { after, database } = await start({ tags: [long, ...TAGS] })
    let heard = 0
    const other = (await database.connect()).on('notification', () => heard++)
    await other.query('LISTEN herdless')
    expect(await after('INSERT INTO products SELECT generate_series(10, 100009)')).to.deep.equal([
      long,
      ...WHOLE_TABLE,
    ])
    await until(() => heard >= 1002)
    await other.query('SELECT')
    expect(heard).to.equal(1002)
    expect(await after('DELETE FROM products WHERE id = 2')).to.deep.equal([
      'products',
      'product:2',
    ])
  })

  it('follows changes made straight to a partition', async () => {
    const schema = `CREATE TABLE products (id int, brand text) PARTITION BY RANGE (id);
      CREATE TABLE low PARTITION OF products FOR VALUES FROM (0) TO (10)`
    const { after } = await start({ schema })
    expect(await after('INSERT INTO low VALUES (3)')).to.deep.equal(['products', 'product:3'])
    expect(await after('TRUNCATE low')).to.deep.equal(WHOLE_TABLE)
  })

  it('follows the rows of a child table', async () => {
    const { after } = await start({
      schema: `${PRODUCTS}; CREATE TABLE child () INHERITS (products); INSERT INTO child VALUES (3)`,
    })
    expect(await after('DELETE FROM products WHERE id = 3')).to.deep.equal([
      'products',
      'product:3',
    ])
  })

  it('notices that a migration replaced the table, and installs its triggers again', async () => {
    const { database, cache, watcher, fill, lost, after } = await start({ heartbeat: '1s' })
    await fill()
    await database.query(`DROP TABLE products; ${PRODUCTS}`)
    await until(() => watcher.state === 'disconnected')
    await until(() => watcher.state === 'listening')
    expect(await lost()).to.deep.equal(WHOLE_TABLE)
    expect(cache.logger.events('callback.error')[0].message).to.include('"products" are gone')
    expect(await after('DELETE FROM products WHERE id = 2')).to.deep.equal([
      'products',
      'product:2',
    ])
  })

  it('quotes every name', async () => {
    const [schemaName, name, column] = [
      `My "S"`,
      `t.'; DROP TABLE fence; $body$ %s\\`,
      `Co"l'$body$`,
    ]
    const quoted = (text) => `"${text.replaceAll('"', '""')}"`
    const table = `${quoted(schemaName)}.${quoted(name)}`
    const { after } = await start({
      schema: `CREATE SCHEMA ${quoted(schemaName)}; CREATE TABLE ${table} (${quoted(column)} text)`,
      tables: { [`${schemaName}.${name}`]: { tags: [`row:{${column}}`] } },
      tags: ['row:"ü\\', 'row:2'],
    })
    expect(await after(`INSERT INTO ${table} VALUES ('"ü\\')`)).to.deep.equal(['row:"ü\\'])
    expect(await after(`TRUNCATE ${table}`)).to.have.length(2)
  })

  for (const fault of ['cut', 'silence']) {
    it(`turns the table stale on ${fault} of its connection, and drops it once that is back`, async () => {
      const { proxy, watcher, cache, fill, lost, after } = await start({
        proxied: true,
        heartbeat: '1s',
      })
      const failing = () =>
        cache.getOrSet('product:1', () => Promise.reject(new Error('down'))).catch(() => 'gone')
      await fill()
      proxy.mode = 'refuse'
      proxy[fault]()
      await until(() => watcher.state === 'disconnected')
      expect([await lost(), await failing()]).to.deep.equal([WHOLE_TABLE, 1])
      proxy.mode = 'pass'
      await until(() => watcher.state === 'listening')
      expect(await failing()).to.equal('gone')
      expect(await after('DELETE FROM products WHERE id = 2')).to.deep.equal([
        'products',
        'product:2',
      ])
      expect(cache.logger.events('callback.error')[0].callback).to.equal(
        'the connection to PostgreSQL',
      )
    })
  }

  it('prints SQL for a migration, and refuses to start without it', async () => {
    const database = await newDatabase()
    await database.query(PRODUCTS)
    const watch = (tables = RULES, install) =>
      watchPostgres(newCache(), database.url, { tables, install })
    const refusal = async (...args) => (await rejection(watch(...args))).message
    expect(await refusal()).to.include('the triggers of products are missing or out of date')
    await database.query(postgresSql(RULES) + postgresSql(RULES))
    expect((await watch()).state).to.equal('listening')
    expect(await refusal({ products: { tags: ['{id}'] } })).to.include('out of date')
    expect(await refusal({ products: { tags: ['{sku}'] } }, true)).to.include(
      'column "sku" does not exist',
    )
    expect(await refusal({ absent: { tags: ['a'] } }, true)).to.include('"absent" does not exist')
    await database.query(postgresSql(RULES, { uninstall: true }))
    expect((await database.query('SELECT FROM pg_trigger')).rowCount).to.equal(0)
    const together = await Promise.all(times(4, () => watch(RULES, true)))
    expect(together.map(({ state }) => state)).to.deep.equal(times(4, () => 'listening'))
  })

  it("takes the password from a pool's options, where it is hidden", async () => {
    const database = await newDatabase()
    await database.query(PRODUCTS)
    await database.query("CREATE ROLE guarded SUPERUSER LOGIN PASSWORD 'secret'")
    const { options } = new pg.Pool({
      host: '127.0.0.1',
      port: database.port,
      database: new URL(database.url).pathname.slice(1),
      user: 'guarded',
      password: 'secret',
    })
    const watcher = await watchPostgres(newCache(), options, { tables: RULES, install: true })
    expect(watcher.state).to.equal('listening')
  })

  it('refuses a URL that pg cannot use, and survives one that goes bad', async () => {
    const database = await newDatabase()
    await database.query(PRODUCTS)
    const file = fileWith('ca.pem', '')
    const url = `${database.url}?sslrootcert=${file}&sslmode=disable`
    const cache = newCache()
    const watch = () => watchPostgres(cache, url, { tables: RULES, install: true })
    const watcher = await watch()
    rmSync(file)
    expect((await rejection(watch())).message).to.include('cannot start: ENOENT')
    await database.query(
      'SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE datname = current_database() AND pid <> pg_backend_pid()',
    )
    await until(() =>
      cache.logger.events('callback.error').some(({ message }) => /ENOENT/.test(message)),
    )
    writeFileSync(file, '')
    await until(() => watcher.state === 'listening')
  })

  it('checks its rules', () => {
    expect(() => postgresSql({})).to.throw('Use rules by table')
    expect(() => postgresSql({ a: { tags: [] } })).to.throw('Give at least one tag')
    expect(() => postgresSql({ a: { tags: ['a'], on: ['upsert'] } })).to.throw(
      "tables['a'].on[0] is 'upsert'",
    )
  })

  describeWithRedis('with Redis', () => {
    it('reaches a process that does not listen itself', async () => {
      const [{ url }, namespace] = [await sharedRedis(), newNamespace()]
      const member = () =>
        readyCache({ store: [memoryStore(), redisStore(url, { namespace, lease: '200ms' })] })
      const [{ after }, other] = [await start({ cache: await member() }), await member()]
      expect(await after('DELETE FROM products WHERE id = 2', other)).to.deep.equal([
        'products',
        'product:2',
      ])
      expect(await after('TRUNCATE products', other)).to.deep.equal(WHOLE_TABLE)
    })
  })
})
