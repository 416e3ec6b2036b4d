import { expect } from 'chai'
import { newNamespace, settled, startMember } from '../support/member.js'
import { describeWithRedis, sharedRedis } from '../support/redis.js'
import { until } from '../support/wait.js'

describeWithRedis("audience: 'auto', with two caches on one Redis", () => {
  const { random } = Math
  // One caller in a hundred is run for real, which a count of hits must not depend on.
  beforeEach(() => (Math.random = () => 0.5 + random() / 2))
  afterEach(() => (Math.random = random))

  const as = (name) => ({ Authorization: `Bearer ${name}` })
  async function pair(handler) {
    const [{ url }, namespace] = [await sharedRedis(), newNamespace()]
    const member = () => startMember(url, handler, { namespace, rule: { audience: 'auto' } })
    return [await member(), await member()]
  }
  async function hitsOf(app, names) {
    const hits = []
    for (const name of names) {
      hits.push(/^hit/.test((await settled(app, '/a', name && as(name))).cache))
      await app.cache.has('a round trip, after which the comparison has been noted')
    }
    return hits
  }

  it("serves a caller's entry from the other process, to that caller alone", async () => {
    const [one, two] = await pair(() => 'page')
    await hitsOf(one, ['ann'])
    expect(await hitsOf(two, ['ann', 'bob', undefined])).to.eql([true, false, false])
  })

  it('stops sharing a route in every process once one has seen it differ', async () => {
    let text = 'same'
    const [one, two] = await pair(() => text)
    const proved = await hitsOf(two, [undefined, 'a', 'b', 'c', 'd'])
    expect(proved).to.eql([false, false, false, false, true])
    text = 'other'
    await hitsOf(one, ['vip'])
    await until(async () => (await settled(two, '/a')).text === 'other')
    expect(await hitsOf(two, ['e', 'f', 'g', 'h', 'i'])).not.to.include(true)
  })
})
