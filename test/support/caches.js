import { createCache } from 'herdless'
import { engineOf } from '../../dist/src/cache.js'
import { recordingLogger } from './app.js'
import { later } from './cleanup.js'
import { manualClock } from './clock.js'
import { healthy, patient, stores } from './stores.js'
import { until } from './wait.js'

/** A cache on the test's clock, which is closed when the test ends. */
export function newCache(options) {
  const { clock = manualClock(), logger = recordingLogger() } = options ?? {}
  const cache = createCache({ clock, logger, breaker: patient, ...options })
  const engine = engineOf(cache)
  later(() => {
    // Ends the reloads that a test left hanging.
    const closed = cache.close()
    clock.advance?.(3_600_000)
    return closed
  })
  const written = () => until(() => !engine.entries.remote?.writes)
  return Object.assign(cache, {
    clock,
    logger,
    engine,
    written,
    idle: () => until(() => engine.pendingWork === 0),
    advance: (ms) => written().then(() => clock.advance(ms)),
  })
}

export async function readyCache(options) {
  const cache = newCache(options)
  await healthy(cache)
  return cache
}

/** Defines the same tests in memory, on Redis and on both. */
export function onEachStore(title, define) {
  for (const store of stores) {
    store.describe(`${title} (${store.name})`, () =>
      define(async (options) => {
        const cache = newCache({ ...(await store.options()), ...options })
        await store.ready?.(cache)
        return cache
      }),
    )
  }
}

/** A loader that counts. `step` gets the number of the run and its signal. */
export function counter(step = (run) => run) {
  const load = async (signal) => step(++load.runs, signal)
  return Object.assign(load, { runs: 0, ran: (count) => until(() => load.runs >= count) })
}
