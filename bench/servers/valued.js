// As filled.js, with values, which are also held decoded.
import { createCache, memoryStore } from '../herdless.js'
import { bytesHeld } from '../lib/heap.js'
import { VALUES } from '../lib/payload.js'

const [maxBytes, kind, count] = process.argv.slice(2)
const cache = createCache({ store: memoryStore({ maxBytes: Number(maxBytes) }) })
const find = cache.wrap(async (id) => VALUES[kind](id), { name: 'find', ttl: '1h' })

async function fill(calls) {
  for (let id = 0; id < calls; id++) await find(id).then(() => find(id))
}

await fill(200)
await cache.clear()
const before = await bytesHeld()
await fill(Number(count))
console.log((await bytesHeld()) - before)
process.exit()
