import { spawn } from 'node:child_process'
import { randomInt } from 'node:crypto'
import { once } from 'node:events'
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs'
import { createServer } from 'node:net'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { Redis } from 'ioredis'
import { atEnd, later, shared } from './cleanup.js'
import { describeWith, kill } from './process.js'
import { CLIENTS } from './redis-clients.js'
import { times, until } from './wait.js'

export const describeWithRedis = describeWith('redis-server')

const USUAL = { name: 'Redis', server: 'redis-server' }
const STACKS = [
  USUAL,
  { name: 'Redis 8, node-redis', server: 'redis8-server', client: 'node-redis 6' },
  { name: 'Valkey, iovalkey', server: 'valkey-server', client: 'iovalkey' },
]

/** The server that tests start, and the client that their caches use. With none, they use a URL. */
export let stack = USUAL

/** Defines the same tests for each server, each with another client. */
export function describeOnEachServer(title, define) {
  for (const one of STACKS) {
    describeWith(one.server)(`${title} (${one.name})`, function () {
      before(() => void (stack = one))
      after(() => void (stack = USUAL))
      define.call(this)
    })
  }
}

/** What to give `redisStore` for a URL in the current stack. */
export function sourceFor(url) {
  if (typeof url !== 'string' || !stack.client) return url
  const client = CLIENTS[stack.client].single(url)
  later(() => CLIENTS[stack.client].close(client))
  return client
}

// These lie below the ports that the system hands out, so that no other socket takes one before its
// server has started. Each of Mocha's workers has a range of its own.
const PORTS = 5000
const FIRST_PORT = 12_000 + (Number(process.env.MOCHA_WORKER_ID ?? 3) % 4) * PORTS
let lastPort = randomInt(PORTS)

export async function freePort() {
  for (;;) {
    const port = FIRST_PORT + (++lastPort % PORTS)
    const server = createServer().listen(port, '127.0.0.1')
    if (!(await once(server, 'listening').catch(() => false))) continue
    await once(server.close(), 'close')
    return port
  }
}

/** A real server on loopback, which ends with the test unless `cleanUp` says otherwise. */
export async function startRedis(config = [], { cleanUp = later, args = [], stopped } = {}) {
  const { server: command } = stack
  const port = await freePort()
  const cwd = mkdtempSync(join(tmpdir(), 'herdless-redis-'))
  const base = [`port ${port}`, 'bind 127.0.0.1', 'save ""', 'repl-diskless-sync-delay 0']
  writeFileSync(join(cwd, 'redis.conf'), [...base, ...config].join('\n'))
  const admin = new Redis({
    port,
    host: '127.0.0.1',
    lazyConnect: true,
    retryStrategy: () => 20,
    maxRetriesPerRequest: null,
  })
  admin.on('error', () => {})
  let child
  const stop = () => child?.kill('SIGKILL')
  const server = {
    port,
    url: `redis://127.0.0.1:${port}`,
    admin,
    signal: (name) => child.kill(name),
    kill: () => child && kill(child),
    async start() {
      child = spawn(command, ['redis.conf', ...args], { cwd })
      let output = ''
      child.stdout.on('data', (text) => (output = (output + text).slice(-4000)))
      await until(() => /Ready to accept|\+monitor/.test(output) || child.exitCode !== null)
      if (child.exitCode !== null) throw new Error(`${command} did not start:\n${output}`)
    },
    /** Every key, by SCAN. */
    keys: async (match = '*') => (await admin.scanStream({ match, count: 1000 }).toArray()).flat(),
  }
  process.setMaxListeners(50).once('exit', stop)
  cleanUp(async () => {
    process.off('exit', stop)
    admin.disconnect()
    await server.kill()
    rmSync(cwd, { recursive: true, force: true })
  })
  if (!stopped) await server.start()
  return server
}

const servers = shared(() => startRedis([], { cleanUp: atEnd }))
/** One server for all the tests that do it no harm. */
export const sharedRedis = () => servers(stack.server)

const clusters = shared(() => startCluster(atEnd))
/** Three primaries, shared in the same way. */
export const sharedCluster = () => clusters(stack.server)

export async function startCluster(cleanUp = later) {
  const nodes = []
  for (const [index, [first, last]] of [
    [0, 5460],
    [5461, 10922],
    [10923, 16383],
  ].entries()) {
    const bus = await freePort()
    const config = ['cluster-enabled yes', `cluster-port ${bus}`, 'cluster-announce-ip 127.0.0.1']
    const node = await startRedis(config, { cleanUp })
    await node.admin.cluster('SET-CONFIG-EPOCH', index + 1)
    await node.admin.cluster('ADDSLOTS', ...times(last - first + 1, (slot) => first + slot))
    for (const other of nodes) await other.admin.cluster('MEET', '127.0.0.1', node.port, bus)
    nodes.push(node)
  }
  for (const { admin } of nodes) {
    await until(async () => (await admin.cluster('INFO')).includes('cluster_state:ok'))
  }
  return { nodes, seeds: nodes.map(({ port }) => ({ host: '127.0.0.1', port })) }
}

export async function startReplica(primary, config = []) {
  const replica = await startRedis([`replicaof 127.0.0.1 ${primary.port}`, ...config])
  await until(async () => (await replica.admin.info('replication')).includes('link_status:up'))
  return replica
}

/** A primary, a replica and one Sentinel. */
export async function startSentinel() {
  const primary = await startRedis()
  const replica = await startReplica(primary)
  const config = [
    `sentinel monitor main 127.0.0.1 ${primary.port} 1`,
    'sentinel down-after-milliseconds main 500',
    'sentinel failover-timeout main 2000',
  ]
  const sentinel = await startRedis(config, { args: ['--sentinel'] })
  await until(async () =>
    (await sentinel.admin.call('SENTINEL', 'REPLICAS', 'main')).flat().includes('ok'),
  )
  const options = {
    name: 'main',
    sentinels: [{ host: '127.0.0.1', port: sentinel.port }],
    failoverDetector: true,
  }
  return { primary, replica, options }
}
