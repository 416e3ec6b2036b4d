// Each recipe's program is taken from its page, and must do what that page says.
import { once } from 'node:events'
import { join } from 'node:path'
import { pathToFileURL } from 'node:url'
import { NestFactory } from '@nestjs/core'
import { expect } from 'chai'
import express from 'express'
import jwt from 'jsonwebtoken'
import { createElement } from 'react'
import { renderToReadableStream } from 'react-dom/server'
import { Scripts, ServerRouter } from 'react-router'
import { startNginx, startVarnish } from '../cdn/proxies.js'
import { clientFor } from '../support/app.js'
import { later } from '../support/cleanup.js'
import { send } from '../support/client.js'
import { filesIn } from '../support/docs.js'
import { listen } from '../support/frameworks.js'
import { installed, runTool } from '../support/installed.js'
import { newMongoDatabase } from '../support/mongo.js'
import { describeWith, itWith } from '../support/process.js'
import { describeWithRedis, freePort, startRedis } from '../support/redis.js'
import { newDatabase } from '../support/servers.js'
import { healthy } from '../support/stores.js'
import { EVENTS } from './events.js'

const secret = 'a secret for this test alone'
const serve = async (app) => clientFor(await listen(app))
const cookiesOf = ({ headers }) => headers['set-cookie'].map((one) => one.split(';')[0]).join('; ')

async function load(name, { files, compile, change = (code) => code } = {}) {
  const own = Object.entries(filesIn(`docs/recipes/${name}.md`))
  const changed = Object.fromEntries(own.map(([file, code]) => [file, change(code)]))
  const cwd = (await installed()).folderWith({ ...changed, ...files })
  await compile?.(cwd)
  return import(pathToFileURL(join(cwd, `${name}.mjs`)))
}

/** Sends the requests one after another. Each result is its body, after "hit" if it was one. */
async function browse(client, ...requests) {
  const seen = []
  for (const request of requests) {
    const { text, cache } = await client.get(...[request].flat())
    seen.push(cache?.startsWith('hit') ? `hit ${text}` : text)
  }
  return seen
}

describe('the recipe for', function () {
  this.timeout(180_000)

  it('sessions shares the catalogue, and keeps accounts apart', async () => {
    const routes = express
      .Router()
      .post('/in/:id', (req, res) => res.send((req.session.userId = req.params.id)))
      .get('/products', (req, res) => res.send('kettle'))
      .all('/{*rest}', (req, res) => res.send(req.session.userId ?? 'nobody'))
    const client = await serve((await load('sessions')).createApp({ secret, routes }))
    const [ann, bob] = [await client.post('/in/ann'), await client.post('/in/bob')].map((one) => ({
      Cookie: cookiesOf(one),
    }))
    const each = (path) => browse(client, [path, ann], [path, bob], [path, ann], [path, bob])
    expect(await each('/products')).to.deep.equal(['kettle', ...Array(3).fill('hit kettle')])
    expect(await each('/account/a')).to.deep.equal(['ann', 'bob', 'hit ann', 'hit bob'])
    await client.post('/account/b', ann)
    expect(await each('/account/a')).to.deep.equal(['ann', 'hit bob', 'hit ann', 'hit bob'])
    expect(
      await browse(client, '/', ['/', { Cookie: '_ga=1' }], ['/', ann], ['/', ann]),
    ).to.deep.equal(['nobody', 'hit nobody', 'ann', 'hit ann'])
  })

  it('tokens caches by user and by role, and refuses a forged token', async () => {
    const routes = (req, res) => res.send(req.path === '/prices' ? req.role : req.userId)
    const client = await serve((await load('tokens')).createApp({ secret, routes }))
    const as = (sub, role, key = secret) => ({
      Authorization: `Bearer ${jwt.sign({ sub, role, jti: `${Math.random()}` }, key)}`,
    })
    const each = (path) =>
      browse(
        client,
        ...[as('ann', 'shop'), as('bob', 'shop'), as('cy', 'trade'), as('ann', 'shop')].map(
          (headers) => [path, headers],
        ),
      )
    expect(await each('/orders')).to.deep.equal(['ann', 'bob', 'cy', 'hit ann'])
    expect(await each('/prices')).to.deep.equal(['shop', 'hit shop', 'trade', 'hit shop'])
    expect((await client.get('/orders', as('ann', 'shop', 'forged'))).status).to.equal(401)
  })

  it("tenants keeps each tenant's responses, values and writes to itself", async () => {
    const own = async (tenant) => Number(tenant)
    const db = { products: own, settings: own }
    const client = await serve((await load('tenants')).createApp({ db }))
    const [one, two] = [{ 'X-Tenant': '1' }, { 'X-Tenant': '2' }]
    const each = (path) => browse(client, [path, one], [path, two], [path, one], [path, two])
    for (const path of ['/products', '/settings'])
      expect(await each(path)).to.deep.equal(['1', '2', 'hit 1', 'hit 2'])
    await client.post('/orders', one)
    expect(await each('/products')).to.deep.equal(['1', 'hit 2', 'hit 1', 'hit 2'])
  })

  it("React Router keeps visitors apart, and drops a page's data with the page", async () => {
    let stock = 2
    let reviews = () => Promise.reject(new Error('down'))
    const none = () => null
    const loader = ({ request: { headers } }) =>
      `${stock} left for ${headers.get('cookie')} in ${headers.get('accept-language')}`
    const shop = { default: none, loader, action: () => --stock }
    const routes = {
      root: { id: 'root', path: '', module: { default: () => createElement(Scripts) } },
      slow: {
        id: 'slow',
        parentId: 'root',
        path: 'slow',
        module: { default: none, loader: () => ({ later: reviews() }) },
      },
      shop: { id: 'shop', parentId: 'root', path: 'shop', module: shop },
    }
    async function render(request, status, headers, context) {
      const { shop: text } = context.staticHandlerContext.loaderData
      const page = () => createElement(ServerRouter, { context, url: request.url })
      return new Response(text ?? (await renderToReadableStream(page())), { status })
    }
    const listed = Object.fromEntries(
      Object.values(routes).map((one) => [one.id, { ...one, module: '/a.js' }]),
    )
    const build = {
      routes,
      entry: { module: { default: render } },
      assets: {
        entry: { imports: [], module: '/a.js' },
        routes: listed,
        url: '/b.js',
        version: '',
      },
      routeDiscovery: { mode: 'initial' },
      future: {},
      ssr: true,
      prerender: [],
    }
    const client = await serve((await load('react-router')).createApp({ build }))
    const [ann, guest] = [
      { Cookie: 'sid=ann', 'Accept-Language': 'de' },
      { 'Accept-Language': 'en' },
    ]
    const each = (path) => browse(client, [path, ann], [path, guest], [path, guest])
    expect(await each('/shop')).to.eql([
      '2 left for sid=ann in de',
      '2 left for null in en',
      'hit 2 left for null in en',
    ])
    expect((await each('/shop.data')).at(-1)).to.match(/^hit .*2 left for null/)
    expect((await each('/shop/')).at(-1)).to.match(/^hit 2 left for null/)
    await client.post('/shop.data')
    for (const path of ['/shop', '/shop/', '/shop.data'])
      for (const text of await each(path)) expect(text).to.include('1 left')

    const areHits = async () => {
      const all = await browse(client, '/slow', '/slow', '/slow.data', '/slow.data')
      return all.map((text) => text.startsWith('hit '))
    }
    expect(await areHits()).to.deep.equal([false, false, false, false])
    reviews = async () => 'good'
    expect(await areHits()).to.deep.equal([false, true, false, true])
  })

  describe('languages', () => {
    const resources = {
      en: { translation: { hello: 'Hi' } },
      de: { translation: { hello: 'Tag' } },
    }
    async function greetings(change) {
      const client = await serve(
        await (await load('languages', { change })).createApp({ resources }),
      )
      const asked = ['de', 'en', 'de', 'de,en;q=0.5']
      return browse(client, ...asked.map((one) => ['/', { 'Accept-Language': one }]))
    }

    it('has an entry for each header', async () => {
      expect(await greetings()).to.deep.equal(['Tag', 'Hi', 'hit Tag', 'Tag'])
    })

    it('has an entry for each language, with the two layers swapped', async () => {
      const swap = (code) => code.replace(/(httpCache\(.*\)), (handle\(i18n\))/, '$2, $1')
      expect(await greetings(swap)).to.deep.equal(['Tag', 'Hi', 'hit Tag', 'hit Tag'])
    })
  })

  it('templates renders a cached value, and gives each visitor their own token', async () => {
    async function start(change) {
      const app = (await load('templates', { change })).createApp({
        db: { product: async () => ({ title: 'Kettle' }) },
        secret,
        sessionIdOf: (req) => req.cookies.id,
      })
      const views = (await installed()).folderWith({ 'product.txt': '' })
      app.set('views', views).set('view engine', 'txt').set('env', 'test')
      return serve(app.engine('txt', (file, { title }, done) => done(null, title)))
    }
    const client = await start()
    const [ann, bob] = [{ Cookie: 'id=ann' }, { Cookie: 'id=bob' }]
    expect(await browse(client, ['/products/1', ann], ['/products/1', bob])).to.deep.equal([
      'Kettle',
      'hit Kettle',
    ])
    for (const visitor of [ann, bob]) {
      const token = await client.get('/csrf', visitor)
      const Cookie = `${visitor.Cookie}; ${cookiesOf(token)}`
      const headers = { Cookie, 'X-CSRF-Token': JSON.parse(token.text) }
      expect((await client.post('/basket', headers)).status).to.equal(204)
    }
    const frozen = await start((code) => code.replace('copy: true', 'copy: false'))
    expect((await frozen.get('/products/1')).status).to.equal(500)
  })

  it('GraphQL caches a query until a mutation', async () => {
    let [count, runs] = [0, 0]
    const { app, apollo } = await (
      await load('graphql')
    ).createApp({
      typeDefs: 'type Query { count: Int } type Mutation { add: Int }',
      resolvers: { Query: { count: () => (runs++, count) }, Mutation: { add: () => ++count } },
    })
    later(() => apollo.stop())
    const client = await serve(app)
    const seen = []
    for (const query of ['{ count }', '{ count }', 'mutation { add }', '{ count }']) {
      const body = JSON.stringify({ query })
      const { text } = await client.post(
        '/graphql',
        { 'Content-Type': 'application/json' },
        { body },
      )
      seen.push(JSON.parse(text).data.count)
    }
    expect([seen, runs]).to.deep.equal([[0, 0, undefined, 1], 2])
  })

  it('NestJS compiles, and caches until a write', async () => {
    const compilerOptions = {
      strict: true,
      skipLibCheck: true,
      experimentalDecorators: true,
      module: 'nodenext',
      types: ['node'],
    }
    const { AppModule } = await load('nestjs', {
      files: { 'tsconfig.json': JSON.stringify({ compilerOptions }) },
      compile: (cwd) => runTool('tsc', [], cwd),
    })
    const app = await NestFactory.create(AppModule, { logger: false, abortOnError: false })
    later(() => app.close())
    const client = clientFor((await app.listen(0, '127.0.0.1')).address().port)
    const twice = () => browse(client, '/products/1', '/products/1')
    expect(await twice()).to.deep.equal(['{"price":25}', 'hit {"price":25}'])
    await client.put('/products/1')
    expect(await twice()).to.deep.equal(['{"price":26}', 'hit {"price":26}'])
  })

  describe('a CDN', () => {
    async function start(cdn) {
      let runs = 0
      const routes = ({ path, headers }, res) =>
        res.send(
          path === '/host'
            ? (headers['x-forwarded-host'] ?? 'own')
            : `run ${++runs} for ${headers.cookie}`,
        )
      const { app, cache } = (await load('cdn')).createApp({ cdn, routes })
      later(() => cache.close())
      const seen = []
      const counted = express().use((req, res, next) => (seen.push(req.method), next()), app)
      const gets = () => seen.filter((method) => method === 'GET').length
      return { origin: await listen(counted), cache, gets }
    }
    const texts = (...args) =>
      browse(...args).then((all) => all.map((one) => one.replace('hit ', '')))
    const PROXIES = {
      varnishd: (origin) => startVarnish([origin], { isStock: true }),
      nginx: startNginx,
    }
    for (const [program, startProxy] of Object.entries(PROXIES)) {
      itWith(program)(
        `has ${program} answer repeats, for callers with no credentials`,
        async () => {
          const { origin, gets } = await start()
          const ann = ['/a', { Cookie: 'sid=ann' }]
          const answers = await texts(await startProxy(origin), '/a', '/a', ann, '/a')
          expect(answers.map((one) => one.split(' ').at(-1))).to.eql([
            'undefined',
            'undefined',
            'sid=ann',
            'undefined',
          ])
          expect([new Set(answers).size, gets()]).to.deep.equal([2, 2])
        },
      )
    }

    for (const [name, program, startProxy, forwarded] of [
      ['stock Varnish', 'varnishd', PROXIES.varnishd, 'other.test'],
      ['Varnish', 'varnishd', (origin) => startVarnish([origin]), 'own'],
      ['nginx', 'nginx', startNginx, 'own'],
    ]) {
      itWith(program)(`has ${name} give nobody another visitor's forwarded host`, async () => {
        const proxy = await startProxy((await start({ purge() {} })).origin)
        const other = ['/host', { 'X-Forwarded-Host': 'other.test' }]
        expect(await texts(proxy, other, '/host', other)).to.eql([forwarded, 'own', forwarded])
      })
    }

    itWith('varnishd')('purges Varnish, on its private address alone', async () => {
      const purges = await freePort()
      const { origin, cache, gets } = await start(
        (await load('cdn')).varnish(`http://127.0.0.1:${purges}`),
      )
      const varnish = await startVarnish([origin], { purges })
      const before = await texts(varnish, '/a', '/b', ['/b', { Cookie: '_ga=1; _gid=2' }])
      await send(varnish.port, 'BAN', '/', { 'Purge-Keys': 'a|b|c|d|e|f' })
      expect((await cache.invalidate({ paths: ['/a'], waitForPurge: true })).purged).to.equal(true)
      const [a, b] = await texts(varnish, '/a', '/b')
      expect([a === before[0], b === before[1], gets()]).to.deep.equal([false, true, 3])
      expect((await varnish.get('/b')).headers).not.to.have.any.keys('surrogate-key', 'cache-tag')
      await cache.close()
    })

    it("calls Fastly's and Cloudflare's purge APIs with a response's own keys", async () => {
      const purged = {}
      const api = express()
        .post('/service/shop/purge', (req, res) => {
          purged.fastly = req.get('Surrogate-Key').split(' ')
          res.sendStatus(req.get('Fastly-Key') === 'token' ? 200 : 401)
        })
        .post('/client/v4/zones/shop/purge_cache', express.json(), (req, res) => {
          purged.cloudflare = req.body.tags
          res.sendStatus(req.get('Authorization') === 'Bearer token' ? 200 : 401)
        })
      const [url, recipe] = [`http://127.0.0.1:${await listen(api)}`, await load('cdn')]
      for (const name of ['fastly', 'cloudflare']) {
        const { origin, cache } = await start(recipe[name]('shop', 'token', url))
        const keys = (await clientFor(origin).get('/a')).headers['cache-tag'].split(',')
        expect((await cache.invalidate({ paths: ['/a'], waitForPurge: true })).purged).to.equal(
          true,
        )
        expect(keys.filter((key) => purged[name].includes(key))).to.have.length(1)
      }
    })
  })

  describeWith('initdb')('an ORM', () => {
    it('drops what a write changed, and keeps the rest', async () => {
      const database = await newDatabase()
      await database.query('CREATE TABLE products (id int PRIMARY KEY, n int)')
      await database.query('INSERT INTO products VALUES (1, 0), (2, 0)')
      const { app, db, tracking } = await (
        await load('orm')
      ).createApp({ databaseUrl: database.url })
      later(() => db.destroy().then(() => tracking.close()))
      const client = await serve(app)
      const all = () => browse(client, '/products/1', '/products/2', '/products')
      await all()
      await db('products').where({ id: 1 }).update({ n: 5 })
      const [one, two] = ['{"id":1,"n":5}', '{"id":2,"n":0}']
      expect(await all()).to.deep.equal([one, `hit ${two}`, `[${one},${two}]`])
    })
  })

  itWith('mongod')('Mongoose drops only the page that a write changed', async () => {
    const { url: databaseUrl } = await newMongoDatabase()
    const { app, cache, db, Post } = await (await load('mongoose')).createApp({ databaseUrl })
    later(() => Promise.all([db.close(), cache.close()]))
    await Post.init()
    await Post.create(['tea', 'coffee'].map((slug) => ({ slug, title: 'old' })))
    const client = await serve(app)
    await browse(client, '/posts/tea', '/posts/coffee')
    await Post.updateOne({ slug: 'tea' }, { title: 'new' })
    expect(await browse(client, '/posts/tea', '/posts/coffee')).to.deep.equal(['new', 'hit old'])
  })

  describeWithRedis('several processes:', () => {
    it('Lambda instances share entries and writes', async () => {
      process.env.AWS_LAMBDA_FUNCTION_NAME = 'shop'
      later(() => void delete process.env.AWS_LAMBDA_FUNCTION_NAME)
      const [{ url: redisUrl }, { createHandler }] = [await startRedis(), await load('lambda')]
      let runs = 0
      const routes = (req, res) => res.send(req.method === 'GET' ? `run ${++runs}` : 'saved')
      const instances = [0, 1].map(() => createHandler({ redisUrl, routes }))
      for (const { cache } of instances) await healthy((later(() => cache.close()), cache))
      const invoke = async (at, method) =>
        (await instances[at].handler(EVENTS['a REST API'](method, '/a'), {})).body
      expect([await invoke(0, 'GET'), await invoke(1, 'GET')]).to.deep.equal(['run 1', 'run 1'])
      await invoke(0, 'PUT')
      expect(await invoke(1, 'GET')).to.equal('run 2')
    })

    it('releases in a deploy share writes, and no entries', async () => {
      const [{ url: redisUrl }, { start }] = [await startRedis(), await load('deploys')]
      const clients = []
      for (const release of ['old', 'new']) {
        const routes = (req, res) => res.send(release)
        const { server, cache, stop } = start({
          redisUrl,
          release,
          routes,
          port: 0,
          host: '127.0.0.1',
        })
        later(stop)
        await once(server, 'listening')
        await healthy(cache)
        clients.push(clientFor(server.address().port))
      }
      const request = ['/a', { Host: 'shop.example' }]
      expect(await browse(clients[0], request, request)).to.deep.equal(['old', 'hit old'])
      expect(await browse(clients[1], request, request)).to.deep.equal(['new', 'hit new'])
      await clients[0].put(...request)
      expect(await browse(clients[1], request)).to.deep.equal(['new'])
    })
  })
})
