import { expect } from 'chai'
import { redisStore } from 'herdless/redis'
import { idOf } from '../../dist/src/values/context.js'
import { counter, readyCache } from '../support/caches.js'
import { newNamespace } from '../support/member.js'
import { startProxy } from '../support/proxy.js'
import { describeOnEachServer, sharedRedis, sourceFor } from '../support/redis.js'
import { gate, times, until } from '../support/wait.js'

describeOnEachServer('reads and writes in one turn of the event loop', () => {
  let redis, namespace, cache, sent

  const join = (url) =>
    readyCache({ clock: undefined, store: redisStore(sourceFor(url), { namespace }) })
  const nameOf = (key) => cache.engine.storedName(idOf(key))
  const entryOf = (key) => `herdless:${namespace}:e:${nameOf(key)}`

  /** For each command since the last call that named entries, how many it named. */
  function takeCommands() {
    const commands = Buffer.concat(sent.splice(0))
      .toString('latin1')
      .split(/\*\d+\r\n\$\d+\r\n(?=[a-z]+\r\n)/i)
    return commands.map((command) => command.split(':e:').length - 1).filter(Boolean)
  }

  beforeEach(async () => {
    redis = await sharedRedis()
    namespace = newNamespace()
    const proxy = await startProxy(redis.port)
    sent = []
    proxy.onSent = (bytes) => sent.push(bytes)
    cache = await join(proxy.url)
    await cache.getOrSet('first', () => 0)
    await cache.idle()
    takeCommands()
  })

  it('share one command for up to 32 entries, and leave no lock', async () => {
    const finish = gate()
    const load = counter(() => finish)
    const misses = times(40, (id) => cache.getOrSet(`key${id}`, () => load().then(() => id)))
    await load.ran(40)
    expect(takeCommands()).to.deep.equal([32, 8])
    finish.open()
    await Promise.all(misses)
    await cache.idle()
    expect(takeCommands()).to.deep.equal([32, 8])
    expect(await redis.keys(`herdless:${namespace}:l:*`)).to.deep.equal([])

    const hits = await Promise.all(times(40, (id) => cache.get(`key${id}`)))
    expect(hits).to.deep.equal(times(40, (id) => id))
    expect(takeCommands()).to.deep.equal([32, 8])
  })

  it('give each entry its own markers and lifetime', async () => {
    const options = (id) => ({ ttl: `${id + 1}h`, tags: times(id, (tag) => `tag${tag}`) })
    await Promise.all(times(4, (id) => cache.getOrSet(`key${id}`, () => id, options(id))))
    await cache.idle()
    const ttls = await Promise.all(times(4, (id) => redis.admin.pttl(entryOf(`key${id}`))))
    expect(ttls.map((ms) => Math.round(ms / 3_600_000))).to.deep.equal([1, 2, 3, 4])
    const other = await join(redis.url)
    await other.invalidate({ tags: ['tag1'] })
    const found = await Promise.all(times(4, (id) => cache.get(`key${id}`)))
    expect(found).to.deep.equal([0, 1, undefined, undefined])
  })

  it('run the loaders of free keys, and wait for the key that another process holds', async () => {
    const [other, finish] = [await join(redis.url), gate()]
    const slow = counter(() => finish)
    const theirs = other.getOrSet('key1', slow)
    await slow.ran(1)
    const own = times(3, (id) => cache.getOrSet(`key${id}`, () => 'own'))
    await Promise.all([own[0], own[2]])
    finish.open('theirs')
    expect(await Promise.all([...own, theirs])).to.deep.equal(['own', 'theirs', 'own', 'theirs'])
  })

  it('fail only for the entry whose key is damaged', async () => {
    await redis.admin.rpush(entryOf('damaged'), 'rubbish')
    const errors = []
    cache.on('store.error', ({ operation, error }) => errors.push([operation, error.code]))
    const found = await Promise.all([cache.get('damaged'), cache.get('first')])
    expect(found).to.deep.equal([undefined, 0])
    expect(errors).to.deep.equal([['get', 'WRONGTYPE']])
  })

  it('store an entry beside one whose lock is damaged', async () => {
    const finish = gate()
    const load = counter(() => finish)
    const misses = ['damaged', 'sound'].map((key) => cache.getOrSet(key, load))
    await load.ran(2)
    await redis.admin.set(`herdless:${namespace}:l:${nameOf('damaged')}`, 'rubbish')
    finish.open('value')
    await Promise.all(misses)
    await cache.idle()
    expect(await cache.get('sound')).to.equal('value')
    expect(await redis.admin.exists(`herdless:${namespace}:l:${nameOf('sound')}`)).to.equal(0)
  })

  it('carry about a mebibyte in one command or reply', async () => {
    const valueOf = (id) => String(id).repeat(600_000)
    const finish = gate()
    const load = counter(() => finish)
    const misses = times(4, (id) =>
      cache.getOrSet(`key${id}`, () => load().then(() => valueOf(id))),
    )
    await load.ran(4)
    takeCommands()
    finish.open()
    await Promise.all(misses)
    await cache.idle()
    expect(takeCommands()).to.deep.equal([1, 1, 1, 1])

    const hits = await Promise.all(times(4, (id) => cache.get(`key${id}`)))
    expect(hits.map((hit, id) => hit === valueOf(id))).to.deep.equal(times(4, () => true))
    expect(takeCommands()).to.deep.equal([4, 1, 1])
  })

  it('let no removal overtake a write', async () => {
    const { entries } = cache.engine
    const [id, tagSet] = [idOf('first'), { names: [], tags: [] }]
    const written = entries.write(id, await entries.read(id, tagSet))
    takeCommands()
    // The write joins its batch within these steps, and the turn has not ended.
    for (let step = 0; step < 10; step++) await undefined
    await Promise.all([written, entries.remove(id, tagSet)])
    await until(() => cache.engine.pendingWork === 0)
    expect(takeCommands()).to.deep.equal([1, 1])
    expect(await redis.admin.exists(entryOf('first'))).to.equal(0)
  })
})
