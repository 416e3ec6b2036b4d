import { expect } from 'chai'
import { httpCache } from 'herdless/express'
import { clientFor } from '../support/app.js'
import { expresses, listen } from '../support/frameworks.js'
import { gate } from '../support/wait.js'
import { warm } from '../support/warm.js'

for (const { name, express } of expresses) {
  describe(`a mount on a GET route, in ${name},`, () => {
    it('is invalidated by a successful write to its path that passes no mount', async () => {
      let row = 'old'
      const app = express()
      app.get('/items/:id', httpCache({ ttl: '1m' }), (req, res) => res.send(row))
      app.put('/items/:id', (req, res) => ((row = 'new'), res.sendStatus(Number(req.query.status))))
      const client = clientFor(await listen(app))
      for (const path of ['/items/1', '/items/2']) await warm(client, path)
      await client.put('/items/1?status=204')
      await client.put('/items/2?status=403')
      expect((await client.get('/items/1')).text).to.equal('new')
      expect((await client.get('/items/2')).text).to.equal('old')
    })

    it("does not store what was loaded after the app's mount and before a write", async () => {
      let row = 'old'
      const [loaded, held] = [gate(), gate()]
      const load = (req, res, next) => ((req.row = row), loaded.open(), held.then(() => next()))
      const app = express().use(httpCache({ ttl: '1m' }))
      app.get('/a', load, httpCache({ ttl: '1m' }), (req, res) => res.send(req.row))
      app.put('/a', (req, res) => ((row = 'new'), res.end()))
      const client = clientFor(await listen(app))
      const slow = client.get('/a')
      await loaded
      await client.put('/a')
      held.open()
      await slow
      expect((await client.get('/a')).text).to.equal('new')
    })
  })
}
