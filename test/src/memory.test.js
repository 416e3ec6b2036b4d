import { execFile } from 'node:child_process'
import { randomBytes } from 'node:crypto'
import { promisify } from 'node:util'
import { expect } from 'chai'
import { memoryStore } from 'herdless'
import { counting, startApp } from '../support/app.js'
import { frameworks } from '../support/frameworks.js'

const startOn = (store, handler) =>
  startApp(frameworks[1], { options: () => ({ store }) }, { ttl: '1m' }, handler)

async function hits(app, paths) {
  const found = []
  for (const path of paths) if ((await app.head(path)).cache.startsWith('hit')) found.push(path)
  return found
}

describe('memoryStore', () => {
  for (const [bound, handler] of [
    [{ maxEntries: 3 }, counting],
    [{ maxBytes: 350_000 }, () => Buffer.alloc(100_000)],
  ]) {
    it(`drops the least recently used entry at ${Object.keys(bound)}`, async () => {
      const app = await startOn(memoryStore({ ...bound, eviction: 'lru' }), handler)
      for (const path of ['/a', '/b', '/c', '/a', '/d']) await app.get(path)
      expect(await hits(app, ['/a', '/b', '/c', '/d'])).to.deep.equal(['/a', '/c', '/d'])
    })
  }

  it('counts keys and headers as well as bodies', async () => {
    const app = await startOn(
      memoryStore({ maxBytes: 80_000 }),
      ({ header }) => (header('X-Long', 'x'.repeat(5000)), ''),
    )
    const paths = ['a', 'b', 'c'].map((letter) => `/${letter.repeat(4000)}`)
    for (const path of paths) await app.get(path)
    expect(await hits(app, paths)).to.deep.equal(paths.slice(1))
  })

  it('evicts nothing for an entry that could never fit', async () => {
    const app = await startOn(memoryStore({ maxBytes: 10_000 }), ({ req }) =>
      Buffer.alloc(req.url === '/big' ? 20_000 : 1),
    )
    await app.get('/small')
    expect((await app.get('/big')).cache).to.equal('fwd=uri-miss; detail=too-large')
    expect(await hits(app, ['/small', '/big'])).to.deep.equal(['/small'])
  })

  it('keeps no timer for an entry', async () => {
    const app = await startOn(memoryStore(), counting)
    for (const path of ['/a', '/b']) await app.get(path)
    expect(app.clock.timers).to.equal(0)
  })

  it('lets a process end without close(), even with a refresh that hangs', async () => {
    const program = `
      import fastify from 'fastify'
      import httpCache from 'herdless/fastify'
      const app = fastify()
      await app.register(httpCache, { handlerTimeout: '1h' })
      let runs = 0
      app.get('/', (request, reply) => {
        reply.header('Cache-Control', 'max-age=0, stale-while-revalidate=3600')
        return runs++ ? new Promise(() => {}) : 'once'
      })
      await app.inject('/')
      await app.inject('/')
      process.on('exit', () => console.log(runs))`
    const { stdout } = await promisify(execFile)(
      process.execPath,
      ['--input-type=module', '-e', program],
      { timeout: 20_000 },
    )
    expect(stdout).to.equal('2\n')
  })
})

describe('encodings in memory', () => {
  it('count toward the limit', async () => {
    const body = randomBytes(50_000).toString('hex')
    const app = await startOn(memoryStore({ maxBytes: 240_000 }), () => body)
    for (const path of ['/a', '/b']) await app.get(path)
    const { bytes } = app.cache.stats()
    const { wire } = await app.get('/b', { 'Accept-Encoding': 'gzip' })
    expect(await hits(app, ['/a', '/b'])).to.deep.equal(['/b'])
    expect(app.cache.stats().bytes - bytes / 2).to.be.within(wire.length, wire.length + 1000)
  })
})
