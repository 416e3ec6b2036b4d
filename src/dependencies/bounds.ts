import type { ReadVersion, Times } from '../entry/entry.js'
import { joinTagSets, type TagSet } from '../entry/invalidation.js'
import type { Reason } from '../entry/reasons.js'
import type { RunScope } from './scope.js'

/** What a run's dependencies make of its entry. Times are on the cache's clock. */
export interface Bounds {
  /** The entry's own tags, and those of everything that the run used. */
  readonly tagSet: TagSet
  readonly staleAt: number
  readonly endsAt: number
  readonly personal: boolean
  /** The reason to give if these bounds leave the entry no time at all. */
  readonly cause: Reason
}

export function boundsOf(scope: RunScope, own: TagSet, readVersion: ReadVersion): Bounds {
  const { engine } = scope
  const used = scope.used()
  const tagSet = joinTagSets(own, used)
  // The run may have read a replica that did not have the write yet.
  const lagEnd = engine.invalidations.lagEndsAt(tagSet)
  const mayLag =
    lagEnd > -Infinity && lagEnd > engine.now() - (engine.clock.monotonic() - readVersion.at)
  const endsAt = Math.min(used.endsAt, mayLag ? lagEnd : Infinity)
  return {
    tagSet,
    staleAt: Math.min(used.staleAt, endsAt),
    endsAt,
    personal: used.personal,
    cause: endsAt === lagEnd ? 'replica-lag' : 'stale-value',
  }
}

/** Shortens an entry's own times to fit its bounds. */
export function bounded(own: Times, bounds: Pick<Bounds, 'staleAt' | 'endsAt'>): Times {
  const staleAt = Math.min(own.staleAt, bounds.staleAt)
  const longest = bounds.endsAt === Infinity ? Infinity : bounds.endsAt - staleAt
  return {
    staleAt,
    staleWhileRevalidate: Math.min(own.staleWhileRevalidate, longest),
    staleIfError: Math.min(own.staleIfError, longest),
    revalidateFor: Math.min(own.revalidateFor, longest),
  }
}
