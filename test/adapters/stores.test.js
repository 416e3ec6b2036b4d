import { readFileSync, statSync } from 'node:fs'
import { join } from 'node:path'
import { HeadObjectCommand, PutObjectCommand } from '@aws-sdk/client-s3'
import KeyvMongo from '@keyv/mongo'
import KeyvPostgres from '@keyv/postgres'
import Database from 'better-sqlite3'
import { expect } from 'chai'
import { memoryStore } from 'herdless'
import { keyvStore } from 'herdless/keyv'
import { memcachedStore } from 'herdless/memcached'
import { s3Store } from 'herdless/s3'
import { sqliteStore } from 'herdless/sqlite'
import { storeContract } from 'herdless/testing'
import Keyv from 'keyv'
import Keyv6 from 'keyv6'
import { newCache, readyCache } from '../support/caches.js'
import { atEnd, later } from '../support/cleanup.js'
import { describeWith } from '../support/process.js'
import {
  newDatabase,
  startMemcached,
  startMongo,
  startS3,
  temporaryFolder,
} from '../support/servers.js'
import { rejection, times, until } from '../support/wait.js'

const HOUR = 3_600_000
let mongo
const sharedMongo = () => (mongo ??= startMongo({ cleanUp: atEnd }))
const closedLater = (store) => (later(() => store.close()), store)

async function present(store, keys) {
  const found = []
  for (const key of keys) if (await store.get(key).catch(() => {})) found.push(key)
  return found
}

async function expectExpiry(store) {
  await store.set('brief', Buffer.from('x'), 1)
  await until(async () => (await store.get('brief')) === undefined)
}

describeWith('better-sqlite3')('sqliteStore', () => {
  const newPath = () => join(temporaryFolder(), 'new folder', 'cache.db')
  storeContract(it, () => sqliteStore(newPath()))

  it('expires entries', () => expectExpiry(closedLater(sqliteStore(newPath()))))

  it('keeps to maxBytes, and keeps what is in use', async () => {
    const [path, maxBytes] = [newPath(), 2 ** 20]
    const cache = await readyCache({ store: sqliteStore(path, { maxBytes }) })
    for (const key of ['hot', ...times(400, String)]) {
      await cache.getOrSet(key, () => 'x'.repeat(20_000)).then(cache.idle)
      expect(await cache.has('hot')).to.equal(true)
    }
    expect([await cache.has('0'), await cache.has('399')]).to.deep.equal([false, true])
    await cache.close()
    expect(statSync(path).size).to.be.within(maxBytes / 2, maxBytes + 50_000)
    expect(statSync(path).mode & 0o077).to.equal(0)
  })

  it("leaves another program's database as it is, says so, and still answers", async () => {
    const path = join(temporaryFolder(), 'app.db')
    new Database(path).exec('CREATE TABLE users (id)').close()
    const before = readFileSync(path)
    const cache = newCache({ store: sqliteStore(path) })
    expect(await cache.getOrSet('k', () => 1)).to.equal(1)
    expect(cache.logger.events('breaker.open')[0].message).to.include('Give it a file of its own')
    expect(readFileSync(path).equals(before)).to.equal(true)
  })

  it('answers while another process holds the file, and then replays its invalidations', async () => {
    const path = newPath()
    const cache = await readyCache({ store: sqliteStore(path, { lease: '100ms' }), breaker: {} })
    await cache.set('k', 'old')
    const other = new Database(path).exec('BEGIN IMMEDIATE')
    expect(await cache.delete('k')).to.deep.equal({ confirmed: false })
    expect(await cache.getOrSet('other', () => 1)).to.equal(1)
    other.close()
    await until(() => cache.health().status === 'ok')
    expect(await (await readyCache({ store: sqliteStore(path) })).has('k')).to.equal(false)
  })
})

describeWith('memcached')('memcachedStore', () => {
  let addresses
  before(async () => {
    addresses = (await Promise.all(times(2, () => startMemcached({ cleanUp: atEnd })))).map(
      ({ address }) => address,
    )
  })
  storeContract(it, () => memcachedStore(addresses))

  it('expires entries', () => expectExpiry(closedLater(memcachedStore(addresses))))

  it('takes lifetimes on both sides of 30 days, and past 2038', async () => {
    const store = closedLater(memcachedStore(addresses))
    const days = [29.9999, 30, 30.0001, 31, 36_500]
    for (const [key, count] of days.entries())
      await store.set(`${key}`, Buffer.from('x'), count * 24 * HOUR)
    expect(await present(store, times(5, String))).to.have.length(5)
  })

  it('splits an entry past the item size, and never mixes two writes', async () => {
    const store = closedLater(memcachedStore(addresses, { namespace: 'n'.repeat(64) }))
    const [key, bodies] = [
      'k'.repeat(64),
      ['a', 'b'].map((fill) => Buffer.alloc(5 * 2 ** 20, fill)),
    ]
    await store.set(key, bodies[0], HOUR)
    expect((await store.get(key)).equals(bodies[0])).to.equal(true)
    const [, read] = await Promise.all([store.set(key, bodies[1], HOUR), store.get(key)])
    expect(read === undefined || bodies.some((body) => body.equals(read))).to.equal(true)
    expect((await store.get(key)).equals(bodies[1])).to.equal(true)
  })

  it('clears only its own namespace', async () => {
    const stores = ['a', 'b'].map((namespace) =>
      closedLater(memcachedStore(addresses, { namespace })),
    )
    for (const store of stores) await store.set('k', Buffer.from('x'), HOUR)
    await stores[0].clear()
    expect(await Promise.all(stores.map((store) => present(store, ['k'])))).to.deep.equal([
      [],
      ['k'],
    ])
  })

  it("loses only a dead server's keys, and uses it again once it is back", async () => {
    const third = await startMemcached()
    const [store, keys] = [
      closedLater(memcachedStore([...addresses, third.address])),
      times(150, (n) => `spread${n}`),
    ]
    const fill = () => Promise.all(keys.map((key) => store.set(key, Buffer.from(key), HOUR)))
    await fill()
    const elsewhere = await present(closedLater(memcachedStore(addresses.toReversed())), keys)
    expect(elsewhere.length).to.be.within(70, 130)
    await third.kill()
    expect(await present(store, keys)).to.deep.equal(elsewhere)
    await startMemcached({ port: third.port })
    await until(
      async () => (await fill().catch(() => {})) && (await present(store, keys)).length === 150,
    )
  })

  it('refuses a bad address without showing it', () => {
    for (const servers of [undefined, '', [], 'memcached://user:secret@a']) {
      expect(() => memcachedStore(servers)).to.throw(/^(?!.*secret).*needs servers such as/)
    }
  })

  describe("with consistency: 'eventual'", () => {
    let namespaces = 0
    const pair = (servers = addresses, near = () => []) => {
      const namespace = `eventual${++namespaces}`
      const start = (clock) =>
        newCache({
          clock,
          consistency: 'eventual',
          store: [...near(), memcachedStore(servers, { namespace })],
        })
      const one = start(newCache().clock)
      return [one, start(one.clock)]
    }

    it('shares entries and invalidations through the store', async () => {
      const [one, other] = pair()
      for (const change of [
        { tags: ['t'] },
        { keys: ['k'] },
        { pattern: 'k*' },
        { tags: ['t'], soft: true },
      ]) {
        await one.set('k', 1, { tags: ['t'] })
        await other.invalidate({ tags: ['unrelated'] })
        expect(await other.get('k')).to.equal(1)
        expect(await other.invalidate(change)).to.deep.equal({ confirmed: true })
        expect(await one.has('k')).to.equal(false)
      }
    })

    it("stores no load that another process's invalidation overtook", async () => {
      const [one, other] = pair()
      const load = () => one.advance(5).then(() => other.invalidate({ tags: ['t'] }))
      await one.getOrSet('k', load, { tags: ['t'] }).then(one.idle)
      expect(await other.has('k')).to.equal(false)
    })

    it("leaves another process's memory old, up to its maxTtl", async () => {
      const [one, other] = pair(addresses, () => [memoryStore({ maxTtl: '5s' })])
      await one.set('k', 'old')
      await other.set('k', 'new')
      expect([await one.get('k'), await one.advance(5000).then(() => one.get('k'))]).to.deep.equal([
        'old',
        'new',
      ])
    })

    it('queues an invalidation while the store is frozen, and sends it before reading again', async () => {
      const server = await startMemcached()
      const start = (breaker) =>
        newCache({ consistency: 'eventual', breaker, store: memcachedStore(server.address) })
      const [one, other] = [start({ timeout: '1s' }), start({ timeout: '1s' })]
      await one.set('k', 'old', { tags: ['t'] })
      server.signal('SIGSTOP')
      const told = one.invalidate({ tags: ['t'] })
      await until(() => (one.clock.advance(100), one.health().tiers[0].queuedInvalidations === 1))
      expect(await told).to.deep.equal({ confirmed: false })
      server.signal('SIGCONT')
      expect([
        await one.has('k'),
        await other.has('k'),
        one.health().tiers[0].queuedInvalidations,
      ]).to.deep.equal([false, false, 0])
    })
  })
})

describeWith('initdb')('keyvStore on PostgreSQL', () => {
  async function start() {
    const database = await newDatabase()
    const keyv = new Keyv(new KeyvPostgres(database.url), {
      namespace: 'herdless',
      throwOnErrors: true,
    })
    later(() => keyv.disconnect())
    return { database, keyv, store: keyvStore(keyv) }
  }
  storeContract(it, async () => (await start()).store)

  it('expires entries', async () => expectExpiry((await start()).store))

  it('opens the breaker when the database fails', async () => {
    const { database, store } = await start()
    const cache = newCache({ store, consistency: 'eventual' })
    await cache.set('k', 1)
    expect(await cache.get('k')).to.equal(1)
    await database.query('DROP TABLE keyv')
    for (const key of times(6, String)) expect(await cache.getOrSet(key, () => key)).to.equal(key)
    expect(cache.health().tiers[0].breaker).to.equal('open')
  })

  it('refuses a Keyv that hides errors, or whose namespace others share', () => {
    expect(() => keyvStore(new Keyv({ namespace: 'a' }))).to.throw('hides errors')
    expect(() => keyvStore(new Keyv({ throwOnErrors: true }))).to.throw('no namespace of its own')
    expect(() => keyvStore(new Map())).to.throw('no Keyv')
  })
})

describe('keyvStore on Keyv 6', () => {
  const storeOn = (adapter, namespace = 'herdless') => {
    const keyv = new Keyv6(adapter, { namespace })
    // With a listener, Keyv 6 throws no errors.
    keyv.on('error', () => {})
    later(() => keyv.disconnect())
    return keyvStore(keyv)
  }

  async function expectNamespacesApart(newAdapter) {
    const stores = [storeOn(newAdapter(), 'six'), storeOn(newAdapter(), 'six-admin')]
    const holders = () => Promise.all(stores.map((store) => present(store, ['k'])))
    await stores[0].set('k', Buffer.from('x'), HOUR)
    expect(await holders()).to.deep.equal([['k'], []])
    await stores[1].set('k', Buffer.from('x'), HOUR)
    await stores[0].clear()
    expect(await holders()).to.deep.equal([[], ['k']])
  }

  storeContract(it, () => storeOn(new Map()))

  it('counts as shared unless it is in memory, and needs a namespace', () => {
    expect(keyvStore(new Keyv6({ namespace: 'a' })).shared).to.equal(false)
    expect(() => keyvStore(new Keyv6())).to.throw('no namespace of its own')
  })

  describeWith('initdb')('and PostgreSQL', () => {
    it('keeps namespaces apart, even where Keyv leaves that to the adapter', async () => {
      const { url } = await newDatabase()
      class Complete extends KeyvPostgres {
        hasMany = async (keys) => Promise.all(keys.map((key) => this.has(key)))
      }
      await storeOn(new KeyvPostgres(url)).get('creates the table')
      for (const Adapter of [KeyvPostgres, Complete])
        await expectNamespacesApart(() => new Adapter(url))
    })

    it('rejects when the database fails', async () => {
      const database = await newDatabase()
      const store = storeOn(new KeyvPostgres(database.url))
      await store.set('k', Buffer.from('x'), HOUR)
      expect([store.shared, String(await store.get('k'))]).to.deep.equal([true, 'x'])
      await database.query('DROP TABLE keyv')
      for (const call of [() => store.get('k'), () => store.delete('k'), () => store.clear()])
        expect((await rejection(call())).message).to.include('does not exist')
    })
  })

  describeWith('mongod')('and MongoDB', () => {
    it("keeps namespaces apart, whatever the adapter's class is called", async () => {
      const url = await sharedMongo()
      await expectNamespacesApart(() => new (class e extends KeyvMongo {})(url))
    })
  })
})

describeWith('mongod')('keyvStore on MongoDB', () => {
  let url
  before(async () => (url = await sharedMongo()))
  function start(namespace = 'herdless') {
    const keyv = new Keyv(new KeyvMongo(url), { namespace, throwOnErrors: true })
    later(() => keyv.disconnect())
    return keyvStore(keyv)
  }
  storeContract(it, () => start())

  it('expires entries', () => expectExpiry(start()))

  it('clears only its own namespace, even where another begins with it', async () => {
    const stores = [start('shop'), start('shop-admin')]
    for (const store of stores) await store.set('k', Buffer.from('x'), HOUR)
    await stores[0].clear()
    expect(await Promise.all(stores.map((store) => present(store, ['k'])))).to.deep.equal([
      [],
      ['k'],
    ])
  })

  it('shares entries and invalidations between caches', async () => {
    const [one, other] = times(2, () => newCache({ store: start('pair'), consistency: 'eventual' }))
    await one.set('k', 'old', { tags: ['t'] })
    expect(await other.get('k')).to.equal('old')
    await other.invalidate({ tags: ['t'] })
    expect(await one.has('k')).to.equal(false)
  })
})

describe('s3Store', function () {
  this.timeout(120_000)
  let client
  before(async () => ({ client } = await startS3(atEnd)))
  // The local S3 server takes seconds for a listing when the machine is busy.
  storeContract(it, () => s3Store(client, { bucket: 'cache', timeout: '20s' }))

  it('expires entries', () => expectExpiry(s3Store(client, { bucket: 'cache' })))

  it("clears no object of anyone else's", async () => {
    const objects = ['herdless/photo', 'herdless/inner/k.herdless'].map((Key) => ({
      Bucket: 'cache',
      Key,
    }))
    for (const object of objects) await client.send(new PutObjectCommand({ ...object, Body: 'x' }))
    await s3Store(client, { bucket: 'cache' }).clear()
    for (const object of objects)
      expect(await client.send(new HeadObjectCommand(object))).to.include({ ContentLength: 1 })
  })

  it('holds a large entry for another process', async () => {
    const start = () =>
      newCache({
        consistency: 'eventual',
        store: s3Store(client, { bucket: 'cache', timeout: '10s' }),
      })
    await start().set('k', 'x'.repeat(5_000_000))
    expect(await start().get('k')).to.have.length(5_000_000)
  })

  it('takes a missing bucket for a failure, not a miss', async () => {
    expect((await rejection(s3Store(client, { bucket: 'absent' }).get('k'))).name).to.equal(
      'NoSuchBucket',
    )
    expect(() => s3Store(client, {})).to.throw('Name a bucket')
  })
})
