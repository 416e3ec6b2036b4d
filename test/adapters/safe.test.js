import { connect, createServer } from 'node:http2'
import { once } from 'node:events'
import { text as textOf } from 'node:stream/consumers'
import { expect } from 'chai'
import express from 'express'
import fastify from 'fastify'
import { httpCache } from 'herdless/express'
import { httpCache as plugin } from 'herdless/fastify'
import { withCache } from 'herdless/node'
import methodOverride from 'method-override'
import { clientFor } from '../support/app.js'
import { newCache } from '../support/caches.js'
import { later } from '../support/cleanup.js'
import { listen } from '../support/frameworks.js'
import { until } from '../support/wait.js'

const SAFE = { safe: true, ttl: '1m' }

describe('safe', () => {
  let runs
  const counting = (req, res) => res.send(`run ${++runs}`)
  beforeEach(() => (runs = 0))

  async function poster(app) {
    const client = clientFor(await listen(app))
    return async (body, headers) => (await client.post('/search', headers, { body })).text
  }

  it("on an Express route is not undone by the app's own mount", async () => {
    const cache = newCache()
    const app = express().use(httpCache({ cache, ttl: '1m', tags: ['db'], invalidates: ['db'] }))
    const post = await poster(app.post('/search', httpCache({ cache, ...SAFE }), counting))
    expect([await post('a'), await post('b'), await post('a')]).to.eql(['run 1', 'run 2', 'run 1'])
  })

  it("on an Express route takes the outer mount's vary and tags", async () => {
    const cache = newCache()
    const app = express().use(httpCache({ cache, vary: ['X-Tenant'], tags: ['db'] }))
    const post = await poster(app.post('/search', httpCache({ cache, ...SAFE }), counting))
    const as = (tenant) => post('a', { 'X-Tenant': tenant })
    expect([await as('a'), await as('b'), await as('a')]).to.eql(['run 1', 'run 2', 'run 1'])
    await cache.invalidate({ tags: ['db'] })
    expect(await as('a')).to.equal('run 3')
  })

  for (const [how, routes, inner = []] of [
    ['a false rule with no method', { '/search': false }],
    ['any other rule with no method', { '/search': { vary: ['X-Tenant'] } }],
    ['a mount on the route that invalidates', {}, [httpCache({ invalidates: ['all'] })]],
  ]) {
    it(`on a wildcard gives way to ${how}`, async () => {
      const app = express().use(httpCache({ routes: { 'POST /*': SAFE, ...routes } }))
      const post = await poster(app.post('/search', inner, counting))
      expect([await post('a'), await post('a')]).to.eql(['run 1', 'run 2'])
    })
  }

  it('on a mount with a prefix covers that path, and none below it', async () => {
    const client = clientFor(
      await listen(express().use('/s', httpCache({ cache: newCache(), ...SAFE }), counting)),
    )
    const answers = []
    for (const path of ['/s', '/s', '/s/save', '/s/save'])
      answers.push((await client.post(path)).text)
    expect(answers).to.eql(['run 1', 'run 1', 'run 2', 'run 3'])
  })

  it('on a mount for a whole Express app is ignored, with a warning', async () => {
    const cache = newCache()
    const post = await poster(express().use(httpCache({ cache, ...SAFE }), counting))
    expect([await post('a'), await post('a')]).to.eql(['run 1', 'run 2'])
    expect(cache.logger.events('config.warning')[0].message).to.include('Put it on the route')
  })

  it('does not cover a request that later middleware makes a write', async () => {
    const app = express().use(httpCache({ routes: { 'POST /search': SAFE } }), methodOverride())
    const post = await poster(app.use(counting))
    const override = { 'X-HTTP-Method-Override': 'DELETE' }
    const answers = [await post('a'), await post('a', override), await post('a', override)]
    expect([...answers, await post('a')]).to.eql(['run 1', 'run 2', 'run 3', 'run 4'])
  })

  it('leaves an empty body readable for a parser that comes later', async () => {
    const app = express().use(httpCache({ routes: { 'POST /search': SAFE } }))
    const post = await poster(app.use(async (req, res) => res.send(`[${await textOf(req)}]`)))
    expect(await post('', { 'Transfer-Encoding': 'chunked' })).to.equal('[]')
  })

  it("works as a Fastify route's config, under inject", async () => {
    const app = await fastify().register(plugin)
    app.post('/search', { config: { cache: SAFE } }, ({ body }) => `${++runs} ${body.q}`)
    const post = async (q) => (await app.inject().post('/search').body({ q })).body
    expect([await post('a'), await post('b'), await post('a')]).to.eql(['1 a', '2 b', '1 a'])
  })

  it('works on HTTP/2, refreshes included', async () => {
    const cache = newCache()
    const routes = { 'POST /search': { ...SAFE, staleWhileRevalidate: '1h' } }
    const echo = async (req, res) => res.end(`${req.method} ${await textOf(req)} ${++runs}`)
    const server = createServer(withCache(echo, { cache, routes }))
    await once(server.listen(0, '127.0.0.1'), 'listening')
    const session = connect(`http://127.0.0.1:${server.address().port}`)
    later(() => (session.destroy(), void server.close()))
    const post = (body) =>
      textOf(session.request({ ':method': 'POST', ':path': '/search' }).end(body))
    expect([await post('a'), await post('b')]).to.eql(['POST a 1', 'POST b 2'])
    await cache.advance(61_000)
    expect(await post('a')).to.equal('POST a 1')
    await until(() => runs === 3).then(cache.idle)
    expect(await post('a')).to.equal('POST a 3')
  })

  for (const [options, message] of [
    [{ routes: { 'POST /a': { ttl: '1m' } } }, 'a POST with safe: true'],
    [{ routes: { 'PUT /a': SAFE } }, 'only for POST and QUERY'],
    [{ routes: { 'POST /a': { ...SAFE, invalidates: ['a'] } } }, 'invalidates nothing'],
    [{ ...SAFE, routes: {} }, 'It would cache every POST'],
    [{ safe: 'yes' }, 'Use true'],
  ]) {
    it(`is refused at start-up with "${message}"`, () =>
      expect(() => httpCache(options)).to.throw(message))
  }
})
