import { expect } from 'chai'
import express from 'express'
import fastify from 'fastify'
import { memoryStore } from 'herdless'
import { admin } from 'herdless/admin'
import { httpCache } from 'herdless/express'
import { httpCache as plugin } from 'herdless/fastify'
import { redisStore } from 'herdless/redis'
import { adminClient, TOKEN } from '../support/admin.js'
import { readyCache } from '../support/caches.js'
import { listen, listenFastify } from '../support/frameworks.js'
import { newNamespace } from '../support/member.js'
import { describeWithRedis, sharedRedis } from '../support/redis.js'

const PLACES = {
  "before Express's mount": (options, handler) =>
    listen(express().all('/_cache', handler).use(httpCache(options))),
  "after Express's mount": (options, handler) =>
    listen(express().use(httpCache(options)).all('/_cache', handler)),
  "before Fastify's plugin": (options, handler) =>
    listenFastify(fastify().all('/_cache', handler).register(plugin, options)),
  async "after Fastify's plugin"(options, handler) {
    const app = fastify()
    await app.register(plugin, options)
    return listenFastify(app.all('/_cache', handler))
  },
}
const RULES = [{}, { audience: 'auto', routes: { '/_cache': false } }]

describeWithRedis('a call to the admin API', () => {
  for (const [place, start] of Object.entries(PLACES)) {
    for (const rule of RULES) {
      it(`is no write ${place}, with ${JSON.stringify(rule)}`, async () => {
        const { url } = await sharedRedis()
        const store = [memoryStore(), redisStore(url, { namespace: newNamespace() })]
        const cache = await readyCache({ store, cdn: { purge() {} } })
        const options = { cache, ttl: '1h', cdnTtl: '10m', ...rule }
        const ask = adminClient(await start(options, admin({ cache, token: TOKEN })))
        await ask('health')
        expect((await ask('history')).items).to.deep.equal([])
      })
    }
  }
})
