// Each test takes away something that the cache watches with, or hides something from it.
import { AsyncLocalStorage } from 'node:async_hooks'
import { inspect } from 'node:util'
import { brotliCompressSync, deflateSync, gzipSync } from 'node:zlib'
import { expect } from 'chai'
import { createCache } from 'herdless'
import { behaviour, counting, recordingLogger } from '../support/app.js'
import { later } from '../support/cleanup.js'
import { warm } from '../support/warm.js'

const RULE = { ttl: '1m' }
const UNOBSERVED = 'fwd=uri-miss; detail=unobserved'
const warnings = (app) => app.logger.events('config.warning').map(({ message }) => message)

behaviour('headers that cannot be watched', (start) => {
  const language = ({ req }) => `in ${req.headers['accept-language']}`
  const redefine =
    (configurable) =>
    ({ req }) =>
      void Object.defineProperty(req, 'headers', { value: { ...req.headers }, configurable })
  const ways = {
    'fixed before the cache': [{ before: [redefine(false)] }, language],
    'redefined by the run': [{}, (context) => (redefine(true)(context), language(context))],
  }
  for (const [way, [extras, handler]] of Object.entries(ways)) {
    it(`keep the response out, with one warning, if they are ${way}`, async () => {
      const app = await start(RULE, handler, extras)
      for (const tag of ['en', 'de'])
        expect(await app.get('/a', { 'Accept-Language': tag })).to.include({
          text: `in ${tag}`,
          cache: UNOBSERVED,
        })
      expect(warnings(app)).to.have.length(1)
      expect(warnings(app)[0]).to.include('observeHeaders: false')
    })

    it(`are no obstacle with observeHeaders: false, if they are ${way}`, async () => {
      const app = await start({ ...RULE, observeHeaders: false }, handler, extras)
      await warm(app, '/a')
    })
  }
})

behaviour('a watched request', (start) => {
  const attempt = (action) => {
    try {
      return JSON.stringify(action())
    } catch (error) {
      return error.message
    }
  }
  const session = ({ req }) => {
    req.session = Object.defineProperty({ name: 'ann' }, 'id', { value: 7 })
  }
  const own = ({ 'x-a': a, 'x-b': b }) => [a, b]
  const USES = {
    'an heir with other headers'(req) {
      const heir = Object.create(req)
      Object.defineProperty(heir, 'headers', { value: { 'x-a': 'heir' } })
      return [own(req.headers), own(heir.headers)]
    },
    'an heir of the headers'({ headers }) {
      const heir = Object.create(headers)
      heir['x-a'] = 'heir'
      return [own(headers), own(heir)]
    },
    'a clone of a copy': ({ headers, session }) =>
      structuredClone([own({ ...headers }), { ...session }]),
    printing: ({ headers, session }) => [inspect(headers).includes("'x-a': '1'"), inspect(session)],
    'deleting and defining'({ headers }) {
      delete headers['x-a']
      Object.defineProperty(headers, 'x-b', { value: 'fixed', configurable: false })
      return [own(headers), 'x-a' in headers, Object.getOwnPropertyDescriptor(headers, 'x-b')]
    },
    freezing: ({ headers }) => [Object.isFrozen(Object.freeze(headers)), own(headers)],
    'prototypes and fixed fields': ({ headers, session }) => [
      Object.getPrototypeOf(headers) === Object.prototype,
      Object.getOwnPropertyDescriptors(session),
    ],
  }
  for (const [name, use] of Object.entries(USES)) {
    it(`behaves as with no cache for ${name}`, async () => {
      const handler = ({ req }) => attempt(() => use(req))
      const options = { ...RULE, shared: true, routes: { '/plain': false } }
      const app = await start(options, handler, { before: [session] })
      const plain = await app.get('/plain', { 'X-A': '1' })
      expect(plain.text).to.match(/^\[/)
      expect((await app.get('/watched', { 'X-A': '1' })).text).to.equal(plain.text)
    })
  }

  for (const field of ['headers', 'session']) {
    it(`names the limit when its ${field} cannot be cloned`, async () => {
      const handler = ({ req }) => attempt(() => structuredClone(req[field]))
      const app = await start({ ...RULE, shared: true }, handler, { before: [session] })
      expect((await app.get('/a')).text).to.include(
        `herdless is watching (use { ...req.${field} })`,
      )
    })
  }
})

behaviour('a body that the run has encoded', (start) => {
  const CODINGS = {
    gzip: gzipSync,
    br: brotliCompressSync,
    deflate: deflateSync,
    'gzip, br': (text) => brotliCompressSync(gzipSync(text)),
  }
  const TOKEN = 'k3Y+of/ann=0123456'
  const session = ({ req }) => void (req.session = { csrf: TOKEN })
  const sending =
    (text, coding, encode = CODINGS[coding]) =>
    ({ header }) => (header('Content-Encoding', coding), encode(`${text}${'.'.repeat(500)}`))
  const statusOf = async (app) => (await app.get('/a')).cache

  for (const coding of Object.keys(CODINGS)) {
    it(`is searched for the session's texts through ${coding}`, async () => {
      const shared = { ...RULE, shared: true }
      const own = await start(shared, sending(TOKEN, coding), { before: [session] })
      expect(await statusOf(own)).to.equal('fwd=uri-miss; detail=session')
      const common = await start(shared, sending('common', coding), { before: [session] })
      expect(await statusOf(common)).to.equal('fwd=uri-miss; stored')
    })

    it(`reaches storeIf decoded from ${coding}`, async () => {
      const storeIf = (req, res, body) => !body.includes('partial')
      const app = await start({ ...RULE, storeIf }, sending('partial', coding))
      expect(await statusOf(app)).to.equal('fwd=uri-miss; detail=store-if')
    })
  }

  const escapes = {
    HTML: (text) => text.replaceAll('=', '&#x3D;').replaceAll('/', '&#47;'),
    'a URL': encodeURIComponent,
    JSON: (text) => text.replaceAll('/', '\\/').replaceAll('+', '\\u002b'),
  }
  for (const [syntax, escape] of Object.entries(escapes)) {
    it(`is searched for a session's text that is escaped for ${syntax}`, async () => {
      const app = await start({ ...RULE, shared: true }, () => escape(TOKEN), { before: [session] })
      expect(await statusOf(app)).to.equal('fwd=uri-miss; detail=session')
    })
  }

  const NAME = 'José García 🦊 López'
  const byCode = (write) => NAME.replace(/[^ -~]/gu, (one) => write(one))
  const spellings = {
    'a URL': encodeURIComponent(NAME),
    'a form': new URLSearchParams({ name: NAME }).toString(),
    HTML: byCode((one) => `&#${one.codePointAt(0)};`).replace('&#233;', '&eacute;'),
    JSON: NAME.replace(/[^ -~]/g, (one) => `\\u${one.charCodeAt(0).toString(16).padStart(4, '0')}`),
  }
  for (const [syntax, text] of Object.entries(spellings)) {
    it(`is searched for a name with accents that is escaped for ${syntax}`, async () => {
      const before = [({ req }) => void (req.session = { name: NAME })]
      const app = await start({ ...RULE, shared: true }, () => text, { before })
      expect(await statusOf(app)).to.equal('fwd=uri-miss; detail=session')
    })
  }

  const unreadable = {
    'an unknown coding': sending('text', 'rot13', Buffer.from),
    'damaged bytes': sending('text', 'x-gzip', Buffer.from),
    'more than limits.bodyBytes': sending('x'.repeat(5000), 'gzip'),
  }
  for (const [what, handler] of Object.entries(unreadable)) {
    it(`is not stored if it has to be inspected, and has ${what}`, async () => {
      const limits = { bodyBytes: 1000 }
      const app = await start({ ...RULE, limits, storeIf: () => true }, handler)
      expect(await statusOf(app)).to.equal(UNOBSERVED)
      expect(warnings(app).join()).to.include('could not be decoded')
      expect(await statusOf(await start({ ...RULE, limits }, handler))).to.match(/stored/)
    })
  }
})

behaviour('a scoped function', (start) => {
  const tenants = new AsyncLocalStorage()
  const wrap = (cache, scope = () => tenants.getStore()) =>
    cache.wrap(async () => `of ${tenants.getStore()}`, { name: 'settings', ttl: '1m', scope })
  function otherCache() {
    const cache = createCache({ logger: recordingLogger() })
    later(() => cache.close())
    return cache
  }
  // The tenant has to be set in the same turn as the look-up.
  const use = {
    express: (app) => app.use((req, res, next) => tenants.run(req.headers['x-tenant'], next)),
    fastify: (app) =>
      app.addHook('preHandler', (req, reply, done) => tenants.run(req.headers['x-tenant'], done)),
  }
  const SET_UPS = {
    'with a namesake in another cache': (cache) => [wrap(cache), wrap(otherCache(), () => 'a')][0],
    'with a later namesake in its own cache': (cache) => [wrap(cache), wrap(cache, () => 'x')][0],
    'of another cache': () => wrap(otherCache()),
    'that is wrapped by its first caller'(cache) {
      let wrapped
      return () => (wrapped ??= wrap(cache))()
    },
  }
  for (const [name, setUp] of Object.entries(SET_UPS)) {
    it(`${name} keeps one tenant's response from the next`, async () => {
      const app = await start(RULE, () => settings(), { use })
      const settings = setUp(app.cache)
      const seen = []
      for (const tenant of ['a', 'b', 'b', 'a', 'a']) {
        const { text, cache } = await app.get('/a', { 'X-Tenant': tenant })
        expect(text).to.equal(`of ${tenant}`)
        seen.push(cache)
      }
      expect(seen.at(-1)).to.match(/^hit/)
    })
  }
})

behaviour('a * in what a write invalidates', (start) => {
  const handlers = { '/users/:id': counting, 'POST /verify/:id': () => 'done' }
  async function afterWrite(write, path) {
    const routes = { '/users/:id': { tags: ['user:{id}'] }, 'POST /verify/:id': write }
    const app = await start({ ...RULE, routes }, handlers)
    for (const id of [7, 71, 8]) await warm(app, `/users/${id}`)
    await app.post(path)
    const kept = []
    for (const id of [7, 71, 8])
      if (/^hit/.test((await app.get(`/users/${id}`)).cache)) kept.push(id)
    return kept
  }

  for (const option of ['invalidates', 'softInvalidates']) {
    it(`covers every tag that fits, in ${option}`, async () => {
      expect(await afterWrite({ [option]: ['user:*'] }, '/verify/1')).to.eql([])
      expect(await afterWrite({ [option]: ['user:{id}*'] }, '/verify/7')).to.eql([8])
      expect(await afterWrite({ [option]: () => ['user:7*'] }, '/verify/1')).to.eql([8])
    })
  }

  it("is only text if it comes from the request's own path", async () => {
    expect(await afterWrite({ invalidates: ['user:{id}'] }, '/verify/*')).to.eql([7, 71, 8])
  })
})
