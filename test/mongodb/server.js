// One process of the differential test. It runs the commands that it is sent, with no tags anywhere.
import express from 'express'
import { createCache, memoryStore } from 'herdless'
import { httpCache } from 'herdless/express'
import { trackMongo } from 'herdless/mongodb'
import { redisStore } from 'herdless/redis'
import * as mongodb from 'mongodb'
import { answerTo, decode, send } from './random-commands.js'

const { url, redis, namespace } = JSON.parse(process.argv[2])
const store = [memoryStore(), redisStore(redis, { namespace, lease: '5s' })]
const cache = createCache({ store, breaker: { timeout: '10s' } })
await trackMongo(cache, mongodb)
const client = new mongodb.MongoClient(url, { maxPoolSize: 2 })
const db = client.db()

const answer = (command) => answerTo(db, decode(command)).catch(() => 'refused')
const value = cache.wrap(answer)

/** Several commands go in one transaction. */
async function write(commands) {
  if (commands.length === 1) return send(db, commands[0])
  await client.withSession(async (session) => {
    session.startTransaction()
    for (const command of commands) await send(db, command, session)
    await session.commitTransaction()
  })
}

const app = express().use(httpCache({ cache, ttl: '1h', host: false, autoInvalidate: false }))
app.get('/read', async ({ query }, res) =>
  res.send(await (query.as === 'value' ? value : answer)(query.command)),
)
app.post('/write', async ({ query }, res) => {
  await write(decode(query.commands)).catch(() => {})
  res.send('done')
})
const server = app.listen(0, '127.0.0.1', () => console.log(`port ${server.address().port}`))
