import fastifyCookie from '@fastify/cookie'
import fastifySession from '@fastify/session'
import { expect } from 'chai'
import cookieSession from 'cookie-session'
import session from 'express-session'
import { doNotStore } from 'herdless'
import { behaviour, counting } from '../support/app.js'
import { warm } from '../support/warm.js'

const secret = 's'.repeat(32)
const use = {
  express: (app) => app.use(session({ secret, resave: false, saveUninitialized: false })),
  async fastify(app) {
    await app.register(fastifyCookie)
    await app.register(fastifySession, {
      secret,
      cookie: { secure: false },
      saveUninitialized: false,
      rolling: false,
    })
  },
}

const signIn = ({ req }) => ((req.session.name = req.query.name), 'welcome')

async function signedIn(app, name) {
  const { headers } = await app.post(`/login?name=${name}`)
  return { Cookie: headers['set-cookie'][0].split(';')[0] }
}

behaviour('a run that uses the session', (start, framework) => {
  const audiences = { shared: { shared: true }, user: { user: (req) => req.session.name } }
  for (const [name, audience] of Object.entries(audiences)) {
    it(`is stored under ${name} only if it leaves the session as it was`, async () => {
      const routes = {
        'POST /login': signIn,
        '/read': ({ req }) => typeof req.session.name,
        '/count': ({ req }) => `${(req.session.visits = (req.session.visits ?? 0) + 1)}`,
      }
      const app = await start({ ttl: '1m', ...audience }, routes, { use })
      const ann = await signedIn(app, 'ann')
      await warm(app, '/read', ann)
      expect((await app.get('/count', ann)).cache).to.equal('fwd=uri-miss; detail=session')
      expect((await app.get('/count', ann)).text).to.equal('2')
    })
  }

  it('is not stored if it signs the user out, so a second logout works', async () => {
    const routes = {
      'POST /login': signIn,
      '/logout': ({ req }) => new Promise((done) => req.session.destroy(() => done('bye'))),
      '/who': ({ req, header }) => (header('Cache-Control', 'no-store'), `${req.session.name}`),
    }
    const app = await start({ ttl: '1m', ...audiences.user }, routes, { use })
    for (let turn = 0; turn < 2; turn++) {
      const ann = await signedIn(app, 'ann')
      expect((await app.get('/who', ann)).text).to.equal('ann')
      await app.get('/logout', ann)
      expect((await app.get('/who', ann)).text).to.equal('undefined')
    }
  })

  if (!framework.front)
    it("is not stored under audience: 'auto' if it takes a flash message", async () => {
      const routes = {
        'POST /login': ({ req }) => ((req.session.flash = ['sent', 'sent']), 'welcome'),
        '/read': ({ req }) => typeof req.session.flash,
        '/take': ({ req }) => req.session.flash.pop() ?? 'none',
      }
      const app = await start({ ttl: '1m', audience: 'auto' }, routes, { use })
      const ann = await signedIn(app, 'ann')
      await warm(app, '/read', ann)
      for (const text of ['sent', 'sent'])
        expect(await app.get('/take', ann)).to.include({
          text,
          cache: 'fwd=uri-miss; detail=session',
        })
      expect((await app.get('/take', ann)).text).to.equal('none')
    })

  it('is not shared if it shows a token that an earlier visit put there', async () => {
    let made = 0
    const routes = {
      'POST /login': ({ req }) => ((req.session.csrf = `token-number-${++made}`), 'welcome'),
      '/form': ({ req }) => `<input value="${req.session.csrf}">`,
    }
    const app = await start({ ttl: '1m', shared: true }, routes, { use })
    const [ann, bob] = [await signedIn(app, 'ann'), await signedIn(app, 'bob')]
    expect((await app.get('/form', ann)).cache).to.equal('fwd=uri-miss; detail=session')
    expect((await app.get('/form', bob)).text).to.include('token-number-2')
  })
})

behaviour("the app's own word against storing", (start) => {
  it('is doNotStore(req) in a handler', async () => {
    const app = await start({ ttl: '1m' }, ({ req, run }) => {
      if (run === 1) doNotStore(req)
      return `run ${run}`
    })
    expect((await app.get('/a')).cache).to.equal('fwd=uri-miss; detail=do-not-store')
    expect((await warm(app, '/a')).text).to.equal('run 2')
    expect(() => doNotStore()).to.throw(TypeError, 'Pass the request')
  })

  it('is storeIf in a rule, which sees the body', async () => {
    const storeIf = (req, res, body) => res.statusCode === 200 && !body.includes('run 1')
    const app = await start({ ttl: '1m', storeIf }, counting)
    expect((await app.get('/a')).cache).to.equal('fwd=uri-miss; detail=store-if')
    expect((await warm(app, '/a')).text).to.equal('run 2')
  })

  it('is assumed if storeIf throws or gives a promise', async () => {
    const routes = {
      '/throws': { storeIf: () => JSON.parse('') },
      '/promises': { storeIf: () => Promise.resolve(false) },
    }
    const app = await start({ ttl: '1m', routes }, counting)
    for (const path of Object.keys(routes))
      expect(await app.get(path)).to.include({
        status: 200,
        cache: 'fwd=uri-miss; detail=callback-error',
      })
  })
})

behaviour('a write to the session that changes nothing', (start) => {
  it('is not stored, because it would change the next session', async () => {
    const routes = {
      'POST /login': signIn,
      '/logout': ({ req }) => (delete req.session.name, 'bye'),
      '/rename': ({ req }) => ((req.session.name = 'ann'), 'renamed'),
      '/who': ({ req, header }) => (header('Cache-Control', 'no-store'), `${req.session.name}`),
    }
    const app = await start({ ttl: '1m', shared: true }, routes, { use })
    const [ann, bob] = [await signedIn(app, 'ann'), await signedIn(app, 'bob')]
    await app.get('/rename', ann)
    await app.get('/rename', bob)
    expect((await app.get('/who', bob)).text).to.equal('ann')
    await app.get('/logout')
    await app.get('/logout', ann)
    expect((await app.get('/who', ann)).text).to.equal('undefined')
  })
})

behaviour('a flash message that a layer before the look-up takes', (start, framework) => {
  if (framework.front) return
  const take = ({ req }) => {
    req.message = req.session.flash?.pop() ?? 'none'
  }
  const routes = {
    'POST /mail': ({ req }) => ((req.session.flash = ['sent']), 'ok'),
    '/a': ({ req }) => req.message,
  }
  const audiences = { user: { user: () => 'ann' }, "audience: 'auto'": { audience: 'auto' } }
  for (const [name, audience] of Object.entries(audiences)) {
    it(`is not repeated from its owner's own entry, under ${name}`, async () => {
      const layers = framework.kind === 'express' ? { before: [take] } : { after: [take] }
      const app = await start({ ttl: '1m', ...audience }, routes, { use, ...layers })
      const ann = { Cookie: (await app.post('/mail')).headers['set-cookie'][0].split(';')[0] }
      for (const state of ['cold', 'warm']) {
        expect((await app.get('/a', ann)).text, state).to.equal('sent')
        expect((await warm(app, '/a', ann)).text, state).to.equal('none')
        await app.post('/mail', ann)
      }
    })
  }

  const stores = { 'a session store': use }
  if (framework.kind === 'express')
    stores['cookie-session'] = {
      express: (app) => app.use(cookieSession({ secret, signed: false })),
    }
  for (const [name, sessions] of Object.entries(stores)) {
    it(`is shown once, and to its owner only, with ${name}`, async () => {
      const layers = framework.kind === 'express' ? { before: [take] } : { after: [take] }
      const app = await start({ ttl: '1m', shared: true }, routes, { use: sessions, ...layers })
      for (const state of ['cold', 'warm']) {
        const cookie = (await app.post('/mail')).headers['set-cookie'][0].split(';')[0]
        expect(await app.get('/a', { Cookie: cookie }), state).to.include({
          text: 'sent',
          cache: 'fwd=bypass; detail=session',
        })
        expect((await warm(app, '/a')).text).to.equal('none')
      }
    })
  }
})
