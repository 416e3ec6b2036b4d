// The fixture is what a SQLite file held after `fill`. Every store gets the same bytes for an entry,
// so one store is enough. It is never rewritten: new fields get a new file, which is written by
// `NEW_AUDIENCE_FIXTURE=2 npx mocha test/formats/audience.test.js`.
import { readdirSync, readFileSync, writeFileSync } from 'node:fs'
import { expect } from 'chai'
import fastify from 'fastify'
import { httpCache } from 'herdless/fastify'
import { clientFor } from '../support/app.js'
import { readyCache } from '../support/caches.js'
import { listenFastify } from '../support/frameworks.js'
import { describeWith } from '../support/process.js'
import { BACKENDS } from './backends.js'

const fixtures = new URL('fixtures/audience/', import.meta.url)

// The app is Fastify, because in Express a route's position and source text are part of the key.
async function start(store) {
  const cache = await readyCache({ store, consistency: 'eventual' })
  const state = { plan: 'free', fields: {} }
  const server = fastify().addHook('onRequest', async (req) => {
    Object.assign(req, state.fields)
    if (req.headers.authorization) req.user = { plan: state.plan }
  })
  await server.register(httpCache, { cache, ttl: '36500d', audience: 'auto' })
  server.get('/plan', async (req) => req.user.plan)
  server.get('/news/:id', async (req) => req.edition ?? 'news')
  const app = clientFor(await listenFastify(server))
  async function visit(path, name) {
    const response = await app.get(path, {
      Host: 'shop.test',
      ...(name && { Authorization: name }),
    })
    await cache.idle()
    return { ...response, isHit: response.cache.startsWith('hit') }
  }
  return { cache, state, visit }
}

async function fill(app) {
  await app.visit('/plan', 'ann')
  await app.visit('/news/1')
  await app.cache.close()
}

describeWith('better-sqlite3')("what was stored under audience: 'auto'", () => {
  // One caller in a hundred is run for real, which a count of hits must not depend on.
  const { random } = Math
  beforeEach(() => (Math.random = () => 0.5 + random() / 2))
  afterEach(() => (Math.random = random))

  const version = process.env.NEW_AUDIENCE_FIXTURE
  if (version) {
    it(`is written down as ${version}.json`, async () => {
      const { store, dump } = BACKENDS.sqlite()
      await fill(await start(store))
      writeFileSync(new URL(`${version}.json`, fixtures), JSON.stringify(dump()), { flag: 'wx' })
    })
  }

  for (const file of version ? [`${version}.json`] : readdirSync(fixtures)) {
    function restored() {
      const { store, restore } = BACKENDS.sqlite()
      restore(JSON.parse(readFileSync(new URL(file, fixtures))))
      return start(store)
    }

    it(`in ${file} names its inputs, and goes only to its caller while they match`, async () => {
      const app = await restored()
      const { text, cache } = await app.visit('/plan', 'ann')
      expect(text).to.equal('free')
      expect(cache).to.match(/^hit;.* inputs="req:user"$/)
      expect((await app.visit('/plan', 'bob')).isHit).to.equal(false)
      app.state.plan = 'paid'
      expect((await app.visit('/plan', 'ann')).text).to.equal('paid')
    })

    it(`in ${file} goes to no request with a field that was not watched`, async () => {
      const app = await restored()
      expect(await app.visit('/news/1')).to.include({ text: 'news', isHit: true })
      app.state.fields = { edition: 'late' }
      expect((await app.visit('/news/1')).text).to.equal('late')
    })

    it(`in ${file} has the subject of its route, so comparisons with it count for new entries`, async () => {
      const app = await restored()
      expect((await app.visit('/news/1')).isHit).to.equal(true)
      for (const name of ['a', 'b', 'c']) await app.visit('/news/1', name)
      const hits = []
      for (const name of [undefined, 'd', 'e']) hits.push((await app.visit('/news/2', name)).isHit)
      expect(hits).to.eql([false, false, true])
    })
  }
})
