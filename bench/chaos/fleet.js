import { once } from 'node:events'
import { Agent } from 'node:http'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { fileURLToPath } from 'node:url'
import { run } from '../../test/support/process.js'
import { startProxy } from '../../test/support/proxy.js'
import { startRedis } from '../../test/support/redis.js'
import { temporaryFolder } from '../../test/support/servers.js'
import { until } from '../../test/support/wait.js'
import { pinned } from '../lib/server.js'

const program = fileURLToPath(new URL('worker.js', import.meta.url))
const FAULT_MS = 2000
// For a reconnection and the breaker's next probe.
const RECOVERY_MS = 3000

/** Four processes, each with a way to Redis that can be cut. `onCall` holds their data. */
export async function startFleet(onCall) {
  let redis = await startRedis()
  let release = 1

  async function start(slot) {
    const child = pinned(
      '0,1',
      process.execPath,
      [program, slot.proxy.url, slot.framework, `${release}`],
      {
        stdio: ['ignore', 1, 2, 'ipc'],
      },
    )
    const [{ port }] = await once(child, 'message')
    child.on('message', async (message) =>
      child.send({ call: message.call, reply: await onCall(message) }, () => {}),
    )
    slot.worker = {
      child,
      port,
      release,
      pending: 0,
      agent: new Agent({ keepAlive: true }),
      killed: false,
    }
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

  /** Replaces the processes one at a time. Each finishes its requests and closes its cache. */
  async function deploy() {
    release++
    for (const slot of slots) {
      const old = slot.worker
      await start(slot)
      while (old.pending > 0) await sleep(10)
      old.child.send('close')
      await once(old.child, 'exit')
    }
  }

  /** Hands over to a replica that has everything, as a hosted Redis does for maintenance. */
  async function failover() {
    const [old, next] = [redis, await startRedis()]
    await next.admin.replicaof('127.0.0.1', old.port)
    await until(async () => (await old.admin.info('replication')).includes('state=online'))
    await old.admin.call('FAILOVER')
    await until(async () => (await next.admin.role())[0] === 'master')
    redis = next
    for (const { proxy } of slots) proxy.target = next.port
    await old.kill()
  }

  const faults = {
    'A rolling deploy': deploy,
    'A backup': () =>
      run('redis-cli', ['-p', `${redis.port}`, '--rdb', join(temporaryFolder(), 'dump.rdb')]),
    'A planned failover': failover,
    'A round trip of 300 ms': ({ proxy }) =>
      outage(
        [],
        () => (proxy.delay = 300),
        () => (proxy.delay = 0),
      ),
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
