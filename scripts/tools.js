// What only the tests, the examples and the lint need is listed in tools/package.json, because an
// install from a git URL installs all of the root's devDependencies in order to build.
import { spawn } from 'node:child_process'
import { once } from 'node:events'
import {
  existsSync,
  lstatSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  readlinkSync,
  rmSync,
  symlinkSync,
} from 'node:fs'
import { basename, dirname, join, relative, resolve, sep } from 'node:path'
import { isOutOfDate, run } from './install.js'

const manifest = (folder) => JSON.parse(readFileSync(join(folder, 'package.json'), 'utf8'))

/** The paths of a node_modules folder's packages and commands. */
function entries(modules) {
  return readdirSync(modules).flatMap((name) =>
    name === '.bin' || name.startsWith('@')
      ? readdirSync(join(modules, name)).map((inner) => join(modules, name, inner))
      : [join(modules, name)],
  )
}

/** An `npm install` in the root follows the links, and prunes what the tools depend on. */
export function missingTools(root) {
  const { dependencies, devDependencies } = manifest(root)
  const shared = Object.keys({ ...dependencies, ...devDependencies })
  const { packages } = JSON.parse(readFileSync(join(root, 'tools/package-lock.json'), 'utf8'))
  return Object.keys(packages).filter(
    (path) =>
      !packages[path].optional &&
      // A shared package is removed from the tools along with all that lies inside it.
      !shared.some((name) => `${path}/`.startsWith(`node_modules/${name}/`)) &&
      !existsSync(join(root, 'tools', path, 'package.json')),
  )
}

// This keeps to the lock file too, but unlike `npm ci` it keeps a compiled better-sqlite3.
const INSTALL = 'npm install --no-save --ignore-scripts --no-audit --no-fund'

const needsInstall = (root) => isOutOfDate(join(root, 'tools')) || missingTools(root).length > 0

/** Installs the tools in the background. If that fails, `installTools` tries again and reports it. */
export async function fetchTools(root) {
  if (!needsInstall(root)) return
  console.log('Installing the packages in tools/package.json')
  await once(spawn(INSTALL, { cwd: join(root, 'tools'), shell: true, stdio: 'inherit' }), 'exit')
}

export function installTools(root) {
  if (needsInstall(root)) run(INSTALL, join(root, 'tools'))
  linkTools(root)
}

/**
 * Links each tool and its commands into the root's node_modules, where dist/, the tests and the
 * examples all find it. A package.json in test/ would hide the name `herdless` from the tests.
 */
export function linkTools(root) {
  const [modules, tools] = [join(root, 'node_modules'), join(root, 'tools/node_modules')]
  const { dependencies, devDependencies } = manifest(root)

  // Without a copy of their own, the tools load the same @opentelemetry/api or keyv as dist/ does.
  for (const name of Object.keys({ ...dependencies, ...devDependencies })) {
    if (!existsSync(join(tools, name))) continue
    const [ours, theirs] = [modules, tools].map((folder) => manifest(join(folder, name)).version)
    if (parseInt(ours) === parseInt(theirs)) rmSync(join(tools, name), { recursive: true })
  }

  const wanted = new Map()
  for (const name of Object.keys(manifest(join(root, 'tools')).dependencies)) {
    if (!existsSync(join(tools, name))) continue
    wanted.set(join(modules, name), join(tools, name))
    const { bin = {}, name: realName } = manifest(join(tools, name))
    const commands = typeof bin === 'string' ? { [realName.split('/').at(-1)]: bin } : bin
    for (const [command, file] of Object.entries(commands))
      wanted.set(join(modules, '.bin', basename(command)), join(tools, name, file))
  }

  // A link that is right stays untouched, since tests may be running through it.
  for (const path of entries(modules)) {
    const target = lstatSync(path).isSymbolicLink() && resolve(dirname(path), readlinkSync(path))
    if (target === wanted.get(path)) wanted.delete(path)
    else if (target && target.startsWith(tools + sep)) rmSync(path)
  }
  for (const [path, target] of wanted) {
    if (existsSync(path)) {
      console.warn(`${relative(modules, path)} comes with the root's packages. That copy is used.`)
      continue
    }
    mkdirSync(dirname(path), { recursive: true })
    symlinkSync(relative(dirname(path), target), path, 'junction')
  }
}
