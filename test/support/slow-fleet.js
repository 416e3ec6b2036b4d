import { memoryStore } from 'herdless'
import { redisStore } from 'herdless/redis'
import { readyCache } from './caches.js'
import { later } from './cleanup.js'
import { newNamespace } from './member.js'
import { startProxy } from './proxy.js'
import { sharedRedis } from './redis.js'

/** A cache whose invalidations are not confirmed between `freeze` and `thaw`. */
export async function startSlowFleet(options) {
  const proxy = await startProxy((await sharedRedis()).port)
  const far = redisStore(proxy.url, { namespace: newNamespace() })
  const cache = await readyCache({ store: [memoryStore(), far], ...options })
  const freeze = () => proxy.pairs.forEach((pair) => pair.hold())
  const thaw = () => proxy.pairs.forEach((pair) => pair.release())
  later(thaw)
  return { cache, proxy, freeze, thaw }
}
