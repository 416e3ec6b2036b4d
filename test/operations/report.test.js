import { expect } from 'chai'
import express from 'express'
import { memoryStore, trackingCookies, trackingParams } from 'herdless'
import { httpCache } from 'herdless/express'
import { graphqlRule } from 'herdless/graphql'
import { redisStore } from 'herdless/redis'
import { startTrial } from '../support/admin.js'
import { readyCache } from '../support/caches.js'
import { herdless } from '../support/command.js'
import { forgetDrivers } from '../support/drivers.js'
import { describeWithRedis, sharedRedis } from '../support/redis.js'
import { startProxy } from '../support/proxy.js'
import { times, until } from '../support/wait.js'

const as = (name) => ({ Cookie: `sid=${name}` })

/** Evaluates a rule as it would be pasted into `routes`. */
const pasted = (text) =>
  new Function('trackingCookies', 'trackingParams', `return { ${text} }`)(
    trackingCookies,
    trackingParams,
  )

describe('the report', () => {
  beforeEach(forgetDrivers)

  it('gives each route a verdict, and a rule that works when it is pasted', async () => {
    const app = await startTrial()
    await app.exercise()
    const { routes } = await app.ask('report')
    const of = (name) => routes.find(({ route }) => route === name)
    expect(routes.map(({ route, verdict }) => `${verdict} ${route}`)).to.have.members([
      'mismatch /stock/:id',
      'mismatch /basket',
      'passed /brands',
      'unproven /about',
      'unchecked /live',
    ])
    expect(of('/brands')).to.include({
      mode: 'shadow',
      requests: 12,
      handlerTimeSavedMs: 220,
      hitRate: 11 / 12,
    })
    expect(of('/brands').rule).to.equal(
      "'/brands': { tags: ['brands'], mode: 'live', verify: 0.001 },",
    )
    expect(of('/stock/:id').findings[0]).to.deep.include({
      kind: 'stale',
      differences: ['$.left'],
      example: '/stock/7',
    })
    expect(pasted(of('/stock/:id').rule)).to.deep.equal({
      '/stock/:id': { tags: ['stock:{id}'], mode: 'shadow' },
    })
    expect(pasted(of('/basket').rule)['/basket']).to.deep.equal({
      shared: false,
      audience: 'auto',
      mode: 'shadow',
    })
    for (const { rule = '' } of routes)
      express().use(httpCache({ ttl: '1m', routes: pasted(rule) }))
  })

  it('never prints a function, nor leaves one out silently', async () => {
    const app = await startTrial({
      routes: { '/brands': { forceRefresh: (req) => req.query.key === 'hunter2' } },
    })
    await app.visit(...times(12, () => '/brands'))
    const [{ rule }] = (await app.ask('report')).routes
    expect(rule).to.include('forceRefresh: yourForceRefresh').and.not.include('hunter2')
  })

  it('writes the rule of a GraphQL endpoint with graphqlRule', async () => {
    const app = await startTrial({ routes: { '/about': graphqlRule({ ttl: '1m' }) } }, (req, res) =>
      res.json({ data: {} }),
    )
    await app.visit(...times(12, () => '/about?query=%7Ba%7D'))
    const [{ rule }] = (await app.ask('report')).routes
    expect(rule).to.equal("'/about': { ...graphqlRule(yourOptions), mode: 'live', verify: 0.001 },")
  })

  it('points to a guard when a shared route refuses some callers', async () => {
    const app = await startTrial({ shared: true }, (req, res) =>
      res.sendStatus(req.headers.cookie ? 200 : 401),
    )
    await app.visit(...times(4, () => [['/about', as('ann')], '/about']).flat())
    await app.found()
    const [{ findings, rule }] = (await app.ask('report')).routes
    expect(findings[0].fix).to.include('mount the cache after it')
    expect(rule).to.equal(undefined)
  })

  it('does not pass a shared route that only one user has asked for', async () => {
    const app = await startTrial({ shared: true })
    await app.visit(
      ...times(12, (at) => ['/brands', { Cookie: `sid=ann; _ga=${at}`, 'User-Agent': `${at}` }]),
    )
    const [{ verdict, advice }] = (await app.ask('report')).routes
    expect([verdict, advice[0].cause]).to.deep.equal([
      'unproven',
      'It is `shared`, but no two users were compared',
    ])
  })

  it('says of a shared route that has passed that a hit would skip its guards', async () => {
    const app = await startTrial({ shared: true })
    await app.visit(...times(12, (at) => ['/brands', { Cookie: `sid=user${at % 2}` }]))
    const [{ verdict, advice }] = (await app.ask('report')).routes
    expect(verdict).to.equal('passed')
    expect(advice.at(-1).cause).to.include('a hit skips any guard')
  })

  it('keeps a sibling that has not passed in shadow mode, and gives the route of a router its own row', async () => {
    const app = await startTrial({ routes: undefined })
    await app.visit(...times(12, () => ['/stock/1', '/shelf/1']).flat(), '/stock/total')
    const { routes } = await app.ask('report')
    const of = (name) => routes.find(({ route }) => route === name)
    expect(pasted(of('/stock/:id').rule)).to.deep.equal({
      '/stock/:id': { mode: 'live', verify: 0.001 },
      '/stock/total': { mode: 'shadow' },
    })
    expect(of('/shelf/:id').rule).to.equal("'/shelf/:id': { mode: 'live', verify: 0.001 },")
  })

  it('allows no difference that could hide a leak', async () => {
    let count = 0
    const app = await startTrial({ shared: true }, (req, res) =>
      res.send(`${req.headers.cookie} ${count++}`),
    )
    await app.visit(...['ann', 'bob', 'ann', 'bob'].map((name) => ['/about', as(name)]))
    await app.found()
    expect((await herdless(['report', '--url', app.url, '--allow', 'unstable'])).code).to.equal(1)
  })

  it('warns that a live value would come back in another form', async () => {
    const app = await startTrial()
    await app.cache.getOrSet('k', () => ({ at: new Date(0) }), { mode: 'shadow' })
    expect((await app.ask('report')).routes[0].advice[0].fix).to.include("serializer: 'v8'")
  })

  it('gates a release by its exit code', async () => {
    const app = await startTrial()
    const run = (...args) => herdless(['report', '--url', app.url, ...args])
    const idle = await run()
    expect([idle.code, idle.err]).to.satisfy(
      ([code, err]) => code === 1 && /nothing was compared/.test(err),
    )
    await app.visit('/stock/1', '/stock/1')
    expect(await run()).to.include({ code: 0, err: '' })
    app.stock--
    await app.visit('/stock/1')
    await app.found()
    const failed = await run()
    expect(failed.code).to.equal(1)
    expect(failed.out)
      .to.match(/\/stock\/:id +shadow +mismatch +3 +66.7% +- +40 ms +1 +0 +1 +0\n/)
      .and.include('`$.left`')
    expect((await run('--allow', 'stale')).code).to.equal(0)
    expect((await run('--allow', 'caller')).code).to.equal(2)
    expect((await run('-f', 'csv')).out).to.include('/stock/:id,shadow,mismatch,3,')
    app.cache.resetStats()
    await app.visit('/brands', '/brands')
    expect((await run()).code).to.equal(0)
  })
})

describe('advice', () => {
  async function adviceAfter(requests, handler, options) {
    const app = await startTrial({ mode: 'live', ...options }, handler)
    for (const request of requests)
      await (typeof request === 'number' ? app.cache.advance(request) : app.visit(request))
    const [route] = (await app.ask('report')).routes
    const { uncached, hints } = await app.ask('overview')
    const text = route.advice.map(({ cause, fix }) => `${cause}. ${fix}`).join('\n')
    expect([...uncached, ...hints].map(({ fix }) => fix)).to.deep.equal(
      route.advice.map(({ fix }) => fix),
    )
    expect(
      JSON.stringify([
        route,
        await app.ask('inspect', { target: '/about' }).then((one) => one.refusals),
      ]),
    ).to.not.include('SECRET')
    return { text, rule: route.rule }
  }

  it('names a failing status, and does not suggest storing it', async () => {
    const { text } = await adviceAfter(['/about'], (req, res) => res.sendStatus(500))
    expect(text).to.include('answered 500').and.not.include('statuses')
    expect((await adviceAfter(['/about'], (req, res) => res.sendStatus(404))).text).to.include(
      '[200, 404]',
    )
  })

  it('names the cookies and headers that bypass the cache, and none of their values', async () => {
    const cookies = await adviceAfter(
      [['/about', { Cookie: '_ga=SECRET; theme=SECRET; SECRET' }]],
      undefined,
      { ignoreCookies: ['own'] },
    )
    expect(cookies.text).to.include('`_ga`, `theme`').and.include('If `theme` signs users in')
    expect(pasted(cookies.rule)['/about'].ignoreCookies).to.deep.equal(['own', ...trackingCookies])
    expect((await adviceAfter([['/about', { 'X-Cdn-Token': 'SECRET' }]])).text).to.include(
      '`x-cdn-token`',
    )
  })

  it('names the parameter or header that splits entries in vain, and not one that matters', async () => {
    const { text, rule } = await adviceAfter(times(5, (at) => `/about?page=1&gclid=SECRET${at}`))
    expect(text).to.include('`gclid`').and.not.include('page')
    expect(pasted(rule)['/about'].query).to.deep.equal({ ignore: trackingParams })
    const echo = (req, res) => res.send(req.query.q)
    const search = await adviceAfter(
      times(5, (at) => `/about?q=${at}`),
      echo,
    )
    expect([search.text.includes('`q`. It changes the response'), search.rule]).to.deep.equal([
      true,
      undefined,
    ])
    const reads = (req, res) => res.send(req.get('x-device') && 'same')
    const devices = times(5, (at) => ['/about', { 'X-Device': `SECRET${at}` }])
    expect((await adviceAfter(devices, reads)).text).to.include(
      'request header `x-device` makes an entry',
    )
  })

  it('names the response header that beats ttl', async () => {
    const sends = (value) => (req, res) => res.set('Cache-Control', value).send('x')
    expect((await adviceAfter(['/about'], sends('max-age=5'))).text).to.include(
      'Cache-Control gives it 5 s, in place of the `ttl` of 1 h',
    )
    expect((await adviceAfter(['/about'], sends('max-age=0'))).text)
      .to.include('Cache-Control leaves it no lifetime')
      .and.include('overrideTtl')
  })

  it('says when ttl is too short to be hit, and is silent about a healthy route', async () => {
    const slow = times(5, () => ['/about', 30_000]).flat()
    expect((await adviceAfter(slow, undefined, { ttl: '1s' })).text).to.include(
      'takes 30 s on average',
    )
    expect((await adviceAfter(slow)).text).to.equal('')
  })

  it('keeps a bounded number of names, and the common ones among them', async () => {
    const app = await startTrial()
    for (let at = 0; at < 200; at++)
      await app.visit(['/about', { Cookie: `common=1; made${at}=1` }])
    const [{ clues }] = app.cache.engine.reporter.notes.read(0)
    expect(clues).to.have.length(48)
    expect(clues.find(({ name }) => name === 'common').count).to.equal(200)
  })
})

describe('the history of invalidations', () => {
  it('tells what, when and why, and keeps a purge through a flood of writes', async () => {
    const app = await startTrial(undefined, undefined, { tracing: { include: ['tags'] } })
    await herdless(['invalidate', '--tag', 'brands', '--soft', '--url', app.url])
    await app.cache.advance(5000)
    await app.put('/stock/7')
    await app.cache.delete('k')
    const lines = async (options) =>
      (await app.ask('history', options)).items.map(
        (one) => `${one.cause} ${one.detail}: ${one.targets}`,
      )
    expect(await lines()).to.deep.equal([
      'value undefined: key k',
      'write PUT /stock/:id: path /stock/7',
      'command from 127.0.0.1: tag brands',
    ])
    expect(app.cache.logger.events('cache.invalidate')).to.have.length(1)
    expect(app.cache.logger.events('cache.invalidate')[0]).to.deep.include({
      level: 'info',
      cause: 'command',
      tags: ['brands'],
    })

    await app.cache.invalidate({ pattern: '/stock/*' })
    expect(await lines({ target: 'http://shop.example/stock/8?a=1' })).to.deep.equal([
      'code undefined: pattern /stock/*',
    ])
    for (let id = 0; id < 3000; id++) await app.cache.invalidate({ tags: [`t${id}`] })
    expect(app.cache.engine.invalidations.history.read(Infinity)).to.have.length(1002)
    const { out } = await herdless(['history', 'brands', '--url', app.url])
    expect(out).to.match(
      new RegExp(
        `2030-01-01T00:00:00.000Z +command from 127.0.0.1 +\\S+:${process.pid} +tag brands \\(soft\\)\n$`,
      ),
    )
  })

  it('leaves targets out of events unless they are asked for', async () => {
    const cache = await readyCache()
    const events = []
    cache.on('cache.invalidate', (event) => events.push(event))
    await cache.invalidate({ tags: ['SECRET'], paths: ['/SECRET'], keys: ['SECRET'] })
    expect(JSON.stringify(events))
      .to.include('"cause":"code"')
      .and.not.match(/secret/i)
  })
})

describeWithRedis('checks in a fleet', () => {
  let count = 0
  async function fleet(url) {
    const namespace = `checks-${process.pid}-${count++}`
    url ??= (await sharedRedis()).url
    const member = () =>
      startTrial({ host: false }, undefined, {
        store: [memoryStore(), redisStore(url, { namespace })],
      })
    return {
      a: await member(),
      b: await member(),
      flags: ['--redis', url, '--namespace', namespace],
    }
  }

  it('compares with what another process stored, and adds the figures up', async () => {
    const { a, b, flags } = await fleet()
    await a.visit('/stock/1', '/stock/1')
    b.stock--
    await b.visit('/stock/1')
    await b.found()
    const { code, out } = await herdless(['report', ...flags, '-f', 'json'])
    const { processes, routes } = JSON.parse(out)
    expect([code, processes]).to.deep.equal([1, 2])
    expect(routes[0]).to.include({ requests: 3, hitRate: 2 / 3, verdict: 'mismatch' })
    expect(routes[0].checks).to.include({ matched: 1, mismatched: 1 })
  })

  it('names a leak though each user stays on one process', async () => {
    const { a, b } = await fleet()
    await a.visit(['/basket', as('ann')])
    await b.visit(...times(3, (at) => ['/basket', { ...as('bob'), 'User-Agent': `${at}` }]))
    expect(await b.found()).to.deep.equal(['caller $.owner'])
  })

  it('remembers a purge once, though its process has gone', async () => {
    const { a, flags } = await fleet()
    const tags = times(300, (id) => ['--tag', `t${id}`]).flat()
    await herdless(['invalidate', ...tags, ...flags])
    await a.cache.invalidate({ tags: ['own'] })
    const items = JSON.parse((await herdless(['history', ...flags, '-f', 'json'])).out)
    expect(items.map(({ cause, targets }) => [cause, targets.length])).to.have.deep.members([
      ['code', 1],
      ['command', 300],
    ])
    expect(items.find(({ cause }) => cause === 'command').process).to.not.include(`:${process.pid}`)
  })

  it('has no read and no write wait for a Redis that is silent', async () => {
    const link = await startProxy((await sharedRedis()).port)
    const cache = {
      store: redisStore(`redis://127.0.0.1:${link.port}`, { namespace: `silent-${process.pid}` }),
    }
    const app = await startTrial({ routes: {} }, undefined, cache)
    link.silence()
    expect([(await app.get('/brands')).cache, (await app.put('/stock/1')).status]).to.deep.equal([
      'fwd=bypass; detail=shadow',
      200,
    ])
    expect(app.cache.stats()).to.deep.include({ requests: 0, invalidations: 0 })
    link.cut()
    await until(() => app.cache.stats().shadow.misses + app.cache.stats().invalidations === 2)
  })
})
