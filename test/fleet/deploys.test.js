import { expect } from 'chai'
import { newNamespace, settled, startMember } from '../support/member.js'
import { describeWithRedis, sharedRedis } from '../support/redis.js'
import { gate } from '../support/wait.js'

describeWithRedis('a deploy', () => {
  let start
  beforeEach(async () => {
    const [{ url }, namespace] = [await sharedRedis(), newNamespace()]
    start = (handler, settings) => startMember(url, handler, { namespace, ...settings })
  })
  const release = (version, handler = ({ run }) => `${version} ${run}`) =>
    start(handler, { cache: { version } })

  for (const before of ['one', undefined]) {
    it(`with a version shares nothing but invalidations with version ${before}`, async () => {
      const [old, next] = [await release(before), await release('two')]
      const read = (app) => settled(app).then(({ text }) => text)
      expect([await read(old), await read(next)]).to.deep.equal([`${before} 1`, 'two 1'])
      expect(await read(await release('two', () => 'a sibling'))).to.equal('two 1')
      await old.cache.set('k', 'old')
      expect(await next.cache.has('k')).to.equal(false)

      await old.cache.invalidate({ tags: ['all'] })
      expect([await read(old), await read(next)]).to.deep.equal([`${before} 2`, 'two 2'])
      await next.cache.invalidate({ paths: ['/a'], keys: ['k'] })
      expect([await read(old), await old.cache.has('k')]).to.deep.equal([`${before} 3`, false])
    })
  }

  it('warns of a version that is undefined, and not of one that is left out', async () => {
    const warnings = (app) => app.logger.events('config.warning').map(({ message }) => message)
    expect(warnings(await release(undefined)).join()).to.include('environment variable')
    expect(warnings(await start(() => ''))).to.deep.equal([])
  })

  it("with a version does not wait for the other's run", async () => {
    const held = gate()
    const [old, next] = [await release('one', () => held), await release('two')]
    const slow = old.get('/a')
    await old.ran(1)
    expect((await next.get('/a')).text).to.equal('two 1')
    held.open('late')
    await slow
  })

  for (const rule of [
    { tags: ['other'] },
    { statuses: [404] },
    { storeIf: () => false },
    { omitHeaders: ['X-Secret'] },
    { ignoreHeaders: ['X-Tenant'] },
    { ignoreCookies: ['_ga'] },
    { credentials: ['X-Token'] },
    { query: ['page'] },
    { vary: ['X-Tenant'] },
  ]) {
    it(`that changes ${Object.keys(rule)} serves nothing that the old rule stored`, async () => {
      await settled(await start(() => 'old'))
      expect((await (await start(() => 'same')).get('/a')).text).to.equal('old')
      expect((await (await start(() => 'new', { rule })).get('/a')).text).to.equal('new')
    })
  }

  for (const window of ['staleWhileRevalidate', 'staleIfError']) {
    it(`that shortens ${window} holds old entries to it`, async () => {
      await settled(await start(() => 'old', { rule: { [window]: '1h' } }))
      const next = await start(({ status }) => (status(500), 'new'), { rule: { [window]: '1m' } })
      await next.advance(90_000)
      expect((await settled(next)).text).to.equal('old')
      await next.advance(60_000)
      expect((await next.get('/a')).text).to.equal('new')
    })
  }
})
