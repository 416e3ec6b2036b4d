import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { readFileSync } from 'node:fs'
import { setTimeout as sleep } from 'node:timers/promises'
import { fileURLToPath } from 'node:url'

const running = new Set()
process.on('exit', () => running.forEach((child) => child.kill()))
process.on('SIGINT', () => process.exit(130))

/** Starts a program on the given cores. It ends with this process at the latest. */
export function pinned(core, command, args, options) {
  const child = spawn('taskset', ['-c', String(core), command, ...args], options)
  running.add(child)
  const exited = once(child, 'exit').then(() => running.delete(child))
  return Object.assign(child, { exited, stop: () => (child.kill(), exited) })
}

/** The CPU time of a process and its children so far, in microseconds. */
export function cpuOf(pid) {
  const fields = readFileSync(`/proc/${pid}/stat`, 'utf8').split(') ')[1].split(' ')
  const children = readFileSync(`/proc/${pid}/task/${pid}/children`, 'utf8').match(/\d+/g) ?? []
  const own = (Number(fields[11]) + Number(fields[12])) * 10_000
  return children.reduce((sum, child) => sum + cpuOf(child), own)
}

/** Starts one of the apps in `servers/apps.js`, in a process of its own. */
export async function startApp(app, settings, cores = 0) {
  const main = fileURLToPath(new URL('../servers/main.js', import.meta.url))
  const child = pinned(cores, process.execPath, [main, app, JSON.stringify(settings)], {
    stdio: ['ignore', 'inherit', 'inherit', 'ipc'],
    env: { ...process.env, NODE_ENV: 'production' },
  })
  const died = child.exited.then(() => Promise.reject(new Error(`${app} ended`)))
  const reply = async () => (await Promise.race([once(child, 'message'), died]))[0]
  const { port } = await reply()
  /** Gives the handler's runs and the CPU time so far, and may set `handlerMs` for later runs. */
  const usage = (changes = {}) => (child.send(changes), reply())
  /** The same, once the server has worked off the requests that it had accepted. */
  async function settled() {
    for (let last = await usage(); ;) {
      await sleep(20)
      const next = await usage()
      if (next.runs === last.runs) return next
      last = next
    }
  }
  const runs = async () => (await usage()).runs
  return { port, pid: child.pid, usage, settled, runs, stop: child.stop }
}
