// Scenes in which time matters, played on the simulated store so that no test races a real clock.
import { expect } from 'chai'
import { createCache, memoryStore } from 'herdless'
import { withCache } from 'herdless/node'
import { recordingLogger } from '../support/app.js'
import { seeded } from '../support/random.js'
import { sendInProcess } from '../support/socketless.js'
import { times } from '../support/wait.js'
import { LEASE, SimulatedStore } from './store.js'
import { World } from './world.js'

const HOUR = { ttl: '1h', tags: ['price'] }

describe('a process', () => {
  let world, store
  beforeEach(() => {
    world = new World()
    store = new SimulatedStore(world, seeded(1))
  })

  /** Plays the world until `work`, which starts at `node`, is done. */
  async function timed(node, work) {
    let outcome
    world.after(
      0,
      () => {
        const since = world.time
        void Promise.resolve(work()).then((value) => (outcome = { value, ms: world.time - since }))
      },
      node,
    )
    await world.run(60_000, () => outcome)
    return outcome
  }
  const sleep = (node, ms) => new Promise((resolve) => world.after(ms, resolve, node))

  async function start(settings) {
    const node = { pausedUntil: -1, loads: 0, logger: recordingLogger(), ...settings }
    node.clock = world.clockOf(node)
    const { clock, logger, maxConcurrentRuns } = node
    node.cache = createCache({
      clock,
      logger,
      maxConcurrentRuns,
      store: [memoryStore(), store.storeFor(node)],
    })
    node.read = (key, value) =>
      timed(node, () => node.cache.getOrSet(key, () => (node.loads++, value), HOUR))
    node.invalidate = (tag = 'price') => timed(node, () => node.cache.invalidate({ tags: [tag] }))
    await world.run(2 * LEASE)
    return node
  }

  describe('300 ms from the store', () => {
    it('keeps its lease and its hits, and its invalidations are confirmed', async () => {
      const [near, far] = [await start(), await start({ roundTrip: 300 })]
      await near.read('k', 'old')
      expect((await far.invalidate()).value).to.deep.equal({ confirmed: true })
      expect((await near.read('k', 'new')).value).to.equal('new')
      for (let second = 0; second < 20; second++) {
        await far.read('own', 1)
        await world.run(1000)
      }
      expect(far.loads).to.equal(1)
    })

    it("costs another's write one round trip, and not a lease", async () => {
      const [near] = [await start(), await start({ roundTrip: 300 })]
      for (let turn = 0; turn < 20; turn++) expect((await near.invalidate()).ms).to.be.below(350)
    })
  })

  it('too far away for a lease slows no other, and still gets its invalidations out', async () => {
    const [near, far] = [await start(), await start({ roundTrip: 1500 })]
    await near.read('k', 'old')
    expect((await far.invalidate()).value).to.deep.equal({ confirmed: false })
    for (let turn = 0; turn < 40; turn++) {
      expect((await near.invalidate('other')).ms).to.be.below(30)
      await world.run(500)
    }
    expect((await near.read('k', 'new')).value).to.equal('new')
  })

  describe('80 ms from the store', () => {
    const TIMEOUT = 250
    const mount = (node, handler, url = '/a') => {
      const options = { cache: node.cache, ttl: '1h', encodings: false, query: false }
      const listener = withCache(handler, options)
      return () => new Promise((resolve) => sendInProcess(listener, { url }, resolve))
    }

    for (const [how, url, isTracked] of [
      ['', '/a', true],
      [' untracked', '/a', false],
      [' for a URL with a dropped parameter', '/a?utm=1', true],
    ]) {
      it(`spends one timeout on a miss that reads five values${how}`, async () => {
        const node = await start({ roundTrip: 80 })
        await node.read('first', 1)
        async function readAll() {
          for (const key of 'abcde') await node.cache.getOrSet(key, () => key, HOUR)
        }
        const handler = (req, res) =>
          (isTracked ? readAll() : node.cache.untracked(readAll)).then(() => res.end('page'))
        const { value, ms } = await timed(node, mount(node, handler, url))
        expect(value.body).to.equal('page')
        expect(ms).to.be.at.most(TIMEOUT + 50)
      })
    }

    it("takes over another process's entry within three round trips of its run", async () => {
      const nodes = [await start({ roundTrip: 80 }), await start({ roundTrip: 80 })]
      const ends = []
      const [lead, wait] = nodes.map((node) =>
        mount(node, async (req, res) => {
          await sleep(node, 1000)
          ends.push(world.time)
          res.end('page')
        }),
      )
      void lead()
      await world.run(300)
      expect((await timed(nodes[1], wait)).value.body).to.equal('page')
      expect(ends).to.have.length(1)
      expect(world.time - ends[0]).to.be.below(5 * 80)
    })
  })

  it("with a free slot does the work that waits in another's queue, and only once", async () => {
    const [full, idle] = [await start({ maxConcurrentRuns: 1 }), await start()]
    void full.cache.getOrSet('slow', () => sleep(full, 3000))
    await world.run(100)
    const queued = full.cache.getOrSet('k', () => 'again')
    await world.run(100)
    expect((await idle.read('k', 'once')).ms).to.be.below(100)
    expect((await timed(full, () => queued)).value).to.equal('once')
  })

  it('has at most two runs of a key whose tag comes late and is written all the time', async () => {
    const nodes = [await start(), await start()].map((node) => Object.assign(node, { now: 0 }))
    let most = 0
    const load = (node) => async () => {
      most = Math.max(most, ++node.now)
      await sleep(node, 130)
      return node.now--
    }
    const turns = times(300, async (turn) => {
      const node = nodes[turn % 2]
      await sleep(node, turn * 12)
      void nodes[0].cache.invalidate({ tags: ['hot'] })
      return node.cache.getOrSet('k', load(node), { tagsFrom: () => 'hot' })
    })
    expect((await timed(nodes[0], () => Promise.all(turns))).value).to.have.length(300)
    expect(most).to.be.at.most(2)
  })

  it('that was suspended serves nothing that was invalidated meanwhile', async () => {
    const [sleeper, writer] = [await start({ deaf: true }), await start()]
    await sleeper.read('k', 'old')
    sleeper.cutOff = true
    world.pause(sleeper, 10_000, true)
    expect((await writer.invalidate()).value).to.deep.equal({ confirmed: true })
    expect((await sleeper.read('k', 'new')).value).to.equal('new')
  })

  it('that thaws with dead connections reconnects inside invalidate()', async () => {
    const [thawed, other] = [await start(), await start()]
    await other.read('k', 'old')
    world.pause(thawed, 10_000)
    await world.run(9000)
    thawed.cutOff = true
    thawed.onReconnect = () => (thawed.cutOff = false)
    expect((await thawed.invalidate()).value).to.deep.equal({ confirmed: true })
    expect((await other.read('k', 'new')).value).to.equal('new')
  })

  describe('that is cut off', () => {
    async function loadsIn(node, seconds) {
      const before = node.loads
      for (let second = 0; second < seconds; second++) {
        await node.read('k', 1)
        await world.run(1000)
      }
      return node.loads - before
    }

    it('loads nothing again within offlineTtl, and then once for each such span', async () => {
      const node = await start({ offlineTtl: 60_000 })
      await node.read('k', 1)
      await world.run(120_000)
      node.cutOff = true
      expect(await loadsIn(node, 58)).to.equal(0)
      expect(await loadsIn(node, 10)).to.equal(1)
    })

    it('still applies its own invalidations, and the others once it is back', async () => {
      const [node, other] = [await start({ offlineTtl: 60_000 }), await start()]
      await node.read('k', 1)
      node.cutOff = true
      await node.invalidate()
      expect((await node.read('k', 2)).value).to.equal(2)
      await other.invalidate()
      expect((await node.read('k', 3)).value).to.equal(2)
      node.cutOff = false
      await world.run(30_000)
      expect((await node.read('k', 3)).value).to.equal(3)
    })

    it('has one run at a time for a key, though each outlasts the lease', async () => {
      const node = await start()
      node.cutOff = true
      await world.run(2 * LEASE)
      let [running, most] = [0, 0]
      async function load() {
        most = Math.max(most, ++running)
        await sleep(node, 3 * LEASE)
        return running--
      }
      const herd = () =>
        times(100, (turn) => sleep(node, turn * 100).then(() => node.cache.getOrSet('k', load)))
      expect((await timed(node, () => Promise.all(herd()))).value).to.have.length(100)
      expect(most).to.equal(1)
    })

    it('replays a backlog in chunks, and keeps what has gone through', async () => {
      const node = await start({ queue: 10_000 })
      node.cutOff = true
      await world.run(2 * LEASE)
      const queued = () => node.cache.health().tiers[1].queuedInvalidations
      await timed(node, () => node.cache.invalidate({ tags: times(2000, String) }))
      expect(queued()).to.equal(2000)
      Object.assign(node, { cutOff: false, roundTrip: 80 })
      await world.run(60_000, () => store.counter >= 3)
      node.cutOff = true
      await world.run(20_000)
      expect(queued()).to.be.within(1, 2000 - 512)
      node.cutOff = false
      await world.run(60_000)
      expect(queued()).to.equal(0)
    })

    it('widens a backlog that overflows only to its most numerous kind of tag', async () => {
      const [node, other] = [await start({ queue: 10 }), await start()]
      await timed(other, () => other.cache.set('k', 1, { tags: ['user:2'] }))
      await timed(other, () => other.cache.set('row', 1, { tags: ['product:3'] }))
      node.cutOff = true
      await node.invalidate('user:1')
      for (let id = 0; id < 30; id++) await node.invalidate(`product:${id}`)
      node.cutOff = false
      await world.run(60_000)
      const held = () => Promise.all(['k', 'row'].map((key) => other.cache.has(key)))
      expect((await timed(other, held)).value).to.deep.equal([true, false])
    })
  })
})
