import { fork } from 'node:child_process'
import { once } from 'node:events'
import { Agent } from 'node:http'
import { bundled } from './bundled.js'
import { later } from './cleanup.js'
import { send } from './client.js'
import { newNamespace } from './member.js'
import { kill } from './process.js'
import { stack } from './redis.js'
import { times, until } from './wait.js'

/** Four real processes, Express and Fastify by turns. `settings` may be a function of the index. */
export async function startFleet(settings) {
  const versions = new Map()
  const fleet = { runs: [], beforeReply() {} }
  const actions = {
    read: (id, worker) => (fleet.runs.push(worker), versions.get(id) ?? 0),
    write: (id) => versions.set(id, (versions.get(id) ?? 0) + 1).get(id),
  }
  const namespace = newNamespace()
  const program = await bundled('test/support/worker.js')

  async function startWorker(index) {
    const own = typeof settings === 'function' ? settings(index) : settings
    const json = JSON.stringify({
      namespace,
      library: stack.client,
      onFastify: index % 2 === 1,
      ...own,
    })
    const child = fork(program, [json], { execArgv: [] })
    const agent = new Agent({ keepAlive: true })
    later(() => (agent.destroy(), kill(child)))
    const [{ port }] = await once(child, 'message')
    async function ask(method, path) {
      const { status, text, cache } = await send(
        port,
        method,
        path,
        { 'Content-Length': 0 },
        { agent },
      )
      if (status !== 200) throw new Error(`${method} ${path} gave ${status}: ${text}`)
      return { ...JSON.parse(text), cache }
    }
    const worker = { child, ask, state: () => ask('GET', '/state') }
    child.on('message', async ({ call, action, id }) => {
      const result = actions[action](id, worker)
      await fleet.beforeReply(worker)
      child.send({ call, result }, () => {})
    })
    return worker
  }

  const workers = await Promise.all(times(4, startWorker))
  const states = (some = workers) => Promise.all(some.map((worker) => worker.state()))
  const all = (test) =>
    until(async () => (await states()).every(test), 40_000).catch(async (error) => {
      throw new Error(`The processes stayed as they are: ${JSON.stringify(await states())}`, {
        cause: error,
      })
    })
  return Object.assign(fleet, {
    workers,
    waiting: (count) =>
      until(async () => (await states()).reduce((sum, { waiters }) => sum + waiters, 0) === count),
    healthy: () =>
      all(({ status, tiers }) => status === 'ok' && tiers[1].queuedInvalidations === 0),
    cutOff: () => all(({ tiers }) => tiers[1].breaker !== 'closed'),
  })
}

/**
 * Reads three items on every process while one writer changes them. `oldReads` lists each read that
 * missed a write which was acknowledged as confirmed before it began, with how long before.
 */
export function startTraffic({ workers }, method = 'PUT', writers = workers) {
  const confirmedAt = times(3, () => [])
  const traffic = { writes: 0, reads: 0, hits: 0, oldReads: [] }
  let failure
  let stopped = false
  async function repeat(step) {
    for (let turn = 0; !stopped; turn++) await step(turn, turn % 3)
  }
  const read = (worker) => async (_, id) => {
    const began = performance.now()
    const known = confirmedAt[id].length - 1
    const { version, cache } = await worker.ask('GET', `/items/${id}`)
    traffic.reads++
    traffic.hits += Number(cache.startsWith('hit'))
    if (version < known)
      traffic.oldReads.push(began - confirmedAt[id].slice(version + 1).find(Boolean))
  }
  async function write(turn, id) {
    const { version, confirmed } = await writers[(turn >> 2) % writers.length].ask(
      method,
      `/items/${id}`,
    )
    if (confirmed) confirmedAt[id][version] = performance.now()
    traffic.writes++
  }
  const loops = [write, ...workers.map(read)].map((step) =>
    repeat(step).catch((error) => (failure ??= error)),
  )
  later(() => void (stopped = true))
  return Object.assign(traffic, {
    /** Resolves after this many more writes. */
    async run(writes) {
      const goal = traffic.writes + writes
      await until(() => failure ?? traffic.writes >= goal, 100_000)
      if (failure) throw failure
    },
    async stop() {
      stopped = true
      await Promise.all(loops)
      if (failure) throw failure
    },
  })
}
