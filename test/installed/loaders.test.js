import { cpSync, readFileSync } from 'node:fs'
import { join } from 'node:path'
import { promisify } from 'node:util'
import { expect } from 'chai'
import { build } from 'esbuild'
import webpack from 'webpack'
import { filesIn } from '../support/docs.js'
import { installed, runTool } from '../support/installed.js'
import { root, run } from '../support/process.js'
import { describeWithRedis, sharedRedis } from '../support/redis.js'
import { temporaryFolder } from '../support/servers.js'

const { exports } = JSON.parse(readFileSync(join(root, 'package.json')))
const ENTRIES = Object.keys(exports)
  .filter((name) => name !== './package.json')
  .map((name) => `herdless${name.slice(1)}`)

const node = (cwd, ...args) => run(process.execPath, args, { cwd })

// A mount refuses a cache from another copy of the package, so this shows that there is only one.
const BOTH_WAYS = `
  const { withCache } = await import('herdless/node')
  withCache(() => {}, { cache: require('herdless').createCache() })
  require('herdless/node').withCache(() => {}, { cache: (await import('herdless')).createCache() })`

describe('the installed package', function () {
  this.timeout(300_000)
  let folderWith
  before(async () => ({ folderWith } = await installed()))

  it('is one copy when Node loads it both ways', async () => {
    const cwd = folderWith({ 'a.cjs': `void (async () => {${BOTH_WAYS}; console.log('one') })()` })
    expect(await node(cwd, 'a.cjs')).to.equal('one\n')
  })

  it('has the same exports in CommonJS', async () => {
    // Nest 12 is made of ES modules, which that flag keeps out.
    const names = JSON.stringify(ENTRIES.filter((name) => name !== 'herdless/nestjs'))
    const cwd = folderWith({
      'a.cjs': `for (const name of ${names})
        for (const [key, value] of Object.entries(require(name)).sort(([a], [b]) => a.localeCompare(b)))
          if (key !== '__esModule') console.log(name, key, typeof value)`,
    })
    expect(await node(cwd, '--no-experimental-require-module', 'a.cjs')).to.equal(
      await node(cwd, 'a.cjs'),
    )
  })

  it('loads no other package for Express, and ships the licences of those it contains', async () => {
    const cwd = folderWith({
      'a.cjs': `import('herdless/express').then(() => console.log(Object.keys(require.cache).join()))`,
    })
    expect(await node(cwd, 'a.cjs')).to.equal(`${join(cwd, 'a.cjs')}\n`)
    const licences = join(cwd, '../node_modules/herdless/dist/THIRD-PARTY-LICENSES.txt')
    expect(readFileSync(licences, 'utf8'))
      .to.match(/^etag 1\.[^]*MIT License/m)
      .and.match(/^@opentelemetry\/api 1\.9\.[^]*Apache License/m)
  })

  it("loads neither Node's HTTP client for fetch nor HTTP/2 for Express", async () => {
    const cwd = folderWith({
      'a.mjs': `import 'herdless/express'
        console.log(process.moduleLoadList.join())`,
    })
    expect(await node(cwd, 'a.mjs'))
      .to.include('_http_server')
      .and.not.match(/undici|http2/)
  })

  it('loads the code that coordinates processes only with a store that does so', async () => {
    const cwd = folderWith({
      'a.mjs': `import { readFileSync } from 'node:fs'
        import { Session } from 'node:inspector'
        const [session, urls] = [new Session(), []]
        session.connect()
        session.on('Debugger.scriptParsed', ({ params }) => urls.push(params.url))
        session.post('Debugger.enable')
        for (const name of ['herdless/express', 'herdless/redis']) {
          await import(name)
          const own = urls.filter((url) => url.includes('/herdless/dist/'))
          console.log(own.some((url) => readFileSync(new URL(url)).includes('Fleet = class')))
        }`,
    })
    expect(await node(cwd, 'a.mjs')).to.equal('false\ntrue\n')
  })

  it("reports to an SDK that the app registers later, through the app's own API", async () => {
    const cwd = folderWith({
      'a.mjs': `import { metrics, trace } from '@opentelemetry/api'
        import { MeterProvider, MetricReader } from '@opentelemetry/sdk-metrics'
        import { InMemorySpanExporter, NodeTracerProvider, SimpleSpanProcessor } from '@opentelemetry/sdk-trace-node'
        import { createCache } from 'herdless'
        const cache = createCache()
        await cache.getOrSet('before', () => 1)

        const [exporter, reader] = [new InMemorySpanExporter(), new MetricReader()]
        new NodeTracerProvider({ spanProcessors: [new SimpleSpanProcessor(exporter)] }).register()
        metrics.setGlobalMeterProvider(new MeterProvider({ readers: [reader] }))
        const tracer = trace.getTracer('app')
        await tracer.startActiveSpan('outer', async (outer) => {
          await cache.getOrSet('after', () => tracer.startSpan('inner').end())
          outer.end()
        })

        const spans = exporter.getFinishedSpans()
        const parentOf = (span) => spans.find((one) => one.spanContext().spanId === span.parentSpanContext?.spanId)
        const scopes = []
        for (let span = spans.find(({ name }) => name === 'inner'); span; span = parentOf(span))
          if (span.instrumentationScope.name !== scopes.at(-1)) scopes.push(span.instrumentationScope.name)
        const { scopeMetrics } = (await reader.collect()).resourceMetrics
        console.log(JSON.stringify({ scopes, meters: scopeMetrics.map(({ scope }) => scope.name) }))`,
    })
    expect(JSON.parse(await node(cwd, 'a.mjs'))).to.deep.equal({
      scopes: ['app', 'herdless', 'app'],
      meters: ['herdless'],
    })
  })

  it("passes the docs' tests in Jest and ts-jest, with no other config", async () => {
    const cwd = folderWith({
      ...filesIn('docs/guide/testing.md'),
      'tsconfig.json':
        '{ "compilerOptions": { "module": "commonjs", "strict": true, "types": ["jest", "node"] } }',
      'typed.test.ts': `
        import { createCache } from 'herdless'
        test('values', async () => {
          const cache = createCache({ values: { ttl: process.env.TTL ?? '1m' } })
          const load = jest.fn(async () => ({ list: [1] }))
          for (const serializer of ['json', 'json', 'v8', 'v8'] as const)
            expect(await cache.getOrSet(serializer, load, { serializer })).toEqual({ list: [1] })
          expect(load).toHaveBeenCalledTimes(2)
        })`,
    })
    expect(await runTool('jest', ['-i', 'test.js'], cwd)).to.match(/Tests: +4 passed, 4 total/)
    expect(await runTool('jest', ['-i', '--preset', 'ts-jest', 'typed'], cwd)).to.include(
      '1 passed',
    )
  })

  it("loads in Jest's mode for ES modules, and names the cause if a test there mixes both ways", async () => {
    const cwd = folderWith({
      'a.test.mjs': `import { createRequire } from 'node:module'
        import { createCache } from 'herdless'
        import { httpCache } from 'herdless/express'
        test('loads', () => {
          httpCache({ cache: createCache() })
          const required = createRequire(import.meta.url)('herdless')
          const mix = () => httpCache({ cache: required.createCache() })
          // On Node 24, Jest can require an ES module, so there is only one copy.
          if (required.createCache === createCache) mix()
          else expect(mix).toThrow('second copy of herdless')
        })`,
    })
    const env = { NODE_OPTIONS: '--experimental-vm-modules' }
    expect(await runTool('jest', ['-i'], cwd, env)).to.include('1 passed')
  })

  it("passes the docs' tests in Vitest, where it is one copy too", async () => {
    const cwd = folderWith({
      ...filesIn('docs/guide/testing.md'),
      'both.test.mjs': `import { createRequire } from 'node:module'
        import { test } from 'vitest'
        const require = createRequire(import.meta.url)
        test('both ways', async () => {${BOTH_WAYS}})`,
    })
    expect(await runTool('vitest', ['run', 'test.mjs'], cwd)).to.match(/Tests +2 passed \(2\)/)
  })

  describe('compiles and runs in TypeScript with', () => {
    const APP = `
      import { createCache } from 'herdless'
      import { httpCache } from 'herdless/express'
      import plugin from 'herdless/fastify'
      const cache = createCache({ values: { ttl: process.env.TTL ?? '1m' } })
      // @ts-expect-error a bare number is no duration
      void (() => httpCache({ ttl: 60 }))
      console.log(typeof httpCache({ cache, ttl: process.env.TTL }), typeof plugin)`
    for (const [module, resolution, type] of [
      ['commonjs', 'node10', 'commonjs'],
      ['node16', 'node16', 'commonjs'],
      ['node16', 'node16', 'module'],
      ['nodenext', 'nodenext', 'commonjs'],
      ['preserve', 'bundler', 'module'],
    ]) {
      it(`module ${module} and resolution ${resolution}, in a package of type ${type}`, async () => {
        const compilerOptions = {
          module,
          moduleResolution: resolution,
          strict: true,
          skipLibCheck: true,
          types: ['node'],
          ignoreDeprecations: '6.0',
        }
        const cwd = folderWith({
          'package.json': JSON.stringify({ type }),
          'tsconfig.json': JSON.stringify({ compilerOptions }),
          'app.ts': APP,
        })
        await runTool('tsc', [], cwd)
        expect(await node(cwd, 'app.js')).to.equal('function function\n')
      })
    }
  })

  describeWithRedis('runs from a bundle, away from node_modules,', () => {
    const SERVER = `
      import { createServer } from 'node:http'
      import { createCache } from 'herdless'
      import { withCache } from 'herdless/node'
      async function serve(cache) {
        let runs = 0
        const server = createServer(withCache((req, res) => res.end('run ' + ++runs), { cache, ttl: '1m' }))
        await new Promise((resolve) => server.listen(0, '127.0.0.1', resolve))
        const get = async () => (await fetch('http://127.0.0.1:' + server.address().port)).text()
        console.log(await get(), await get(), await cache.invalidate({ paths: ['/'] }), await get())
        process.exit()
      }`
    const FILES = {
      'bare.mjs': `${SERVER}\nserve(createCache())`,
      'mixed.cjs': `const { createCache } = require('herdless')
        import('./redis.mjs').then(({ start }) => start(createCache))`,
      'redis.mjs': `${SERVER}
        import { redisStore } from 'herdless/redis'
        export { trackPostgres } from 'herdless/postgres'
        export const start = (create) => serve(create({ store: redisStore(process.argv[2], { namespace: 'b' + process.pid }), breaker: { timeout: '10s' } }))`,
    }
    const byEsbuild = (format, external) => (entry, outfile) =>
      build({
        entryPoints: [entry],
        outfile,
        format,
        external,
        bundle: true,
        platform: 'node',
        logLevel: 'error',
      })
    async function byWebpack(entry, outfile) {
      const output = { path: join(outfile, '..'), filename: 'out.cjs', asyncChunks: false }
      const externals = { 'pg-native': 'commonjs pg-native', 'libpg-query': 'commonjs libpg-query' }
      const stats = await promisify(webpack)({
        entry,
        output,
        externals,
        target: 'node',
        mode: 'none',
      })
      expect(stats.toJson().errors).to.deep.equal([])
    }

    for (const [name, bundle, entry, out] of [
      ["in esbuild's ESM format, with no banner", byEsbuild('esm'), 'bare.mjs', 'out.mjs'],
      ["in esbuild's CommonJS format", byEsbuild('cjs'), 'mixed.cjs', 'out.cjs'],
      ['with only iovalkey in it', byEsbuild('cjs', ['ioredis', 'redis']), 'mixed.cjs', 'out.cjs'],
      ['by webpack', byWebpack, 'mixed.cjs', 'out.cjs'],
    ]) {
      it(name, async () => {
        const [source, cwd] = [folderWith(FILES), temporaryFolder()]
        await bundle(join(source, entry), join(source, out))
        cpSync(join(source, out), join(cwd, out))
        const { url } = await sharedRedis()
        expect(await node(cwd, out, url)).to.equal('run 1 run 1 { confirmed: true } run 2\n')
      })
    }
  })

  it("caches tRPC's queries by the docs' recipe, and neither errors nor mutations", async () => {
    const cwd = folderWith({
      ...filesIn('docs/recipes/trpc.md'),
      'try.mjs': `
        import { initTRPC } from '@trpc/server'
        import request from 'supertest'
        import { appFor } from './trpc.mjs'
        const t = initTRPC.create()
        let [count, runs] = [0, 0]
        const app = appFor(t.router({
          count: t.procedure.query(() => [count, ++runs]),
          flaky: t.procedure.query(() => (count === 0 ? Promise.reject(new Error('down')) : 'up')),
          add: t.procedure.mutation(() => ++count),
        })).listen(0, '127.0.0.1')
        await new Promise((resolve) => app.once('listening', resolve))
        const get = async (path) => (await request(app).get('/trpc/' + path)).body
        const seen = [await get('count'), await get('count')].map(({ result }) => result.data)
        await get('count,flaky?batch=1')
        seen.push((await get('count,flaky?batch=1'))[0].result.data)
        await request(app).post('/trpc/add').send({})
        console.log(JSON.stringify([...seen, (await get('count')).result.data]))
        app.close()`,
    })
    expect(JSON.parse(await node(cwd, 'try.mjs'))).to.deep.equal([
      [0, 1],
      [0, 1],
      [0, 3],
      [1, 4],
    ])
  })
})
