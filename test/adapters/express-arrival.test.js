// An Express mount has the later requests of its server prepared before the app gets them.
import { subscribe, unsubscribe } from 'node:diagnostics_channel'
import { once } from 'node:events'
import { createServer, IncomingMessage } from 'node:http'
import { expect } from 'chai'
import { httpCache } from 'herdless/express'
import { clientFor } from '../support/app.js'
import { later } from '../support/cleanup.js'
import { expresses } from '../support/frameworks.js'

for (const { name, express } of expresses) {
  describe(`A request as it arrives (${name})`, () => {
    async function start(options = {}) {
      const mount = httpCache({ ttl: '1m' })
      const app = express()
        .use(mount)
        .get('/', (req, res) => res.send('page'))
      const server = createServer(options, app).listen(0, '127.0.0.1')
      await once(server, 'listening')
      const prepared = []
      const note = ({ request }) => prepared.push(Object.getPrototypeOf(request) === app.request)
      subscribe('http.server.request.start', note)
      later(() => {
        unsubscribe('http.server.request.start', note)
        server.close().closeAllConnections()
        return mount.cache.close()
      })
      const { get } = clientFor(server.address().port)
      await get('/')
      return { server, get, prepared }
    }

    it("has the app's prototype once a mount has seen that the server is the app's", async () => {
      const { get, prepared } = await start()
      expect((await get('/')).text).to.equal('page')
      expect(prepared).to.deep.equal([false, true])
    })

    it('is left alone if another listener gets it too', async () => {
      const { server, get, prepared } = await start()
      server.prependListener('request', () => {})
      await get('/')
      expect(prepared).to.deep.equal([false, false])
    })

    it('is left alone if it may go to a checkContinue listener', async () => {
      const { server, get, prepared } = await start()
      server.on('checkContinue', (req, res) => res.end(String('app' in req)))
      expect((await get('/', { expect: '100-continue' })).text).to.equal('false')
      expect(prepared).to.deep.equal([false, false])
    })

    it('is left alone if the server has a class of its own for it', async () => {
      const { get, prepared } = await start({ IncomingMessage: class extends IncomingMessage {} })
      await get('/')
      expect(prepared).to.deep.equal([false, false])
    })
  })
}
