// Strains a cache with default limits, and prints what the process holds beyond its start.
import { once } from 'node:events'
import { setTimeout as sleep } from 'node:timers/promises'
import { sendInProcess } from '../../test/support/socketless.js'
import { createCache, memoryStore, redisStore, withCache } from '../herdless.js'
import { bytesHeld } from '../lib/heap.js'

const { scale, redis } = JSON.parse(process.argv[2])
const MIB = 2 ** 20
const [small, piece] = [Buffer.alloc(2000), Buffer.alloc(MIB)]
const cache = createCache({ store: redis ? [memoryStore(), redisStore(redis)] : memoryStore() })
let held = Promise.resolve()
let open = 0

async function handler(req, res) {
  const [, kind, size] = req.url.split('/')
  if (kind === 'held' && open++ === 0) await held
  if (kind === 'tagged')
    res.setHeader('Cache-Tag', Array.from({ length: Number(size) }, (_, tag) => tag).join())
  if (kind === 'varied') res.setHeader('Vary', 'X-Variant')
  if (kind !== 'large') return res.end(small)
  for (let left = Number(size); left > 0; left--) if (!res.write(piece)) await once(res, 'drain')
  await held
  res.end()
}

const listener = withCache(handler, {
  cache,
  ttl: redis ? '5s' : '1h',
  handlerTimeout: '1h',
  tags: (req) => req.url,
})
const get = (url, headers, to = listener) =>
  new Promise((resolve) => sendInProcess(to, { url, headers, keepBody: false }, resolve))
const uncached = (req, res) => held.then(() => res.end(small))

let urls = 0
async function distinct(count) {
  const end = urls + count
  const client = async () => {
    while (urls < end) {
      const url = `/products/${urls++}`
      await get(url)
      if (urls % 10 === 0) await cache.invalidate({ tags: [`${url}/other`] })
      if (urls % 64 === 0) await new Promise(setImmediate)
    }
  }
  await Promise.all(Array.from({ length: 32 }, client))
}

/** Measures while the handlers are held, and again once all is answered. */
async function atOnce(title, count, send) {
  let release
  held = new Promise((resolve) => (release = resolve))
  let left = count
  for (let sent = 0; sent < count; sent++) {
    send(sent).then(() => left--)
    if (sent % 100 === 0) await new Promise(setImmediate)
  }
  await sleep(2000)
  await note(`${title}, under way`)
  release()
  while (left > 0) await sleep(50)
  await note(`${title}, afterwards`)
}

async function refusal(title, url, headers) {
  const [started, before] = [performance.now(), cache.stats().byReason]
  await get(url, headers)
  const ms = performance.now() - started
  const [reason] =
    Object.entries(cache.stats().byReason).find(
      ([name, { requests }]) => requests > (before[name]?.requests ?? 0),
    ) ?? []
  process.send({ refusal: [title, reason, ms] })
}

await distinct(2000)
await cache.clear()
const start = await bytesHeld()
const note = async (title) => process.send({ held: [title, (await bytesHeld()) - start] })
const number = (value) => value.toLocaleString('en')

for (let quarter = 1; quarter <= 4; quarter++) {
  await distinct(250_000 * scale)
  await note(`${number(quarter * 250_000 * scale)} URLs`)
}
if (!redis) {
  await atOnce('Then 100,000 requests for one held URL', 100_000, () => get('/held'))
  await atOnce('Then 10,000 requests held with no cache', 10_000, () => get('/', {}, uncached))
  await atOnce('Then 200 streams of 7 MiB', 200, (index) => get(`/large/7/${index}`))
  for (let variant = 0; variant < 64; variant++) await get('/varied', { 'x-variant': `${variant}` })
  await refusal('A body of 1 GiB', '/large/1024')
  await refusal('A URL of 1 MiB', `/${'a'.repeat(MIB)}`)
  await refusal('4,000 query parameters', `/?${'a&'.repeat(4000)}`)
  await refusal('100,000 tags', '/tagged/100000')
  await note('Then input past each limit')
}
await cache.close()
process.disconnect()
