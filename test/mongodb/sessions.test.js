import { callbackify } from 'node:util'
import { expect } from 'chai'
import express from 'express'
import session from 'express-session'
import { httpCache } from 'herdless/express'
import { clientFor } from '../support/app.js'
import { listen } from '../support/frameworks.js'
import { DRIVERS } from '../support/mongo.js'
import { describeWith } from '../support/process.js'
import { warningsOf } from '../support/tracked.js'
import { startTrackedMongo } from './tracked.js'

/** It sends the commands that connect-mongo does. */
function storeIn(sessions) {
  const save = (_id, fields) =>
    sessions.updateOne({ _id }, { $set: { ...fields, expires: Math.random() } }, { upsert: true })
  return Object.assign(new session.Store(), {
    get: callbackify(async (_id) => JSON.parse((await sessions.findOne({ _id }))?.session ?? null)),
    set: callbackify((id, data) => save(id, { session: JSON.stringify(data) })),
    touch: (id, data, done) => save(id, {}).then(() => done(), done),
  })
}

/** Three callers each ask four times for their name. `mount` is given the app and its two layers. */
async function visit(mount, ignore) {
  const { cache, db } = await startTrackedMongo(DRIVERS[7], { ignore })
  const sessions = db.collection('sessions')
  const app = express()
  const ownLayers = mount(
    app,
    session({ store: storeIn(sessions), secret: 'test', resave: false, saveUninitialized: false }),
    httpCache({ cache, ttl: '1h', audience: 'auto' }),
  )
  app.post('/login/:name', ownLayers, (req, res) => res.send((req.session.name = req.params.name)))
  app.get('/me', ownLayers, (req, res) => res.send(req.session.name ?? 'nobody'))
  const client = clientFor(await listen(app))
  let [hits, cookie] = [0]
  for (const name of ['ann', 'bob', 'cy']) {
    cookie = (await client.post(`/login/${name}`)).headers['set-cookie'][0].split(';')[0]
    for (let n = 0; n < 4; n++) {
      const { text, headers } = await client.get('/me', { cookie })
      expect(text).to.equal(name)
      hits += Number(/; hit/.test(headers['cache-status']))
    }
  }
  const warnings = warningsOf(cache)
  await sessions.deleteMany({})
  expect((await client.get('/me', { cookie })).text).to.equal('nobody')
  return { hits, warnings }
}

describeWith('mongod')('sessions that are kept in MongoDB', () => {
  const ORDERS = {
    before: (app, sessions, cached) => (app.use(sessions, cached), []),
    after: (app, sessions, cached) => (app.use(cached, sessions), []),
  }
  for (const [order, mount] of Object.entries(ORDERS))
    for (const ignore of [undefined, ['sessions']])
      it(`give hits and no warning if mounted ${order} the cache, ${ignore ? 'with' : 'without'} ignore`, async () => {
        // The first request is looked up before it is known to reach a route, and so before its session.
        const hits = order === 'after' && !ignore ? 8 : 9
        expect(await visit(mount, ignore)).to.deep.equal({ hits, warnings: [] })
      })

  it('are reported once, with the option, if responses do depend on them', async () => {
    const loadAgain = (req, res, next) => req.sessionStore.get(req.sessionID, () => next())
    const { warnings } = await visit(
      (app, sessions, cached) => (app.use(cached, sessions), loadAgain),
    )
    expect(warnings).to.have.length(1)
    expect(warnings[0]).to.include("trackMongo() ignore: ['sessions']")
  })
})
