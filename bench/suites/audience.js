import assert from 'node:assert/strict'
import { once } from 'node:events'
import { Agent, get } from 'node:http'
import { text } from 'node:stream/consumers'
import express from 'express'
import { createCache, middleware } from '../herdless.js'
import { app, compare, effort, ratio } from '../lib/compare.js'
import { median, progress, table, targetRow, whole } from '../lib/report.js'
import { hits, misses } from '../lib/scenarios.js'
import { zipf } from '../lib/zipf.js'

const VISITORS = 300
const ARTICLES = 500
const RULES = {
  'No option': {},
  "`audience: 'auto'`": { audience: 'auto' },
}

/** Three in ten are signed in, and seven in ten have analytics cookies. */
function visitor(index) {
  const user = index % 10 < 3 ? `user${index}` : undefined
  const cookies = [user && `sid=session-of-${user}-0123456789`, index % 100 < 70 && `_ga=${index}`]
  return { user, headers: { cookie: cookies.filter(Boolean).join('; ') || [] } }
}

/** A site whose articles are the same for all, whose home page greets, and whose feed is private. */
function site(rule) {
  const server = express()
  if (rule) server.use(middleware({ cache: createCache(), ttl: '1h', host: false, ...rule }))
  server.use((req, res, next) => {
    const name = /session-of-(\w+)/.exec(req.headers.cookie)?.[1]
    if (name) req.user = { name }
    next()
  })
  const requireLogin = (req, res, next) => (req.user ? next() : res.sendStatus(401))
  return server
    .get('/', (req, res) => res.send(`Hello, ${req.user?.name ?? 'stranger'}`))
    .get('/feed', requireLogin, (req, res) => res.send(`The feed of ${req.user.name}`))
    .get('/articles/:id', (req, res) => res.send(`Article ${req.params.id}`))
    .listen(0, '127.0.0.1')
}

async function hitRate(rule, reads) {
  const servers = [site(), site(rule)]
  await Promise.all(servers.map((server) => once(server, 'listening')))
  const agent = new Agent({ keepAlive: true })
  const ask = async (server, path, headers) => {
    const { port } = server.address()
    const [response] = await once(
      get({ host: '127.0.0.1', port, path, headers, agent }),
      'response',
    )
    return { body: await text(response), isHit: /; hit/.test(response.headers['cache-status']) }
  }
  const [article, last] = [zipf(ARTICLES), new Map()]
  let [seed, real, ideal] = [7, 0, 0]
  const below = (count) => (seed = (seed * 48271) % 2147483647) % count
  for (let read = 0; read < reads; read++) {
    const { user, headers } = visitor(below(VISITORS))
    const kind = below(10)
    const path = kind < 2 ? '/' : kind < 4 && user ? '/feed' : `/articles/${article()}`
    const [plain, cached] = await Promise.all(servers.map((one) => ask(one, path, headers)))
    assert.equal(cached.body, plain.body, 'A wrong answer')
    real += Number(cached.isHit)
    ideal += Number([user, undefined].some((who) => last.get(`${path} ${who}`) === plain.body))
    last.set(`${path} ${user}`, plain.body)
  }
  agent.destroy()
  for (const server of servers) server.close()
  return { real: real / reads, ideal: ideal / reads }
}

export default async function () {
  const [rates, targets] = [[], []]
  for (const [name, rule] of Object.entries(RULES)) {
    progress(`audience: ${name}`)
    const { real, ideal } = await hitRate(rule, effort.isSmoke ? 500 : 10_000)
    rates.push([name, ...[real, ideal].map((rate) => `${(100 * rate).toFixed(1)}%`)])
    if (rule.audience)
      targets.push(targetRow('The hit rate, against the ideal', 0.85, real / ideal))
  }
  const contenders = { auto: app('auto'), onRoute: app('onRoute') }
  const scenarios = { 'A hit': [hits(2000), 1.1], 'A miss': [misses(2000), 1.15] }
  for (const [name, [scenario, most]] of Object.entries(scenarios)) {
    const brief = { ...scenario, starts: 2, warmUp: 3, turns: 8 }
    const { auto, onRoute } = await compare(name, contenders, brief)
    const [own, other] = [auto, onRoute].map(({ micros }) => whole(median(micros)))
    const title = `${name}'s CPU, against a mount on the route (${own} and ${other} µs)`
    targets.push(targetRow(title, most, ratio(onRoute, auto), { isCost: true }))
  }
  return [
    table(['Rule', 'Hit rate', 'Ideal'], rates),
    table(['As a ratio', 'Target', 'Measured', ''], targets),
  ].join('\n\n')
}
