import { expect } from 'chai'
import { trackPostgres } from 'herdless/postgres'
import pg from 'pg'
import { ORMS } from '../support/orms.js'
import { describeWith } from '../support/process.js'
import { SHOP, startTracked, warningsOf } from '../support/tracked.js'
import { gate, rejection, times } from '../support/wait.js'

const SET_UPS = [
  ...Object.entries(ORMS),
  ...[3, 4].map((version) => [`Drizzle on postgres.js ${version}`, ORMS.Drizzle, version]),
]

describeWith('initdb')('trackPostgres with an ORM', () => {
  for (const [name, connect, postgresJs] of SET_UPS) {
    describe(name, () => {
      async function start(schema) {
        const tracked = await startTracked({ schema, postgresJs })
        if (!postgresJs) await trackPostgres(tracked.cache, pg)
        const db = await connect(tracked.database.url, tracked.sql)
        const reads = {
          one: () => db.find(1),
          two: () => db.find(2),
          absent: () => db.find(3),
          joined: () => db.withBrand(1),
          list: () => db.list(),
        }
        return { ...tracked, db, lost: (write) => tracked.lostTo(write, reads) }
      }
      const FIRST = ['one', 'joined', 'list']

      it('invalidates by row, and understands all its SQL', async () => {
        const { db, lost, cache, pool } = await start()
        expect(await lost(() => db.update(1, 11))).to.deep.equal(FIRST)
        expect(await lost(() => db.upsert(1, 12))).to.deep.equal(FIRST)
        expect(await lost(() => db.insert(30))).to.deep.equal(['absent', 'list'])
        expect(await lost(() => pool.query("UPDATE brands SET name = 'c'"))).to.deep.equal([
          'joined',
        ])
        expect(await lost(() => db.dropBrand(1))).to.include.members(FIRST)
        expect(warningsOf(cache)).to.deep.equal([])
      })

      it('follows a query that a loader returns without awaiting it', async () => {
        const { db, cache } = await start()
        const options = { serializer: 'v8' }
        await cache.getOrSet('tracked', () => db.find(1), options)
        await cache.getOrSet('untracked', () => cache.untracked(() => db.find(1)), options)
        await db.update(1, 11)
        expect(await cache.has('tracked')).to.equal(false)
        expect(await cache.has('untracked')).to.equal(true)
      })

      it('invalidates at the commit, and not on a rollback', async () => {
        const { db, lost, cache } = await start()
        const write = (then) => () =>
          db.transaction(async (inner) => {
            await inner.update(1, 11)
            expect(await cache.has('one')).to.equal(true)
            then()
          })
        const undone = write(() => expect.fail('undo'))
        const fails = async () => expect((await rejection(undone())).message).to.equal('undo')
        // A run that is merely under way is not given the row that the update returned.
        const running = gate()
        void cache.getOrSet('running', () => running)
        expect(await lost(fails)).to.deep.equal([])
        running.open()
        expect(await lost(write(() => {}))).to.deep.equal(FIRST)
      })

      it('tags each of 30 runs that begin in one tick', async () => {
        const { db, cache } = await start(
          `${SHOP} INSERT INTO products SELECT generate_series(3, 30), 1, 0`,
        )
        const price = cache.wrap(async (id) => (await db.find(id)).price, { key: 'price:{0}' })
        for (let id = 30; id > 25; id--) {
          await cache.clear()
          // The first caller is no run at all.
          await Promise.all([(async () => db.find(1))(), ...times(30, (at) => price(at + 1))])
          expect(await cache.has(`price:${id}`)).to.equal(true)
          await db.update(id, 99)
          expect(await price(id)).to.equal(99)
        }
      })
    })
  }
})
