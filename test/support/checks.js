import { checkerOf, HOLD_MS } from '../../dist/src/checking/checker.js'
import { engineOf } from '../../dist/src/cache.js'
import { verificationsOf } from '../../dist/src/read-through/verification.js'
import { until } from './wait.js'

/** Follows a cache's checks. `clock` is the manual clock that it runs on. */
export function watchChecks(cache, clock) {
  const engine = engineOf(cache)
  const events = []
  cache.on('cache.mismatch', (event) => events.push(event))
  const quiet = () =>
    until(() => verificationsOf(engine) + checkerOf(engine).comparing + engine.pendingWork === 0)
  return {
    events,
    quiet,
    /** Waits until this many requests in shadow mode have been dealt with. */
    counted: (count) => until(() => cache.stats().shadow.requests >= count).then(quiet),
    /** Lets the differences that are held back have their verdict, and gives each kind once. */
    async found() {
      await quiet()
      clock.advance(HOLD_MS)
      return [...new Set(events.map(({ kind, differences }) => `${kind} ${differences.join(' ')}`))]
    },
  }
}
