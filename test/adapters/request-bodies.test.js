import { request } from 'node:http'
import { Readable } from 'node:stream'
import { buffer, text } from 'node:stream/consumers'
import { expect } from 'chai'
import { withCache } from 'herdless/node'
import { clientFor } from '../support/app.js'
import { newCache } from '../support/caches.js'
import { listen } from '../support/frameworks.js'
import { gate, until } from '../support/wait.js'

const routes = { 'POST /search': { safe: true, ttl: '1m' } }

describe('a safe POST', () => {
  let runs, cache
  beforeEach(() => ([runs, cache] = [0, newCache()]))

  describe('with a multipart body', () => {
    const part = (value) => `\r\nContent-Disposition: form-data; name="q"\r\n\r\n${value}\r\n`
    const form = (boundary, ...values) =>
      `${values.map((value) => `--${boundary}${part(value)}`).join('')}--${boundary}--\r\n`

    async function poster() {
      const parse = async (req, res) => (
        req.headers['content-type'],
        await buffer(req),
        res.end(`${++runs}`)
      )
      const client = clientFor(await listen(withCache(parse, { cache, routes })))
      return async (boundary, body) => {
        const headers = { 'Content-Type': `multipart/form-data; boundary=${boundary}` }
        return (await client.post('/search', headers, { body: Buffer.from(body, 'latin1') })).text
      }
    }

    it('shares an entry whatever its boundary', async () => {
      const post = await poster()
      await post('one', form('one', 'a', 'b'))
      await post('----Longer', form('----Longer', 'a', 'b'))
      await post('"==3=="', form('==3==', 'a', 'b'))
      expect(runs).to.equal(1)
    })

    it('shares none with a body that a parser could read differently', async () => {
      const post = await poster()
      const bodies = [
        ['x', form('x', 'a', 'b')],
        ['x', form('x', 'b', 'a')],
        ['x', form('x', 'a', '\xfe')],
        ['x', form('x', 'a', '\xff')],
        ['y', form('x', 'a', 'b')],
        ['y', form('y', `a\r\n--x${part('b').slice(0, -2)}`)],
        ['x', form('x', 'a--x')],
        ['y', form('y', 'a--y')],
        ['x', `preamble\r\n${form('x', 'a', 'b')}`],
        ['x', `${form('x', 'a', 'b')}epilogue`],
        ['x; boundary=y', form('x', 'a', 'b')],
        ['json', form('json', 'a', 'b')],
      ]
      for (let round = 0; round < 2; round++)
        for (const [at, sent] of bodies.entries()) expect(await post(...sent)).to.equal(`${at + 1}`)
    })
  })

  describe("whose stream does not work as Node's", () => {
    async function serve(change) {
      const front = withCache(async (req, res) => res.end(await text(req)), { cache, routes })
      const arrived = gate()
      const port = await listen((req, res) => (front(req, res), change(req), arrived.open()))
      return { port, arrived }
    }
    const warning = () => cache.logger.events('config.warning')[0].message

    it('reaches the app uncached if its body goes by unseen', async () => {
      const { port } = await serve((req) => (req.push = Readable.prototype.push))
      let answer
      clientFor(port)
        .post('/search', {}, { body: 'a' })
        .then((response) => (answer = response))
      await until(() => (cache.clock.advance(250), answer))
      expect(answer).to.include({ text: 'a', cache: 'fwd=bypass; detail=request-body' })
      expect(warning()).to.include('did not arrive')
    })

    it('shares no entry if only the end of its body is seen', async () => {
      const { port } = await serve((req) => {
        const { push } = req
        req.push = (chunk) => (chunk ? Readable.prototype.push : push).call(req, chunk)
      })
      for (const body of ['a', 'b'])
        expect((await clientFor(port).post('/search', {}, { body })).text).to.equal(body)
    })

    it('is not taken for one whose client is only slow', async () => {
      const { port, arrived } = await serve(() => {})
      const answered = gate()
      const options = { host: '127.0.0.1', port, method: 'POST', path: '/search', agent: false }
      const sending = request(options, answered.open)
      sending.write('a')
      await arrived
      cache.clock.advance(1000)
      sending.end('b')
      const response = await answered
      expect([await text(response), response.headers['cache-status']]).to.eql([
        'ab',
        'herdless; fwd=uri-miss; stored',
      ])
    })
  })
})
