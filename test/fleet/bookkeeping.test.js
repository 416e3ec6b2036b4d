import { expect } from 'chai'
import { counting } from '../support/app.js'
import { newNamespace, settled, startMember } from '../support/member.js'
import { describeOnEachServer, sharedRedis, startRedis } from '../support/redis.js'
import { times } from '../support/wait.js'

describeOnEachServer('what is kept in Redis', () => {
  let redis, namespace, app
  const fixed = (name) => `herdless:{${namespace}}:${name}`
  beforeEach(async () => {
    redis = await sharedRedis()
    namespace = newNamespace()
    app = await startMember(redis.url, counting, { namespace, near: false })
    await settled(app)
  })

  const harms = {
    deleted: (key) => redis.admin.del(key),
    overwritten: (key) => redis.admin.set(key, 'rubbish'),
    'of another type': (key) => redis.admin.multi().del(key).sadd(key, 'rubbish').exec(),
  }
  for (const [harm, inflict] of Object.entries(harms)) {
    for (const name of ['m:*', 'state', 'leases']) {
      it(`makes a miss when ${name} is ${harm}, and then caches again`, async () => {
        await inflict((await redis.keys(fixed(name)))[0])
        expect((await settled(app)).text).to.equal('run 2')
        await settled(app)
        expect((await app.get('/a')).cache).to.match(/^hit/)
      })
    }
  }

  it('revives nothing when a marker comes back', async () => {
    await app.cache.invalidate({ tags: ['all'] })
    await settled(app, '/b')
    expect((await app.get('/a')).text).to.equal('run 3')
  })

  it('revives nothing when the patterns are lost, or pushed out', async () => {
    await app.cache.invalidate({ pattern: '/a*' })
    await redis.admin.del(fixed('patterns'))
    expect((await settled(app)).text).to.equal('run 2')
    await settled(app)
    const { runs } = app
    await app.cache.invalidate({ pattern: '/a*' })
    await Promise.all(times(300, (index) => app.cache.invalidate({ pattern: `/other/${index}*` })))
    expect(await redis.admin.llen(fixed('patterns'))).to.equal(256)
    expect((await app.get('/a')).text).to.equal(`run ${runs + 1}`)
  })

  const damages = {
    'truncated or damaged': (bytes) => bytes.subarray(0, -1),
    damaged: (bytes) => bytes.fill('!', bytes.length - 1),
    'unknown format version 9': (bytes) => bytes.fill(9, 2, 3),
    'not a herdless entry': () => 'text',
  }
  for (const [message, damage] of Object.entries(damages)) {
    it(`is a miss, reported as "${message}", and is then replaced`, async () => {
      const [key] = await redis.keys(`herdless:${namespace}:e:*`)
      await redis.admin.set(key, damage(await redis.admin.getBuffer(key)))
      expect((await settled(app)).text).to.equal('run 2')
      expect(app.logger.events('store.error')[0].message).to.include(message)
      expect((await app.get('/a')).text).to.equal('run 2')
    })
  }

  it('all expires, apart from four fixed keys, and the log is bounded', async () => {
    for (const index of times(20, Number)) await settled(app, `/${index}`)
    await app.cache.invalidate({ pattern: '/none*' })
    for (let batch = 0; batch < 10; batch++) {
      await Promise.all(
        times(500, (index) => app.cache.invalidate({ tags: [`once:${batch}:${index}`] })),
      )
    }
    expect(await redis.admin.llen(fixed('log'))).to.equal(4096)
    const long = (line) => times(256, (index) => `${line}:${index}`.padEnd(120, 'x'))
    for (let line = 0; line < 50; line++) await app.cache.invalidate({ tags: long(line) })
    expect((await redis.admin.lrange(fixed('log'), 0, -1)).join('').length).to.be.at.most(2 ** 20)

    const keys = [
      ...(await redis.keys(fixed('*'))),
      ...(await redis.keys(`herdless:${namespace}:*`)),
    ]
    const lasting = []
    for (const key of keys) if ((await redis.admin.pttl(key)) === -1) lasting.push(key)
    expect(lasting).to.have.members(['state', 'leases', 'log', 'patterns'].map(fixed))
    // An entry and a marker for each path, and one marker for the tag.
    expect(keys).to.have.length(4 + 21 * 2 + 1)
  })

  it('costs an invalidation the same commands for 1 entry under a tag or 200', async () => {
    const own = await startRedis()
    const busy = await startMember(own.url, counting, { lease: '1h' })
    // The epoch's quiet time is not what is measured.
    await own.admin.hset('herdless:{default}:state', 'began', 1)
    await busy.cache.invalidate({ tags: ['first'] })
    const commandsFor = async (count) => {
      await Promise.all(times(count, (index) => busy.get(`/${index}`)))
      await busy.idle()
      await own.admin.config('RESETSTAT')
      await busy.cache.invalidate({ tags: ['all'] })
      return (await own.admin.info('commandstats')).match(/\w+:calls=\d+/g).sort()
    }
    expect(await commandsFor(200)).to.deep.equal(await commandsFor(1))
  })

  it('is not asked at all on a near hit', async () => {
    const own = await startRedis()
    const near = await startMember(own.url, counting, { lease: '1h' })
    await settled(near)
    await own.admin.config('RESETSTAT')
    expect((await near.get('/a')).cache).to.match(/^hit/)
    expect((await own.admin.info('commandstats')).match(/(?<=cmdstat_)\w+/g)).to.deep.equal([
      'config',
    ])
  })
})
