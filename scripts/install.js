import { spawnSync } from 'node:child_process'
import { existsSync, readdirSync, statSync } from 'node:fs'
import { join } from 'node:path'

/** Runs a command in the open, and exits if it fails. */
export function run(command, cwd) {
  const { status } = spawnSync(command, { cwd, shell: true, stdio: 'inherit' })
  if (status !== 0) process.exit(status ?? 1)
}

/** Whether a folder's packages are missing or older than its lock file. */
export function isOutOfDate(folder) {
  const changed = (file) => statSync(join(folder, file), { throwIfNoEntry: false })?.mtimeMs ?? 0
  return changed('node_modules/.package-lock.json') < changed('package-lock.json')
}

export function installPackages(folder) {
  if (!isOutOfDate(folder)) return
  console.log('Installing packages with npm ci')
  run('npm ci --include=dev --ignore-scripts', folder)
}

// Where Debian puts PostgreSQL's server programs.
const POSTGRES = '/usr/lib/postgresql'

export function hasCommand(command) {
  for (const version of existsSync(POSTGRES) ? readdirSync(POSTGRES) : []) {
    const folder = `:${POSTGRES}/${version}/bin`
    if (!process.env.PATH.includes(folder)) process.env.PATH += folder
  }
  return spawnSync('sh', ['-c', 'command -v "$0"', command]).status === 0
}

/** Installs the system package that has `command`, if that is missing. */
export function installCommand(command, name) {
  if (hasCommand(command)) return
  if (hasCommand('apt-get')) {
    const apt = `${process.getuid() === 0 ? '' : 'sudo '}env DEBIAN_FRONTEND=noninteractive apt-get -qq`
    console.log(`${command} is missing. Installing the package ${name} with apt-get`)
    run(`${apt} update && ${apt} install -y --no-install-recommends ${name}`)
  } else {
    console.error(`${command} is missing. Install it (in Debian: ${name}), then run this again.`)
    process.exit(1)
  }
}
