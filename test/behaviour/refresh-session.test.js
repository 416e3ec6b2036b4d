import fastifyCookie from '@fastify/cookie'
import fastifySession from '@fastify/session'
import { expect } from 'chai'
import expressSession from 'express-session'
import fastify from 'fastify'
import { isRefresh } from 'herdless'
import { withCache } from 'herdless/node'
import { clientFor, startApp } from '../support/app.js'
import { newCache } from '../support/caches.js'
import { frameworks, listen } from '../support/frameworks.js'
import { settled } from '../support/member.js'
import { memory } from '../support/stores.js'
import { gate, until } from '../support/wait.js'

/** The library's own memory store, with a list of the writes that reach it. */
function watchedStore(framework) {
  const store = new (framework.kind === 'fastify' ? fastifySession : expressSession).MemoryStore()
  const writes = []
  for (const name of ['set', 'touch', 'destroy']) {
    const write = store[name]?.bind(store)
    if (write) store[name] = (...args) => (writes.push(name), write(...args))
  }
  return { store, writes }
}

function sessionLayer(store, settings) {
  const options = {
    store,
    secret: 's'.repeat(32),
    resave: false,
    rolling: false,
    saveUninitialized: false,
    cookie: { secure: false, maxAge: 3_600_000 },
    ...settings,
  }
  return {
    express: (app) => app.use(expressSession(options)),
    fastify: (app) => app.register(fastifyCookie).register(fastifySession, options),
  }
}

const call = (req, method) => new Promise((resolve) => req.session[method](resolve))

for (const framework of frameworks) {
  for (const [place, slot, steps] of [
    ['before', 'use', 'before'],
    ['after', 'useAfter', 'after'],
  ]) {
    describe(`a refresh on ${framework.name}, with the session layer ${place} the cache`, () => {
      /** Signs Ann in and lets `/a` go stale. `step` and `handler` run only in a refresh. */
      async function start({ settings, step, handler, shared = true }) {
        const { store, writes } = watchedStore(framework)
        const refreshes = []
        async function inRefresh({ req, raw }) {
          if (!isRefresh(req)) return
          const refresh = { user: req.session.user, closed: false }
          refreshes.push(refresh)
          raw.once('close', () => (refresh.closed = true))
          await step?.(req)
        }
        const app = await startApp(
          framework,
          memory,
          // `inRefresh` reads the session's user, and would be taken for a guard.
          {
            observeGuards: false,
            routes: { '/a': { ttl: '10s', staleWhileRevalidate: '1m', shared } },
          },
          {
            'POST /login': ({ req }) => ((req.session.user = 'ann'), 'in'),
            'POST /logout': ({ req }) => call(req, 'destroy').then(() => 'out'),
            'POST /who': ({ req }) => req.session.user ?? 'nobody',
            '/a': async ({ req, run }) => (isRefresh(req) && (await handler?.(req)), `run ${run}`),
          },
          { [slot]: sessionLayer(store, settings), [steps]: [inRefresh] },
        )
        const ann = { Cookie: (await app.post('/login')).headers['set-cookie'][0].split(';')[0] }
        await app.get('/a')
        await app.advance(12_000)
        const refreshed = () => until(() => refreshes[0]?.closed).then(app.idle)
        return Object.assign(app, { ann, writes, refreshes, refreshed })
      }

      it('does not undo a logout', async () => {
        const held = gate()
        const app = await start({ step: (req) => (req.session.seen = 1), handler: () => held })
        expect((await app.get('/a', app.ann)).text).to.equal('run 1')
        await app.ran(2)
        await app.post('/logout', app.ann)
        held.open()
        await app.refreshed()
        expect(app.refreshes[0].user).to.equal('ann')
        expect((await app.post('/who', app.ann)).text).to.equal('nobody')
      })

      for (const [what, { settings, step }] of Object.entries({
        'touches no session': {},
        'renews no rolling session': { settings: { rolling: true, resave: true } },
        'saves no session when asked to': { step: (req) => call(req, 'save') },
        'regenerates no session': { step: (req) => call(req, 'regenerate') },
        'destroys no session': { step: (req) => call(req, 'destroy') },
        'destroys no session that is unset': {
          settings: { unset: 'destroy' },
          step: (req) => (req.session = null),
        },
      })) {
        it(what, async () => {
          const held = gate()
          const app = await start({ settings, step: (req) => held.then(() => step?.(req)) })
          await app.get('/a', app.ann)
          app.writes.length = 0
          held.open()
          await app.refreshed()
          expect(app.writes).to.deep.equal([])
          expect((await app.post('/who', app.ann)).text).to.equal('ann')
        })
      }

      it('renews the entry all the same', async () => {
        const app = await start({})
        await settled(app, '/a', app.ann)
        expect(await app.get('/a')).to.include({ text: 'run 2', cache: 'hit; ttl=10' })
      })

      it('stores no page for which it started a session', async () => {
        const app = await start({ handler: (req) => (req.session.csrf = 'short'), shared: false })
        app.writes.length = 0
        await app.get('/a')
        await app.refreshed()
        expect(app.writes).to.deep.equal([])
        expect((await app.get('/a')).text).to.not.equal('run 2')
      })
    })
  }
}

describe('a refresh on Fastify behind the front mount', () => {
  it('saves no session', async () => {
    const { store, writes } = watchedStore({ kind: 'fastify' })
    const [app, cache] = [fastify(), newCache()]
    await sessionLayer(store, { rolling: true }).fastify(app)
    const users = []
    app.post('/login', async (req) => ((req.session.user = 'ann'), 'in'))
    await app.get('/a', async (req) => (users.push(req.session.user), 'a')).ready()
    const rule = { cache, ttl: '10s', staleWhileRevalidate: '1m', shared: true }
    const client = clientFor(await listen(withCache(app.routing, rule)))
    const ann = { Cookie: (await client.post('/login')).headers['set-cookie'][0].split(';')[0] }
    await client.get('/a')
    await cache.advance(12_000)
    await client.get('/a', ann)
    await cache.idle()
    expect([users, writes]).to.deep.equal([[undefined, 'ann'], ['set']])
  })
})
