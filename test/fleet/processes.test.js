import { expect } from 'chai'
import { startFleet, startTraffic } from '../support/fleet.js'
import { kill } from '../support/process.js'
import {
  describeOnEachServer,
  sharedCluster,
  sharedRedis,
  stack,
  startRedis,
  startSentinel,
} from '../support/redis.js'
import { gate, times, until } from '../support/wait.js'

const LEASE = 1000
// Where Redis is well, a stall of this machine must not pass for an outage.
const timeout = '10s'

const topologies = {
  'one server': async () => ({ url: (await sharedRedis()).url, timeout }),
  'a Cluster': async () => ({ seeds: (await sharedCluster()).seeds, timeout }),
}

async function startHealthy(settings) {
  const fleet = await startFleet(settings)
  await fleet.healthy()
  return fleet
}

describeOnEachServer('four processes', function () {
  this.timeout(180_000)

  for (const [name, topology] of Object.entries(topologies)) {
    it(`run the handler once for 1,000 concurrent cold requests, on ${name}`, async () => {
      const fleet = await startHealthy(await topology())
      const held = gate()
      fleet.beforeReply = () => held
      const requests = times(1000, (index) => fleet.workers[index % 4].ask('GET', '/items/1'))
      await fleet.waiting(999)
      held.open()
      const responses = await Promise.all(requests)
      expect(fleet.runs).to.have.length(1)
      expect(responses.filter(({ cache }) => cache.endsWith('collapsed'))).to.have.length(999)
    })
  }

  it('take over once from a holder that is killed', async () => {
    const fleet = await startHealthy(await topologies['one server']())
    const [holder, ...others] = fleet.workers
    fleet.beforeReply = (worker) => worker === holder && gate()
    holder.ask('GET', '/items/1').catch(() => {})
    await until(() => fleet.runs.length === 1)
    const requests = times(30, (index) => others[index % 3].ask('GET', '/items/1'))
    await fleet.waiting(30)
    await kill(holder.child)
    await Promise.all(requests)
    expect(fleet.runs).to.have.length(2)
  })

  describe('read nothing older than the last acknowledged write', () => {
    // The long run is made on one server only, to keep the suite within its time.
    const writes = () => (stack.client ? 300 : 1000)
    async function expectNoOldRead(traffic) {
      await traffic.run(writes() - traffic.writes)
      await traffic.stop()
      expect(traffic.oldReads).to.deep.equal([])
      expect(traffic.hits).to.be.above(100)
    }

    for (const [name, topology] of Object.entries(topologies)) {
      it(`on ${name}`, async () =>
        expectNoOldRead(startTraffic(await startHealthy(await topology()))))
    }

    it('with one paused by SIGSTOP', async () => {
      const { url, admin } = await startRedis()
      const fleet = await startHealthy({ url, timeout })
      const [first, second, ...writers] = fleet.workers
      const traffic = startTraffic(fleet, 'PUT', writers)
      for (const [round, paused] of [first, second, first, second].entries()) {
        await traffic.run(50)
        await paused.ask('GET', '/items/own')
        paused.child.kill('SIGSTOP')
        // Then no message waits for it either, and only its lapsed lease can warn it.
        if (round >= 2) await admin.client('KILL', 'TYPE', 'pubsub')
        const { version } = await writers[0].ask('PUT', '/items/own')
        // It is in the socket before the process can learn of the write.
        const read = paused.ask('GET', '/items/own')
        await traffic.run(20)
        paused.child.kill('SIGCONT')
        expect((await read).version).to.equal(version)
      }
      await expectNoOldRead(traffic)
    })

    it('with clocks an hour apart, which still share entries at their true age', async () => {
      const settings = await topologies['one server']()
      const fleet = await startHealthy((index) => ({ ...settings, skew: (index - 1) * 3_600_000 }))
      for (const [id, filler] of fleet.workers.entries()) {
        await filler.ask('GET', `/items/by${id}`)
        for (const worker of fleet.workers) await worker.ask('GET', `/items/by${id}`)
        for (const worker of fleet.workers) {
          expect((await worker.ask('GET', `/items/by${id}`)).cache).to.match(
            /^hit; ttl=(5\d\d|600)$/,
          )
        }
      }
      expect(fleet.runs).to.have.length(4)
      await expectNoOldRead(startTraffic(fleet))
    })

    it('with Redis evicting under allkeys-lru', async () => {
      const { url, admin } = await startRedis(['maxmemory 3mb', 'maxmemory-policy allkeys-lru'])
      const traffic = startTraffic(await startHealthy({ url, timeout }))
      for (let round = 0; traffic.writes < 0.9 * writes(); round++) {
        for (let index = 0; index < 20; index++)
          await admin.set(`filler:${round}:${index}`, Buffer.alloc(20_000))
        await traffic.run(20)
      }
      await expectNoOldRead(traffic)
      expect(Number(/evicted_keys:(\d+)/.exec(await admin.info('stats'))[1])).to.be.above(100)
    })
  })

  describe('under load fail no request, read nothing old past a lease, and resume caching', () => {
    /** `fault` breaks Redis, and gives a function that mends it, if one is needed. */
    async function survive(fleet, fault) {
      const { workers } = fleet
      const versions = (path) =>
        Promise.all(workers.map(async (worker) => (await worker.ask('GET', path)).version))
      const traffic = startTraffic(fleet, 'POST')
      await traffic.run(30)
      await versions('/items/once')
      const mend = await fault(traffic)
      await workers[0].ask('POST', '/items/once')
      expect((await workers[0].ask('GET', '/items/once')).version).to.equal(1)
      await traffic.run(30)
      await mend?.()
      await fleet.healthy()
      await traffic.run(30)
      await traffic.stop()
      await fleet.healthy()

      expect(traffic.oldReads.filter((ms) => ms > LEASE)).to.deep.equal([])
      expect((await workers[0].ask('POST', '/items/barrier')).confirmed).to.equal(true)
      expect(await versions('/items/once')).to.deep.equal([1, 1, 1, 1])
      let id = 0
      await until(async () => {
        const before = fleet.runs.length
        await versions(`/items/new${++id}`)
        return fleet.runs.length === before + 1
      })
      return traffic
    }

    it('with Redis absent at start', async () => {
      const redis = await startRedis([], { stopped: true })
      await survive(await startFleet({ url: redis.url }), () => redis.start)
    })

    const faults = {
      'killed, and restarted empty': async (redis, fleet) => (
        await redis.kill(),
        await fleet.cutOff(),
        redis.start
      ),
      frozen: async (redis, fleet) => (
        redis.signal('SIGSTOP'),
        await fleet.cutOff(),
        () => redis.signal('SIGCONT')
      ),
      flushed: async ({ admin }) => void (await admin.multi().flushall().script('FLUSH').exec()),
      'out of memory': async ({ admin }) => (
        await admin.config('SET', 'maxmemory', 1),
        () => admin.config('SET', 'maxmemory', 0)
      ),
    }
    for (const [name, fault] of Object.entries(faults)) {
      it(`with Redis ${name}`, async () => {
        const redis = await startRedis()
        const fleet = await startHealthy({ url: redis.url })
        await survive(fleet, () => fault(redis, fleet))
      })
    }

    for (const signal of ['SIGKILL', 'SIGSTOP']) {
      it(`with a Sentinel failover after ${signal}, to a replica that missed invalidations`, async () => {
        const { primary, replica, options } = await startSentinel()
        const fleet = await startHealthy({ sentinel: options })
        const [writer, reader] = fleet.workers
        await survive(fleet, async (traffic) => {
          await reader.ask('GET', '/items/lost')
          await until(async () => (await replica.keys('*:e:*')).length >= 5)
          // With another password, the replica cannot sync again, and stays fit to be promoted.
          await replica.admin.config('SET', 'masteruser', 'nobody', 'masterauth', 'wrong')
          await primary.admin.client('KILL', 'TYPE', 'replica')
          await writer.ask('POST', '/items/lost')
          await traffic.run(10)
          primary.signal(signal)
          await until(async () => (await replica.admin.role())[0] === 'master')
        })
        for (const worker of fleet.workers)
          expect((await worker.ask('GET', '/items/lost')).version).to.equal(1)
      })
    }
  })
})
