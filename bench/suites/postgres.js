import { postgresSql, watchPostgres } from '../../dist/adapters/postgres/index.js'
import { mochaHooks } from '../../test/support/cleanup.js'
import { newDatabase } from '../../test/support/servers.js'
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
    ],
  )
}
