// One random script runs with and without tracking, and the app must see the same in both.
import { expect } from 'chai'
import { trackMongo } from 'herdless/mongodb'
import { describeEachDriver, newClient, newMongoDatabase } from '../support/mongo.js'
import { seeded } from '../support/random.js'
import { describeWithRedis } from '../support/redis.js'
import { startSlowFleet } from '../support/slow-fleet.js'
import { times, until } from '../support/wait.js'
import { decode, encode, fill, randomCommands, send } from './random-commands.js'

const COMMANDS = ['find', 'aggregate', 'distinct', 'insert', 'update', 'delete', 'findAndModify']
const FAULTS = [
  { closeConnection: true },
  { errorCode: 50 },
  { errorCode: 112 },
  { writeConcernError: { code: 64, errmsg: 'slow' } },
]
const CATALOG = /^(listCollections|listIndexes|explain)$/

async function trace(driver, seed, cache) {
  const random = seeded(seed)
  const commands = randomCommands(random)
  const database = await newMongoDatabase()
  await fill(database.plain)
  const options = {
    appName: database.name,
    maxPoolSize: 1,
    monitorCommands: true,
    minHeartbeatFrequencyMS: 10,
  }
  const client = newClient(database.url, options, driver)
  const log = []
  for (const event of ['commandStarted', 'commandSucceeded', 'commandFailed'])
    client.on(
      event,
      ({ commandName }) => CATALOG.test(commandName) || log.push([event, commandName]),
    )
  if (cache) await trackMongo(cache, client)
  const tried = (promise) =>
    promise.then(
      (result) => log.push(JSON.stringify([result])),
      ({ name, code, errorLabels }) => log.push([name, code, errorLabels]),
    )
  const one = (session) => {
    const command = random.chance(0.5) ? commands.read() : commands.write()
    const own = driver.BSON.EJSON.parse(encode(decode(encode(command))))
    return tried(send(client.db(), own, session))
  }
  for (let step = 0; step < 60; step++) {
    const failCommands = [...COMMANDS, 'commitTransaction'].filter(() => random.chance(0.7))
    if (random.chance(0.25)) await database.failNext(1, { failCommands, ...random.pick(FAULTS) })
    if (random.chance(0.7)) await one()
    else
      await client.withSession(async (session) => {
        session.startTransaction()
        for (let n = 0; n < 2; n++) await one(session)
        await tried(random.chance(0.8) ? session.commitTransaction() : session.abortTransaction())
      })
  }
  await database.failNext(0, { failCommands: [] })
  return log
}

describeEachDriver('the driver under tracking', function (driver, version) {
  this.timeout(120_000)
  describeWithRedis('with Redis', () => {
    for (const seed of times(Number(process.env.MONGO_SEEDS ?? 1), (at) => 2 * at + version)) {
      it(`gives the same results, errors and commands as without, with seed ${seed}`, async () => {
        const { cache } = await startSlowFleet()
        const expected = await trace(driver, seed)
        expect(expected.filter(([first]) => first === 'commandFailed')).to.have.length.above(5)
        expect(await trace(driver, seed, cache)).to.deep.equal(expected)
        expect(cache.logger.events('callback.error')).to.deep.equal([])
      })
    }

    it('holds no connection while a write waits for the other processes', async () => {
      const { cache, freeze, thaw } = await startSlowFleet()
      const client = newClient((await newMongoDatabase()).url, { maxPoolSize: 1 }, driver)
      await trackMongo(cache, client)
      const notes = client.db().collection('notes')
      await notes.insertOne({ _id: 1 })
      freeze()
      let isDone = false
      const written = notes.insertOne({ _id: 2 }).then(() => (isDone = true))
      await until(async () => (await notes.countDocuments()) === 2)
      cache.clock.advance(100)
      expect([isDone, cache.health().lateWrites]).to.deep.equal([false, 1])
      thaw()
      await written
    })
  })
})
