import { once } from 'node:events'
import { Agent, request } from 'node:http'
import { json } from 'node:stream/consumers'
import { catalogQuery, newsIn } from '../../dist/adapters/postgres/catalog.js'
import { loadParser } from '../../dist/adapters/postgres/statements/parser.js'
import { catalogOf, withNews } from '../../dist/src/sql/catalog/source.js'
import { mochaHooks } from '../../test/support/cleanup.js'
import { seeded } from '../../test/support/random.js'
import { newDatabase } from '../../test/support/servers.js'
import { app, compare, fetchFrom, ratio } from '../lib/compare.js'
import { median, progress, table } from '../lib/report.js'
import { startApp } from '../lib/server.js'
import { zipf } from '../lib/zipf.js'
import { CATEGORIES, PRODUCTS, SCHEMA } from '../servers/shop.js'

const SET_UPS = {
  'no cache': 'No cache',
  ttl: '`ttl` alone',
  tags: 'Tags by hand',
  tracking: 'Tracking',
}
const CLIENTS = 16
const whole = (count) => count.toLocaleString('en')

/** Sends the same requests to each set-up. A read is old if it lacks a write that was answered before it began. */
async function traffic(invalidation, listShare, requests) {
  progress(`tracking: ${invalidation}`)
  const database = await newDatabase()
  await database.query(SCHEMA)
  const server = await startApp('shop', { bytes: 100, database: database.url, invalidation })
  const agent = new Agent({ keepAlive: true })
  async function send(method, path) {
    const sent = request({ host: '127.0.0.1', port: server.port, method, path, agent }).end()
    return json((await once(sent, 'response'))[0])
  }
  const [rank, random] = [zipf(PRODUCTS), seeded(1)]
  /** For each product, its prices with the count of writes that had been answered by then. */
  const history = Array.from({ length: PRODUCTS }, () => [])
  let [sent, writes, reads, old] = [0, 0, 0, 0]
  async function client() {
    while (sent++ < requests) {
      const id = rank()
      if (random.chance(0.01)) {
        const price = await send('PUT', `/prices/${id}`)
        history[id].push({ price, write: ++writes })
        continue
      }
      const known = writes
      const path = random.chance(listShare) ? `/categories/${id % CATEGORIES}` : `/products/${id}`
      const rows = await send('GET', path)
      reads++
      if (
        rows.some((row) =>
          history[row.id].some(({ price, write }) => write <= known && price > row.price),
        )
      )
        old++
    }
  }
  await Promise.all(Array.from({ length: CLIENTS }, client))
  const queries = await server.runs()
  agent.destroy()
  await server.stop()
  return [whole(queries), `${(100 * (1 - queries / reads)).toFixed(1)}%`, whole(old)]
}

async function cpu() {
  const database = await newDatabase()
  await database.query(SCHEMA)
  let start = 0
  const misses = (...prefix) => ({
    runs: 'all',
    warmUp: 6,
    prepare: () => ({ urls: () => ['sequence', 1e9, (start += 1e6), ...prefix].map(String) }),
  })
  const writes = {
    warmUp: 4,
    prepare: () => ({ urls: () => ['uniform', PRODUCTS, 1, 'prices'].map(String) }),
  }
  const hits = {
    prepare: (server) => fetchFrom(server, '/products/7').then(() => ({ path: '/products/7' })),
  }
  const contenders = {
    ttl: app('shop', { invalidation: 'ttl' }),
    tracking: app('shop', { invalidation: 'tracking' }),
  }
  const rows = []
  for (const [title, scenario, own, most] of [
    ['A hit', hits, {}, 0],
    ['A hit in Fastify', hits, { inFastify: true }, 0],
    ['A miss', misses(), {}, 15],
    ['A miss whose SQL has its values inlined', misses(), { inline: true }, 15],
    ['A miss for a list of 20 rows', misses('/pages/'), {}, 15],
    ['A write', writes, {}, 15],
  ]) {
    const settings = { bytes: 100, database: database.url, ...own }
    const { ttl, tracking } = await compare(
      title,
      contenders,
      { ...scenario, settings, starts: 2, turns: 10 },
      2,
    )
    const more = 100 * (ratio(ttl, tracking) - 1)
    const micros = [ttl, tracking].map((one) => median(one.micros).toFixed(0))
    rows.push([title, ...micros, `${more > 0 ? '+' : ''}${more.toFixed(1)}%`, `${most}%`])
  }
  return table(['µs of CPU', '`ttl` alone', 'Tracking', 'Difference', 'Target'], rows)
}

async function parsing() {
  const parser = await loadParser()
  const columns = Array.from({ length: 12 }, (_, at) => `"product"."column_${at}"`).join(', ')
  const time = (count, textFor) => {
    const texts = Array.from({ length: count }, (_, n) => textFor(n))
    const started = performance.now()
    for (const text of texts) parser.statementsIn(text)
    return `${((1000 * (performance.now() - started)) / count).toFixed(0)} µs`
  }
  const short = (n) => `SELECT price FROM products WHERE id = ${n}`
  const joined = (n) =>
    `SELECT ${columns} FROM "products" AS "product" LEFT OUTER JOIN "brands" AS "brand" ON "product"."brand_id" = "brand"."id" WHERE "product"."id" = ${n}`
  const bulk = (length) => (n) =>
    `INSERT INTO products (id, price, about) VALUES ${Array.from({ length }, (_, at) => `(${at}, ${n}, 'text')`).join()}`
  time(5000, (n) => joined(-n))
  return table(
    ['Parsing a new text', 'Time'],
    [
      ['One column by key', time(10_000, short)],
      ['12 columns and a join, as an ORM writes them', time(10_000, joined)],
      ['An insert of 600 rows, near the longest that is parsed', time(50, bulk(600))],
      ['An insert of 1,000 rows', time(50, bulk(1000))],
      ['An insert of 100,000 rows, in 2 million characters', time(5, bulk(100_000))],
    ],
  )
}

/** How long the query that has the catalog read waits for it. */
async function catalogReads() {
  const rows = []
  for (const count of [10, 1000]) {
    const { query } = await newDatabase()
    for (let n = 0; n < count; n++)
      await query(`CREATE TABLE t${n} (id serial PRIMARY KEY, up int REFERENCES t0)`)
    async function time(known = new Map()) {
      const times = []
      let version
      while (times.length < 5) {
        const started = performance.now()
        const answer = (await query(catalogQuery(known, 60_000))).at(-1).rows[0]
        const news = newsIn(answer.json_build_array)
        version = withNews(known, news)
        if (news.parts.length > 0) catalogOf(version)
        times.push(performance.now() - started)
      }
      return [`${median(times).toFixed(0)} ms`, version]
    }
    const [read, version] = await time()
    rows.push([whole(count), read, (await time(version))[0]])
  }
  return table(['Tables', 'Reading the catalog', 'Checking that it is unchanged'], rows)
}

export default async function ({ quick }) {
  const requests = quick ? 20_000 : 50_000
  const rows = []
  for (const [mix, listShare] of [
    ['Product pages', 0],
    ['With 10% lists', 0.1],
  ]) {
    for (const [invalidation, name] of Object.entries(SET_UPS))
      rows.push([mix, name, ...(await traffic(invalidation, listShare, requests))])
  }
  const tables = [
    table(['Reads', 'Set-up', 'Queries for reads', 'Hit rate', 'Old reads'], rows),
    await cpu(),
    await parsing(),
    await catalogReads(),
  ]
  await mochaHooks.afterEach()
  await mochaHooks.afterAll()
  return tables.join('\n\n')
}
