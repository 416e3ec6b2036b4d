import {
  cpSync,
  existsSync,
  mkdirSync,
  mkdtempSync,
  readdirSync,
  readFileSync,
  rmSync,
  writeFileSync,
} from 'node:fs'
import { tmpdir } from 'node:os'
import { basename, join } from 'node:path'
import { pathToFileURL } from 'node:url'
import { expect } from 'chai'
import { INSTALL } from '../support/installed.js'
import { describeWith, root, run, runBin } from '../support/process.js'
import { describeWithRedis, startRedis } from '../support/redis.js'
import { rejection } from '../support/wait.js'

const json = (...path) => JSON.parse(readFileSync(join(...path)))
const versions = {
  ...json(root, 'package.json').devDependencies,
  ...json(root, 'tools/package.json').dependencies,
}
const withVersion = (name) => `${name}@${versions[name]}`

// What follows the imports. It prints the second of two responses.
const ASK = `
  const url = 'http://127.0.0.1:' + server.address().port
  await fetch(url)
  const response = await fetch(url)
  console.log(await response.text(), response.headers.get('cache-status'))
  server.close().closeAllConnections()`

const FRAMEWORKS = {
  express: {
    packages: ['express', '@types/express'],
    other: 'fastify',
    app: `
      const app = framework().use(httpCache({ cache: createCache(), ttl: '1m' }))
      const server = app.get('/', (req, res) => res.send('run ' + ++runs)).listen(0, '127.0.0.1')
      await new Promise((resolve) => server.once('listening', resolve))`,
    typed: `
      const app = framework().use(httpCache({ ttl: '1m', user: (req) => req.get('x-user') }))
      app.get('/:id', httpCache({ ttl: '1m' }), (req, res) => void res.send(req.params.id.length))
      // @ts-expect-error a bare number is no duration
      httpCache({ ttl: 60 })`,
  },
  fastify: {
    packages: ['fastify', '@types/node'],
    other: 'express',
    app: `
      const app = framework()
      await app.register(httpCache, { cache: createCache(), ttl: '1m' })
      await app.get('/', async () => 'run ' + ++runs).listen({ port: 0, host: '127.0.0.1' })
      const { server } = app`,
    typed: `
      const app = framework()
      app.register(httpCache, { ttl: '1m', skip: (req) => req.routeOptions.url === '/' })
      app.register(httpCache, { cache: app.httpCache })
      app.get('/:id', { config: { cache: { tags: ['{id}'] } } }, () => app.httpCache.clear())
      // @ts-expect-error a bare number is no duration
      app.get('/', { config: { cache: { ttl: 60 } } }, () => '')`,
  },
}

describeWith('git')('the package', function () {
  this.timeout(600_000)
  const sources = {}
  let folder

  before(async () => {
    folder = mkdtempSync(join(tmpdir(), 'herdless-package-'))
    // A copy of the working tree, since packing builds anew under the tests that are running.
    const repository = join(folder, 'repository')
    const skipped = /[\\/](?:node_modules|dist|\.git)$/
    cpSync(root, repository, {
      recursive: true,
      filter: (path) => !skipped.test(path) && path !== join(root, 'tmp'),
    })
    const identity = ['-c', 'user.name=test', '-c', 'user.email=test@example.invalid']
    for (const args of [
      ['init'],
      ['add', '.'],
      [...identity, 'commit', '--no-gpg-sign', '-m', 'Copy'],
    ]) {
      await run('git', args, { cwd: repository })
    }
    sources['git URL'] = `git+${pathToFileURL(repository)}`

    // The links to the tools dangle in the copy, so the build has only what the root lists.
    cpSync(join(root, 'node_modules'), join(repository, 'node_modules'), {
      recursive: true,
      verbatimSymlinks: true,
      filter: (path) => basename(path) !== '.conda',
    })
    const packed = await run('npm', ['pack', '--silent', '--pack-destination', folder], {
      cwd: repository,
    })
    sources.tarball = join(folder, packed.trim().split('\n').at(-1))
  })
  after(() => rmSync(folder, { recursive: true, force: true }))

  it('passes publint', async () => {
    expect(await runBin('publint', ['run', sources.tarball, '--strict'])).to.include('All good')
  })

  it('passes arethetypeswrong', async () => {
    expect(await runBin('attw', [sources.tarball])).to.include('No problems found')
  })

  describeWithRedis('installed with one Redis client', () => {
    const SCRIPT = `
      import { createCache } from 'herdless'
      import { redisStore } from 'herdless/redis'
      const start = () => createCache({ store: redisStore(process.argv[1]), breaker: { timeout: '10s' } })
      const [one, two] = [start(), start()]
      await one.set('k', 'shared', { tags: ['t'] })
      console.log(await two.get('k'), await two.invalidate({ tags: ['t'] }), await one.get('k'))
      await Promise.all([one.close(), two.close()])`

    async function runWith(...clients) {
      const cwd = mkdtempSync(join(folder, 'client-'))
      writeFileSync(join(cwd, 'package.json'), '{ "private": true }')
      await run('npm', [...INSTALL, sources.tarball, ...clients.map(withVersion)], { cwd })
      const { url } = await startRedis()
      return run(process.execPath, ['--input-type=module', '-e', SCRIPT, url], { cwd })
    }

    for (const client of ['redis', 'iovalkey']) {
      it(`uses ${client} for a URL, and lets the process end`, async () => {
        expect(await runWith(client)).to.equal('shared { confirmed: true } undefined\n')
      })
    }

    it('says what to install if there is none', async () => {
      expect((await rejection(runWith())).message).to.include('Run: npm install redis')
    })
  })

  /** A project with the package and no framework. From a git URL, npm has to build it first. */
  const projects = {}
  async function projectWith(source) {
    const cwd = join(folder, source.replace(' ', '-'))
    mkdirSync(cwd)
    writeFileSync(join(cwd, 'package.json'), '{ "private": true }')
    await run('npm', [...INSTALL, sources[source]], { cwd })
    return cwd
  }

  for (const source of ['tarball', 'git URL']) {
    for (const [name, { packages, other, app, typed }] of Object.entries(FRAMEWORKS)) {
      describe(`installed from a ${source} with only ${name}`, () => {
        let cwd
        const imports = `
          import framework from '${name}'
          import { createCache } from 'herdless'
          import { httpCache } from 'herdless/${name}'`
        const requires = imports.replace(/import (.*) from (.*)/g, 'const $1 = require($2)')

        before(async () => {
          cwd = join(folder, `${source.replace(' ', '-')}-${name}`)
          const project = await (projects[source] ??= projectWith(source))
          cpSync(project, cwd, { recursive: true, verbatimSymlinks: true })
          await run('npm', [...INSTALL, ...packages.map(withVersion)], { cwd })
          expect(existsSync(join(cwd, 'node_modules', other))).to.equal(false)
        })

        for (const [way, file, head] of [
          ['import', 'app.mjs', imports],
          ['require', 'app.cjs', requires],
        ]) {
          it(`caches by ${way}`, async () => {
            writeFileSync(
              join(cwd, file),
              `${head}\nlet runs = 0\nvoid (async () => {${app}\n${ASK}})()`,
            )
            expect(await run(process.execPath, [file], { cwd })).to.match(/^run 1 herdless; hit/)
          })
        }

        it('has no source map, and refers to none', () => {
          const dist = join(cwd, 'node_modules/herdless/dist')
          const files = readdirSync(dist, { recursive: true }).filter((file) => file.includes('.'))
          const isMapped = (file) =>
            file.endsWith('.map') || readFileSync(join(dist, file)).includes('sourceMappingURL')
          expect(files).to.include('src/index.js')
          expect(files.filter(isMapped)).to.deep.equal([])
        })

        if (source !== 'tarball') return
        it('compiles under strict tsc, with its own types checked too', async () => {
          const files = ['typed.mts', 'typed.cts']
          for (const file of files)
            writeFileSync(join(cwd, file), `${imports}\ncreateCache()\n${typed}`)
          const flags = '--strict --noEmit --module nodenext --types node'.split(' ')
          expect(await runBin('tsc', [...flags, ...files], { cwd })).to.equal('')
        })
      })
    }
  }
})
