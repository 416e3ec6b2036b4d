// Compares what is cached with what the database says after random writes. MONGO_SEEDS=50 tries more
// seeds, and MONGO_FROM says where they begin.
import { expect } from 'chai'
import { Pipeline } from '../../dist/adapters/mongodb/commands/pipeline.js'
import { Reach } from '../../dist/src/sql/plan/reach.js'
import { clientFor } from '../support/app.js'
import { later } from '../support/cleanup.js'
import { newNamespace } from '../support/member.js'
import { describeEachDriver, DRIVERS, newMongoDatabase } from '../support/mongo.js'
import { describeWith, launch } from '../support/process.js'
import { seeded } from '../support/random.js'
import { describeWithRedis, sharedRedis } from '../support/redis.js'
import { warningsOf } from '../support/tracked.js'
import { times } from '../support/wait.js'
import { answerTo, decode, encode, fill, randomCommands, send } from './random-commands.js'
import { startTrackedMongo } from './tracked.js'

const { MONGO_SEEDS = 1, MONGO_FROM = 1 } = process.env
const SEEDS = times(Number(MONGO_SEEDS), (at) => Number(MONGO_FROM) + at)
const [READS, WRITES] = [50, 100]

const isRefused = (error) =>
  void expect(error.name, error.message).to.match(/^Mongo(Server|BulkWrite)Error/)

/** Gives the first old read, if there is one, and otherwise how many unchanged answers were kept. */
async function compare(driver, seed, writes = WRITES) {
  const random = seeded(seed)
  const commands = randomCommands(random)
  const { database, db, cache } = await startTrackedMongo(driver, { fill })
  // Each major version of the driver takes only its own BSON classes.
  const own = (one) => driver.BSON.EJSON.parse(encode(one), { relaxed: true })
  const typed = driver === DRIVERS[7] ? (one) => one : own
  let made = 0
  async function newRead() {
    const command = commands.read()
    const answer = await answerTo(database.plain, command).catch(isRefused)
    // An empty result tries few of the rules.
    if (answer === undefined || (answer === '[]' && random.chance(0.8))) return newRead()
    return { command, name: `read ${made++}` }
  }
  const reads = []
  while (reads.length < READS) reads.push(await newRead())
  let [unchanged, kept] = [0, 0]
  for (let step = 0; step < writes; step++) {
    const before = []
    for (const { name, command } of reads)
      before.push(await cache.getOrSet(name, () => answerTo(db, typed(command))).catch(isRefused))
    const write = commands.write()
    await send(db, typed(write)).catch(isRefused)
    for (const [at, { name, command }] of reads.entries()) {
      const right = await answerTo(database.plain, command).catch(isRefused)
      const cached = await cache.get(name)
      if (cached !== undefined && cached !== right)
        return { old: { command, write, cached, right } }
      unchanged += Number(before[at] === right)
      kept += Number(cached !== undefined)
    }
    for (let n = 0; n < 3; n++) reads[random.below(READS)] = await newRead()
  }
  expect([...warningsOf(cache), ...cache.logger.events('callback.error')]).to.deep.equal([])
  return { keptShare: kept / unchanged }
}

describeEachDriver('random commands', function (driver, version) {
  this.timeout(300_000)
  for (const seed of SEEDS.map((one) => 2 * one + (version % 2))) {
    it(`give no old read, and keep most that did not change, with seed ${seed}`, async () => {
      const { old, keptShare } = await compare(driver, seed)
      expect(old, JSON.stringify(old)).to.equal(undefined)
      expect(keptShare).to.be.above(0.7)
    })
  }
})

describeWith('mongod')('the comparison of random commands', function () {
  this.timeout(300_000)
  const ignoring = (stage) => (real) =>
    function (name, value) {
      if (name !== stage) real.call(this, name, value)
    }
  /** Each rule, with a seed whose first writes need it, and a narrower one to put in its place. */
  const NARROWED = {
    'every read is plain': [1, Reach, 'isPlain', () => () => true],
    'a sort decides nothing': [1, Pipeline, 'add', ignoring('$sort')],
    'a union reads nothing': [1, Pipeline, 'add', ignoring('$unionWith')],
  }
  for (const [rule, [seed, { prototype }, method, narrowed]] of Object.entries(NARROWED)) {
    it(`finds an old read if ${rule}`, async () => {
      const real = prototype[method]
      prototype[method] = narrowed(real)
      later(() => (prototype[method] = real))
      expect((await compare(DRIVERS[7], seed, 200)).old).not.to.equal(undefined)
    })
  }

  describeWithRedis('on two processes', () => {
    const ROUNDS = 30
    for (const seed of SEEDS) {
      it(`finds no old read while writes and transactions race the fills, with seed ${seed}`, async () => {
        const random = seeded(seed)
        const commands = randomCommands(random)
        const { url, plain } = await newMongoDatabase()
        await fill(plain)
        const shared = { url, redis: (await sharedRedis()).url, namespace: newNamespace() }
        const servers = await Promise.all(
          times(2, async () => {
            const child = launch(process.execPath, [
              'test/mongodb/server.js',
              JSON.stringify(shared),
            ])
            return clientFor(Number((await child.printed(/port (\d+)/))[1]))
          }),
        )
        const encoded = (value) => encodeURIComponent(encode(value))
        const newRead = () => ({ command: commands.read(), as: random.pick(['value', 'response']) })
        const reads = times(READS, newRead)
        const ask = ({ command, as }) =>
          random.pick(servers).get(`/read?as=${as}&command=${encoded(command)}`)
        let hits = 0
        for (let round = 0; round < ROUNDS; round++) {
          // New reads are misses, so that their runs race with the writes.
          const racing = times(4, () => (reads[random.below(READS)] = newRead()))
          const writes = times(1 + random.below(2), () =>
            times(1 + random.below(2), commands.write),
          )
          await Promise.all([
            ...racing.flatMap((read) => [ask(read), ask(read)]),
            ...writes.map((list) => random.pick(servers).post(`/write?commands=${encoded(list)}`)),
          ])
          const answers = await Promise.all(reads.map(ask))
          for (const [at, { command }] of reads.entries()) {
            const right = await answerTo(plain, decode(encode(command))).catch(() => 'refused')
            expect(answers[at].text, JSON.stringify({ command, writes })).to.equal(right)
            if (/hit/.test(answers[at].headers['cache-status'])) hits++
          }
        }
        expect(hits / (ROUNDS * READS)).to.be.above(0.3)
      })
    }
  })
})
