import { expect } from 'chai'
import { engineOf } from '../../dist/src/cache.js'
import { texts } from '../support/client.js'
import { settled, startMember } from '../support/member.js'
import { startProxy } from '../support/proxy.js'
import { describeOnEachServer, startRedis, startReplica } from '../support/redis.js'
import { healthy } from '../support/stores.js'
import { gate, times, until } from '../support/wait.js'

const leaseOf = (app) => engineOf(app.cache).fleet.lease
const redisTier = (app) => app.cache.health().tiers.at(-1)
const cutOff = (app) => until(() => redisTier(app).breaker !== 'closed' && !leaseOf(app).leased)
const back = (app) => healthy(app.cache).then(() => until(() => leaseOf(app).leased))

describeOnEachServer('a cache whose way to Redis breaks', () => {
  let redis, proxy, runs
  const counting = () => `run ${++runs}`
  const refuse = () => ((proxy.mode = 'refuse'), proxy.cut())
  const mend = (app) => ((proxy.mode = 'pass'), back(app))
  const pair = (handler, settings) =>
    Promise.all([
      startMember(proxy.url, handler, settings),
      startMember(redis.url, handler, { lease: settings?.lease ?? '200ms' }),
    ])

  beforeEach(async () => {
    redis = await startRedis()
    proxy = await startProxy(redis.port)
    runs = 0
  })

  for (const how of ['cut', 'silence']) {
    it(`serves no old copy when only its subscriber is lost, by ${how}, and then listens again`, async () => {
      const [deaf, other] = await pair(counting)
      await settled(deaf)
      proxy.mode = 'refuse'
      proxy[how](({ subscriber }) => subscriber)
      expect(await other.cache.invalidate({ tags: ['all'] })).to.deep.equal({ confirmed: true })
      expect((await deaf.get('/a')).text).to.equal('run 2')
      await until(() => redisTier(deaf).connection === 'not-listening')
      expect(deaf.cache.health().status).to.equal('degraded')
      await mend(deaf)
    })
  }

  it('still collapses, and serves nothing older than a lease except as stale-if-error', async () => {
    let step = () => {}
    const [app] = await pair(async () => (await step(), counting()), {
      rule: { staleIfError: '1h' },
    })
    await settled(app)
    refuse()
    await cutOff(app)
    await app.advance(200)
    expect((await app.get('/a')).text).to.equal('run 1')
    await app.advance(1)

    step = () => Promise.reject(new Error('down'))
    expect((await app.get('/a')).cache).to.include('detail=stale-if-error')
    const held = gate()
    step = () => held
    const herd = times(20, () => app.get('/a'))
    await app.waiting(19)
    held.open()
    expect(await texts(herd)).to.deep.equal(times(20, () => 'run 2'))
  })

  it('applies its own invalidations at once, unconfirmed, and replays them', async () => {
    const [app, other] = await pair(counting)
    await settled(app)
    await settled(other)
    refuse()
    expect(await app.cache.invalidate({ paths: ['/a'], tags: ['x'] })).to.deep.equal({
      confirmed: false,
    })
    expect((await app.get('/a')).text).to.equal('run 2')
    expect(app.cache.health().status).to.equal('degraded')
    expect(redisTier(app)).to.include({
      name: 'redis',
      queuedInvalidations: 2,
      connection: 'disconnected',
    })
    await mend(app)
    expect(redisTier(app).queuedInvalidations).to.equal(0)
    await until(async () => (await other.get('/a')).text !== 'run 1')
    expect(
      ['breaker.open', 'breaker.close'].map((name) => app.logger.events(name).length),
    ).to.deep.equal([1, 1])
  })

  it('widens a queue that overflows to everything', async () => {
    const [app] = await pair(counting, { queuedInvalidations: 3, near: false })
    await settled(app)
    refuse()
    for (const tag of ['1', '2', '3', '4', '5']) await app.cache.invalidate({ tags: [tag] })
    expect(redisTier(app).queuedInvalidations).to.equal(1)
    await mend(app)
    expect((await app.get('/a')).text).to.equal('run 2')
  })

  it('says so if it closes with invalidations still queued', async () => {
    const [app] = await pair(counting)
    refuse()
    await app.cache.invalidate({ tags: ['all'] })
    await app.cache.close()
    expect(app.logger.events('invalidation.lost')).to.have.length(1)
  })

  for (const [log, kept] of [
    ['kept', 'run 2'],
    ['lost', 'run 4'],
  ]) {
    it(`catches up on what it missed, or drops its near copies, with the log ${log}`, async () => {
      const [app, other] = await pair(counting)
      for (const path of ['/a', '/b']) await settled(app, path)
      refuse()
      await cutOff(app)
      await other.cache.invalidate({ paths: ['/a'] })
      await redis.admin.del(await redis.keys('*:e:*'))
      if (log === 'lost') await redis.admin.del('herdless:{default}:log')
      await mend(app)
      expect([(await app.get('/a')).text, (await app.get('/b')).text]).to.deep.equal([
        'run 3',
        kept,
      ])
    })
  }

  it('is waited for until its lease has lapsed, and only once', async () => {
    const [app, other] = await pair(counting, { lease: '1s' })
    await redis.admin.hset('herdless:{default}:state', 'began', 1)
    proxy.silence()
    await other.cache.invalidate({ tags: ['all'] })
    expect(leaseOf(app).leased).to.equal(false)
    await other.cache.invalidate({ tags: ['all'] })
    expect(await redis.admin.zcount('herdless:{default}:leases', 0, '+inf')).to.be.at.most(1)
    proxy.cut()
  })

  it('is waited for even where Redis has forgotten its lease', async () => {
    const [app, other] = await pair(counting, { lease: '1s' })
    proxy.silence()
    await redis.admin.flushall()
    expect(await other.cache.invalidate({ tags: ['all'] })).to.deep.equal({ confirmed: true })
    expect(leaseOf(app).leased).to.equal(false)
    proxy.cut()
  })

  it('revives nothing by commands that time out, and arrive after an invalidation', async () => {
    const late = []
    const [app, other] = await pair(counting, { breaker: { timeout: '250ms' }, near: false })
    proxy.onSent = (bytes, connection) => {
      connection.silent ||= /\r\nset\r\n/i.test(bytes)
      if (connection.silent) late.push(bytes)
    }
    await settled(app)
    await other.cache.invalidate({ tags: ['all'] })
    await settled(other, '/b')
    proxy.onSent = () => {}
    const direct = redis.admin.duplicate()
    await direct.connect()
    direct.stream
      .removeAllListeners('data')
      .resume()
      .end(Buffer.concat([...late, ...late]))
    await until(async () => (await redis.keys('*:e:*')).length === 2)
    direct.disconnect()
    await back(app)
    expect((await app.get('/a')).text).to.equal('run 3')
  })

  it('answers from behind a socket that accepts and never replies, and resumes', async () => {
    proxy.mode = 'silent'
    const app = await startMember(proxy.url, counting, { breaker: {}, ready() {}, near: false })
    expect((await app.get('/a')).text).to.equal('run 1')
    expect(await app.cache.invalidate({ tags: ['all'] })).to.deep.equal({ confirmed: false })
    expect(app.cache.health().status).to.equal('down')
    await mend(app)
    await settled(app)
    expect((await app.get('/a')).cache).to.match(/^hit/)
  })

  it('takes no stall of its own event loop for a dead Redis', async () => {
    const stall = (store) => ({
      ...store,
      get(key) {
        const reply = store.get(key)
        Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 1200)
        return reply
      },
    })
    await settled(await startMember(redis.url, counting))
    const app = await startMember(redis.url, counting, {
      breaker: { threshold: 1, timeout: '1s' },
      wrap: stall,
    })
    expect((await app.get('/a')).text).to.equal('run 1')
    expect(app.logger.lines).to.deep.equal([])
  })

  it('distrusts what a promoted replica holds, which may lack an invalidation', async () => {
    const replica = await startReplica(redis)
    const first = await startMember(redis.url, counting)
    await settled(first)
    await until(async () => (await replica.keys('*:e:*')).length === 1)
    await replica.admin.replicaof('NO', 'ONE')
    await first.cache.invalidate({ tags: ['all'] })
    expect((await (await startMember(replica.url, counting)).get('/a')).text).to.equal('run 2')
  })

  it('distrusts what comes back from disk', async () => {
    const app = await startMember(redis.url, counting, { near: false })
    await settled(app)
    await redis.admin.save()
    await app.cache.invalidate({ tags: ['all'] })
    await app.cache.close()
    await redis.kill()
    await redis.start()
    expect(await redis.keys('*:e:*')).to.have.length(1)
    expect((await (await startMember(redis.url, counting)).get('/a')).text).to.equal('run 2')
  })

  it('invalidates, confirmed, while Redis is out of memory', async () => {
    const app = await startMember(redis.url, counting, { near: false })
    await settled(app)
    await redis.admin.config('SET', 'maxmemory', 1)
    expect((await app.get('/a')).text).to.equal('run 1')
    expect(await app.cache.invalidate({ tags: ['all'] })).to.deep.equal({ confirmed: true })
    expect((await settled(app)).text).to.equal('run 2')
    expect(await redis.keys('*:l:*')).to.deep.equal([])
    expect(app.logger.events('store.error')[0].message).to.include('OOM')
  })
})
