import { expect } from 'chai'
import { memoryStore } from 'herdless'
import { postgresSql, watchPostgres } from 'herdless/postgres'
import { redisStore } from 'herdless/redis'
import { newCache, readyCache } from '../support/caches.js'
import { newNamespace } from '../support/member.js'
import { describeWith, itWith } from '../support/process.js'
import { startProxy } from '../support/proxy.js'
import { describeWithRedis, freePort, sharedRedis } from '../support/redis.js'
import { newDatabase, startPgBouncer } from '../support/servers.js'
import { EVERY_PRODUCT, READS, SHOP, startTracked } from '../support/tracked.js'
import { times, until } from '../support/wait.js'

const tables = { products: { tags: ['product:{id}'] } }
const WRITE = 'UPDATE products SET price = price + 1 WHERE id = 1'

async function watchedDatabase() {
  const database = await newDatabase()
  await database.query(SHOP + postgresSql(tables))
  return database
}

const fill = (cache) => cache.set('a', 1, { tags: ['product:1'] })
const errorsOf = (cache) => cache.logger.events('callback.error').map(({ message }) => message)

describeWith('initdb')('watchPostgres', () => {
  for (const [rule, lost] of [
    [{ key: ['id'] }, ['one', 'all']],
    [tables.products, ['one', 'all']],
    [{}, EVERY_PRODUCT],
  ]) {
    it(`invalidates what tracking tagged, under the rule ${JSON.stringify(rule)}`, async () => {
      const { cache, database, lostTo } = await startTracked()
      await watchPostgres(cache, database.url, { tables: { products: rule }, install: true })
      const outside = () =>
        database.query(WRITE).then(() => until(async () => !(await cache.has('all'))))
      expect(await lostTo(outside, READS)).to.deep.equal(lost)
    })
  }

  itWith('pgbouncer')(
    'notices a pooler in transaction mode, and works through one in session mode',
    async () => {
      const database = await watchedDatabase()
      async function through(mode) {
        const cache = newCache()
        const url = database.urlOn(await startPgBouncer(database.port, mode))
        const { state } = await watchPostgres(cache, url, { tables, heartbeat: '2s' })
        return [state, errorsOf(cache).join()]
      }
      expect(await through('session')).to.deep.equal(['listening', ''])
      const [state, errors] = await through('transaction')
      expect([state, errors.includes('pooler in transaction mode')]).to.deep.equal([
        'disconnected',
        true,
      ])
    },
  )

  describeWithRedis('in a fleet', () => {
    async function fleet() {
      const [{ url: redis }, namespace] = [await sharedRedis(), newNamespace()]
      return async (url) => {
        const cache = await readyCache({
          store: [memoryStore(), redisStore(redis, { namespace, lease: '2s' })],
        })
        return Object.assign(cache, { watcher: await watchPostgres(cache, url, { tables }) })
      }
    }
    const elected = (members) => members.filter(({ watcher }) => watcher.isElected)

    it('elects one listener, and flushes nothing when more start or one cannot connect', async () => {
      const [database, join] = [await watchedDatabase(), await fleet()]
      const first = await join(database.url)
      await fill(first)
      const others = await Promise.all(times(3, () => join(database.url)))
      const stranded = await join(database.urlOn(await freePort()))
      await until(() => errorsOf(stranded).length > 2)
      expect(elected([first, ...others, stranded])).to.deep.equal([first])
      expect([stranded.watcher.state, others[0].watcher.state]).to.deep.equal([
        'disconnected',
        'listening',
      ])
      expect(await first.has('a')).to.equal(true)
      const sessions =
        'SELECT FROM pg_stat_activity WHERE datname = current_database() AND pid <> pg_backend_pid()'
      await until(async () => (await database.query(sessions)).rowCount === 1)
    })

    for (const fate of ['closes', 'loses its connection']) {
      it(`hands over when the listener ${fate}, and drops what changed in between`, async () => {
        const [database, join] = [await watchedDatabase(), await fleet()]
        const proxy = await startProxy(database.port)
        const first = await join(database.urlOn(new URL(proxy.url).port))
        const second = await join(database.url)
        await fill(second)
        proxy.mode = 'refuse'
        if (fate === 'closes') await first.watcher.close()
        else proxy.cut()
        await until(() => second.watcher.isElected)
        expect(await second.has('a')).to.equal(false)
        await first.watcher.close()
        await fill(second)
        await database.query(WRITE)
        await until(async () => !(await second.has('a')))
      })
    }

    it('elects one listener for each database', async () => {
      const join = await fleet()
      const members = [
        await join((await watchedDatabase()).url),
        await join((await watchedDatabase()).url),
      ]
      expect(elected(members)).to.have.length(2)
    })
  })
})
