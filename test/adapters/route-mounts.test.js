import { expect } from 'chai'
import { createCache } from 'herdless'
import { httpCache } from 'herdless/express'
import { redisStore } from 'herdless/redis'
import { engineOf } from '../../dist/src/cache.js'
import { clientFor } from '../support/app.js'
import { later } from '../support/cleanup.js'
import { expresses, listen } from '../support/frameworks.js'
import { itWith } from '../support/process.js'
import { sharedRedis } from '../support/redis.js'
import { healthy, patient } from '../support/stores.js'
import { gate, until } from '../support/wait.js'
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

    for (const served of ['only hits', 'nothing']) {
      itWith('redis-server')(
        `is invalidated through a process that has served ${served}`,
        async () => {
          let row = 'old'
          const { url } = await sharedRedis()
          const namespace = `stray-${name.at(-1)}-${served.length}`
          async function member() {
            const cache = createCache({ store: redisStore(url, { namespace }), breaker: patient })
            later(() => cache.close())
            await healthy(cache)
            const app = express()
            app.get('/items/:id', httpCache({ cache, ttl: '1m', host: false }), (req, res) =>
              res.send(row),
            )
            app.put('/items/:id', (req, res) => ((row = 'new'), res.end()))
            return {
              ...clientFor(await listen(app)),
              idle: () => engineOf(cache).pendingWork === 0,
            }
          }
          const [filler, writer] = [await member(), await member()]
          await warm(filler, '/items/1')
          await until(filler.idle)
          if (served !== 'nothing') expect((await writer.get('/items/1')).cache).to.match(/^hit/)
          await writer.put('/items/1')
          await until(async () => (await filler.get('/items/1')).text === 'new')
        },
      )
    }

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
