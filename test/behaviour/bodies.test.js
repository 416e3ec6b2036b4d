import { request } from 'node:http'
import { text as textOf } from 'node:stream/consumers'
import { gzipSync } from 'node:zlib'
import { expect } from 'chai'
import { behaviour } from '../support/app.js'
import { send, texts } from '../support/client.js'
import { gate, times, until } from '../support/wait.js'

const JSON_TYPE = { 'Content-Type': 'application/json' }
const CHUNKED = { 'Transfer-Encoding': 'chunked' }
const SEARCH = { safe: true, ttl: '1m', tags: ['index'] }

behaviour('a safe POST', (startApp, framework) => {
  const parser = {
    express: (app) => app.use(framework.express.json({ limit: '1mb' })),
    fastify() {},
  }
  const places = {
    // Fastify always parses before the handler, so there it is the cache that moves.
    before: { extras: { use: parser } },
    after: {
      extras: { useAfter: parser },
      options: framework.kind === 'fastify' ? { hook: 'onRequest' } : {},
    },
  }

  for (const [place, { extras, options }] of Object.entries(places)) {
    describe(`with the parser ${place} the cache`, () => {
      async function start(rule, step = () => {}, more = {}) {
        let runs = 0
        async function search(context) {
          const run = ++runs
          await step(run, context)
          return `${run} ${JSON.stringify(context.req.body)}`
        }
        const routes = { 'POST /search': { ...SEARCH, ...rule }, ...more.routes }
        const handlers = { 'POST /search': search, 'PUT /search': () => 'saved', ...more.handlers }
        const app = await startApp({ ...options, ...more.options, routes }, handlers, extras)
        app.search = (body, headers) => app.post('/search', { ...JSON_TYPE, ...headers }, { body })
        app.settled = async (...args) => (await Promise.all([app.search(...args), app.idle()]))[0]
        return Object.assign(app, { searched: (count) => until(() => runs >= count) })
      }

      it('has an entry for each body and content header, whatever its framing', async () => {
        const app = await start()
        const bodies = ['{"q":1}', '{"q":2}', '{"q": 1}', '{"q":1.0}', '[]']
        for (const [at, body] of bodies.entries())
          expect((await app.search(body)).text).to.match(new RegExp(`^${at + 1} `))
        expect((await app.search('{"q":1}', { 'Content-Language': 'de' })).text).to.match(/^6 /)
        const hit = await app.search('{"q":2}', CHUNKED)
        expect([hit.text, hit.cache]).to.deep.equal(['2 {"q":2}', 'hit; ttl=60'])
      })

      it('is keyed by its Content-Type and Content-Location, and never gets a range', async () => {
        const app = await start()
        await app.settled('{}')
        const whole = await app.search('{}', { Range: 'bytes=0-0' })
        expect(whole).to.include({ status: 200, text: '1 {}', cache: 'hit; ttl=60' })
        const type = { 'Content-Type': 'application/json; charset=utf-8' }
        expect((await app.search('{}', type)).text).to.equal('2 {}')
        expect((await app.search('{}', { 'Content-Location': '/b' })).text).to.equal('3 {}')
      })

      it('runs once for a herd', async () => {
        const held = gate()
        const app = await start({}, () => held)
        const herd = times(50, () => app.search('{"q":1}'))
        await app.waiting(49)
        held.open()
        expect(new Set(await texts(herd))).to.deep.equal(new Set(['1 {"q":1}']))
      })

      it('tells apart bodies that arrive in pieces and differ at the end', async () => {
        const app = await start()
        const filler = 'x'.repeat(50_000)
        async function inPieces(last) {
          const arrived = app.arrived
          const headers = { ...JSON_TYPE, ...CHUNKED }
          const outgoing = request({ port: app.port, method: 'POST', path: '/search', headers })
          outgoing.write(`["${filler}`)
          if (place === 'after') await until(() => app.arrived > arrived)
          return textOf(await new Promise((resolve) => outgoing.end(last).on('response', resolve)))
        }
        for (const [last, run] of [
          ['a', 1],
          ['b', 2],
          ['a', 1],
        ])
          expect(await inPieces(`${last}"]`)).to.equal(`${run} ["${filler}${last}"]`)
      })

      for (const [framing, headers] of Object.entries({ 'a length': {}, chunks: CHUNKED })) {
        it(`past the limit, with ${framing}, reaches the handler whole and invalidates nothing`, async () => {
          const app = await start()
          await app.search('{}')
          const body = JSON.stringify(['y'.repeat(300_000)])
          for (const run of [2, 3]) {
            const { text, cache } = await app.search(body, headers)
            expect([text, cache]).to.deep.equal([
              `${run} ${body}`,
              'fwd=bypass; detail=request-body',
            ])
          }
          expect((await app.search('{}')).text).to.equal('1 {}')
        })
      }

      it('is refreshed with its own body, and stands in for an error', async () => {
        const windows = { staleWhileRevalidate: '1m', staleIfError: '1h' }
        const app = await start(windows, (run, { status }) => run > 2 && status(500))
        await app.search('{"q":1}').then(app.idle)
        await app.advance(61_000)
        expect((await app.search('{"q":1}', CHUNKED)).text).to.equal('1 {"q":1}')
        await app.searched(2).then(app.idle)
        expect((await app.search('{"q":1}')).text).to.equal('2 {"q":1}')
        await app.advance(600_000)
        expect((await app.search('{"q":1}')).cache).to.include('stale-if-error')
      })

      it('is invalidated by its tags, and by a write to its path', async () => {
        const app = await start()
        await app.search('{}')
        await app.cache.invalidate({ tags: ['index'] })
        expect((await app.search('{}')).text).to.equal('2 {}')
        await app.put('/search')
        expect((await app.search('{}')).text).to.equal('3 {}')
      })

      it('is not shared with credentials, and never gets a 304', async () => {
        const app = await start()
        const { headers } = await app.search('{}')
        expect((await app.search('{}', { Authorization: 'Bearer a' })).text).to.equal('2 {}')
        expect(await app.search('{}', { 'If-None-Match': headers.etag })).to.include({
          status: 200,
        })
      })

      it("leaves the mount's invalidates to other POSTs, and a more specific pattern a write", async () => {
        let saves = 0
        const app = await start({}, undefined, {
          options: { invalidates: ['index'] },
          routes: { 'POST /in/*': SEARCH, 'POST /in/save': {} },
          handlers: { 'POST /in/save': () => `save ${++saves}` },
        })
        for (const body of ['{"q":1}', '{"q":2}']) await app.search(body)
        expect((await app.search('{"q":1}')).text).to.equal('1 {"q":1}')
        for (const save of [1, 2])
          expect((await app.post('/in/save')).text).to.equal(`save ${save}`)
        expect((await app.search('{"q":1}')).text).to.equal('3 {"q":1}')
      })

      if (framework.kind !== 'express') return
      it('has an entry for a compressed body', async () => {
        const app = await start()
        const ask = (text) => app.search(gzipSync(text), { 'Content-Encoding': 'gzip' })
        const answers = [await ask('[1]'), await ask('[2]'), await ask('[1]')]
        expect(await texts(answers)).to.deep.equal(['1 [1]', '2 [2]', '1 [1]'])
      })
    })
  }

  it('by QUERY needs no safe, gets 304s, and shares nothing with a GET or a POST', async () => {
    let runs = 0
    const handler = () => `run ${++runs}`
    const app = await startApp(
      { ttl: '1m', routes: { 'QUERY /a': {}, 'POST /a': { safe: true } } },
      { '/a': handler, 'QUERY /a': handler, 'POST /a': handler },
      {
        use: {
          express() {},
          fastify: (app) => app.addHttpMethod('QUERY', { hasBody: true, overrideExisting: true }),
        },
      },
    )
    const ask = (method, more) =>
      send(app.port, method, '/a', { ...JSON_TYPE, ...more }, { body: '{}' })
    const answers = [await ask('QUERY'), await ask('POST'), await app.get('/a'), await ask('QUERY')]
    expect(await texts(answers)).to.deep.equal(['run 1', 'run 2', 'run 3', 'run 1'])
    expect((await ask('QUERY', { 'If-None-Match': answers[0].headers.etag })).status).to.equal(304)
  })
})
