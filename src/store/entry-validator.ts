import type { Position } from '../entry/codec.js'
import type { Entry } from '../entry/entry.js'

/** Orders invalidations, and checks entries in the remote tiers against them. */
export interface EntryValidator {
  readonly reachable: boolean
  /** The validator's wall clock minus ours. */
  readonly skew: number
  /** The position to store an entry under, or undefined if it must not be stored. */
  commit(entry: Entry): Promise<Position | undefined>
  /**
   * Resolves to true if an entry stored under `position` is still valid. It may mark the entry
   * stale.
   */
  validate(entry: Entry, position: Position): Promise<boolean>
  /**
   * An entry that was stored at this position or later needs no `validate`, because this process
   * has yet to apply any invalidation that came after it.
   */
  horizon?(): Position | undefined
}
