import { spawnSync } from 'node:child_process'
import { existsSync, mkdtempSync, readdirSync, rmSync, statSync, symlinkSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { createInterface } from 'node:readline'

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
  // PgBouncer, Varnish and nginx are here, which is not on an ordinary user's path.
  if (!process.env.PATH.split(':').includes('/usr/sbin')) process.env.PATH += ':/usr/sbin'
  return spawnSync('/bin/sh', ['-c', 'command -v "$0"', command]).status === 0
}

const isCi = ({ CI = '' }) => !['', '0', 'false'].includes(CI.toLowerCase())

/** Runs a command that may fail, except as root or in CI, where fewer tests would go unnoticed. */
export function attempt(command, cwd) {
  if (process.getuid?.() === 0 || isCi(process.env)) run(command, cwd)
  else spawnSync(command, { cwd, shell: true, stdio: 'inherit' })
}

/** Gives the reason why system packages may not be installed, or nothing if they may. */
export async function refusal({ isRoot, env, has, isTerminal, ask }) {
  if (!has('apt-get')) return 'there is no apt-get'
  if (isRoot) return undefined
  if (!has('sudo')) return 'there is no sudo'
  if (isCi(env)) return undefined
  if (!isTerminal) return 'there is no terminal on which to ask about sudo'
  return /^y(?:es)?$/i.test((await ask()).trim()) ? undefined : 'sudo was declined'
}

function ask(question) {
  const terminal = createInterface({ input: process.stdin, output: process.stderr })
  return new Promise((resolve) => {
    // The end of the input counts as no, and Ctrl-C stops the whole command.
    terminal.on('close', () => resolve('')).on('SIGINT', () => process.exit(130))
    terminal.question(question, resolve)
  }).finally(() => terminal.close())
}

const SERVICE_TOOLS = ['invoke-rc.d', 'update-rc.d', 'deb-systemd-invoke', 'deb-systemd-helper']

/**
 * Debian starts a server as it installs it, and again at each boot, whereas the tests start their own.
 * This gives an option for apt-get under which a package's scripts find tools that do nothing. Unlike a
 * `policy-rc.d`, it leaves nothing changed if the installation is interrupted.
 */
export function withoutServices() {
  const folder = mkdtempSync(join(tmpdir(), 'herdless-apt-'))
  process.once('exit', () => rmSync(folder, { recursive: true, force: true }))
  for (const tool of SERVICE_TOOLS) symlinkSync('/bin/true', join(folder, tool))
  return `-o 'DPkg::Path=${folder}:/usr/sbin:/usr/bin:/sbin:/bin'`
}

/**
 * Takes Debian's package names by command, and installs those whose command is missing, as far as
 * that is allowed. It says what is still missing and why, and gives those commands.
 */
export async function installCommands(packages) {
  const missing = () => Object.keys(packages).filter((command) => !hasCommand(command))
  const names = () => [...new Set(missing().map((command) => packages[command]))].join(' ')
  if (missing().length === 0) return []

  const isRoot = process.getuid?.() === 0
  let reason = await refusal({
    isRoot,
    env: process.env,
    has: hasCommand,
    isTerminal: process.stdin.isTTY && process.stderr.isTTY,
    ask: () => ask(`Install ${names()} with sudo apt-get? [y/N] `),
  })
  if (!reason) {
    const apt = `${isRoot ? '' : 'sudo '}env DEBIAN_FRONTEND=noninteractive apt-get -qq`
    console.log(`Installing ${names()} with apt-get`)
    const install = `${apt} update && ${apt} ${withoutServices()} install -y --no-install-recommends ${names()}`
    attempt(install)
    reason = 'apt-get did not provide them'
  }
  if (missing().length > 0) {
    console.warn(`Missing: ${missing().join(', ')}. They were not installed, because ${reason}.`)
    console.warn(`In Debian: sudo apt-get install ${names()}`)
  }
  return missing()
}
