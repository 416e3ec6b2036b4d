import { createCache } from 'herdless'
import { engineOf } from '../../dist/src/cache.js'
import { later } from './cleanup.js'
import { send } from './client.js'
import { manualClock } from './clock.js'
import { frameworks } from './frameworks.js'
import { stores } from './stores.js'
import { until } from './wait.js'

export function recordingLogger() {
  const lines = []
  const at = (level) => (fields, message) => void lines.push({ level, message, ...fields })
  const events = (name) => lines.filter(({ event }) => event === name)
  return { lines, events, debug() {}, info: at('info'), warn: at('warn'), error: at('error') }
}

export function clientFor(port) {
  const method = (name) => (path, headers, extras) => send(port, name, path, headers, extras)
  return {
    port,
    get: method('GET'),
    head: method('HEAD'),
    put: method('PUT'),
    post: method('POST'),
    delete: method('DELETE'),
    options: method('OPTIONS'),
  }
}

/**
 * Starts an app. `routes` is one handler for every GET, or handlers by `'/path'` or `'PUT /path'`.
 * A handler gets `{ req, res, run, status, header }` and returns its body; `run` counts GETs from 1.
 */
export async function startApp(framework, store, options, routes, extras = {}) {
  const clock = manualClock()
  const logger = recordingLogger()
  const cache =
    options.cache ?? createCache({ clock, logger, ...(await store.options()), ...extras.cache })
  const engine = engineOf(cache)
  later(() => {
    // Ends the refreshes that a test left hanging.
    const closed = cache.close()
    clock.advance(3_600_000)
    return closed
  })
  await store.ready?.(cache)

  const app = { runs: 0, arrived: 0, clock, logger, cache }
  const named = typeof routes === 'function' ? { '/': routes, '/*': routes } : routes
  const handlers = Object.entries(named).map(([name, handler]) => {
    const [path, method = 'GET'] = name.split(' ').reverse()
    const counted = (context) => handler({ ...context, run: method === 'GET' ? ++app.runs : 0 })
    return [method, path, counted]
  })
  const { port } = await framework.start({
    after: [],
    before: [],
    ...extras,
    onRequest: () => void app.arrived++,
    handlers,
    options: { ...options, cache },
  })

  // Fastify closes before the cache does, and waits for those refreshes too.
  if (framework.kind === 'fastify') later(() => clock.advance(3_600_000))

  return Object.assign(app, clientFor(port), {
    ran: (count) => until(() => app.runs >= count),
    waiting: (count) => until(() => engine.flights.waitingRequests === count),
    queuedRuns: () => engine.runLimit.queued,
    /** No run, refresh or store write is under way. */
    idle: () => until(() => engine.pendingWork === 0),
    async advance(ms) {
      await until(() => !engine.entries.remote?.writes)
      clock.advance(ms)
    },
  })
}

/** Removes a suite's tests that `titles` has, and adds the others to `titles`. */
function keepNewTests(suite, titles) {
  const titleOf = (test) => test.titlePath().slice(suite.titlePath().length).join(' ')
  const earlier = new Set(titles)
  suite.eachTest((test) => {
    titles.add(titleOf(test))
    if (earlier.has(titleOf(test)))
      test.parent.tests = test.parent.tests.filter((other) => other !== test)
  })
}

/**
 * Defines the same tests for every framework in memory. On each arrangement with Redis a test runs
 * once: on that arrangement's framework, or else on the first framework that has the test.
 * With `WHOLE_GRID` set, every framework runs on every arrangement.
 */
export function behaviour(title, define) {
  for (const store of stores) {
    const chosen = process.env.WHOLE_GRID ? undefined : store.framework
    const isChosen = ({ name }) => Number(name === chosen)
    store.describe(`${title} (${store.name})`, () => {
      const titles = new Set()
      for (const framework of frameworks.toSorted((a, b) => isChosen(b) - isChosen(a))) {
        const suite = describe(framework.name, () => {
          define((...args) => startApp(framework, store, ...args), framework)
        })
        if (chosen) keepNewTests(suite, titles)
      }
    })
  }
}

export const counting = ({ run }) => `run ${run}`
