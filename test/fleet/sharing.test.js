import { expect } from 'chai'
import { engineOf } from '../../dist/src/cache.js'
import { texts } from '../support/client.js'
import { frameworks } from '../support/frameworks.js'
import { newNamespace, settled, startMember } from '../support/member.js'
import { describeOnEachServer, sharedRedis } from '../support/redis.js'
import { gate, times, until } from '../support/wait.js'

describeOnEachServer('two caches on one Redis', () => {
  let redis, namespace, runs
  const counting = () => `run ${++runs}`
  const member = (handler, settings) => startMember(redis.url, handler, { namespace, ...settings })
  const pair = (handler, settings) =>
    Promise.all([
      member(handler, settings),
      member(handler, { framework: frameworks[2], ...settings }),
    ])
  const lockKeys = () => redis.keys(`herdless:${namespace}:l:*`)
  const wanted = () =>
    until(async () => Boolean(await redis.admin.hget((await lockKeys())[0], 'wanted')))

  beforeEach(async () => {
    redis = await sharedRedis()
    namespace = newNamespace()
    runs = 0
  })

  it('fill the near tier from a far hit, which keeps its age', async () => {
    const calls = []
    const wrap = (store) => ({ ...store, get: (key) => (calls.push(key), store.get(key)) })
    const [one, two] = await pair(counting, { wrap })
    await settled(one)
    await two.advance(20_000)
    calls.length = 0
    for (const response of [await two.get('/a'), await two.get('/a')]) {
      expect([response.text, response.cache, response.headers.age]).to.deep.equal([
        'run 1',
        'hit; ttl=40',
        '20',
      ])
    }
    expect(calls).to.have.length(1)
  })

  it('share each variant with its own callers only', async () => {
    const [one, two] = await pair(
      ({ req, header }) => (header('Vary', 'X-V'), `${req.headers['x-v']} ${++runs}`),
    )
    for (const v of ['a', 'b']) await settled(one, '/a', { 'X-V': v })
    const read = async (v) => (await two.get('/a', { 'X-V': v })).text
    expect([await read('b'), await read('a'), await read('c')]).to.deep.equal(['b 2', 'a 1', 'c 3'])
  })

  for (const near of [true, false]) {
    for (const targets of [
      { tags: ['all'] },
      { paths: ['/a'] },
      { keys: ['named'] },
      { pattern: '/a*' },
    ]) {
      const how = `${Object.keys(targets)}, ${near ? 'with' : 'without'} a near tier`
      const rule = { staleWhileRevalidate: '1m', key: () => 'named' }

      it(`invalidate each other's entries by ${how}`, async () => {
        const [one, two] = await pair(counting, { near, rule })
        await settled(two)
        await one.cache.invalidate({ tags: ['other'], pattern: '/b*' })
        expect((await two.get('/a')).text).to.equal('run 1')
        expect(await one.cache.invalidate(targets)).to.deep.equal({ confirmed: true })
        expect((await settled(two)).text).to.equal('run 2')
        expect((await one.get('/a')).text).to.equal('run 2')
      })

      it(`mark each other's entries stale by ${how}`, async () => {
        const [one, two] = await pair(counting, { near, rule })
        await settled(two)
        await one.cache.invalidate({ ...targets, soft: true })
        expect(await settled(two)).to.include({
          text: 'run 1',
          cache: 'hit; ttl=0; detail=stale-while-revalidate',
        })
        expect(await one.get('/a')).to.include({ text: 'run 2', cache: 'hit; ttl=60' })
      })
    }
  }

  it('wait for one run, however long it takes', async () => {
    const held = gate()
    const [one, two] = await pair(() => ((runs += 1), held.then(() => 'shared')))
    const leader = one.get('/a')
    await one.ran(1)
    const waiters = times(5, () => two.get('/a'))
    await two.waiting(5)
    await wanted()
    // Past the lock's first lifetime, by Redis's own clock.
    const [lock] = await lockKeys()
    const firstExpiry = await redis.admin.pexpiretime(lock)
    await until(async () => (await redis.admin.pexpiretime(lock)) > firstExpiry + 1600)
    held.open()
    await leader
    for (const waiter of waiters)
      expect(await waiter).to.include({ text: 'shared', cache: 'fwd=uri-miss; collapsed' })
    expect(runs).to.equal(1)
    await one.idle()
    expect(await lockKeys()).to.deep.equal([])
  })

  it('release waiters elsewhere together when the response is not shareable', async () => {
    const [first, rest] = times(2, gate)
    const [one, two] = await pair(async ({ header }) => {
      const run = ++runs
      await (run === 1 ? first : rest)
      header('Set-Cookie', `n=${run}`)
      return `run ${run}`
    })
    const leader = one.get('/a')
    await one.ran(1)
    const waiters = times(5, () => two.get('/a'))
    await two.waiting(5)
    await wanted()
    first.open()
    await two.ran(5)
    rest.open()
    expect(new Set(await texts([leader, ...waiters])).size).to.equal(6)
  })

  it('retry elsewhere after a failure, or serve the stale copy there', async () => {
    let held
    const [one, two] = await pair(
      async () => {
        const run = ++runs
        await held
        if (run % 2 === 1) throw new Error('down')
        return `run ${run}`
      },
      { rule: { staleIfError: '1h' } },
    )
    for (const cache of ['fwd=uri-miss; stored', 'fwd=stale; ttl=0; detail=stale-if-error']) {
      held = gate()
      const leader = one.get('/a')
      await one.ran(one.runs + 1)
      const waiter = two.get('/a')
      await wanted()
      held.open()
      await leader
      expect(await waiter).to.include({ text: 'run 2', cache })
      for (const app of [one, two]) await app.idle().then(() => app.advance(60_000))
    }
  })

  it('refresh a stale entry once', async () => {
    const held = gate()
    const [one, two] = await pair(async () => (++runs > 1 && (await held), `run ${runs}`), {
      rule: { staleWhileRevalidate: '1m' },
    })
    for (const app of [one, two]) await settled(app).then(() => app.advance(60_000))
    await one.get('/a')
    await one.ran(2)
    expect(await texts(times(10, () => two.get('/a')))).to.deep.equal(times(10, () => 'run 1'))
    await wanted()
    held.open()
    await two.idle()
    expect(await two.get('/a')).to.include({ text: 'run 2', cache: 'hit; ttl=60' })
    expect(runs).to.equal(2)
  })

  it("drop their near copy after the other's forceRefresh", async () => {
    const [one, two] = await pair(counting, {
      rule: { forceRefresh: (req) => req.headers['x-force'] },
    })
    await settled(two)
    await one.get('/a', { 'X-Force': '1' })
    await until(async () => (await two.get('/a')).text === 'run 2')
    expect(runs).to.equal(2)
  })

  it("hear of each other's casual POSTs in a batch", async () => {
    const [one, two] = await pair({ '/a': counting, 'POST /a': () => 'done' })
    await settled(two)
    await one.post('/a')
    expect((await one.get('/a')).text).to.equal('run 2')
    await until(async () => (await two.get('/a')).text === 'run 2')
  })

  it('store nothing from a run that an invalidation elsewhere overtook', async () => {
    const held = gate()
    const [one, two] = await pair(async ({ header }) => {
      const run = ++runs
      if (run === 1) await held
      header('Cache-Tag', 'late')
      return `run ${run}`
    })
    const early = one.get('/a')
    await one.ran(1)
    await two.cache.invalidate({ tags: ['late'] })
    const later = [one.get('/a'), two.get('/a')]
    await Promise.all([one.waiting(1), two.waiting(1)])
    held.open()
    expect(await texts([early, ...later])).to.deep.equal(['run 1', 'run 2', 'run 2'])
  })

  for (const operation of ['get', 'set']) {
    it(`revive nothing by a ${operation} that was paused across an invalidation`, async () => {
      const [reached, held] = times(2, gate)
      const wrap = (store) => ({
        ...store,
        async [operation](...args) {
          const found = operation === 'get' && (await store.get(...args))
          reached.open()
          await held
          return operation === 'get' ? found : store.set(...args)
        },
      })
      const [slow, other] = await Promise.all([member(counting, { wrap }), member(counting)])
      if (operation === 'get') await settled(other)
      const early = slow.get('/a')
      await reached
      await other.cache.invalidate({ tags: ['all'] })
      held.open()
      await early
      await slow.idle()
      for (const app of [other, slow]) expect((await settled(app)).text).to.equal('run 2')
    })
  }

  it('drain a refresh on close, and give up locks and lease', async () => {
    const held = gate()
    const handler = async ({ req }) => {
      const run = ++runs
      if (run > 1) await (req.url === '/a' ? held : gate())
      return `run ${run}`
    }
    const one = await member(handler, { lease: '1h', rule: { staleWhileRevalidate: '1m' } })
    await settled(one)
    await one.advance(60_000)
    await one.get('/a')
    await one.ran(2)
    const hanging = one.get('/b')
    await one.ran(3)
    const closed = one.cache.close()
    held.open()
    await closed
    expect(one.cache.health().status).to.equal('closed')
    expect(await lockKeys()).to.deep.equal([])
    expect(await redis.admin.zcount(`herdless:{${namespace}}:leases`, 0, '+inf')).to.equal(0)
    expect((await (await member(handler)).get('/a')).text).to.equal('run 2')
    expect(engineOf(one.cache).fleet.lease.leased).to.equal(false)
    hanging.abort()
  })
})
