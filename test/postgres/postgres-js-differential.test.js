// The comparisons of random SQL that pg has. POSTGRES_JS_SEEDS=20 tries more seeds, and for longer.
import { expect } from 'chai'
import { describeWith } from '../support/process.js'
import { describeWithRedis } from '../support/redis.js'
import { times } from '../support/wait.js'
import { compareForum } from './compare-forum.js'
import { compareProcesses } from './compare-processes.js'
import { OPTIONS } from './random-sql.js'

const { POSTGRES_JS_SEEDS = 1 } = process.env
const rounds = POSTGRES_JS_SEEDS > 1 ? 40 : 15

for (const postgresJs of [3, 4]) {
  describeWith('initdb')(`random SQL through postgres.js ${postgresJs}`, function () {
    this.timeout(120_000)
    for (const seed of times(Number(POSTGRES_JS_SEEDS), (at) => 2 * at + postgresJs)) {
      it(`gives no old read, and keeps most that did not change, with seed ${seed}`, async () => {
        const poolOptions = { prepare: seed % 8 < 5 }
        const { old, keptShare } = await compareForum(seed, 2 * rounds, { postgresJs, poolOptions })
        expect(old, JSON.stringify(old, null, 1)).to.equal(undefined)
        expect(keptShare).to.be.above(0.6)
      })

      describeWithRedis('on two processes', () => {
        it(`gives no old read with seed ${seed}`, async () => {
          const { old, hitRate } = await compareProcesses(seed, OPTIONS, { postgresJs, rounds })
          expect(old.slice(0, 1), JSON.stringify(old[0])).to.deep.equal([])
          expect(hitRate).to.be.above(0.4)
        })
      })
    }
  })
}
