import middie from '@fastify/middie'
import fastifyStatic from '@fastify/static'
import { expect } from 'chai'
import connect from 'connect'
import fastify from 'fastify'
import { clientFor, recordingLogger } from '../support/app.js'
import { later } from '../support/cleanup.js'
import { manualClock } from '../support/clock.js'
import { listen, listenFastify } from '../support/frameworks.js'
import { fromInstalled } from '../support/installed.js'
import { root } from '../support/process.js'
import { rejection, until } from '../support/wait.js'

const STACKS = {
  Connect: (at, mount, answer) =>
    listen(
      connect()
        .use(at, mount)
        .use(at, (req, res) => res.end(answer())),
    ),
  async '@fastify/middie'(at, mount, answer) {
    const app = await fastify().register(middie)
    return listenFastify(app.use(at, mount).all('/*', answer))
  },
}

describe('a Connect-style stack', () => {
  const from = fromInstalled('herdless/express')
  const ROUTES = {
    '/items/:id': { ttl: '1m', staleWhileRevalidate: '1h', tags: ['item:{id}'] },
    'PUT /edit/:id': { invalidates: ['item:{id}'] },
    'POST /search': { safe: true, ttl: '1m' },
  }

  for (const [name, start] of Object.entries(STACKS)) {
    for (const prefix of ['', '/api']) {
      it(`${name}, at ${prefix || '/'}, caches, refreshes and invalidates`, async () => {
        let runs = 0
        const [clock, logger] = [manualClock(), recordingLogger()]
        const cache = from.herdless.createCache({ clock, logger })
        const mount = from.express.httpCache({ cache, routes: ROUTES })
        const client = clientFor(await start(prefix || '/', mount, () => `run ${++runs}`))
        const read = async () => (await client.get(`${prefix}/items/1`)).text
        expect([await read(), await read()]).to.deep.equal(['run 1', 'run 1'])
        for (const path of ['/edit/1', '/items/1']) {
          expect((await client.put(prefix + path)).status).to.equal(200)
          expect(await read()).to.equal(`run ${runs}`)
        }
        await cache.invalidate({ paths: [`${prefix}/items/1`] })
        expect(await read()).to.equal('run 6')
        clock.advance(61_000)
        expect(await read()).to.equal('run 6')
        await until(async () => (await read()) === 'run 7')

        const search = () =>
          client.post(`${prefix}/search`, { 'Content-Type': 'text/plain' }, { body: 'q' })
        expect([(await search()).text, (await search()).text]).to.deep.equal(['run 8', 'run 8'])
        expect(logger.lines).to.deep.equal([])
      })
    }
  }

  it('refreshes in the foreground where there is no server to send a copy to', async () => {
    let runs = 0
    const clock = manualClock()
    const mount = from.express.httpCache({
      cache: from.herdless.createCache({ clock }),
      routes: ROUTES,
    })
    const app = await fastify().register(middie)
    app.use(mount).get('/items/1', () => `run ${++runs}`)
    await app.inject('/items/1')
    clock.advance(61_000)
    expect((await app.inject('/items/1')).body).to.equal('run 2')
  })
})

describe('Fastify routes that came before the plugin', () => {
  const from = fromInstalled('herdless/fastify')

  async function start(options) {
    let runs = 0
    const logger = recordingLogger()
    const app = fastify()
    later(() => app.close())
    await app.register(fastifyStatic, { root })
    app.get('/early/:id', () => `run ${++runs}`).put('/late', () => 'saved')
    app.put('/other', { config: { cache: { invalidates: ['all'] } } }, () => 'saved')
    const cache = from.herdless.createCache({ logger })
    await app.register(from.fastify.httpCache, { cache, ttl: '1m', tags: ['all'], ...options })
    await app.get('/late', () => `run ${++runs}`).ready()
    return { app, logger, read: async (url) => (await app.inject(url)).body }
  }

  it('are left uncached, with one warning', async () => {
    const { logger, read } = await start({ routes: { '/:slug': { ttl: '1h' }, '/early/*': false } })
    const answers = [await read('/early/1'), await read('/early/1'), await read('/late')]
    expect([...answers, await read('/late')]).to.deep.equal(['run 1', 'run 2', 'run 3', 'run 3'])
    expect(logger.lines).to.have.length(1)
    expect(logger.lines[0].message).to.include('/early/:id').and.include('await app.register')
  })

  it('still invalidate when they write', async () => {
    const { app, read } = await start()
    await read('/late')
    await app.inject({ method: 'PUT', url: '/late' })
    expect(await read('/late')).to.equal('run 2')
    await app.inject({ method: 'PUT', url: '/other' })
    expect(await read('/late')).to.equal('run 3')
  })

  for (const [how, options] of [
    ['a pattern', { routes: { '/early/:name': { ttl: '1h' } } }],
    ['a write rule', { routes: { 'PUT /late': { invalidates: ['a'] } } }],
  ]) {
    it(`stop the start if ${how} names one`, async () =>
      expect((await rejection(start(options))).message).to.include('their rules cannot apply'))
  }
})
