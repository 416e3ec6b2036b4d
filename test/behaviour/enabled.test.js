import { expect } from 'chai'
import { memoryStore } from 'herdless'
import { httpCache } from 'herdless/express'
import { behaviour, counting } from '../support/app.js'
import { counter, newCache } from '../support/caches.js'
import { texts } from '../support/client.js'
import { gate, times } from '../support/wait.js'

behaviour('enabled: false', (start) => {
  it('on a mount passes every request on, untouched', async () => {
    const held = gate()
    const app = await start({ ttl: '1m', enabled: false }, ({ run }) => held.then(() => `${run}`))
    const requests = times(3, () => app.get('/a'))
    await app.ran(3)
    held.open()
    expect(await texts(requests)).to.have.members(['1', '2', '3'])
    expect((await app.get('/a')).headers).not.to.have.any.keys('cache-status', 'cache-control')
  })

  it('on a mount still invalidates the cache that others read', async () => {
    const app = await start({ enabled: false, invalidates: ['t'] }, { 'PUT /a': counting })
    await app.cache.set('k', 1, { tags: ['t'] })
    await app.put('/a')
    expect(await app.cache.has('k')).to.equal(false)
  })
})

describe('enabled: false', () => {
  const refuse = () => expect.fail('the store was used')
  const unusable = { name: 'far', get: refuse, set: refuse, delete: refuse, clear: refuse }

  it('on a cache calls every loader, and uses no store', async () => {
    const cache = newCache({ enabled: false, store: [memoryStore(), unusable] })
    const load = counter()
    expect(await Promise.all(times(2, () => cache.getOrSet('k', load)))).to.deep.equal([1, 2])
    expect(await cache.set('k', 9)).to.deep.equal({ confirmed: true, stored: false })
    expect([await cache.get('k'), await cache.wrap(load)(), await cache.wrap(load)()]).to.eql([
      undefined,
      3,
      4,
    ])
    const next = cache.wrapSync(() => ++load.runs)
    expect([next(), next()]).to.deep.equal([5, 6])
    expect(cache.logger.lines).to.deep.equal([])
  })

  it('on a cache leaves its schedules working', async () => {
    const mirror = newCache({ enabled: false }).schedule('k', () => 'flags', { every: '1m' })
    await mirror.ready()
    expect(mirror.get()).to.equal('flags')
  })

  it('on a cache turns its mounts off', () => {
    let passed
    const mount = httpCache({ cache: newCache({ enabled: false }), ttl: '1m' })
    const response = {}
    mount({ method: 'GET', url: '/', headers: {} }, response, () => (passed = true))
    expect([passed, response.end]).to.deep.equal([true, undefined])
  })

  it('still checks the options', () => {
    expect(() => httpCache({ enabled: false, ttl: 'soon' })).to.throw('ttl')
    expect(() => httpCache({ enabled: 'false' })).to.throw('enabled')
  })
})
