import { execFile, spawn } from 'node:child_process'
import { once } from 'node:events'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { SHORT_RUN } from '../../scripts/short-run.js'
import { later } from './cleanup.js'
import { isInstalled, SERVERS } from './programs.js'
import { until } from './wait.js'

export const root = fileURLToPath(new URL('../..', import.meta.url))

/**
 * The environment for a program that only talks to the tests' own servers. With extra certificates,
 * Node 20 parses every root certificate at its start, which takes longer than the rest of the start.
 */
export const LOOPBACK_ENV = { ...process.env, NODE_EXTRA_CA_CERTS: undefined }

/** Runs a command to its end, and gives its output. A failure shows all that it printed. */
export function run(command, args, options) {
  return new Promise((resolve, reject) => {
    execFile(command, args, { cwd: root, ...options }, (error, stdout) => {
      if (error) reject(Object.assign(error, { message: `${error.message}\n${stdout}` }))
      else resolve(stdout)
    })
  })
}

// The other tools pass their flags on to workers, which refuse those of V8.
const SINGLE_PROCESS = ['tsc', 'attw', 'jest']

/** Node's arguments for one of the tools' commands. */
export function toolArgs(name, args) {
  const flags = SINGLE_PROCESS.includes(name) ? SHORT_RUN : []
  return [...flags, join(root, 'node_modules/.bin', name), ...args]
}

/** The same as `run`, for one of the tools' commands. */
export const runBin = (name, args, options) => run(process.execPath, toolArgs(name, args), options)

export async function kill(child) {
  if (child.exitCode !== null || child.signalCode !== null) return
  child.kill('SIGKILL')
  await once(child, 'exit')
}

/** Starts a program that is killed when the test ends. `printed` waits for a match in its output. */
export function launch(command, args, options) {
  const child = spawn(command, args, { cwd: root, ...options })
  let output = ''
  for (const stream of [child.stdout, child.stderr]) stream.on('data', (text) => (output += text))
  later(() => kill(child))
  async function printed(pattern) {
    await until(() => pattern.test(output) || child.stdout.readableEnded, 60_000)
    if (!pattern.test(output)) throw new Error(`It ended without ${pattern}:\n${output}`)
    return pattern.exec(output)
  }
  return Object.assign(child, { printed })
}

const skipped = new Map()

function reportSkipped() {
  for (const [need, titles] of skipped) {
    console.warn(`Skipped, because ${need} is missing:`)
    for (const title of titles) console.warn(`  - ${title}`)
  }
}

const needing = (kind) => (need) => (title, define) => {
  // `npm run test:fast` leaves these out on purpose, so they do not count as skipped.
  if (process.env.WITHOUT_SERVERS && SERVERS.includes(need)) return undefined
  if (isInstalled(need)) return globalThis[kind](title, define)
  if (skipped.size === 0) process.once('exit', reportSkipped)
  skipped.set(need, (skipped.get(need) ?? new Set()).add(title))
  return globalThis[kind].skip(title, define)
}

/** `describe`, for suites that need a program. Without it, each is skipped, and named at the end. */
export const describeWith = needing('describe')

/** The same for one test. */
export const itWith = needing('it')
