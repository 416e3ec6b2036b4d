// Prints the user that Sentry put on an event from a miss, a refresh and a later anonymous request.
// Sentry patches the whole process, so this is a program of its own. Its transport sends nothing.
import { once } from 'node:events'
import { createServer } from 'node:http'
import * as Sentry from '@sentry/node'
import express5 from 'express'
import express4 from 'express4'
import fastify from 'fastify'
import { createCache, isRefresh } from 'herdless'
import { httpCache as middleware } from 'herdless/express'
import { httpCache as plugin } from 'herdless/fastify'
import { withCache } from 'herdless/node'
import { send } from './client.js'
import { manualClock } from './clock.js'
import { until } from './wait.js'

const users = {}
Sentry.init({
  dsn: 'http://key@sentry.invalid/1',
  sendClientReports: false,
  transport: () => ({ send: async () => ({}), flush: async () => true }),
  beforeSend: ({ message, user }) => ((users[message] = user?.id ?? null), null),
})

function handler(req) {
  const id = req.headers.authorization
  if (id) Sentry.setUser({ id })
  Sentry.captureMessage(!id ? 'anonymous' : isRefresh(req) ? 'refresh' : 'miss')
  return 'page'
}

const clock = manualClock()
const cache = createCache({ clock })
const options = { cache, ttl: '1s', staleWhileRevalidate: '1m', shared: true }
const onExpress = (express) => () =>
  express()
    .use(middleware(options))
    .get('/:page', (req, res) => res.send(handler(req)))
const listeners = {
  'Express 4': onExpress(express4),
  'Express 5': onExpress(express5),
  async Fastify() {
    const app = fastify()
    await app.register(plugin, options)
    await app.get('/:page', async (req) => handler(req)).ready()
    return app.routing
  },
  'the front mount': () => withCache((req, res) => res.end(handler(req)), options),
}
const server = createServer(await listeners[process.argv[2]]()).listen(0, '127.0.0.1')
await once(server, 'listening')
const get = (path, headers) => send(server.address().port, 'GET', path, headers)

await get('/a', { Authorization: 'ann' })
clock.advance(1000)
await get('/a', { Authorization: 'ann' })
await until(() => 'refresh' in users)
await get('/b')
await until(() => 'anonymous' in users)
console.log(JSON.stringify(users))
server.close()
