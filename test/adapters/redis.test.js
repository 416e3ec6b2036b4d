import { once } from 'node:events'
import { readFileSync } from 'node:fs'
import { createServer } from 'node:tls'
import { inspect } from 'node:util'
import { expect } from 'chai'
import { createCache, memoryStore } from 'herdless'
import { redisStore } from 'herdless/redis'
import { storeContract } from 'herdless/testing'
import ioredis6 from 'ioredis'
import ioredis5 from 'ioredis5'
import iovalkey from 'iovalkey'
import { createClient, createClientPool, RESP_TYPES } from 'redis'
import { createClient as createClient5, createSentinel } from 'redis5'
import { counting, recordingLogger } from '../support/app.js'
import { certificate } from '../support/certificate.js'
import { later } from '../support/cleanup.js'
import { newNamespace, settled, startMember } from '../support/member.js'
import { itWith, run } from '../support/process.js'
import {
  describeWithRedis,
  freePort,
  sharedCluster,
  sharedRedis,
  startRedis,
  startSentinel,
} from '../support/redis.js'
import { CLIENTS } from '../support/redis-clients.js'
import { healthy } from '../support/stores.js'
import { gate, times, until } from '../support/wait.js'

const owned = (client) => (later(() => client.disconnect()), client.on('error', () => {}))

/** Two caches, each on a connection from `source()`, share an entry and an invalidation. */
async function expectFleet(source, settings) {
  const options = { namespace: newNamespace(), ...settings }
  const one = await startMember(await source(), () => 'one', options)
  const two = await startMember(await source(), () => 'two', options)
  await settled(one, '/{a}')
  expect((await two.get('/{a}')).text).to.equal('one')
  expect(await one.cache.invalidate({ tags: ['all', '{b}', '}{'] })).to.deep.equal({
    confirmed: true,
  })
  expect((await settled(two, '/{a}')).text).to.equal('two')
  await two.cache.clear()
  expect((await one.get('/{a}')).text).to.equal('one')
  expect([...one.logger.lines, ...two.logger.lines]).to.deep.equal([])
}

describe('redisStore refuses at start-up', () => {
  const rows = [
    [[undefined], 'no URL. Is its environment variable set?'],
    [['http://user:secret@localhost'], 'no redis:// or rediss:// URL'],
    [['redis://:secret@localhost/cache'], 'a URL whose path is no database'],
    [['redis://:secret%@localhost'], "Write it as '%25'"],
    [['redis://app:123#secret@localhost'], "Write it as '%23'"],
    [['redis://:secret@localhost?db=cache'], 'option db is no whole number'],
    [[new ioredis6({ lazyConnect: true, role: 'slave-master' })], 'a client of a replica'],
    [[createClientPool()], 'a node-redis pool'],
    [[createSentinel({ name: 'main', sentinelRootNodes: [] })], 'For Sentinel, use node-redis 6'],
    [['redis://localhost', { offlineTtl: '500ms' }], 'Use at least the lease'],
    [[{ host: 'localhost', password: 'secret' }], 'neither a URL nor a Redis client'],
    [[new ioredis6({ lazyConnect: true }), { keyPrefix: 'a' }], 'Set it on your client'],
    [['redis://localhost', { namespace: 'a:*' }], "redisStore.namespace is 'a:*'"],
    [['redis://localhost', { lease: 1000 }], "'1000ms'"],
  ]
  for (const [args, reason] of rows) {
    it(`with the reason: ${reason}`, () => {
      expect(() => redisStore(...args))
        .to.throw(TypeError, reason)
        .with.property('message')
        .not.include('secret')
    })
  }

  it('a chain with memory last', () => {
    const redis = () => redisStore('redis://localhost')
    expect(() => createCache({ store: [redis(), memoryStore()] })).to.throw('nearest first')
  })
})

describe('redisStore warns at start-up', () => {
  for (const [source, words] of [
    ['redis://localhost?database=2&db=1', 'options that herdless does not read: database.'],
    [createClient5({ keyPrefix: 'app:' }), 'cannot use the keyPrefix'],
  ]) {
    it(`of ${words}`, async () => {
      const warned = once(process, 'warning')
      await redisStore(source).close()
      expect((await warned)[0].message).to.include(words)
    })
  }
})

describeWithRedis('redisStore', () => {
  describe('from a URL', () =>
    storeContract(it, async () => redisStore((await sharedRedis()).url, { namespace: 'contract' })))

  for (const [version, Redis] of [
    ['ioredis 5', ioredis5],
    ['ioredis 6', ioredis6],
    ['iovalkey', iovalkey],
  ]) {
    describe(`on ${version}`, () => {
      const single = async (options) => owned(new Redis((await sharedRedis()).url, options))
      const cluster = async (options) =>
        owned(new Redis.Cluster((await sharedCluster()).seeds, options))

      describe('one server', () =>
        storeContract(it, async () => redisStore(await single({ keyPrefix: 'a[p]p:' }))))
      describe('a Cluster', () =>
        storeContract(it, async () => redisStore(await cluster({ keyPrefix: 'app:' }))))

      const unusual = {
        keyPrefix: 'app:',
        db: 3,
        lazyConnect: true,
        stringNumbers: true,
        enableAutoPipelining: true,
        enableOfflineQueue: false,
      }
      it('coordinates through a client with unusual options', () =>
        expectFleet(() => single(unusual)))
      it('coordinates through a Cluster', () => expectFleet(() => cluster({ keyPrefix: 'app:' })))
      it("reads from a Cluster's primaries whatever scaleReads says", async () => {
        const scaled = []
        const scaleReads = (nodes, { name }) => (scaled.push(name), nodes[0])
        await expectFleet(() => cluster({ keyPrefix: 'app:', scaleReads }))
        expect(scaled).to.not.include('get')
      })
      it('coordinates through Sentinel', async () => {
        const { options } = await startSentinel()
        await expectFleet(() => owned(new Redis(options)))
      })

      it("leaves the user's client open and as it was", async () => {
        const client = await single()
        await client.ping()
        const listeners = () =>
          ['ready', 'close', 'end', 'error'].map((event) => client.listenerCount(event))
        const before = listeners()
        const cache = createCache({ store: redisStore(client) })
        await healthy(cache)
        await cache.close()
        expect(await client.ping()).to.equal('PONG')
        expect(listeners()).to.deep.equal(before)
      })
    })
  }

  for (const version of ['node-redis 5', 'node-redis 6']) {
    describe(`on ${version}`, () => {
      const clients = CLIENTS[version]
      const prefixed = (keyPrefix) => (version === 'node-redis 5' ? {} : { keyPrefix })
      const kept = (client) => (later(() => clients.close(client)), client)
      const single = async (options) => kept(clients.single((await sharedRedis()).url, options))
      const cluster = async (options) =>
        kept(clients.cluster((await sharedCluster()).seeds, options))

      describe('one server', () =>
        storeContract(it, async () => redisStore(await single(prefixed('a[p]p:')))))
      describe('a Cluster', () =>
        storeContract(it, async () => redisStore(await cluster(prefixed('app:')))))

      const typeMapping = { [RESP_TYPES.BLOB_STRING]: Buffer, [RESP_TYPES.NUMBER]: String }
      for (const RESP of [2, 3]) {
        it(`coordinates through a client with unusual options, in RESP${RESP}`, () =>
          expectFleet(() => single({ RESP, database: 3, commandOptions: { typeMapping } })))
      }
      it('coordinates through a Cluster', () => expectFleet(() => cluster({ useReplicas: true })))

      it("leaves the user's client open and as it was", async () => {
        const client = await single()
        await client.ping()
        const listeners = () => client.eventNames().map((event) => client.listenerCount(event))
        const before = listeners()
        const cache = createCache({ store: redisStore(client) })
        await healthy(cache)
        await cache.close()
        expect(await client.ping()).to.equal('PONG')
        expect(listeners()).to.deep.equal(before)
      })
    })
  }

  it("coordinates through node-redis's Sentinel client", async () => {
    const { options } = await startSentinel()
    const { sentinel, close } = CLIENTS['node-redis 6']
    await expectFleet(() => {
      const client = sentinel(options)
      later(() => close(client))
      return client
    })
  })

  it('leaves it to the user to connect a node-redis client', async () => {
    const client = createClient({ url: (await sharedRedis()).url })
    await expectFleet(() => client)
    await client.connect()
    client.destroy()
  })

  it('shares one key prefix and database between libraries', async () => {
    const { url } = await sharedRedis()
    const client = createClient({ url: `${url}/2`, keyPrefix: 'app:' })
    const sources = [client, owned(new ioredis6(`${url}/2`, { keyPrefix: 'app:' }))]
    await expectFleet(() => sources.pop())
  })

  it('frees its entries on a cluster-mode server that is reached by one URL', async () => {
    const redis = await startRedis(['cluster-enabled yes', `cluster-port ${await freePort()}`])
    await redis.admin.cluster('ADDSLOTSRANGE', 0, 16383)
    await until(async () => (await redis.admin.cluster('INFO')).includes('cluster_state:ok'))
    const app = await startMember(redis.url, counting)
    for (const path of times(20, (index) => `/${index}`)) await settled(app, path)
    expect(await redis.keys('*:e:*')).to.have.length(20)
    await app.cache.clear()
    expect(await redis.keys('*:e:*')).to.deep.equal([])
  })

  it('publishes from the client where a script may not', async () => {
    const redis = await startRedis()
    const client = owned(new ioredis6(redis.url))
    const evaluate = client.eval.bind(client)
    client.eval = (source, ...rest) => evaluate(source.replace("'PUBLISH'", "'REFUSED'"), ...rest)
    const [one, two] = await Promise.all(
      times(2, () => startMember(client, counting, { lease: '1h' })),
    )
    await redis.admin.hset('herdless:{default}:state', 'began', 1)
    // With leases of an hour, only an acknowledgement can end this wait.
    expect(await one.cache.invalidate({ tags: ['all'] })).to.deep.equal({ confirmed: true })
    expect([...one.logger.lines, ...two.logger.lines]).to.deep.equal([])
  })

  for (const command of ['TIME', 'HMGET', 'ZADD', 'EVAL']) {
    it(`names ${command} when the server refuses it`, async () => {
      const redis = await startRedis([`user app on nopass ~* &* +@all -${command}`])
      const app = await startMember(`redis://app:any@127.0.0.1:${redis.port}`, counting, {
        ready() {},
      })
      await until(() => app.logger.events('breaker.open').length > 0)
      expect(app.logger.events('breaker.open')[0].message.toUpperCase()).to.include(command)
      expect((await app.get('/a')).status).to.equal(200)
    })
  }

  for (const command of ['GET', 'SET', 'PTTL']) {
    it(`warns once of a refused ${command}, though leases are still renewed`, async () => {
      const redis = await startRedis([`user app on nopass ~* &* +@all -${command}`])
      const app = await startMember(`redis://app:any@127.0.0.1:${redis.port}`, counting)
      for (const path of ['/a', '/b']) await settled(app, path)
      const messages = app.logger.events('config.warning').map(({ message }) => message)
      expect(messages.join().toUpperCase()).to.include(command)
      expect(new Set(messages).size).to.equal(messages.length)
    })
  }

  it('needs no command but those that the docs list', async () => {
    const docs = readFileSync(new URL('../../docs/reference/redis.md', import.meta.url), 'utf8')
    const table = /## Access[^]*?(?=\n## )/.exec(docs)[0].replace(/^[^|].*$/gm, '')
    const listed = [...table.matchAll(/`([A-Z]+)`/g)].map(([, name]) => `+${name}`)
    const redis = await startRedis([`user app on nopass ~* &* +client ${listed.join(' ')}`])
    const url = `redis://app:any@127.0.0.1:${redis.port}/1`
    await expectFleet(() => url)
    const app = await startMember(url, counting, { near: false })
    await settled(app)
    await app.cache.invalidate({ tags: ['all'], soft: true })
    await Promise.all(times(260, (index) => app.cache.invalidate({ pattern: `/x/${index}*` })))
    await settled(app)
    expect(await redis.admin.acl('LOG')).to.deep.equal([])
  })

  it('spreads entries over a Cluster, whatever braces their URLs and tags hold', async () => {
    const { seeds, nodes } = await sharedCluster()
    const namespace = newNamespace()
    const app = await startMember(owned(new ioredis6.Cluster(seeds)), counting, {
      namespace,
      near: false,
      rule: { tags: () => '{same}' },
    })
    for (const index of times(60, Number)) await settled(app, `/{same}/${index}`)
    expect((await app.get('/{same}/7')).text).to.equal('run 8')
    for (const node of nodes) expect(await node.keys(`herdless:${namespace}:e:*`)).to.not.be.empty
  })

  itWith('openssl')(
    'connects by TLS, as an ACL user held to its prefix and to the commands in the docs',
    async () => {
      const { keyFile, certFile, cert } = certificate()
      const port = await freePort()
      const acl =
        '~app:* &app:* +@read +@write +@scripting +@pubsub +@connection -@dangerous +info +time'
      await startRedis([
        `tls-port ${port}`,
        `tls-key-file ${keyFile}`,
        `tls-cert-file ${certFile}`,
        'tls-auth-clients no',
        `user app on >p@ss ${acl}`,
      ])
      await expectFleet(() => `rediss://app:p%40ss@127.0.0.1:${port}`, {
        tls: { ca: cert },
        keyPrefix: 'app:',
      })
    },
  )

  it('does not fall back to database 0 when its own is refused', async () => {
    const redis = await startRedis(['databases 2'])
    const app = await startMember(`${redis.url}/5`, counting, { ready() {} })
    await until(() => app.logger.events('breaker.open').length > 0)
    expect(app.logger.events('breaker.open')[0].message).to.include('DB index is out of range')
    expect((await app.get('/a')).status).to.equal(200)
    await until(async () =>
      /select:calls=(?:[4-9]|\d\d)/.test(await redis.admin.info('commandstats')),
    )
    expect(await redis.keys()).to.deep.equal([])
  })

  it("names the URL's host in the TLS handshake", async () => {
    const named = gate()
    const SNICallback = (name, done) => (named.open(name), done(new Error('seen')))
    const server = createServer({ SNICallback }).listen(0, 'localhost')
    await once(server, 'listening')
    later(() => void server.close())
    const cache = createCache({
      store: redisStore(`rediss://localhost:${server.address().port}`),
      logger: recordingLogger(),
    })
    later(() => cache.close())
    expect(await named).to.equal('localhost')
  })

  it('names a wrong password as the cause, and does not log it', async () => {
    const redis = await startRedis(['user app on >right ~* &* +@all'])
    const app = await startMember(`redis://app:secret@127.0.0.1:${redis.port}`, counting, {
      ready() {},
    })
    await until(() => app.logger.events('breaker.open').length > 0)
    expect(app.logger.events('breaker.open')[0].message).to.include('WRONGPASS')
    expect(inspect(app.logger.lines, { depth: 9 })).to.not.include('secret')
    expect((await app.get('/a')).status).to.equal(200)
  })

  it("keeps namespaces apart, and clear() leaves others' keys alone", async () => {
    const redis = await startRedis()
    await redis.admin.set('mine', 'kept')
    const [one, two] = await Promise.all(
      ['a', 'a.b'].map((namespace) =>
        startMember(redis.url, () => namespace, { namespace, near: false }),
      ),
    )
    expect([(await settled(one)).text, (await settled(two)).text]).to.deep.equal(['a', 'a.b'])
    await one.cache.clear()
    expect(await redis.keys('herdless:a:*')).to.deep.equal([])
    expect((await two.get('/a')).cache).to.match(/^hit/)
    expect(await redis.admin.get('mine')).to.equal('kept')
    expect(await redis.admin.info('commandstats')).to.not.match(/cmdstat_(?:keys|flush)/)
  })

  for (const confirmed of [true, false]) {
    it(`lets a script invalidate, close and end, with Redis ${confirmed ? 'up' : 'absent'}`, async () => {
      const { url } = await startRedis([], { stopped: !confirmed })
      const program = `
        import { createCache } from 'herdless'
        import { redisStore } from 'herdless/redis'
        const cache = createCache({ store: redisStore('${url}') })
        console.log((await cache.invalidate({ tags: ['a'] })).confirmed)
        await cache.close()`
      expect(
        await run(process.execPath, ['--input-type=module', '-e', program], { timeout: 20_000 }),
      ).to.equal(`${confirmed}\n`)
    })
  }
})
