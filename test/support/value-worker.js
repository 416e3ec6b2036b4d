// One process of a fleet that caches values. It does what its parent asks, and tells of each load.
import { createCache, memoryStore } from 'herdless'
import { redisStore } from 'herdless/redis'
import { sqliteStore } from 'herdless/sqlite'

const { url, namespace, path } = JSON.parse(process.argv[2])
const far = path ? sqliteStore(path) : redisStore(url, { namespace })
const cache = createCache({ store: [memoryStore(), far], breaker: { timeout: '10s' } })

let release
let mirror
let loads = 0
const held = new Promise((resolve) => (release = resolve))
const load = () => ({ pid: process.pid, load: ++loads })
const slowly = async () => (await Promise.all([load(), held]))[0]

const actions = {
  ...cache,
  loads: () => loads,
  release: () => release(),
  herd: (key, size) => Promise.all(Array.from({ length: size }, () => cache.getOrSet(key, slowly))),
  schedule: (key, every) => void (mirror = cache.schedule(key, load, { every })),
  mirror: (key) => void (mirror = cache.mirror(key)),
  last: () => mirror.get(),
}

process.on('disconnect', () => process.exit())
process.on('message', async ({ call, action, args }) =>
  process.send({ call, result: await actions[action](...args) }),
)
process.send({})
