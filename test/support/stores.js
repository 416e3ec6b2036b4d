import { memoryStore } from 'herdless'
import { redisStore } from 'herdless/redis'
import { coordinatorOf } from '../../dist/src/fleet/coordinator.js'
import { describeWithRedis, sharedRedis } from './redis.js'
import { until } from './wait.js'

export const memory = { name: 'memory', describe, options: () => ({}) }

const EXTRA_MS = 60_000

/** Entries must expire by the test's clock, not by Redis's. A wrapped store goes step by step. */
const lastingStepByStep = (store) => ({
  ...store,
  set: (key, bytes, ttl) => store.set(key, bytes, ttl + EXTRA_MS),
})

/** The same for a store that keeps its shortcuts, as a user's does. */
export function lasting(store) {
  const { shortcuts } = coordinatorOf(store)
  const put = shortcuts.put.bind(shortcuts)
  shortcuts.put = (entry, ...rest) => put({ ...entry, ttlMs: entry.ttlMs + EXTRA_MS }, ...rest)
  const wrapped = lastingStepByStep(store)
  shortcuts.plain.set = wrapped.set
  return wrapped
}

export const healthy = (cache) => until(() => cache.health().status === 'ok')

// A stall on a busy machine must not pass for an outage.
export const patient = { timeout: '10s' }

/** `framework` names the one on which the behaviour suite tries this arrangement. */
function onRedis(name, framework, near, prepare) {
  return {
    name,
    framework,
    describe: describeWithRedis,
    async options() {
      const far = prepare(redisStore((await sharedRedis()).url, { namespace: 'behaviour' }))
      return { store: [...near(), far], breaker: patient }
    },
    ready: (cache) => healthy(cache).then(() => cache.clear()),
  }
}

export const stores = [
  memory,
  onRedis('Redis', 'Fastify', () => [], lasting),
  // The fleet's tests cover these two tiers with shortcuts.
  onRedis('memory and Redis', 'Express 5', () => [memoryStore()], lastingStepByStep),
]
