// Reads, reads again, writes and reads, with OpenTelemetry's pg instrumentation under or over ours.
import { createRequire } from 'node:module'
import { PgInstrumentation } from '@opentelemetry/instrumentation-pg'
import {
  InMemorySpanExporter,
  NodeTracerProvider,
  SimpleSpanProcessor,
} from '@opentelemetry/sdk-trace-node'
import { createCache } from 'herdless'

const [connectionString, order] = process.argv.slice(2)
const exporter = new InMemorySpanExporter()
new NodeTracerProvider({ spanProcessors: [new SimpleSpanProcessor(exporter)] }).register()
const instrumentation = new PgInstrumentation()
const pg = createRequire(import.meta.url)('pg')
const { trackPostgres } = await import('herdless/postgres')

const cache = createCache()
if (order === 'after') instrumentation.disable()
await trackPostgres(cache, pg)
instrumentation.enable()

const pool = new pg.Pool({ connectionString })
const price = cache.wrap(async (id) => {
  const { rows } = await pool.query('SELECT price FROM products WHERE id = $1', [id])
  return rows[0].price
})
const prices = [await price(1), await price(1)]
const client = await pool.connect()
await client.query({ text: 'UPDATE products SET price = 1 WHERE id = $1', values: [1] })
client.release()
prices.push(await price(1))
await pool.end()

const spans = exporter.getFinishedSpans()
const queries = spans.flatMap(({ name }) => /^pg\.query:(\w+)/.exec(name)?.[1] ?? [])
const tables = spans
  .map(({ attributes }) => attributes['herdless.depends_on.tables'])
  .filter(Boolean)
console.log(JSON.stringify({ prices, queries, tables }))
