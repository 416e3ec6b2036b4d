// The forum's own queries, through each ORM's ordinary API.
import { expect } from 'chai'
import { trackMysql } from 'herdless/mysql'
import mysql from 'mysql2'
import { create } from '../../bench/forum/databases/mysql.js'
import { newCache } from '../support/caches.js'
import { probesOf, warningsOf } from '../support/tracked.js'
import { times } from '../support/wait.js'

export function orms(server) {
  // MariaDB has no lateral subqueries, which the nested queries of Kysely and Drizzle need.
  const isNested = (name) => server === 'MySQL' || !/Kysely|Drizzle/.test(name)
  for (const name of ['Knex', 'Sequelize', 'TypeORM', 'Kysely', 'Drizzle']) {
    it(`invalidates by row through ${name}, and understands all its SQL`, async () => {
      const [url, cache] = [await create({ server }), newCache()]
      await trackMysql(cache, mysql)
      const connect = async (module) =>
        (await import(`../../bench/forum/queries/mysql/${module}.js`)).default(url)
      const db = await connect(name.toLowerCase())
      const reader = isNested(name) ? db : await connect('sql')
      const { lostTo } = probesOf(cache)
      const reads = {
        first: () => reader.post('post-1'),
        last: () => reader.post('post-200'),
        profile: () => reader.profile(38),
        list: () => reader.list(1),
      }
      const lost = (write) => lostTo(write, reads)
      expect(await lost(() => db.seen(50))).to.deep.equal([])
      expect(await lost(() => db.like({ user_id: 77, post_id: 1 }))).to.deep.equal(['first'])
      expect(await lost(() => db.unlike({ user_id: 77, post_id: 1 }))).to.deep.equal(['first'])
      expect(await lost(() => db.comment({ post_id: 200, user_id: 3, body: 'a' }))).to.deep.equal([
        'last',
        'list',
      ])
      expect(await lost(() => db.edit('post-1', { title: 'a', body: 'b' })))
        .to.include.members(['first', 'profile'])
        .and.not.include('last')
      expect(await lost(() => db.rename(38, 'a'))).to.include.members(['first', 'profile'])
      expect(
        await lost(() => db.publish({ user_id: 38, slug: 'new', title: 'a', body: 'b' })),
      ).to.deep.equal(['profile', 'list'])
      expect(await lost(() => db.deletePost(199))).to.include('list')

      // These wait for the ORM's pool, and each must still get the tags of its own query.
      const nameOf = cache.wrap(async (id) => (await reader.profile(id)).name, { key: 'name:{0}' })
      await Promise.all(times(30, (at) => nameOf(at + 1)))
      for (const id of [30, 17, 1]) {
        expect(await cache.has(`name:${id}`)).to.equal(true)
        await db.rename(id, 'new')
        expect(await nameOf(id)).to.equal('new')
        await Promise.all(times(30, (at) => nameOf(at + 1)))
      }
      expect([...warningsOf(cache), ...cache.logger.events('callback.error')]).to.deep.equal([])
    })
  }
}
