import { once } from 'node:events'
import { connect, createServer } from 'node:http2'
import { buffer } from 'node:stream/consumers'
import { gunzipSync } from 'node:zlib'
import { expect } from 'chai'
import connectApp from 'connect'
import { httpCache } from 'herdless/express'
import { later } from '../support/cleanup.js'

const PAGE = `YYYY ${'<p>x'.repeat(500)}`

describe('the middleware on an HTTP/2 server', () => {
  async function start(...layers) {
    const app = connectApp()
    const page = (req, res) => (res.setHeader('Content-Type', 'text/html'), res.end(PAGE))
    for (const layer of [...layers, httpCache({ ttl: '1m' }), page]) app.use(layer)
    const server = createServer(app).listen(0, '127.0.0.1')
    await once(server, 'listening')
    const client = connect(`http://127.0.0.1:${server.address().port}`)
    later(() => (client.destroy(), server.close()))
    return async () => {
      const stream = client.request({ ':path': '/', 'accept-encoding': 'gzip' })
      const [headers] = await once(stream, 'response')
      const coding = headers['content-encoding']
      const text = String(coding ? gunzipSync(await buffer(stream)) : await buffer(stream))
      return [/hit|stored/.exec(headers['cache-status'])?.[0], coding, text]
    }
  }

  it('stores a response, and sends its hits compressed', async () => {
    const get = await start()
    expect(await get()).to.eql(['stored', undefined, PAGE])
    expect(await get()).to.eql(['hit', 'gzip', PAGE])
  })

  it('gives the plain body to a layer that wraps end', async () => {
    const get = await start((req, res, next) => {
      const { end } = res
      res.end = (body) => end.call(res, String(body).replace('YYYY', '2026'))
      next()
    })
    for (const result of ['stored', 'hit'])
      expect(await get()).to.eql([result, undefined, PAGE.replace('YYYY', '2026')])
  })
})
