import { expect } from 'chai'
import fastify from 'fastify'
import { httpCache } from 'herdless/fastify'
import { withCache } from 'herdless/node'
import { clientFor } from '../support/app.js'
import { newCache } from '../support/caches.js'
import { listen, listenFastify } from '../support/frameworks.js'

/** Returns the `Vary` that a miss, hits, a 304, a bypass and an unstored response all have. */
async function varyOf(client, headers) {
  const get = (extra, path = '/a') => client.get(path, { ...headers, ...extra })
  const answers = [await get(), await get(), await get(), await get({ 'If-None-Match': '*' })]
  answers.push(await get({ 'If-Match': '*' }), await get({}, '/a?private'))
  expect(answers.map(({ status, cache }) => `${status} ${cache.split(';')[0]}`)).to.eql([
    '200 fwd=uri-miss',
    '200 hit',
    '200 hit',
    '304 hit',
    '200 fwd=bypass',
    '200 fwd=uri-miss',
  ])
  const values = new Set(answers.map(({ headers }) => headers.vary))
  expect([...values]).to.have.length(1)
  return [...values][0]
}

const controlOf = ({ url }) => (url.endsWith('private') ? 'private' : 'max-age=60')

function strategy(deriveConstraint) {
  function storage() {
    const stores = new Map()
    const fits = (rule, value) => (typeof rule === 'function' ? rule(value) : rule === value)
    return {
      get: (value) => [...stores].find(([rule]) => fits(rule, value))?.[1] ?? null,
      set: (rule, store) => stores.set(rule, store),
    }
  }
  return { name: 'plan', storage, validate() {}, deriveConstraint }
}

describe('the headers that chose a route', () => {
  let cache
  beforeEach(() => (cache = newCache()))
  const byPlan = (req) => req.headers['x-plan']
  const answer = (text) => async (req, reply) => (
    reply.header('Cache-Control', controlOf(req)),
    text
  )

  async function serve(constraints, { settings, before, after, options } = {}) {
    const app = fastify(settings)
    before?.(app)
    await app.register(httpCache, { cache, ...options })
    after?.(app)
    app.get('/a', { constraints }, answer('chosen')).get('/a', answer('plain'))
    return clientFor(await listenFastify(app))
  }

  it("are in Vary for Fastify's versions, also on the route that has none", async () => {
    const client = await serve({ version: '1.2.0' })
    expect(await varyOf(client, { 'Accept-Version': '1.x' })).to.equal('Accept-Version')
    expect(await varyOf(client)).to.equal('Accept-Version')
    expect((await client.get('/a', { 'Accept-Version': '1.2.x' })).cache).to.match(/^hit/)
  })

  const given = (derive) => ({
    settings: { routerOptions: { constraints: { plan: strategy(derive) } } },
  })
  for (const [title, setUp] of Object.entries({
    'given to fastify()': given(byPlan),
    'added after the cache': { after: (app) => app.addConstraintStrategy(strategy(byPlan)) },
    'that answers later': given((req, _, done) => setImmediate(() => done(null, byPlan(req)))),
  })) {
    it(`are in Vary for a strategy ${title}`, async () => {
      const client = await serve({ plan: 'gold' }, setUp)
      expect(await varyOf(client, { 'X-Plan': 'gold' })).to.equal('x-plan')
      expect(await varyOf(client)).to.equal('x-plan')
    })
  }

  for (const [cause, setUp] of Object.entries({
    'was added before the cache': { before: (app) => app.addConstraintStrategy(strategy(byPlan)) },
    'goes through all headers': given((req) => ({ ...req.headers })['x-plan']),
  })) {
    it(`give Vary: * and a warning if a strategy ${cause}`, async () => {
      expect(await varyOf(await serve({ plan: 'gold' }, setUp))).to.equal('*')
      expect(cache.logger.events('config.warning')[0].message).to.include(cause)
    })
  }

  it('stay in Vary when a hook replaces it', async () => {
    const after = (app) =>
      app.addHook('onSend', async (req, reply) => void reply.header('Vary', 'A'))
    expect(await varyOf(await serve({ version: '1.0.0' }, { after }))).to.equal('A, Accept-Version')
  })

  it('are not added for a host, or in shadow mode', async () => {
    expect(await varyOf(await serve({ host: 'a.test' }))).to.equal(undefined)
    const shadow = await serve({ version: '1.0.0' }, { options: { mode: 'shadow' } })
    expect((await shadow.get('/a')).headers.vary).to.equal(undefined)
  })

  it('keep routes apart whose constraints have no JSON', async () => {
    const after = (app) =>
      app.get('/a', { constraints: { plan: (plan) => plan === 'free' } }, answer('free'))
    const client = await serve({ plan: (plan) => plan === 'gold' }, { ...given(byPlan), after })
    const texts = []
    for (const plan of ['free', 'gold'])
      texts.push((await client.get('/a', { 'X-Plan': plan })).text)
    expect(texts).to.eql(['free', 'chosen'])
  })

  it('include Origin in the front mount, unless it is to be ignored', async () => {
    const app = (req, res) => res.setHeader('Cache-Control', controlOf(req)).end('page')
    const front = async (options) => clientFor(await listen(withCache(app, { cache, ...options })))
    const client = await front()
    for (const headers of [{}, { Origin: 'https://a.test' }])
      expect(await varyOf(client, headers)).to.equal('Origin')
    expect(await varyOf(await front({ ignoreHeaders: ['Origin'] }))).to.equal(undefined)
  })
})
