// File senders say `public` of every file, so that word tells nothing about who may have one.
import { fileURLToPath } from 'node:url'
import fastifyStatic from '@fastify/static'
import { expect } from 'chai'
import { behaviour } from '../support/app.js'
import { warm } from '../support/warm.js'

const root = fileURLToPath(new URL('.', import.meta.url))
const FILE = 'file-senders.test.js'
const maxAge = 60_000
const ANN = { Authorization: 'Bearer ann' }

behaviour("a file sender's public", (start, { express }) => {
  const SENDERS = {
    sendFile: [
      { '/*': ({ res }) => void res.sendFile(FILE, { root, maxAge }) },
      { express() {}, fastify: (app) => app.register(fastifyStatic, { root, serve: false }) },
    ],
    'static middleware': [
      {},
      {
        express: (app) => app.use(express.static(root, { maxAge })),
        fastify: (app) => app.register(fastifyStatic, { root, maxAge }),
      },
    ],
  }
  for (const [name, [handlers, useAfter]] of Object.entries(SENDERS)) {
    it(`lets no request with credentials fill or read an entry, from ${name}`, async () => {
      // With guards unobserved, only the treatment of `public` keeps the file out.
      const app = await start({ observeGuards: false }, handlers, { useAfter })
      const own = await app.get(`/${FILE}`, ANN)
      expect(own.headers['cache-control']).to.equal('public, max-age=60')
      await app.idle()
      expect((await warm(app, `/${FILE}`)).cache).to.match(/^fwd=uri-miss/)
      expect((await app.get(`/${FILE}`, ANN)).cache).to.equal('fwd=bypass; detail=authorization')
    })
  }
})
