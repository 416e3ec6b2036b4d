// These projects lie outside this one, so that they find no package that they did not install.
import { readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { expect } from 'chai'
import { INSTALL, installed } from '../support/installed.js'
import { root, run } from '../support/process.js'
import { describeWithRedis, sharedRedis } from '../support/redis.js'
import { temporaryFolder } from '../support/servers.js'

const manifest = (path) => JSON.parse(readFileSync(join(root, path, 'package.json')))
const tool = (path, ...args) => [process.execPath, [join(root, 'node_modules', path), ...args]]

// The app has an ioredis and a Keyv that are too old for herdless, and the client that it is to use.
const DEPENDENCIES = {
  ioredis: '^4.28.0',
  keyv: '^4.5.0',
  'prom-client': '^12.0.0',
  redis: manifest('tools').dependencies.redis,
}

const APP = `
  import { writeFileSync } from 'node:fs'
  import { createCache } from 'herdless'
  import { loadConfig } from 'herdless/config'
  import 'herdless/express'
  import 'herdless/fastify'
  import { prometheusCollector } from 'herdless/prometheus'
  import { redisStore } from 'herdless/redis'

  const store = () => redisStore(process.argv[2], { namespace: 'p' + process.pid, timeout: '10s' })
  const [one, two] = [createCache({ store: store() }), createCache({ store: store() })]
  await one.set('k', 'shared')
  console.log(await two.get('k'))
  await Promise.all([one.close(), two.close()])

  const withStore = (store) => {
    writeFileSync('cache.json', JSON.stringify({ stores: [store] }))
    return loadConfig('cache.json')
  }
  for (const use of [
    async () => prometheusCollector(),
    () => withStore({ type: 'keyv', adapter: '@keyv/mongo' }),
    () => withStore({ type: 'memcached', servers: 'localhost' }),
  ])
    await use().catch((error) => console.log(error.message))`

const MANAGERS = {
  npm: { install: ['npm', [...INSTALL, '--no-legacy-peer-deps', '--strict-peer-deps']] },
  pnpm: {
    install: tool('pnpm/bin/pnpm.cjs', 'install', '--prefer-offline', '--strict-peer-dependencies'),
  },
  "Yarn's Plug'n'Play": {
    install: tool('@yarnpkg/cli-dist/bin/yarn.js', 'install', '--no-immutable'),
    flags: ['--require', './.pnp.cjs', '--experimental-loader', './.pnp.loader.mjs'],
    // Yarn does not read npm's settings.
    async settings() {
      const registry = (await run('npm', ['config', 'get', 'registry'])).trim()
      return {
        YARN_NPM_REGISTRY_SERVER: registry,
        YARN_UNSAFE_HTTP_WHITELIST: new URL(registry).hostname,
        YARN_NPM_MINIMAL_AGE_GATE: '0',
        YARN_ENABLE_HARDENED_MODE: '0',
        YARN_ENABLE_TELEMETRY: '0',
      }
    },
  },
}

describe("the package's peers", () => {
  it('are all optional, in any version', () => {
    const { peerDependencies, peerDependenciesMeta } = manifest('.')
    for (const [name, range] of Object.entries(peerDependencies))
      expect([range, peerDependenciesMeta[name]], name).to.deep.equal(['*', { optional: true }])
  })
})

describeWithRedis('an app with old versions of the peers', function () {
  this.timeout(300_000)

  for (const [name, { install, flags = [], settings }] of Object.entries(MANAGERS)) {
    it(`installs with ${name}, runs, and is told which adapters need a newer one`, async () => {
      const [{ tarball }, { url }, cwd] = [
        await installed(),
        await sharedRedis(),
        temporaryFolder(),
      ]
      const dependencies = { ...DEPENDENCIES, herdless: `file:${tarball}` }
      const files = { 'package.json': JSON.stringify({ dependencies }), 'app.mjs': APP }
      for (const [file, text] of Object.entries(files)) writeFileSync(join(cwd, file), text)
      await run(...install, { cwd, env: { ...process.env, ...(await settings?.()) } })

      const printed = await run(process.execPath, [...flags, 'app.mjs', url], { cwd })
      expect(printed)
        .to.match(/^shared$/m)
        .and.include('prometheusCollector needs prom-client 14.0.0 or later, but 12.0.0 is')
        .and.include('needs keyv 5.6.0 or later, but 4.')
        .and.include('Run: npm install memjs')
    })
  }
})
