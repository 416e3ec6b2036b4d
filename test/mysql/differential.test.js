// Compares what is cached with what the database says after random writes. SQL_SEEDS=50 tries more
// seeds, and SQL_FROM says where they begin.
import { expect } from 'chai'
import { Relation } from '../../dist/src/sql/catalog/relation.js'
import { TableTags } from '../../dist/src/sql/table-tags.js'
import { WriteTags } from '../../dist/src/sql/write-tags.js'
import { clientFor } from '../support/app.js'
import { later } from '../support/cleanup.js'
import { newNamespace } from '../support/member.js'
import { describeEachMysql, newMysqlDatabase } from '../support/mysql.js'
import { launch } from '../support/process.js'
import { seeded } from '../support/random.js'
import { describeWithRedis, sharedRedis } from '../support/redis.js'
import { warningsOf } from '../support/tracked.js'
import { times } from '../support/wait.js'
import { NARROW_READS, OPTIONS, randomForum, SCHEMA, send, textOf } from './random-forum.js'
import { startTracked } from './tracked.js'

const { SQL_SEEDS = 1, SQL_FROM = 1 } = process.env
const READS = 40

const answerOn = async (on, read) => textOf((await send(on, read))[0])

/** A read that the server takes. An empty result tries few of the rules, so most of those are left out. */
async function readFrom(sql, random, plain) {
  const read = sql.read()
  const answer = await answerOn(plain, read).catch(() => undefined)
  return answer === undefined || (answer === '' && random.chance(0.7))
    ? readFrom(sql, random, plain)
    : read
}

/** Gives the first old read, if there is one, and otherwise how many unchanged answers were kept. */
async function compare(seed, rounds = 80) {
  const random = seeded(seed)
  const sql = randomForum(random)
  const { database, pool, cache, checkOut } = await startTracked({ schema: SCHEMA, ...OPTIONS })
  const [plain, writer] = [await database.connect(), await checkOut()]
  let made = 0
  const newRead = async () => ({ ...(await readFrom(sql, random, plain)), name: `read ${made++}` })
  const reads = []
  while (reads.length < READS) reads.push(await newRead())
  let [unchanged, kept] = [0, 0]
  for (let round = 0; round < rounds; round++) {
    const before = []
    for (const read of reads)
      before.push(await cache.getOrSet(read.name, () => answerOn(pool, read)))
    for (const read of NARROW_READS) await cache.getOrSet(read.sql, () => answerOn(pool, read))
    const writes = []
    // Many random writes break a constraint or match no row.
    for (let hasWritten = false; !hasWritten;) {
      for (const write of sql.writes()) {
        writes.push(write)
        const [result] = await send(writer, write).catch(
          (error) => expect(error.errno, write.sql).not.to.equal(1064) && [],
        )
        hasWritten ||= result?.affectedRows > 0
      }
    }
    const [narrow] = await plain.query(NARROW_READS.map((read) => read.sql).join(';'))
    for (const [at, read] of NARROW_READS.entries()) {
      const [cached, right] = [await cache.get(read.sql), textOf(narrow[at])]
      if (cached !== undefined && cached !== right) return { old: { read, writes, cached, right } }
    }
    for (const [at, read] of reads.entries()) {
      const [cached, right] = [await cache.get(read.name), await answerOn(plain, read)]
      if (cached !== undefined && cached !== right) return { old: { read, writes, cached, right } }
      unchanged += Number(before[at] === right)
      kept += Number(cached !== undefined)
    }
    for (let n = 0; n < 3; n++) reads[random.below(READS)] = await newRead()
  }
  expect([...warningsOf(cache), ...cache.logger.events('callback.error')]).to.deep.equal([])
  return { keptShare: kept / unchanged }
}

/** Sends reads and writes to two processes at once, and after each round checks every read. */
async function compareInFleet(seed, options, rounds = 20) {
  const random = seeded(seed)
  const sql = randomForum(random)
  const database = await newMysqlDatabase()
  await database.query(SCHEMA)
  const plain = await database.connect()
  const shared = {
    database: database.config,
    redis: (await sharedRedis()).url,
    namespace: newNamespace(),
    options,
  }
  const servers = await Promise.all(
    ['express', 'fastify'].map(async (framework) => {
      const child = launch(process.execPath, [
        'test/mysql/sql-server.js',
        JSON.stringify({ ...shared, framework }),
      ])
      return clientFor(Number((await child.printed(/port (\d+)/))[1]))
    }),
  )
  const encoded = (value) => encodeURIComponent(JSON.stringify(value))
  const newRead = async () => ({
    query: await readFrom(sql, random, plain),
    as: random.pick(['value', 'response']),
  })
  const ask = ({ query, as }) => random.pick(servers).get(`/read?as=${as}&sql=${encoded(query)}`)
  // Only a declaration says that the trigger writes this table.
  const reads = [{ query: { sql: 'SELECT count(*) FROM totals' }, as: 'response' }]
  while (reads.length < READS) reads.push(await newRead())
  let hits = 0
  for (let round = 0; round < rounds; round++) {
    // New reads are misses, so that their runs race with the writes.
    const racing = []
    while (racing.length < 4) racing.push((reads[1 + random.below(READS - 1)] = await newRead()))
    const writes = times(1 + random.below(3), sql.writes)
    await Promise.all([
      ...racing.flatMap((read) => [ask(read), ask(read)]),
      ...writes.map((list) => random.pick(servers).post(`/write?sql=${encoded(list)}`)),
    ])
    const answers = await Promise.all(reads.map(ask))
    for (const [at, { query }] of reads.entries()) {
      const [right, given] = [`rows: ${await answerOn(plain, query)}`, answers[at].text]
      if (given !== right) return { old: { round, query, writes, right, given } }
      if (/hit/.test(answers[at].headers['cache-status'])) hits++
    }
  }
  return { hitRate: hits / (rounds * READS) }
}

/**
 * Each rule, with a seed whose first writes need it, and a narrower one to put in its place. None may
 * change the parser, because the process keeps its results for later tests.
 */
const NARROWED = {
  'an upsert meets a row only by its primary key': [
    1001,
    Relation,
    'conflictKeys',
    () => ({
      get() {
        return [this.primary?.columns ?? []]
      },
    }),
  ],
  'a value is stored as it was written': [
    1002,
    Relation,
    'complete',
    ({ value: real }) => ({
      value() {
        real.call(this)
        for (const [name, column] of this.columns)
          this.columns.set(name, { ...column, bounds: undefined })
      },
    }),
  ],
  'a list of values has only its first': [
    1003,
    TableTags,
    'addValues',
    ({ value: real }) => ({
      value(into, way, selector, values, events) {
        real.call(this, into, way, selector, values.slice(0, 1), events)
      },
    }),
  ],
  'a delete drops nothing': [1004, WriteTags, 'deleted', () => ({ value() {} })],
}

describeEachMysql('random SQL', function (server) {
  this.timeout(120_000)
  const seeds = times(
    Number(SQL_SEEDS),
    (at) => 2 * (Number(SQL_FROM) + at) + Number(server === 'MySQL'),
  )
  for (const seed of seeds) {
    it(`gives no old read, and keeps much that did not change, with seed ${seed}`, async () => {
      const { old, keptShare } = await compare(seed)
      expect(old, JSON.stringify(old, null, 1)).to.equal(undefined)
      expect(keptShare).to.be.above(0.4)
    })
  }

  describeWithRedis('on two processes', () => {
    for (const seed of seeds) {
      it(`gives no old read with seed ${seed}`, async () => {
        const { old, hitRate } = await compareInFleet(seed, OPTIONS)
        expect(old, JSON.stringify(old, null, 1)).to.equal(undefined)
        expect(hitRate).to.be.above(0.3)
      })
    }

    if (server !== 'MariaDB') return
    it('does give an old read if a trigger is declared wrongly', async () => {
      expect((await compareInFleet(1, { triggers: { declared: {} } }, 100)).old).not.to.equal(
        undefined,
      )
    })
  })

  if (server !== 'MariaDB') return
  for (const [rule, [seed, { prototype }, name, narrowed]] of Object.entries(NARROWED)) {
    it(`finds an old read if ${rule}`, async () => {
      const real = Object.getOwnPropertyDescriptor(prototype, name)
      Object.defineProperty(prototype, name, narrowed(real))
      later(() => Object.defineProperty(prototype, name, real))
      expect((await compare(seed, 300)).old).not.to.equal(undefined)
    })
  }
})
