import { spawnSync } from 'node:child_process'
import { existsSync, mkdirSync, readFileSync, rmSync, symlinkSync, writeFileSync } from 'node:fs'
import { createRequire } from 'node:module'
import { dirname, join } from 'node:path'
import { expect } from 'chai'
import { refusal } from '../../scripts/install.js'
import { linkTools, missingTools } from '../../scripts/tools.js'
import { root } from '../support/process.js'
import { temporaryFolder } from '../support/servers.js'

describe('leave to install system packages', () => {
  const NO_TERMINAL = 'there is no terminal on which to ask about sudo'
  for (const [who, { answer, lacks, ...situation }, expected] of [
    ['root', { isRoot: true, isTerminal: true, lacks: 'sudo' }, undefined],
    ['CI', { env: { CI: 'true' }, isTerminal: true }, undefined],
    ['a user with no terminal', {}, NO_TERMINAL],
    ['a user with CI=false', { env: { CI: 'false' } }, NO_TERMINAL],
    ['a user who says yes', { isTerminal: true, answer: ' Y' }, undefined],
    ['a user who says no', { isTerminal: true, answer: 'no way' }, 'sudo was declined'],
    ['a user who only presses Enter', { isTerminal: true, answer: '' }, 'sudo was declined'],
    ['a user with no sudo', { isTerminal: true, lacks: 'sudo' }, 'there is no sudo'],
    ['root with no apt-get', { isRoot: true, lacks: 'apt-get' }, 'there is no apt-get'],
  ]) {
    it(`is ${expected ? 'refused' : 'given'} for ${who}`, async () => {
      let asked = false
      const ask = () => ((asked = true), answer)
      const has = (command) => command !== lacks
      expect(await refusal({ env: {}, has, ask, ...situation })).to.equal(expected)
      expect(asked, 'asked').to.equal(answer !== undefined)
    })
  }
})

describe('a run without Redis', () => {
  it('passes the other tests, and names what it skipped and why', () => {
    const folder = temporaryFolder()
    const spec = join(folder, 'spec.mjs')
    writeFileSync(
      spec,
      `import { describeWith } from '${new URL('../support/process.js', import.meta.url)}'
       it('needs nothing', () => {})
       describeWith('redis-server')('a fleet', () => it('needs Redis', () => process.exit(9)))`,
    )
    const args = [join(root, 'node_modules/.bin/mocha'), '--no-config', '--no-color', spec]
    const options = { env: { PATH: folder }, encoding: 'utf8' }
    const { status, stdout, stderr } = spawnSync(process.execPath, args, options)
    expect(status).to.equal(0)
    expect(stdout).to.include('1 passing').and.include('1 pending')
    expect(stderr).to.equal('Skipped, because redis-server is missing:\n  - a fleet\n')
  })
})

describe('the tools', () => {
  function project(files) {
    const folder = temporaryFolder()
    for (const [path, content] of Object.entries(files)) {
      mkdirSync(dirname(join(folder, path)), { recursive: true })
      writeFileSync(join(folder, path), JSON.stringify(content))
    }
    return folder
  }

  it('load the same OpenTelemetry API and Keyv as the package does', () => {
    const own = createRequire(join(root, 'dist/src/index.js'))
    for (const [tool, shared] of [
      ['@opentelemetry/sdk-trace-node', '@opentelemetry/api'],
      ['@keyv/postgres', 'keyv'],
      ['@keyv/postgres', 'pg'],
    ]) {
      expect(createRequire(own.resolve(tool)).resolve(shared)).to.equal(own.resolve(shared))
    }
  })

  it('are linked with their commands, and unlinked once they are no longer listed', () => {
    const folder = project({
      'package.json': {},
      'node_modules/.package-lock.json': {},
      'tools/package.json': { dependencies: { '@a/new': '1' } },
      'tools/node_modules/@a/new/package.json': { name: '@a/new', bin: 'main.js' },
      'tools/node_modules/@a/new/main.js': 'main',
      'tools/node_modules/old/package.json': { name: 'old' },
    })
    symlinkSync('../tools/node_modules/old', join(folder, 'node_modules/old'))
    linkTools(folder)
    for (const path of ['@a/new/main.js', '.bin/new'])
      expect(readFileSync(join(folder, 'node_modules', path), 'utf8')).to.equal('"main"')
    expect(existsSync(join(folder, 'node_modules/old'))).to.equal(false)
  })

  it('count as missing once npm has pruned one of their own packages', () => {
    const packages = { 'node_modules/a': {}, 'node_modules/b': { optional: true } }
    const folder = project({
      'package.json': { dependencies: { shared: '1' } },
      'tools/package-lock.json': { packages: { ...packages, 'node_modules/shared': {} } },
      'tools/node_modules/a/package.json': {},
    })
    expect(missingTools(folder)).to.deep.equal([])
    rmSync(join(folder, 'tools/node_modules/a'), { recursive: true })
    expect(missingTools(folder)).to.deep.equal(['node_modules/a'])
  })
})

describe('a stack trace with --enable-source-maps', () => {
  it('points at the TypeScript source', () => {
    const script = "import { createCache } from 'herdless'; createCache({ unknown: 1 })"
    const args = ['--enable-source-maps', '--input-type=module', '-e', script]
    const { stderr } = spawnSync(process.execPath, args, { cwd: root, encoding: 'utf8' })
    expect(stderr).to.match(/src\/cache\.ts:\d+/)
  })
})
