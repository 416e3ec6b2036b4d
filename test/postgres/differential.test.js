// Sends seeded random SQL to two processes on Redis, each with a pool of two connections, with
// reads racing the writes. After each round every answer must equal the database's, and the hit
// rate has a floor. SQL_SEEDS=50 tries more seeds.
import { expect } from 'chai'
import { catalogQuery, newsIn } from '../../dist/adapters/postgres/catalog.js'
import { loadParser } from '../../dist/adapters/postgres/statements/parser.js'
import { POSTGRES_TAGS, tablesIn } from '../../dist/src/entry/sql-tags.js'
import { catalogOf, withNews } from '../../dist/src/sql/catalog/source.js'
import { Effects } from '../../dist/src/sql/effects.js'
import { checkTrackOptions } from '../../dist/src/sql/options.js'
import { describeWith } from '../support/process.js'
import { seeded } from '../support/random.js'
import { describeWithRedis } from '../support/redis.js'
import { newDatabase } from '../support/servers.js'
import { times } from '../support/wait.js'
import { compareProcesses } from './compare-processes.js'
import { OPTIONS, randomSql, SCHEMA } from './random-sql.js'

const SEEDS = times(Number(process.env.SQL_SEEDS ?? 4), (at) => at + 1)

describeWith('initdb')('random SQL', () => {
  describeWithRedis('on two processes', function () {
    this.timeout(120_000)
    for (const seed of SEEDS) {
      it(`gives no old read with seed ${seed}`, async () => {
        const { old, hitRate } = await compareProcesses(seed, OPTIONS)
        expect(old.slice(0, 1), JSON.stringify(old[0])).to.deep.equal([])
        expect(hitRate).to.be.above(0.4)
      })
    }

    it('does give old reads if a trigger is declared wrongly', async () => {
      expect((await compareProcesses(1, { triggers: { declared: {} } })).old).not.to.have.length(0)
    })
  })

  for (const seed of SEEDS) {
    it(`names every table that PostgreSQL locks, with seed ${seed}`, async () => {
      const sql = randomSql(seeded(seed))
      const { query } = await newDatabase()
      await query(SCHEMA)
      const answer = (await query(catalogQuery(new Map(), 60_000))).at(-1).rows[0]
      const catalog = catalogOf(withNews(new Map(), newsIn(answer.json_build_array)))
      const around = {
        catalog,
        tags: POSTGRES_TAGS,
        settings: checkTrackOptions(OPTIONS),
        temporary: new Set(),
        warn() {},
      }
      const parser = await loadParser()
      const namesIn = (tags) => tablesIn([...tags]).map(({ table }) => table)
      let compared = 0
      for (let n = 0; n < 600; n++) {
        const statement = n % 2 ? sql.read() : sql.write()
        await query('BEGIN')
        const locks = await query(statement).then(
          () =>
            query(`SELECT relname, mode FROM pg_locks JOIN pg_class c ON c.oid = relation
              WHERE pid = pg_backend_pid() AND relnamespace = 'public'::regnamespace AND relkind IN ('r', 'p')`),
          (error) => expect(error.code, statement.text).to.match(/^2[13]/) && undefined,
        )
        await query('ROLLBACK')
        const [parsed] = parser.statementsIn(statement.text)
        const execution = { parameters: statement.values, isWanted: true }
        const { reads, writes } = new Effects({ ...parsed, query: undefined }, execution, around)
        if (!locks || reads.has('tpg:*') || writes.has('tpg')) continue
        const locked = (mode) => [
          ...new Set(
            locks.rows
              .filter((row) => row.mode === mode)
              .map(({ relname }) => catalog.relation(relname).label),
          ),
        ]
        // A cascade takes its lock only if there is a row to follow, so a write may name more.
        expect(namesIn(writes), statement.text).to.include.members(locked('RowExclusiveLock'))
        if (n % 2) expect(namesIn(reads), statement.text).to.have.members(locked('AccessShareLock'))
        compared++
      }
      expect(compared).to.be.above(400)
    })
  }
})
