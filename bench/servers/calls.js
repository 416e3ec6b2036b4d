// Prints how long an awaited hit takes in one function cache, in nanoseconds, once for each message.
import assert from 'node:assert/strict'
import { createCache } from '../herdless.js'

const KEYS = 1000
let runs = 0
const [contender, shape] = process.argv.slice(2)
const byObject = shape === 'object'
const idIn = (query) => (byObject ? query.id : query)
const find = async (query) => (
  runs++,
  { id: idIn(query), name: 'Kettle', price: 10, inStock: true }
)
const key = byObject ? 'product:{id}' : 'product:{0}'

const contenders = {
  herdless: () => createCache().wrap(find),
  template: () => createCache().wrap(find, { key, tags: [key] }),
  keyFunction: () => createCache().wrap(find, { key: (query) => `product:${idIn(query)}` }),
  async ocache() {
    const { defineCachedFunction } = await import('ocache')
    return defineCachedFunction(find, { name: 'find', maxAge: 3600 })
  },
  async dedupe() {
    const { createCache } = await import('async-cache-dedupe')
    const cache = createCache({ ttl: 3600, storage: { type: 'memory', options: { size: 10_000 } } })
    cache.define('find', find)
    return (query) => cache.find(query)
  },
  async bento() {
    const { BentoCache, bentostore } = await import('bentocache')
    const { memoryDriver } = await import('bentocache/drivers/memory')
    const memory = bentostore().useL1Layer(memoryDriver({ maxItems: 10_000 }))
    const bento = new BentoCache({ default: 'memory', stores: { memory } })
    return (query) =>
      bento.getOrSet({ key: `product:${idIn(query)}`, ttl: '1h', factory: () => find(query) })
  },
}

const cached = await contenders[contender]()

async function turn() {
  const started = performance.now()
  let calls = 0
  for (; performance.now() - started < 300; calls += KEYS) {
    for (let id = 0; id < KEYS; id++)
      if ((await cached(byObject ? { id } : id)).id !== id) assert.fail('A wrong value')
  }
  assert.equal(runs, KEYS)
  return (1e6 * (performance.now() - started)) / calls
}

process.on('message', async () => process.send(await turn())).on('disconnect', () => process.exit())
await turn()
process.send(await turn())
