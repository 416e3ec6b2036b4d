import { expect } from 'chai'
import { frameworks } from '../support/frameworks.js'
import { newNamespace, settled, startMember } from '../support/member.js'
import { describeWithRedis, sharedRedis } from '../support/redis.js'
import { gate, times } from '../support/wait.js'

describeWithRedis('a refresh in the foreground, with two caches on one Redis', () => {
  const rule = { staleWhileRevalidate: '10m', refresh: 'foreground' }
  let runs

  /** Both have the stale `run 1`. Later runs wait for `held`. */
  async function stalePair(near, held) {
    runs = 0
    const handler = async () => (++runs > 1 && (await held), `run ${runs}`)
    const [{ url }, namespace] = [await sharedRedis(), newNamespace()]
    const pair = await Promise.all(
      [frameworks[1], frameworks[2]].map((framework) =>
        startMember(url, handler, { namespace, rule, near, framework }),
      ),
    )
    for (const app of pair) expect((await settled(app)).text).to.equal('run 1')
    for (const app of pair) await app.advance(60_000)
    return pair
  }

  for (const [tiers, near] of Object.entries({ 'memory and Redis': true, Redis: false })) {
    it(`holds up one request in the whole fleet: ${tiers}`, async () => {
      const held = gate()
      const [one, two] = await stalePair(near, held)
      const leader = one.get('/a')
      await one.ran(2)
      const others = [one, two].flatMap((app) => times(5, () => app.get('/a')))
      for (const other of await Promise.all(others)) {
        expect(other).to.include({
          text: 'run 1',
          cache: 'hit; ttl=0; detail=stale-while-revalidate',
        })
      }
      held.open()
      expect((await leader).text).to.equal('run 2')
      await Promise.all([one.idle(), two.idle()])
      expect(await two.get('/a')).to.include({ text: 'run 2', cache: 'hit; ttl=60' })
      expect(runs).to.equal(2)
    })
  }

  it('takes the copy that another process has renewed, without a run', async () => {
    const [one, two] = await stalePair(true)
    expect((await settled(one)).text).to.equal('run 2')
    expect((await two.get('/a')).text).to.equal('run 2')
    expect(runs).to.equal(2)
  })
})
