// One process of the differential test. It runs the SQL that it is sent, with no tags anywhere.
import express from 'express'
import fastify from 'fastify'
import { createCache, memoryStore } from 'herdless'
import { httpCache as middleware } from 'herdless/express'
import { httpCache as plugin } from 'herdless/fastify'
import { trackMysql } from 'herdless/mysql'
import { redisStore } from 'herdless/redis'
import mysql from 'mysql2/promise'
import { send, textOf } from './random-forum.js'

const { framework, database, redis, namespace, options } = JSON.parse(process.argv[2])
const store = [memoryStore(), redisStore(redis, { namespace, lease: '5s' })]
const cache = createCache({ store, breaker: { timeout: '10s' } })
await trackMysql(cache, mysql, options)
const pool = mysql.createPool({ ...database, connectionLimit: 2 })

const query = async (sql) => `rows: ${textOf((await send(pool, JSON.parse(sql)))[0])}`
const value = cache.wrap(query)
const read = ({ sql, as }) => (as === 'value' ? value(sql) : query(sql))

async function write({ sql }) {
  const statements = JSON.parse(sql)
  const held = statements.length > 1 ? await pool.getConnection() : undefined
  for (const statement of statements) await send(held ?? pool, statement).catch(() => {})
  held?.release()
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
