import { execFileSync } from 'node:child_process'
import { brotliDecompressSync, gunzipSync } from 'node:zlib'
import serverlessExpress from '@codegenie/serverless-express'
import awsLambdaFastify from '@fastify/aws-lambda'
import { expect } from 'chai'
import express5 from 'express'
import express4 from 'express4'
import fastify from 'fastify'
import serverless from 'serverless-http'
import { recordingLogger } from '../support/app.js'
import { later } from '../support/cleanup.js'
import { manualClock } from '../support/clock.js'
import { fromInstalled } from '../support/installed.js'
import { startProxy } from '../support/proxy.js'
import { describeWithRedis, startRedis } from '../support/redis.js'
import { healthy, patient } from '../support/stores.js'
import { EVENTS } from './events.js'

const PAGE = 'Grüße ☃ '.repeat(500)
const DECODERS = { br: brotliDecompressSync, gzip: gunzipSync }
const OPTIONS = {
  ttl: '1m',
  staleWhileRevalidate: '1h',
  routes: { 'POST /search': { safe: true } },
}

describe('on Lambda', () => {
  const from = fromInstalled('herdless/express', 'herdless/fastify', 'herdless/redis')

  const onExpress = (express, adapt, parser) => (options, answer) => {
    const layers = [from.express.httpCache(options), express.json()]
    const app = express().use(parser === 'first' ? layers.reverse() : layers)
    return adapt(app.use((req, res) => res.send(answer(req))))
  }
  const onFastify = (adapt) => async (options, answer) => {
    const app = await fastify().register(from.fastify.httpCache, options)
    return adapt(app.all('/*', answer))
  }
  const byCodegenie = (app) => serverlessExpress({ app })
  const ADAPTERS = {
    'serverless-http and Express 4': onExpress(express4, serverless, 'first'),
    'serverless-http and Express 5': onExpress(express5, serverless),
    'serverless-http and Fastify': onFastify(serverless),
    'serverless-express and Express 4': onExpress(express4, byCodegenie, 'first'),
    'serverless-express and Express 5': onExpress(express5, byCodegenie),
    '@fastify/aws-lambda': onFastify(awsLambdaFastify),
  }

  function enterLambda() {
    process.env.AWS_LAMBDA_FUNCTION_NAME = 'shop'
    later(() => void delete process.env.AWS_LAMBDA_FUNCTION_NAME)
  }

  async function start(makeHandler, makeEvent, store) {
    let runs = 0
    const [clock, logger] = [manualClock(), recordingLogger()]
    const cache = from.herdless.createCache({ clock, logger, store, breaker: patient })
    later(() => cache.close())
    await healthy(cache)
    const answer = ({ method, body }) => `${++runs} ${method === 'POST' ? body?.q : PAGE}`
    const handler = await makeHandler({ ...OPTIONS, cache }, answer)
    async function invoke(...request) {
      const result = await handler(makeEvent(...request), {})
      const headers = { ...result.headers, ...result.multiValueHeaders }
      const bytes = Buffer.from(result.body, result.isBase64Encoded ? 'base64' : 'utf8')
      const text = String(DECODERS[headers['content-encoding']]?.(bytes) ?? bytes)
      return { status: result.statusCode, headers, text, cache: String(headers['cache-status']) }
    }
    const headers = { 'Content-Type': 'application/json' }
    const post = (url, q) => invoke('POST', url, { headers, body: JSON.stringify({ q }) })
    return { invoke, post, clock, logger }
  }

  for (const [adapter, makeHandler] of Object.entries(ADAPTERS)) {
    for (const [api, makeEvent] of Object.entries(EVENTS)) {
      describe(`${adapter}, behind ${api}`, () => {
        for (const where of ['in Lambda', 'in a local test']) {
          it(`gives the right body on a miss and on hits, ${where}`, async () => {
            if (where === 'in Lambda') enterLambda()
            const { invoke, logger } = await start(makeHandler, makeEvent)
            const miss = await invoke('GET', '/a?page=1')
            expect(miss).to.include({ status: 200, text: `1 ${PAGE}` })
            for (let hit = 0; hit < 4; hit++) {
              const { text, cache } = await invoke('GET', '/a?page=1')
              expect([text, cache]).to.deep.equal([miss.text, 'herdless; hit; ttl=60'])
            }
            const ask = (headers) => invoke('GET', '/a?page=1', { headers })
            expect((await ask({ 'If-None-Match': String(miss.headers.etag) })).status).to.equal(304)
            expect((await ask({ Cookie: 'user=1' })).text).to.equal(`2 ${PAGE}`)
            expect((await invoke('GET', '/a?page=2')).text).to.equal(`3 ${PAGE}`)
            expect(logger.lines).to.deep.equal([])
          })
        }

        it('refreshes in the foreground, invalidates, and caches a POST by its body', async () => {
          enterLambda()
          const { invoke, post, clock } = await start(makeHandler, makeEvent)
          await invoke('GET', '/a')
          clock.advance(61_000)
          expect((await invoke('GET', '/a')).text).to.equal(`2 ${PAGE}`)
          expect((await post('/a', 'save')).text).to.equal('3 save')
          expect((await invoke('GET', '/a')).text).to.equal(`4 ${PAGE}`)
          for (const [q, run] of [
            ['x', 5],
            ['y', 6],
            ['x', 5],
          ])
            expect((await post('/search', q)).text).to.equal(`${run} ${q}`)
        })
      })
    }

    describeWithRedis(`${adapter}, on Redis`, () => {
      it('has told Redis everything by the time that it answers', async () => {
        enterLambda()
        const redis = await startRedis()
        // The relay runs in this process, so whatever is still on its way is frozen with it.
        const way = Object.assign(await startProxy(redis.port), { delay: 10 })
        const whileFrozen = (...command) =>
          String(execFileSync('redis-cli', ['-p', `${redis.port}`, ...command])).trim()
        const store = from.redis.redisStore(way.url)
        const { invoke, post } = await start(makeHandler, EVENTS['an HTTP API'], store)
        await redis.admin.hset('herdless:{default}:state', 'began', 1)

        expect((await invoke('GET', '/a')).text).to.equal(`1 ${PAGE}`)
        expect(whileFrozen('keys', 'herdless:default:*')).to.include(':e:').and.not.include(':l:')
        expect((await invoke('GET', '/a')).cache).to.include('hit')
        expect((await post('/a', 'save')).text).to.equal('2 save')
        expect(whileFrozen('hget', 'herdless:{default}:state', 'counter')).to.equal('1')
        expect((await post('/search', 'x')).text).to.equal('3 x')
      })
    })
  }

  describeWithRedis('a value that is loaded outside any request', () => {
    it('is in Redis when its caller gets it', async () => {
      enterLambda()
      const redis = await startRedis()
      const way = Object.assign(await startProxy(redis.port), { delay: 10 })
      const cache = from.herdless.createCache({
        store: from.redis.redisStore(way.url),
        breaker: patient,
      })
      later(() => cache.close())
      await healthy(cache).then(() => cache.getOrSet('k', () => 1))
      const keys = execFileSync('redis-cli', ['-p', `${redis.port}`, 'keys', 'herdless:default:*'])
      expect(String(keys)).to.match(/^herdless:default:e:\S+\n$/)
    })
  })
})
