import { clientFor } from '../support/app.js'
import { newNamespace } from '../support/member.js'
import { launch } from '../support/process.js'
import { seeded } from '../support/random.js'
import { sharedRedis } from '../support/redis.js'
import { newDatabase } from '../support/servers.js'
import { times } from '../support/wait.js'
import { randomSql, SCHEMA, textOf } from './random-sql.js'

/** Sends reads and writes to two processes at once, and after each round checks every read. */
export async function compareProcesses(seed, options, { postgresJs, rounds = 40 } = {}) {
  const random = seeded(seed)
  const sql = randomSql(random)
  const database = await newDatabase()
  await database.query(SCHEMA)
  const shared = {
    database: database.url,
    redis: (await sharedRedis()).url,
    namespace: newNamespace(),
    options,
    postgresJs,
  }
  const servers = await Promise.all(
    ['express', 'fastify'].map(async (framework) => {
      const child = launch(process.execPath, [
        'test/postgres/sql-server.js',
        JSON.stringify({ ...shared, framework }),
      ])
      return clientFor(Number((await child.printed(/port (\d+)/))[1]))
    }),
  )
  const encoded = (value) => encodeURIComponent(JSON.stringify(value))
  const reads = times(50, () => ({ query: sql.read(), as: random.pick(['value', 'response']) }))
  const ask = ({ query, as }) => random.pick(servers).get(`/read?as=${as}&sql=${encoded(query)}`)
  const old = []
  let hits = 0
  for (let round = 0; round < rounds; round++) {
    // New reads are misses, so that their runs race with the writes.
    const racing = times(
      4,
      () =>
        (reads[random.below(reads.length)] = {
          query: sql.read(),
          as: random.pick(['value', 'response']),
        }),
    )
    const writes = times(1 + random.below(3), sql.writes)
    await Promise.all([
      ...racing.flatMap((read) => [ask(read), ask(read)]),
      ...writes.map((list) => random.pick(servers).post(`/write?sql=${encoded(list)}`)),
    ])
    const answers = await Promise.all(reads.map(ask))
    for (const [at, { query }] of reads.entries()) {
      const right = `rows: ${textOf((await database.query(query)).rows)}`
      if (answers[at].text !== right)
        old.push({ round, query, writes, right, given: answers[at].text })
      if (/hit/.test(answers[at].headers['cache-status'])) hits++
    }
  }
  return { old, hitRate: hits / (rounds * reads.length) }
}
