import { once } from 'node:events'
import { Agent, request } from 'node:http'
import { text } from 'node:stream/consumers'
import { later, mochaHooks } from '../../test/support/cleanup.js'
import { forum, pageAt } from '../forum/app.js'
import { traffic } from '../forum/traffic.js'
import { createCache } from '../herdless.js'
import { effort } from '../lib/compare.js'
import { progress, table, targetRow, whole } from '../lib/report.js'

/** Each is a module in `forum/databases`. FORUM=mysql,mongodb measures only those. */
const DATABASES = process.env.FORUM?.split(',') ?? ['postgres', 'postgres-js', 'mysql', 'mongodb']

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
async function replay(rounds, database, setUp) {
  const { module, clears = false, clients = 1 } = setUp
  const cache = createCache()
  later(() => cache.close())
  const url = await database.create(setUp)
  if (!clears) await database.track?.(cache)
  const { default: connect } = await import(`../forum/queries/${module}.js`)
  const queries = await connect(url, cache, setUp)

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

async function setUps() {
  const all = await Promise.all(DATABASES.map((name) => import(`../forum/databases/${name}.js`)))
  return all.flatMap((one) => Object.entries(one.SET_UPS).map((entry) => [one, ...entry]))
}

export default async function ({ quick }) {
  const rounds = traffic(effort.isSmoke ? 200 : quick ? 1500 : 4000)
  const rows = []
  try {
    for (const [database, name, setUp] of await setUps()) {
      progress(`forum: ${name}`)
      const { reads, misses, ideal, old } = await replay(rounds, database, setUp)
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
