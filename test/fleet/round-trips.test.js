import { expect } from 'chai'
import { counting } from '../support/app.js'
import { newNamespace, settled, startMember } from '../support/member.js'
import { startProxy } from '../support/proxy.js'
import { describeOnEachServer, sharedRedis, startRedis } from '../support/redis.js'

/**
 * Lists the commands that touch an entry, its lock or its markers. Renewals of a lease do not.
 * Commands that are sent together are one round trip.
 */
async function watched(redis) {
  const proxy = await startProxy(redis.port)
  const sent = []
  proxy.onSent = (bytes) => {
    const commands = [...String(bytes).matchAll(/\*\d+\r\n\$\d+\r\n(\w+)[^*]*/g)]
    const names = commands
      .filter(([command]) => /:[elm]:/.test(command))
      .map(([, name]) => name.toLowerCase().replace('evalsha', 'eval'))
    if (names.length > 0) sent.push(names)
  }
  return { url: proxy.url, take: () => sent.splice(0).flat(), takeTrips: () => sent.splice(0) }
}

/** Counts the round trips of a hit, when its rule last had the same `Vary` and when it had another. */
async function countVaried(redis) {
  const { url, takeTrips } = await watched(redis)
  const handler = ({ req, header }) => (header('Vary', `X-${req.url.slice(1)}`), 'text')
  const app = await startMember(url, handler, { near: false, namespace: newNamespace() })
  async function count(path) {
    takeTrips()
    expect((await settled(app, path)).cache).to.match(/^hit/)
    return takeTrips().length
  }
  for (const path of ['/a', '/b', '/b']) await settled(app, path)
  return { known: await count('/b'), other: await count('/a') }
}

describeOnEachServer('round trips to one Redis', () => {
  async function start(handler, settings) {
    const { url, take } = await watched(await sharedRedis())
    const app = await startMember(url, () => handler(take), {
      namespace: newNamespace(),
      ...settings,
    })
    // The first use of a script may have to send it twice.
    await settled(app, '/first')
    take()
    return { app, take }
  }

  it('are one before a handler starts, one after it, and one for a hit', async () => {
    const { app, take } = await start((take) => take().join(), { near: false })
    expect((await settled(app)).text).to.equal('eval')
    expect(take()).to.deep.equal(['eval'])
    expect((await settled(app)).cache).to.match(/^hit/)
    expect(take()).to.deep.equal(['eval'])
  })

  it('are one before the handler starts for an entry that was invalidated', async () => {
    const { app, take } = await start((take) => take().join())
    await settled(app)
    await app.cache.invalidate({ tags: ['all'] })
    take()
    const { text, cache } = await settled(app)
    expect(cache).not.to.match(/^hit/)
    expect(text).to.equal('eval')
  })

  it("go through a wrapper's own get and set", async () => {
    const calls = []
    const wrap = (store) => ({
      ...store,
      get: (...args) => (calls.push('get'), store.get(...args)),
      set: (...args) => (calls.push('set'), store.set(...args)),
    })
    const { app } = await start(() => 'text', { near: false, wrap })
    expect(calls).to.include('set')
    calls.length = 0
    expect((await settled(app, '/first')).cache).to.match(/^hit/)
    expect(calls).to.deep.equal(['get'])
  })

  it('are one for a hit with the Vary that its rule last had, and two with another', async () => {
    expect(await countVaried(await sharedRedis())).to.deep.equal({ known: 1, other: 2 })
  })

  // Cluster takes the same steps, but its client cannot be put behind one proxy.
  describe('for an account that may not write the keys of the probe', () => {
    const restricted = () =>
      startRedis([
        'user default on nopass ~herdless:*:e:* ~herdless:*:l:* ~herdless:{*}:* &* +@all',
      ])

    it('are three before a handler starts, and two for a hit', async () => {
      const { url, take } = await watched(await restricted())
      const app = await startMember(url, () => take().join(), { near: false })
      await settled(app, '/first')
      await settled(app, '/first')
      take()
      expect((await settled(app)).text).to.equal('get,eval,get')
      take()
      expect((await settled(app)).cache).to.match(/^hit/)
      expect(take()).to.deep.equal(['get', 'eval'])
      await app.cache.invalidate({ tags: ['all'] })
      expect((await settled(app)).cache).not.to.match(/^hit/)
    })

    it('go step by step, and honour an invalidation', async () => {
      const { url, take } = await watched(await restricted())
      const app = await startMember(url, counting, { near: false })
      await settled(app)
      await settled(app)
      take()
      expect((await settled(app)).text).to.equal('run 1')
      expect(take()).to.deep.equal(['get', 'eval'])
      await app.cache.invalidate({ tags: ['all'] })
      expect((await settled(app)).text).to.equal('run 2')
    })

    it('are four for a hit with another Vary', async () => {
      expect(await countVaried(await restricted())).to.deep.equal({ known: 2, other: 4 })
    })
  })
})
