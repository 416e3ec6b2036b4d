// One process of the differential test. It runs the SQL that it is sent, with no tags anywhere.
import express from 'express'
import fastify from 'fastify'
import { createCache, memoryStore } from 'herdless'
import { httpCache as middleware } from 'herdless/express'
import { httpCache as plugin } from 'herdless/fastify'
import { trackPostgres } from 'herdless/postgres'
import { redisStore } from 'herdless/redis'
import pg from 'pg'
import { asPool, newSql } from '../support/postgres-js.js'
import { textOf } from './random-sql.js'

const { framework, database, redis, namespace, options, postgresJs } = JSON.parse(process.argv[2])
const store = [memoryStore(), redisStore(redis, { namespace, lease: '5s' })]
const cache = createCache({ store, breaker: { timeout: '10s' } })
const instance = postgresJs && (await newSql(postgresJs, database))
await trackPostgres(cache, instance ?? pg, options)
const pool = instance ? asPool(instance) : new pg.Pool({ connectionString: database, max: 2 })

const query = async (sql) => `rows: ${textOf((await pool.query(JSON.parse(sql))).rows)}`
const value = cache.wrap(query)
const read = ({ sql, as }) => (as === 'value' ? value(sql) : query(sql))

async function write({ sql }) {
  const client = await pool.connect()
  for (const statement of JSON.parse(sql)) await client.query(statement).catch(() => {})
  client.release()
  return 'done'
}

const rule = { cache, ttl: '1h', host: false, autoInvalidate: false }
const ready = (port) => console.log(`port ${port}`)
if (framework === 'express') {
  const app = express().use(middleware(rule))
  app.get('/read', async (req, res) => res.send(await read(req.query)))
  app.post('/write', async (req, res) => res.send(await write(req.query)))
  const server = app.listen(0, '127.0.0.1', () => ready(server.address().port))
} else {
  const app = fastify()
  await app.register(plugin, rule)
  app.get('/read', (request) => read(request.query))
  app.post('/write', (request) => write(request.query))
  await app.listen({ port: 0, host: '127.0.0.1' })
  ready(app.server.address().port)
}
