import { postgresSql, watchPostgres } from '../../dist/adapters/postgres/index.js'
import { mochaHooks } from '../../test/support/cleanup.js'
import { newDatabase, startPostgres } from '../../test/support/servers.js'
import { until } from '../../test/support/wait.js'
import { createCache } from '../herdless.js'
import { median, progress, table } from '../lib/report.js'

const tables = { products: { tags: ['products', 'product:{id}'] } }
const ms = (value) => `${value.toFixed(value < 10 ? 2 : 0)} ms`

async function timed(count, work) {
  const times = []
  while (times.length < count) {
    const started = performance.now()
    await work()
    times.push(performance.now() - started)
  }
  return times.sort((a, b) => a - b)
}

/** Commits a second from 16 writers, when each commit waits for a standby's disk. */
async function commitRates() {
  const port = await startPostgres({ settings: ['fsync=on'] })
  const { query, connect } = await newDatabase(port)
  await query(
    'CREATE TABLE products (id int PRIMARY KEY, price int); INSERT INTO products SELECT generate_series(0, 15), 0',
  )
  await startPostgres({ primary: port, settings: ['fsync=on'] })
  await query("ALTER SYSTEM SET synchronous_standby_names = '*'")
  await query('SELECT pg_reload_conf()')
  await until(
    async () => (await query("SELECT FROM pg_stat_replication WHERE sync_state = 'sync'")).rowCount,
  )
  const writers = await Promise.all(Array.from({ length: 16 }, connect))
  async function rate() {
    const end = performance.now() + 2000
    let commits = 0
    async function write(client, id) {
      for (; performance.now() < end; commits++)
        await client.query('UPDATE products SET price = price + 1 WHERE id = $1', [id])
    }
    await Promise.all(writers.map(write))
    return commits / 2
  }
  const [plain, notifying] = [[], []]
  for (let turn = 0; turn < 5; turn++) {
    plain.push(await rate())
    await query(postgresSql(tables))
    notifying.push(await rate())
    await query(postgresSql(tables, { uninstall: true }))
  }
  return [plain, notifying]
    .map((rates) => Math.round(median(rates)).toLocaleString('en'))
    .join(' and ')
}

export default async function () {
  progress('postgres')
  const { url, query } = await newDatabase()
  await query(
    'CREATE TABLE products (id int PRIMARY KEY, price int); INSERT INTO products SELECT generate_series(1, 100000), 0',
  )
  const updateAll = async () =>
    median(await timed(3, () => query('UPDATE products SET price = price + 1')))
  const plain = await updateAll()
  await query(postgresSql(tables))
  const triggered = await updateAll()

  const cache = createCache()
  await watchPostgres(cache, url, { tables })
  let heard
  cache.on('cache.invalidate', () => heard?.())
  const delays = await timed(1000, () =>
    Promise.all([
      new Promise((resolve) => (heard = resolve)),
      query('UPDATE products SET price = 1 WHERE id = 7'),
    ]),
  )
  await cache.close()
  const rates = await commitRates()
  await mochaHooks.afterEach()
  await mochaHooks.afterAll()
  return table(
    ['Measure', 'Result'],
    [
      ['The delay, median and 99th percentile', `${ms(median(delays))}, ${ms(delays[989])}`],
      [
        'An `UPDATE` of 100,000 rows, without and with the trigger',
        `${ms(plain)}, ${ms(triggered)}`,
      ],
      ['Commits a second with a synchronous standby, without and with the trigger', rates],
    ],
  )
}
