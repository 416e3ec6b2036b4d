import { memoryStore } from 'herdless'
import { redisStore } from 'herdless/redis'
import { startApp } from './app.js'
import { frameworks } from './frameworks.js'
import { sourceFor } from './redis.js'
import { healthy, lasting, patient } from './stores.js'

let namespaces = 0
export const newNamespace = () => `test${++namespaces}`

export const RULE = { ttl: '1m', host: false, tags: ['all'] }

/** One app of a fleet, in this process, with a cache and connections of its own. */
export function startMember(source, handler, settings = {}) {
  const {
    rule,
    near = true,
    wrap = (store) => store,
    breaker = patient,
    ready = healthy,
    cache,
    framework = frameworks[1],
    ...options
  } = settings
  const far = wrap(lasting(redisStore(sourceFor(source), { lease: '200ms', ...options })))
  const store = {
    options: () => ({ store: near ? [memoryStore(), far] : far, breaker, ...cache }),
    ready,
  }
  return startApp(framework, store, { ...RULE, ...rule }, handler)
}

/** The response, once the request has left nothing under way. */
export async function settled(app, path = '/a', headers) {
  const response = await app.get(path, headers)
  await app.idle()
  return response
}
