import { coordinatorOf } from '../fleet/coordinator.js'
import { asStoreCall } from '../flight/run-context.js'
import type { BreakerSettings } from '../store/breaker.js'
import type { EntryValidator } from '../store/entry-validator.js'
import { memoryOf } from '../store/memory-store.js'
import type { TierSpec } from '../store/router.js'
import { Tier } from '../store/tier.js'
import type { Reporter } from '../telemetry/reporter.js'
import type { SteadyClock } from '../time/steady-clock.js'
import type { InvalidationLog } from './invalidation-log.js'

/** Stores of one name become `redis`, `redis-2`, and so on. */
export function makeTiers(
  tierSpecs: readonly TierSpec[],
  breaker: BreakerSettings,
  clock: SteadyClock,
  reporter: Reporter,
): Tier[] {
  return tierSpecs.map((tierSpec, index) => {
    const { store } = tierSpec
    const policies = memoryOf(store)?.policies
    if (policies) {
      policies.clock = clock
      policies.onError = (error) => reporter.callbackFailed('an eviction policy', error)
    }
    const before = tierSpecs
      .slice(0, index)
      .filter((other) => other.store.name === store.name).length
    const name = before > 0 ? `${store.name}-${before + 1}` : store.name
    const coordinator = coordinatorOf(store)
    if (coordinator) return new Tier(tierSpec, name, breaker, coordinator.clock, reporter)
    return new Tier(tierSpec, name, breaker, clock, reporter, asStoreCall)
  })
}

/** With no other process to hear from, remote entries are checked against this process's own log. */
export function ownValidator({ epoch }: InvalidationLog): EntryValidator {
  return {
    reachable: true,
    skew: 0,
    commit: (entry) => Promise.resolve({ epoch, counter: entry.checkedTo }),
    validate(entry, position) {
      entry.checkedTo = position.counter
      return Promise.resolve(position.epoch === epoch)
    },
  }
}
