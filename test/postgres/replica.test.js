import { expect } from 'chai'
import { trackPostgres } from 'herdless/postgres'
import { newCache } from '../support/caches.js'
import { describeWith } from '../support/process.js'
import { newDatabase, startPostgres } from '../support/servers.js'
import { newPool, SHOP } from '../support/tracked.js'
import { until } from '../support/wait.js'

describeWith('initdb')('a streaming replica that is behind', () => {
  async function start(replicaLag) {
    const database = await newDatabase(await startPostgres())
    await database.query(SHOP)
    const primary = newPool(database.url)
    const replica = newPool(database.urlOn(await startPostgres({ primary: database.port })))
    const cache = newCache({ replicaLag })
    for (const pool of [primary, replica]) await trackPostgres(cache, pool)
    const priceOn = async (pool, id) =>
      (await pool.query('SELECT price FROM products WHERE id = $1', [id])).rows[0].price
    await replica.query('SELECT pg_wal_replay_pause()')
    await until(
      async () =>
        (await replica.query('SELECT pg_get_wal_replay_pause_state() s')).rows[0].s === 'paused',
    )
    await primary.query('UPDATE products SET price = 1 WHERE id = 1')
    async function catchUp() {
      await replica.query('SELECT pg_wal_replay_resume()')
      await until(async () => (await priceOn(replica, 1)) === 1)
      cache.clock.advance(2000)
    }
    const price = cache.wrap((id) => priceOn(replica, id), { staleWhileRevalidate: '1h' })
    return { cache, price, priceOn, primary, replica, catchUp }
  }

  it('leaves an old value for its whole ttl without replicaLag', async () => {
    const { price, catchUp } = await start()
    await price(1)
    await catchUp()
    expect(await price(1)).to.equal(10)
  })

  it('leaves it only until replicaLag is up, and other rows alone', async () => {
    const { cache, price, catchUp } = await start('2s')
    expect([await price(1), await price(1), await price(2)]).to.deep.equal([10, 10, 20])
    await catchUp()
    expect([await price(1), await price(2), cache.stats().misses]).to.deep.equal([1, 20, 3])
  })

  it('lets a loader read the primary meanwhile', async () => {
    const { cache, priceOn, primary, replica, catchUp } = await start('2s')
    const price = () => priceOn(cache.inReplicaLag('pg:products') ? primary : replica, 1)
    expect([await cache.getOrSet('price', price), cache.inReplicaLag('pg:brands')]).to.deep.equal([
      1,
      false,
    ])
    await catchUp()
    expect(cache.inReplicaLag('pg:products')).to.equal(false)
  })
})
