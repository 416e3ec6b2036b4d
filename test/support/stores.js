import { memoryStore } from 'herdless'
import { redisStore } from 'herdless/redis'
import { describeWithRedis, sharedRedis } from './redis.js'
import { until } from './wait.js'

export const memory = { name: 'memory', describe, options: () => ({}) }

/** Entries must expire by the test's clock, not by Redis's. */
export const lasting = (store) => ({
  ...store,
  set: (key, bytes, ttl) => store.set(key, bytes, ttl + 60_000),
})

export const healthy = (cache) => until(() => cache.health().status === 'ok')

// A stall on a busy machine must not pass for an outage.
export const patient = { timeout: '10s' }

function onRedis(name, near) {
  return {
    name,
    describe: describeWithRedis,
    async options() {
      const far = lasting(redisStore((await sharedRedis()).url, { namespace: 'behaviour' }))
      return { store: [...near(), far], breaker: patient }
    },
    ready: (cache) => healthy(cache).then(() => cache.clear()),
  }
}

export const stores = [
  memory,
  onRedis('Redis', () => []),
  onRedis('memory and Redis', () => [memoryStore()]),
]
