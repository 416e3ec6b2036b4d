import type { Position } from '../entry/codec.js'
import type { Entry } from '../entry/entry.js'
import type { Tier } from './tier.js'

/** An entry's bytes, and a way to validate it that needs no further call. */
export interface Checked {
  readonly bytes: Uint8Array
  readonly validate: EntryValidator['validate']
}

/** Quicker ways to read and write one tier, which is the validator's own store. */
export interface DirectAccess {
  readonly tier: Tier
  /** With `claims`, a miss also takes the fleet's lock, for the flight that is about to begin. */
  fetch(name: string, claims: boolean): Promise<Checked | 'invalid' | undefined>
  /** See `Shortcuts.markerList`. */
  markerList(entry: Entry): unknown
  /**
   * Commits and stores at once, if `isWanted` still holds. False means that it has to be done step
   * by step. `write` is the promise that the entry's flight waits for.
   */
  put(name: string, entry: Entry, isWanted: () => boolean, write: () => unknown): Promise<boolean>
}

/** Orders invalidations, and checks entries in the remote tiers against them. */
export interface EntryValidator {
  readonly reachable: boolean
  readonly direct?: DirectAccess | undefined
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
