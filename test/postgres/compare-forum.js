import { expect } from 'chai'
import { seeded } from '../support/random.js'
import { checkOut, startTracked, warningsOf } from '../support/tracked.js'
import { OPTIONS, randomForum, REFILL, SCHEMA } from './random-forum.js'
import { textOf } from './random-sql.js'

const [READS, WRITES] = [60, 100]

/** Gives the first old read, if there is one, and otherwise how many unchanged answers were kept. */
export async function compareForum(seed, writes = WRITES, driver = {}) {
  const random = seeded(seed)
  const sql = randomForum(random)
  const schema = [SCHEMA, ...REFILL].join(';')
  const { database, pool, cache } = await startTracked({ schema, ...OPTIONS, ...driver })
  const client = await checkOut(pool)
  let made = 0
  const answerOn = async (one, read) => textOf((await one.query(read)).rows)
  async function newRead() {
    const read = { ...sql.read(), name: `read ${made++}` }
    // An empty result tries few of the rules.
    return (await answerOn(database, read)) === '' && random.chance(0.8) ? newRead() : read
  }
  const reads = []
  while (reads.length < READS) reads.push(await newRead())
  let [unchanged, kept] = [0, 0]
  for (let step = 0; step < writes; step++) {
    const before = []
    for (const read of reads)
      before.push(await cache.getOrSet(read.name, () => answerOn(client, read)))
    let write
    // Many random writes break a constraint or match no row.
    const isRefused = (error) => expect(error.code, write.text).to.match(/^2[13]/) && {}
    do write = random.chance(0.2) ? { text: random.pick(REFILL) } : sql.write()
    while (!(await client.query(write).catch(isRefused)).rowCount)
    for (const [at, read] of reads.entries()) {
      const [cached, right] = [await cache.get(read.name), await answerOn(database, read)]
      if (cached !== undefined && cached !== right) return { old: { read, write, cached, right } }
      unchanged += Number(before[at] === right)
      kept += Number(cached !== undefined)
    }
    for (let n = 0; n < 3; n++) reads[random.below(READS)] = await newRead()
  }
  expect([...warningsOf(cache), ...cache.logger.events('callback.error')]).to.deep.equal([])
  return { keptShare: kept / unchanged }
}
