// A project that has installed the built package from a tarball. It lies inside this one, so that
// it finds the frameworks and test runners among the tools.
import {
  cpSync,
  mkdirSync,
  mkdtempSync,
  readFileSync,
  renameSync,
  rmSync,
  writeFileSync,
} from 'node:fs'
import { dirname, join } from 'node:path'
import { pathToFileURL } from 'node:url'
import { buildCommonjs } from '../../scripts/build-commonjs.js'
import { bundle } from '../../scripts/bundle.js'
import { oncePerRun } from './once-per-run.js'
import { root, run, toolArgs } from './process.js'

const TARBALL = 'herdless.tgz'

async function packAndInstall(cwd) {
  // Without its scripts, since `prepare` would build anew under the tests that are running.
  const manifest = { ...JSON.parse(readFileSync(join(root, 'package.json'))), scripts: {} }
  cpSync(join(root, 'dist'), join(cwd, 'source/dist'), { recursive: true })
  bundle(join(cwd, 'source/dist'))
  buildCommonjs(join(cwd, 'source/dist'))
  writeFileSync(join(cwd, 'source/package.json'), JSON.stringify(manifest))
  const packed = await run('npm', ['pack', '--silent', './source'], { cwd })
  rmSync(join(cwd, 'source'), { recursive: true })
  renameSync(join(cwd, packed.trim()), join(cwd, TARBALL))

  writeFileSync(join(cwd, 'package.json'), '{ "private": true }')
  await run('npm', [...INSTALL, join(cwd, TARBALL)], { cwd })
  writeFileSync(join(cwd, 'load.mjs'), 'export default (name) => import(name)')
}

export async function installed() {
  const cwd = await oncePerRun('installed', packAndInstall)
  const { default: load } = await import(pathToFileURL(join(cwd, 'load.mjs')))

  /** Writes files to a new folder of the project, and returns its path. */
  function folderWith(files) {
    const folder = mkdtempSync(join(cwd, 'app-'))
    for (const [name, text] of Object.entries({ 'package.json': '{}', ...files })) {
      mkdirSync(dirname(join(folder, name)), { recursive: true })
      writeFileSync(join(folder, name), text)
    }
    return folder
  }
  return { cwd, tarball: join(cwd, TARBALL), load, folderWith }
}

export const INSTALL = ['install', '--prefer-offline', '--no-audit', '--no-fund']

/** An object that has these entry points' exports once the suite has started. */
export function fromInstalled(...names) {
  const exports = {}
  before(async function () {
    this.timeout(180_000)
    const { load } = await installed()
    for (const name of ['herdless', ...names])
      exports[name.replace('herdless/', '')] = await load(name)
  })
  return exports
}

/** Runs one of the tools' commands, and gives all that it printed. */
export const runTool = (name, args, cwd, env) =>
  run('sh', ['-c', '"$0" "$@" 2>&1', process.execPath, ...toolArgs(name, args)], {
    cwd,
    env: { ...process.env, NO_COLOR: '1', ...env },
  })
