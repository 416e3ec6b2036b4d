// node examples/functions.js
import { setTimeout as sleep } from 'node:timers/promises'
import { createCache } from 'herdless'

const cache = createCache()
let queries = 0

async function findUser(id) {
  queries++
  await sleep(100)
  return { id, team: 'blue' }
}

const user = cache.wrap(findUser, {
  ttl: '5m',
  key: 'user:{0}',
  tagsFrom: ({ team }) => `team:${team}`,
})

await Promise.all(Array.from({ length: 100 }, () => user(7)))
console.log(`100 calls at once, queries: ${queries}`)

await user(7)
console.log(`One more call, queries: ${queries}`)

await cache.invalidate({ tags: ['team:blue'] })
await user(7)
console.log(`After an invalidation, queries: ${queries}`)

const slow = (signal) => sleep(60_000, 'never', { signal })
const failure = await cache.getOrSet('slow', slow, { loadTimeout: '50ms' }).catch((error) => error)
console.log(`A loader that hangs: ${failure.name}`)

const flags = cache.schedule('flags', () => ({ checkout: true }), { every: '30s' })
await flags.ready()
console.log(`A scheduled value, with no waiting: ${JSON.stringify(flags.get())}`)

await cache.close()
