import { once } from 'node:events'
import { Agent, request } from 'node:http'
import { text } from 'node:stream/consumers'
import pg from 'pg'
import { trackPostgres } from '../../dist/adapters/postgres/index.js'
import { later, mochaHooks } from '../../test/support/cleanup.js'
import { newDatabase } from '../../test/support/servers.js'
import { forum, pageAt } from '../forum/app.js'
import { SCHEMA } from '../forum/schema.js'
import { traffic } from '../forum/traffic.js'
import { createCache } from '../herdless.js'
import { effort } from '../lib/compare.js'
import { progress, table, targetRow, whole } from '../lib/report.js'

const SET_UPS = {
  'Raw SQL, clearing everything on each write': { module: 'sql', clears: true },
  'Raw SQL': { module: 'sql', goal: 0.95 },
  Knex: { module: 'knex', goal: 0.85 },
  Kysely: { module: 'kysely', goal: 0.85 },
  Drizzle: { module: 'drizzle', goal: 0.85 },
  Sequelize: { module: 'sequelize', goal: 0.85 },
  TypeORM: { module: 'typeorm', goal: 0.85 },
  Prisma: { module: 'prisma', goal: 0.85 },
  'Prisma, 8 clients': { module: 'prisma', goal: 0.85, clients: 8 },
}

async function serve(app) {
  const server = app.listen(0, '127.0.0.1')
  await once(server, 'listening')
  const agent = new Agent({ keepAlive: true })
  later(() => (agent.destroy(), server.close()))
  const { port } = server.address()
  return async function send(method, path, fields) {
    const body = fields ? JSON.stringify(fields) : ''
    const headers = fields && { 'content-type': 'application/json', 'content-length': body.length }
    const sent = request({ host: '127.0.0.1', port, method, path, headers, agent }).end(body)
    const [response] = await once(sent, 'response')
    const answer = await text(response)
    if (response.statusCode >= 300) throw new Error(`${method} ${path} failed: ${answer}`)
    return answer
  }
}

/** No write overlaps a read, so that each read has exactly one right answer. */
async function replay(rounds, { module, clears = false, clients = 1 }) {
  const database = await newDatabase()
  await database.query(SCHEMA)
  const cache = createCache()
  later(() => cache.close())
  if (!clears) await trackPostgres(cache, pg)
  const { default: connect } = await import(`../forum/queries/${module}.js`)
  const queries = await connect(database.url)

  /** The uncached answers since the last write. A miss supplies its own, which saves a query. */
  const uncached = new Map()
  const previous = new Map()
  const counts = { reads: 0, misses: 0, ideal: 0, old: 0 }
  const send = await serve(
    forum(cache, queries, (url, page) => {
      counts.misses++
      uncached.set(url, JSON.stringify(page))
    }),
  )
  for (const { reads, write } of rounds) {
    const [waiting, answers] = [reads.values(), []]
    async function client() {
      for (const url of waiting) answers.push([url, await send('GET', url)])
    }
    await Promise.all(Array.from({ length: clients }, client))
    // The checks wait for the reads, since Prisma's queries would tag the runs in progress.
    for (const [url, answer] of answers) {
      if (!uncached.has(url)) uncached.set(url, JSON.stringify(await pageAt(queries, url)))
      const right = uncached.get(url)
      counts.reads++
      if (right === previous.get(url)) counts.ideal++
      if (answer !== right) counts.old++
      previous.set(url, right)
    }
    if (write) await send(...write)
    if (clears) await cache.clear()
    uncached.clear()
  }
  return counts
}

export default async function ({ quick }) {
  const rounds = traffic(effort.isSmoke ? 200 : quick ? 1500 : 4000)
  const rows = []
  try {
    for (const [name, setUp] of Object.entries(SET_UPS)) {
      progress(`forum: ${name}`)
      const { reads, misses, ideal, old } = await replay(rounds, setUp)
      await mochaHooks.afterEach()
      const hits = reads - misses
      const share = (count) => `${((100 * count) / reads).toFixed(1)}%`
      const [, goal, reached, verdict] = targetRow(name, setUp.goal ?? 0, hits / ideal)
      const target = setUp.goal ? [goal, old > 0 ? '**Missed**' : verdict] : ['', '']
      rows.push([name, share(hits), share(ideal), reached, whole(old), ...target])
    }
  } finally {
    await mochaHooks.afterEach()
    await mochaHooks.afterAll()
  }
  return table(
    ['Queries', 'Hit rate', 'Ideal', 'Of the ideal', 'Old reads', 'Target', 'Result'],
    rows,
  )
}
