import { readdirSync, readFileSync } from 'node:fs'
import { join } from 'node:path'
import * as nest from '@nestjs/common'
import { APP_FILTER, APP_INTERCEPTOR, REQUEST } from '@nestjs/core'
import { RouterExecutionContext } from '@nestjs/core/router/router-execution-context.js'
import { ExpressAdapter } from '@nestjs/platform-express'
import { FastifyAdapter } from '@nestjs/platform-fastify'
import { Test } from '@nestjs/testing'
import { expect } from 'chai'
import { map } from 'rxjs'
import { clientFor, recordingLogger } from '../support/app.js'
import { later } from '../support/cleanup.js'
import { texts } from '../support/client.js'
import { manualClock } from '../support/clock.js'
import { fromInstalled, INSTALL, installed, runTool } from '../support/installed.js'
import { launch, root, run } from '../support/process.js'
import { warm } from '../support/warm.js'
import { gate, rejection, times, until } from '../support/wait.js'

const { Get, Post, Put, UseGuards } = nest
const PLATFORMS = { Express: ExpressAdapter, Fastify: FastifyAdapter }
const JSON_TYPE = { 'Content-Type': 'application/json' }

/** Tests have no decorator syntax. Each handler is a list of decorators, and last its function. */
function controller(handlers, ...own) {
  class Shop {}
  for (const [name, parts] of Object.entries(handlers)) {
    const handler = parts.at(-1)
    const descriptor = { value: (request) => handler(request), configurable: true }
    nest.Req()(Shop.prototype, name, 0)
    Object.defineProperty(
      Shop.prototype,
      name,
      Reflect.decorate(parts.slice(0, -1), Shop.prototype, name, descriptor),
    )
  }
  return Reflect.decorate([...own, nest.Controller()], Shop)
}

/** Wraps each handler as its route is made, as the agents of OpenTelemetry and Sentry do. */
function wrapHandlers({ copiesMetadata }) {
  const { prototype } = RouterExecutionContext
  const { create } = prototype
  later(() => (prototype.create = create))
  prototype.create = function (instance, handler, ...rest) {
    const wrapper = (...args) => handler.apply(instance, args)
    for (const key of copiesMetadata ? Reflect.getMetadataKeys(handler) : [])
      Reflect.defineMetadata(key, Reflect.getMetadata(key, handler), wrapper)
    return create.call(this, instance, wrapper, ...rest)
  }
}

const warningsOf = ({ logger }) => logger.events('config.warning').map(({ message }) => message)

describe('herdless/nestjs', () => {
  const from = fromInstalled('herdless/nestjs')
  const Cached = (rule) => from.nestjs.Cached(rule)
  const Invalidates = (...tags) => from.nestjs.Invalidates(...tags)

  for (const [platform, Adapter] of Object.entries(PLATFORMS)) {
    describe(`on ${platform}`, () => {
      let runs, problems
      const counting = () => `run ${++runs}`
      beforeEach(() => ([runs, problems] = [0, []]))
      afterEach(() => expect(problems).to.deep.equal([]))

      async function start(controllers, { providers, options, module, prepare, others = [] } = {}) {
        const [clock, logger] = [manualClock(), recordingLogger()]
        const imports = [
          module ?? from.nestjs.HerdlessModule.forRoot({ ttl: '1m', clock, logger, ...options }),
          ...others,
        ]
        const testing = await Test.createTestingModule({
          imports,
          controllers: [controllers].flat(),
          providers,
        }).compile()
        const note = (message) => void problems.push(message)
        const app = testing.createNestApplication(new Adapter(), {
          logger: { log() {}, warn() {}, error: note },
          forceCloseConnections: true,
        })
        prepare?.(app)
        later(() => app.close())
        await app.listen(0, '127.0.0.1')
        const cache = app.get(from.nestjs.HerdlessCache)
        return { ...clientFor(app.getHttpServer().address().port), clock, cache, logger, app }
      }

      it("keeps callers apart under audience: 'auto', and refuses a revoked one on a hit", async () => {
        const allowed = new Set(['ann', 'bob'])
        function canActivate(context) {
          const request = context.switchToHttp().getRequest()
          request.user = { name: request.headers.authorization }
          return allowed.has(request.user.name)
        }
        const me = [Get('me'), Cached({ audience: 'auto' }), UseGuards({ canActivate })]
        const app = await start(controller({ me: [...me, ({ user }) => user.name] }))
        for (const name of allowed)
          expect((await warm(app, '/me', { Authorization: name })).text).to.equal(name)
        allowed.delete('ann')
        expect((await app.get('/me', { Authorization: 'ann' })).status).to.equal(403)
      })

      it('runs a decorated handler once for a herd, and leaves the others alone', async () => {
        const held = gate()
        let arrived = 0
        const counts = UseGuards({ canActivate: () => ++arrived > 0 })
        const app = await start(
          controller({
            a: [Get('a'), Cached(), counts, () => held.then(counting)],
            b: [Get('b'), counting],
          }),
        )
        const herd = times(20, () => app.get('/a'))
        await until(() => arrived === 20)
        held.open()
        expect(await texts(herd)).to.deep.equal(times(20, () => 'run 1'))
        const hits = []
        for (let turn = 0; turn < 4; turn++) hits.push(await app.get('/a'))
        expect(hits.at(-1)).to.include({ text: 'run 1', cache: 'hit; ttl=60' })
        expect((await app.get('/a', { 'If-None-Match': hits[0].headers.etag })).status).to.equal(
          304,
        )
        expect(await texts([await app.get('/b'), await app.get('/b')])).to.eql(['run 2', 'run 3'])
      })

      it('lets a guard refuse a caller on a warm entry, and name the user', async () => {
        const banned = new Set([undefined])
        const guard = {
          canActivate(context) {
            const request = context.switchToHttp().getRequest()
            request.user = { id: request.headers.authorization }
            return !banned.has(request.user.id)
          },
        }
        const app = await start(
          controller(
            {
              news: [Get('news'), Cached({ shared: true }), counting],
              me: [Get('me'), ({ user }) => `${user.id} ${++runs}`],
              save: [Put('settings'), Invalidates('of:{user}'), () => 'saved'],
            },
            UseGuards(guard),
            Cached({ user: (req) => req.user.id, tags: [(req) => `of:${req.user.id}`] }),
          ),
        )
        const as = (user, path) => app.get(path, { Authorization: user })
        expect(await texts([await as('ada', '/news'), await as('bob', '/news')])).to.eql([
          'run 1',
          'run 1',
        ])
        expect((await app.get('/news')).status).to.equal(403)
        const both = async () => texts([await as('ada', '/me'), await as('bob', '/me')])
        expect([await both(), await both()]).to.eql(times(2, () => ['ada 2', 'bob 3']))
        await app.put('/settings', { Authorization: 'bob' })
        expect(await both()).to.eql(['ada 2', 'bob 4'])
        banned.add('ada')
        for (const path of ['/news', '/me']) expect((await as('ada', path)).status).to.equal(403)
      })

      it('stores what interceptors made of a result, and stands in for what a filter made of an error', async () => {
        const wrapIn = (name) => ({
          intercept: (_, next) => next.handle().pipe(map(({ ...value }) => ({ [name]: value }))),
        })
        const caught = []
        const filter = {
          catch(error, host) {
            caught.push(error.message)
            host
              .switchToHttp()
              .getResponse()
              .status(error.status ?? 502)
              .send({ sorry: error.message })
          },
        }
        const find = () => (++runs > 1 ? Promise.reject(new Error('down')) : { n: runs })
        const missing = () => Promise.reject(new nest.NotFoundException('gone'))
        const app = await start(
          controller({
            a: [
              Get('a'),
              Cached({ staleIfError: '1h' }),
              nest.UseInterceptors(wrapIn('own')),
              nest.Header('X-Shop', '1'),
              find,
            ],
            b: [Get('b'), Cached(), missing],
          }),
          {
            providers: [
              { provide: APP_INTERCEPTOR, useValue: wrapIn('global') },
              { provide: APP_FILTER, useValue: filter },
            ],
          },
        )
        const answers = [await app.get('/a'), await app.get('/a')]
        app.clock.advance(61_000)
        answers.push(await app.get('/a'))
        for (const { text, headers } of answers)
          expect([text, headers['x-shop']]).to.eql(['{"global":{"own":{"n":1}}}', '1'])
        expect(answers[2].cache).to.include('stale-if-error')
        for (let turn = 0; turn < 2; turn++)
          expect(await app.get('/b')).to.include({ status: 404, text: '{"sorry":"gone"}' })
        expect(caught).to.deep.equal(['down', 'gone', 'gone'])
      })

      it('invalidates by decorator, by path and through the injected cache', async () => {
        const app = await start(
          controller({
            find: [Get('items/:id'), Cached({ tags: ['item:{id}', 'items'] }), counting],
            edit: [Put('edit/:id'), Invalidates('item:{id}'), Invalidates('other'), () => 'saved'],
            save: [Put('items/:id'), () => 'saved'],
          }),
          { prepare: (app) => app.setGlobalPrefix('api') },
        )
        const both = async () =>
          texts([await app.get('/api/items/1'), await app.get('/api/items/2')])
        await both()
        await app.put('/api/edit/1')
        expect(await both()).to.eql(['run 3', 'run 2'])
        await app.put('/api/items/2')
        expect(await both()).to.eql(['run 3', 'run 4'])
        await app.cache.invalidate({ tags: ['items'] })
        expect(await both()).to.eql(['run 5', 'run 6'])
      })

      it('refreshes in the background, and caches a safe POST, a redirect and a file', async () => {
        const app = await start(
          controller({
            search: [
              Post('search'),
              Cached({ safe: true, staleWhileRevalidate: '1h' }),
              ({ body }) => `${body.q} ${++runs}`,
            ],
            old: [Get('old'), Cached(), nest.Redirect('/new', 301), () => {}],
            file: [Get('file'), Cached(), () => new nest.StreamableFile(Buffer.from('bytes'))],
          }),
        )
        const search = async (q) =>
          (await app.post('/search', JSON_TYPE, { body: `{"q":"${q}"}` })).text
        expect([await search('a'), await search('b')]).to.eql(['a 1', 'b 2'])
        app.clock.advance(61_000)
        expect(await search('a')).to.equal('a 1')
        await until(async () => (await search('a')) === 'a 3')
        for (const path of ['/old', '/file']) {
          const [miss, hit] = [await app.get(path), await app.get(path)]
          expect(hit.cache).to.match(/^hit/)
          expect([hit.status, hit.text, hit.headers.location]).to.eql([
            miss.status,
            miss.text,
            miss.headers.location,
          ])
        }
      })

      it('keeps apart the handlers that a version header chooses between', async () => {
        const version = (name) =>
          controller({ a: [Get('a'), nest.Version(name), Cached(), () => `v${name}`] })
        const prepare = (app) =>
          app.enableVersioning({ type: nest.VersioningType.HEADER, header: 'X-Version' })
        const app = await start([version('1'), version('2')], { prepare })
        for (const name of ['1', '2', '1', '2'])
          expect((await app.get('/a', { 'X-Version': name })).text).to.equal(`v${name}`)
      })

      for (const [kind, versioning, header, valueOf = String] of [
        ['HEADER', { header: 'X-Version' }, 'x-version'],
        ['MEDIA_TYPE', { key: 'v=' }, 'accept', (name) => `application/json;v=${name}`],
        ['CUSTOM', { extractor: (req) => req.headers['x-release'] ?? '' }, 'x-release'],
      ]) {
        it(`names the header of ${kind} versioning in Vary`, async () => {
          const version = (name) =>
            controller({ a: [Get('a'), nest.Version(name), Cached(), () => `v${name}`] })
          const prepare = (app) =>
            app.enableVersioning({ type: nest.VersioningType[kind], ...versioning })
          const app = await start([version('1'), version('2')], { prepare })
          const get = (extra) => app.get('/a', { [header]: valueOf('2'), ...extra })
          const answers = [
            await get(),
            await get(),
            await get({ 'If-None-Match': '*' }),
            await get({ 'If-Match': '*' }),
          ]
          expect(answers.map(({ cache }) => cache.split(';')[0])).to.eql([
            'fwd=uri-miss',
            'hit',
            'hit',
            'fwd=bypass',
          ])
          for (const { headers } of answers) expect(headers.vary.toLowerCase()).to.equal(header)
        })
      }

      const shop = (...decorators) =>
        controller({
          list: [Get('list'), ...decorators, Cached({ tags: ['stock'] }), counting],
          sell: [Put('sell'), ...decorators, Invalidates('stock'), () => 'sold'],
          note: [Put('note'), () => 'noted'],
        })
      async function expectWorking(app) {
        await warm(app, '/list')
        await app.put('/sell')
        expect((await app.get('/list')).text).to.equal('run 2')
      }

      it('knows a handler that an agent has wrapped', async () => {
        wrapHandlers({ copiesMetadata: true })
        const app = await start(shop())
        await expectWorking(app)
        await app.put('/note')
        expect([(await app.get('/list')).text, warningsOf(app)]).to.eql(['run 2', []])
      })

      it('still invalidates, and warns, where a wrapper hides which handler runs', async () => {
        wrapHandlers({ copiesMetadata: false })
        const app = await start(shop())
        await expectWorking(app)
        expect(warningsOf(app).join()).to.include('the PUT handlers of Shop cannot be told apart')
      })

      it('knows a handler that a later decorator has replaced, in a class behind a proxy', async () => {
        const replacing = (target, name, { value }) => ({
          value: (req) => value(req),
          configurable: true,
        })
        const Proxied = new Proxy(shop(replacing), {})
        nest.Controller()(Proxied)
        await expectWorking(await start(Proxied))
      })

      if (platform === 'Fastify') {
        it("still invalidates, and warns, if a plugin replaces a route's config", async () => {
          const prepare = (app) => {
            const instance = app.getHttpAdapter().getInstance()
            const replace = (route) => void (route.method === 'PUT' && (route.config = {}))
            // The adapter adds its first route after the cache has added its own hook.
            const { route } = instance
            instance.route = (options) => route.call(instance.addHook('onRoute', replace), options)
          }
          const app = await start(shop(), { prepare })
          await expectWorking(app)
          expect(warningsOf(app).join()).to.include("replaced its route's config")
        })
      }

      it('warns of a decorator on a method that is not a route', async () => {
        const Service = controller({ save: [Invalidates('stock'), () => {}] }, Cached())
        const app = await start(shop(), { providers: [Service] })
        expect(warningsOf(app).join()).to.include('on Shop.save,').and.include('on Shop,')
      })

      it("lets a refresh end before any module's hooks close what it uses", async () => {
        const [held, order] = [gate(), []]
        class Database {
          onModuleDestroy = () => order.push('closed')
        }
        nest.Module({})(Database)
        const find = async () => (++runs > 1 && (await held, order.push('refreshed')), 'page')
        const app = await start(
          controller({ a: [Get('a'), Cached({ staleWhileRevalidate: '1h' }), find] }),
          { others: [Database], providers: [Database] },
        )
        await warm(app, '/a')
        app.clock.advance(61_000)
        await app.get('/a')
        await until(() => runs === 2)
        const closed = app.app.close()
        await app.get('/a')
        held.open()
        await closed
        expect(order).to.eql(['refreshed', 'closed', 'closed'])
      })

      it('splits an entry by the header that a request-scoped provider has read', async () => {
        const Scoped = controller({
          a: [Get('a'), Cached(), ({ tenant }) => `${tenant} ${++runs}`],
        })
        nest.Inject('TENANT')(Scoped, undefined, 0)
        const useFactory = (request) => (request.tenant = request.headers['x-tenant'])
        const providers = [
          { provide: 'TENANT', scope: nest.Scope.REQUEST, inject: [REQUEST], useFactory },
        ]
        const app = await start(Scoped, { providers })
        for (const [tenant, run] of [
          ['acme', 1],
          ['globex', 2],
          ['acme', 1],
        ])
          expect((await app.get('/a', { 'X-Tenant': tenant })).text).to.equal(`${tenant} ${run}`)
      })

      it('adds a decorator to the pattern that also matches, and obeys a false one', async () => {
        const routes = {
          '/a/:name': { vary: ['X-Tenant'], tags: ['of:{name}'] },
          '/a/secret': false,
          'PUT /edit/:name': { invalidates: ['of:{name}'] },
        }
        const app = await start(
          controller({
            find: [Get('a/:id'), Cached({ ttl: '5m' }), counting],
            edit: [Put('edit/:id'), Invalidates('other'), () => 'saved'],
          }),
          { options: { routes } },
        )
        const as = async (tenant, path = '/a/1') =>
          (await app.get(path, { 'X-Tenant': tenant })).text
        expect([await as('x'), await as('y'), await as('x')]).to.eql(['run 1', 'run 2', 'run 1'])
        await app.put('/edit/1')
        expect([await as('x'), await as('x', '/a/secret'), await as('x', '/a/secret')]).to.eql([
          'run 3',
          'run 4',
          'run 5',
        ])
      })

      it('takes a bare wildcard for the parameter *', async () => {
        const withKey = (key) => start(controller({ a: [Get(':id/*'), Cached({ key }), counting] }))
        expect((await rejection(withKey('{id}'))).message).to.include('Add {*}')
        const app = await withKey('{id}:{*}')
        for (const path of ['/1/x', '/1/y']) await app.get(path)
        await app.cache.invalidate({ keys: ['1:x'] })
        expect(await texts([await app.get('/1/x'), await app.get('/1/y')])).to.eql([
          'run 3',
          'run 2',
        ])
      })

      it('invalidates the path of a write outside any controller', async () => {
        const prepare = (app) => app.getHttpAdapter().put('/a', (req, res) => res.send('saved'))
        const app = await start(controller({ a: [Get('a'), Cached(), counting] }), { prepare })
        await app.get('/a')
        await app.put('/a')
        expect((await app.get('/a')).text).to.equal('run 2')
      })

      it('takes its options from a factory, and closes only a cache of its own', async () => {
        class Settings {}
        nest.Module({ providers: [{ provide: 'TTL', useValue: '5m' }], exports: ['TTL'] })(Settings)
        for (const cache of [undefined, from.herdless.createCache({ clock: manualClock() })]) {
          const module = from.nestjs.HerdlessModule.forRootAsync({
            imports: [Settings],
            inject: ['TTL'],
            useFactory: async (ttl) => ({ cache, routes: { '/a': { ttl } } }),
          })
          const app = await start(controller({ a: [Get('a'), counting] }), { module })
          await app.get('/a')
          expect((await app.get('/a')).cache).to.match(/^hit; ttl=(29\d|300)/)
          await app.app.close()
          expect(app.cache.health().status).to.equal(cache ? 'ok' : 'closed')
        }
      })

      it('refuses a mistake in a decorator at start-up, and names the handler', async () => {
        for (const [decorators, message] of [
          [[Get('a'), Cached({ ttl: 60 })], 'Shop.a.ttl'],
          [[Get('a'), Cached({ tags: ['{id}'] })], 'no parameter id'],
          [[Get('a'), Invalidates('a')], 'invalidates nothing'],
          [[Post('a'), Cached({ ttl: '1m' })], 'safe: true'],
        ]) {
          const error = await rejection(start(controller({ a: [...decorators, counting] })))
          expect(error.message).to.include(message)
        }
      })
    })
  }

  it('starts with a mock in place of the cache', async () => {
    const { HerdlessCache, HerdlessModule } = from.nestjs
    const mock = { invalidate() {} }
    const builder = Test.createTestingModule({ imports: [HerdlessModule.forRoot()] })
    const testing = await builder.overrideProvider(HerdlessCache).useValue(mock).compile()
    const app = await testing.createNestApplication(new ExpressAdapter()).init()
    later(() => app.close())
    expect(app.get(HerdlessCache)).to.equal(mock)
  })

  for (const [title, type, packages] of [
    ['Nest 12, as ES modules', 'module', []],
    [
      'Nest 11, as CommonJS',
      'commonjs',
      ['common', 'core', 'platform-express', 'platform-fastify'],
    ],
  ]) {
    it(`runs the example on ${title}`, async function () {
      this.timeout(300_000)
      const { folderWith, tarball } = await installed()
      const source = join(root, 'examples/nest')
      const files = readdirSync(source).map((name) => [name, readFileSync(join(source, name))])
      const cwd = folderWith({
        ...Object.fromEntries(files),
        'package.json': JSON.stringify({ type }),
      })
      if (packages.length > 0)
        await run('npm', [...INSTALL, tarball, ...packages.map((name) => `@nestjs/${name}@11`)], {
          cwd,
        })
      await runTool('tsc', ['--outDir', 'out'], cwd)

      for (const flags of [[], ['--fastify']]) {
        const child = launch(process.execPath, ['out/main.js', ...flags], {
          cwd,
          env: { ...process.env, PORT: '0' },
        })
        const app = clientFor(Number((await child.printed(/:(\d+)\/me/))[1]))
        const ada = { Authorization: 'Bearer ada' }
        for (const [path, headers] of [['/products/1'], ['/me', ada]]) {
          await app.get(path, headers)
          expect((await app.get(path, headers)).cache).to.match(/^hit/)
        }
        expect((await app.get('/me')).status).to.equal(403)
        await app.put('/products/1', { ...ada, ...JSON_TYPE }, { body: '{"price":30}' })
        expect((await app.get('/products/1')).text).to.equal('{"id":"1","price":30}')
        expect((await child.printed(/[^]*/))[0]).not.to.match(/error|warn/i)
      }
    })
  }
})
