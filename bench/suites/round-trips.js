import assert from 'node:assert/strict'
import { setTimeout as sleep } from 'node:timers/promises'
import { fetchFrom } from '../lib/compare.js'
import { startDelay, startRedis } from '../lib/redis.js'
import { median, progress, table, targetRow, timed } from '../lib/report.js'
import { startApp } from '../lib/server.js'

const bytes = 2000
const DELAY = 40

/** Counts round trips by time, since each reply is held back. */
async function roundTrips(redis) {
  progress('round trips')
  const delay = await startDelay(redis, DELAY)
  const server = await startApp('herdless', { bytes, redis: delay.url, near: false })
  await sleep(1000)
  const rows = []
  let id = 0
  async function count(title, goal, runs, request) {
    const before = await server.runs()
    const times = []
    while (times.length < 9) times.push(await request())
    assert.equal((await server.runs()) - before, runs * times.length)
    rows.push(targetRow(title, goal, Math.floor(median(times) / DELAY), { isCost: true, unit: '' }))
  }
  const time = (path) => timed(() => fetchFrom(server, path))
  for (const path of ['/products/1', '/varied/1', '/plain/1']) await fetchFrom(server, path)
  await sleep(1000)
  await count('Round trips for a hit in Redis', 1, 0, () => time('/products/1'))
  await count('With the `Vary` that its rule last had', 1, 0, () => time('/varied/1'))
  // A hit with no `Vary` under the same rule makes the cache forget which variant to ask for.
  await count('With a new `Vary`', 2, 0, () => time('/plain/1').then(() => time('/varied/1')))
  // The response does not wait for its entry to be stored.
  await count("Round trips before a miss's handler starts", 1, 1, () =>
    time(`/products/new${id++}`),
  )
  await server.stop()
  delay.stop()
  return rows
}

export default async function () {
  const redis = await startRedis()
  const targets = await roundTrips(redis)
  await redis.stop()
  return table(['Measure', 'Target', 'Measured', ''], targets)
}
