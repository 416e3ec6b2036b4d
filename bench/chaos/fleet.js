import { once } from 'node:events'
import { Agent } from 'node:http'
import { setTimeout as sleep } from 'node:timers/promises'
import { fileURLToPath } from 'node:url'
import { startProxy } from '../../test/support/proxy.js'
import { startRedis } from '../../test/support/redis.js'
import { pinned } from '../lib/server.js'

const program = fileURLToPath(new URL('worker.js', import.meta.url))
const FAULT_MS = 2000
// For a reconnection and the breaker's next probe.
const RECOVERY_MS = 3000

/** Four processes, each with a way to Redis that can be cut. `onCall` holds their data. */
export async function startFleet(onCall) {
  const redis = await startRedis()

  async function start(slot) {
    const child = pinned('0,1', process.execPath, [program, slot.proxy.url, slot.framework], {
      stdio: ['ignore', 1, 2, 'ipc'],
    })
    const [{ port }] = await once(child, 'message')
    child.on('message', async (message) =>
      child.send({ call: message.call, reply: await onCall(message) }, () => {}),
    )
    slot.worker = { child, port, agent: new Agent({ keepAlive: true }), killed: false }
    return slot
  }
  const frameworks = ['express', 'fastify', 'express', 'fastify']
  const slots = await Promise.all(
    frameworks.map(async (framework) =>
      start({ framework, proxy: await startProxy(redis.port), outageUntil: 0 }),
    ),
  )

  async function outage(affected, begin, end) {
    for (const slot of affected) slot.outageUntil = Infinity
    await begin()
    await sleep(FAULT_MS)
    await end()
    for (const slot of affected) slot.outageUntil = performance.now() + RECOVERY_MS
  }

  const faults = {
    'A process is killed': async (slot) => {
      slot.worker.killed = true
      slot.worker.child.kill('SIGKILL')
      await start(slot)
    },
    'A process is frozen': ({ worker: { child } }) =>
      outage(
        [],
        () => child.kill('SIGSTOP'),
        () => child.kill('SIGCONT'),
      ),
    'A process is cut off': (slot) => {
      const { proxy } = slot
      return outage(
        [slot],
        () => ((proxy.mode = 'silent'), proxy.silence()),
        () => ((proxy.mode = 'pass'), proxy.cut()),
      )
    },
    'Redis is killed': () => outage(slots, redis.kill, redis.start),
    'Redis is frozen': () =>
      outage(
        slots,
        () => redis.signal('SIGSTOP'),
        () => redis.signal('SIGCONT'),
      ),
  }
  return { slots, faults, recovered: () => sleep(RECOVERY_MS) }
}
