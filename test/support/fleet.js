import { fork } from 'node:child_process'
import { once } from 'node:events'
import { Agent } from 'node:http'
import { setTimeout as sleep } from 'node:timers/promises'
import { bundled } from './bundled.js'
import { atEnd, later } from './cleanup.js'
import { send } from './client.js'
import { newNamespace } from './member.js'
import { kill, LOOPBACK_ENV } from './process.js'
import { stack } from './redis.js'
import { gate, times, until } from './wait.js'

// A process spends more on loading and on compiling its hot code than on most tests, so one that has
// closed its cache in good order serves the next test too.
const idle = { express: [], fastify: [] }

async function takeProcess(framework, mustBeNew) {
  if (!mustBeNew && idle[framework].length > 0) return idle[framework].pop()
  const program = await bundled('test/support/worker.js')
  const child = fork(program, [framework], { execArgv: [], env: LOOPBACK_ENV })
  atEnd(() => ((idle[framework] = []), kill(child)))
  await once(child, 'message')
  return child
}

/** Whether the process has closed all that the test opened. One that is paused or stuck has not. */
function stops(child) {
  return new Promise((resolve) => {
    setTimeout(resolve, 2000, false).unref()
    child.on('message', ({ stopped }) => stopped && resolve(true))
    child.send({ stopping: true }, (error) => error && resolve(false))
  }).finally(() => child.removeAllListeners('message'))
}

/** Four real processes, Express and Fastify by turns. `settings` may be a function of the index. */
export async function startFleet(settings) {
  const versions = new Map()
  const fleet = { runs: [], beforeReply() {} }
  const actions = {
    read: (id, worker) => (fleet.runs.push(worker), versions.get(id) ?? 0),
    write: (id) => versions.set(id, (versions.get(id) ?? 0) + 1).get(id),
  }
  const namespace = newNamespace()

  async function startWorker(index) {
    const own = typeof settings === 'function' ? settings(index) : settings
    const framework = index % 2 === 1 ? 'fastify' : 'express'
    // A skewed clock must be skewed from the start, and it stays so.
    const child = await takeProcess(framework, own.skew)
    const agent = new Agent({ keepAlive: true })
    later(async () => {
      agent.destroy()
      if (!own.skew && (await stops(child))) idle[framework].push(child)
      else await kill(child)
    })
    child.send({ settings: { namespace, library: stack.client, ...own } })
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
      if (!call) return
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
  // While a write waits for a lease or a failover, the readers would take every core to read the same
  // three versions. So each slows down after reading them twice, until the next write has ended.
  const readsSinceWrite = new Map()
  function pace(worker) {
    readsSinceWrite.set(worker, (readsSinceWrite.get(worker) ?? 0) + 1)
    if (readsSinceWrite.get(worker) > 6) return Promise.race([sleep(20), written])
  }
  let written = gate()
  const read = (worker) => async (_, id) => {
    await pace(worker)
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
    readsSinceWrite.clear()
    written.open()
    written = gate()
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
