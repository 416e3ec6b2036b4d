import assert from 'node:assert/strict'
import { fork } from 'node:child_process'
import { once } from 'node:events'
import { Redis } from 'ioredis'
import { startRedis } from '../lib/redis.js'
import { progress, table } from '../lib/report.js'

const MIB = 2 ** 20
const mebibytes = (bytes) => `${(bytes / MIB).toFixed(1)} MiB`

async function strain(settings, onMessage) {
  const execArgv = ['--expose-gc', '--max-old-space-size=320']
  const child = fork(
    new URL('../servers/strained.js', import.meta.url),
    [JSON.stringify(settings)],
    { execArgv },
  )
  const handled = []
  child.on(
    'message',
    (message) => (
      progress(`strain: ${Object.values(message)[0][0]}`),
      handled.push(onMessage(message))
    ),
  )
  assert.deepEqual(await once(child, 'exit'), [0, null])
  await Promise.all(handled)
}

export default async function ({ quick }) {
  const scale = quick ? 0.2 : 1
  const [memory, refusals, bookkeeping] = [[], [], []]
  await strain({ scale }, ({ held, refusal }) => {
    if (held) memory.push([held[0], mebibytes(held[1]), (held[1] / (128 * MIB)).toFixed(2)])
    else refusals.push([refusal[0], `\`${refusal[1]}\``, `${refusal[2].toFixed(1)} ms`])
  })

  const redis = await startRedis()
  const client = new Redis(redis.url)
  await strain({ scale, redis: redis.url }, async ({ held }) => {
    const [keys, info, log] = await Promise.all([
      client.dbsize(),
      client.info('memory'),
      client.llen('herdless:{default}:log'),
    ])
    bookkeeping.push([
      held[0],
      keys.toLocaleString('en'),
      log.toLocaleString('en'),
      mebibytes(/used_memory:(\d+)/.exec(info)[1]),
    ])
  })
  client.disconnect()
  await redis.stop()
  return [
    table(['After', 'Heap and buffers', 'Of the 128 MiB limit (target 1.25)'], memory),
    table(['Past a limit', 'Reason', 'Answered in'], refusals),
    table(['In Redis, after', 'Keys', 'Lines in the log', 'Memory'], bookkeeping),
  ].join('\n\n')
}
