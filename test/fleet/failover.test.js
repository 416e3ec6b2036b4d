import { join } from 'node:path'
import { expect } from 'chai'
import { engineOf } from '../../dist/src/cache.js'
import { later } from '../support/cleanup.js'
import { settled, startMember } from '../support/member.js'
import { run } from '../support/process.js'
import { startProxy } from '../support/proxy.js'
import { describeOnEachServer, stack, startRedis, startReplica } from '../support/redis.js'
import { CLIENTS } from '../support/redis-clients.js'
import { temporaryFolder } from '../support/servers.js'
import { healthy } from '../support/stores.js'
import { times, until } from '../support/wait.js'

const STATE = 'herdless:{default}:state'
const NO_INFO = 'user app on nopass ~* &* +@all -info'
const FIRST_BACK_OFF = 1000
const leaseOf = (app) => engineOf(app.cache).fleet.lease

describeOnEachServer('entries in a fleet', () => {
  let runs, isFailing, primary, way
  function handler() {
    if (isFailing) throw new Error('down')
    return `run ${++runs}`
  }
  const rule = { staleIfError: '1h', staleWhileRevalidate: '1h' }
  const start = (url, settings) => startMember(url, handler, { rule, lease: '500ms', ...settings })

  /** Resolves once each app has renewed its lease on what `server` holds now. */
  async function renewedOn(server, ...apps) {
    for (const app of apps) {
      await until(async () => {
        await leaseOf(app).sync()
        const [epoch, awaited] = await server.admin.hmget(STATE, 'epoch', 'awaited')
        return !awaited && leaseOf(app).leased && leaseOf(app).log.applied.epoch === epoch
      })
      await healthy(app.cache)
    }
  }

  beforeEach(async () => {
    ;[runs, isFailing] = [0, false]
    primary = await startRedis([NO_INFO])
    way = await startProxy(primary.port)
  })

  for (const [name, event] of Object.entries({
    'a backup with redis-cli --rdb': () =>
      run('redis-cli', ['-p', `${primary.port}`, '--rdb', join(temporaryFolder(), 'dump.rdb')]),
    'a first replica': () => startReplica(primary),
  })) {
    it(`outlast ${name}, though it changes the replication id`, async () => {
      const id = async () => /master_replid:(\w+)/.exec(await primary.admin.info('replication'))[1]
      const [app, before] = [await start(way.url), await id()]
      await settled(app)
      await event()
      expect(await id()).not.to.equal(before)
      await renewedOn(primary, app)
      for (const one of [app, await start(primary.url)])
        expect((await one.get('/a')).cache).to.match(/^hit/)
    })
  }

  for (const access of ['with', 'without']) {
    describe(`${access} INFO`, () => {
      let replica
      const urlOf = ({ port }) => `redis://${access === 'with' ? '' : 'app:any@'}127.0.0.1:${port}`
      const replicated = () => primary.admin.multi().set('tick', 1).exec().then(waitForReplica)
      const waitForReplica = () => until(async () => (await primary.admin.wait(1, 100)) === 1)
      const promote = () => replica.admin.replicaof('NO', 'ONE')
      const move = (proxy) => ((proxy.target = replica.port), (proxy.mode = 'pass'), proxy.cut())

      beforeEach(async () => {
        replica = await startReplica(primary, [NO_INFO])
        // ioredis prints a notice for each connection on which it may not use INFO.
        const { warn } = console
        console.warn = (text) => String(text).includes('ready check') || warn(text)
        later(() => void (console.warn = warn))
      })

      it('outlast the lost connections of one process', async () => {
        const [sick, well] = [await start(urlOf(way)), await start(urlOf(primary))]
        await settled(well)
        way.cut()
        await until(() => way.pairs.size >= 2)
        await renewedOn(primary, sick, well)
        for (const app of [well, sick]) expect((await app.get('/a')).cache).to.match(/^hit/)
      })

      it('outlast a failover that loses nothing, and can still be invalidated', async () => {
        const apps = await Promise.all(times(2, () => start(urlOf(way))))
        for (const path of ['/a', '/b']) await settled(apps[0], path)
        await apps[1].cache.invalidate({ paths: ['/b'] })
        await primary.admin.call('FAILOVER')
        await until(async () => (await replica.admin.role())[0] === 'master')
        move(way)
        await renewedOn(replica, ...apps)
        await renewedOn(replica, ...apps)

        const late = await start(urlOf(replica), { near: false })
        for (const app of [...apps, late]) expect((await app.get('/a')).cache).to.match(/^hit/)
        expect((await late.get('/b')).text).to.equal('run 3')
        await apps[0].cache.invalidate({ paths: ['/a'] })
        expect((await settled(late)).text).to.equal('run 4')
        for (const app of apps) expect((await app.get('/a')).text).to.equal('run 4')
      })

      it('outlast a failover that loses nothing but takes longer than a lease', async () => {
        const apps = await Promise.all(times(2, () => start(urlOf(way))))
        await settled(apps[0])
        way.mode = 'refuse'
        way.cut()
        await until(() => apps.every((app) => !leaseOf(app).leased))
        await replicated().then(promote)
        move(way)
        await Promise.all(apps.map((app) => renewedOn(replica, app)))
        for (const app of apps) expect((await app.get('/a')).cache).to.match(/^hit/)
      })

      it('outlast a promotion that lost only renewals, as Sentinel makes one', async () => {
        const app = await start(urlOf(way), { lease: '5s', near: false })
        await settled(app)
        await replicated().then(promote)
        await leaseOf(app).sync()
        move(way)
        await renewedOn(replica, app)
        await renewedOn(replica, app)
        expect((await app.get('/a')).cache).to.match(/^hit/)
      })

      it('are left for stale-if-error by a failover that lost an invalidation', async () => {
        const apps = await Promise.all(times(2, () => start(urlOf(way))))
        for (const app of apps) for (const path of ['/a', '/b']) await settled(app, path)
        await replicated().then(promote)
        await apps[1].cache.invalidate({ paths: ['/b'] })
        move(way)
        await renewedOn(replica, ...apps)
        await renewedOn(replica, ...apps)

        isFailing = true
        for (const app of apps) {
          expect((await app.get('/a')).cache).to.include('detail=stale-if-error')
          expect((await app.get('/b')).status).to.equal(500)
        }
        expect((await (await start(urlOf(replica))).get('/b')).status).to.equal(500)
        isFailing = false
        apps[0].clock.advance(FIRST_BACK_OFF)
        expect((await apps[0].get('/a')).text).to.equal('run 3')
      })

      it('are dropped by a process that missed the invalidation that was lost', async () => {
        const otherWay = await startProxy(primary.port)
        const [absent, writer] = [await start(urlOf(way)), await start(urlOf(otherWay))]
        await settled(absent)
        await replicated().then(promote)
        way.mode = 'refuse'
        way.cut()
        expect(await writer.cache.invalidate({ paths: ['/a'] })).to.deep.equal({ confirmed: true })
        move(otherWay)
        await renewedOn(replica, writer)
        move(way)
        await renewedOn(replica, absent)
        isFailing = true
        expect((await absent.get('/a')).status).to.equal(500)
      })
    })
  }

  it('are left for stale-if-error when Redis restarts empty', async () => {
    const app = await start(primary.url)
    await settled(app)
    await primary.kill()
    await primary.start()
    await renewedOn(primary, app)
    isFailing = true
    expect((await app.get('/a')).cache).to.include('detail=stale-if-error')
    isFailing = false
    app.clock.advance(FIRST_BACK_OFF)
    expect((await app.get('/a')).text).to.equal('run 2')
  })

  it('are not trusted from disk, where a writer came and went while the others were away', async () => {
    const app = await start(way.url)
    await settled(app)
    way.mode = 'refuse'
    way.cut()
    await primary.admin.save()
    const writer = await start(primary.url)
    expect(await writer.cache.invalidate({ paths: ['/a'] })).to.deep.equal({ confirmed: true })
    await writer.cache.close()
    await primary.kill()
    await primary.start()
    way.mode = 'pass'
    await renewedOn(primary, app)
    expect((await app.get('/a')).text).to.equal('run 2')
  })

  it("are shared again when the user's own client has given up reconnecting", async () => {
    const clients = CLIENTS[stack.client ?? 'ioredis 6']
    const once = { retryStrategy: () => null, socket: { reconnectStrategy: false } }
    const client = clients.single(way.url, once)
    later(() => clients.close(client))
    const app = await start(client, {
      near: false,
      breaker: { timeout: '10s', maxBackoff: '200ms' },
    })
    await settled(app)
    way.mode = 'refuse'
    way.cut()
    await until(() => app.cache.health().tiers[0].breaker !== 'closed')
    way.mode = 'pass'
    await healthy(app.cache)
    expect((await app.get('/a')).text).to.equal('run 1')
  })

  it("are shared again when the user's own client hangs on a dead socket", async () => {
    const clients = CLIENTS[stack.client ?? 'ioredis 6']
    const client = clients.single(way.url)
    later(() => clients.close(client))
    const app = await start(client, { breaker: { timeout: '1s' }, near: false })
    await settled(app)
    way.silence()
    await until(() => app.cache.health().status !== 'ok')
    await healthy(app.cache)
    expect((await app.get('/a')).text).to.equal('run 1')
    way.cut()
  })
})
