import type { Engine } from '../engine/engine.js'
import type { Reason } from '../entry/reasons.js'

/** A call of a wrapped function that has a `scope`. What that option returns is the call's partition. */
export interface PartitionedCall {
  readonly name: string
  readonly partition: string
  /** Gives the partition of the code that is running now. */
  readonly read: () => string | undefined
}

/** Something that a run used, and the limits that it sets for the run's entry. */
export interface Dependency {
  /** The cache whose invalidations cover `tags`, and whose clock the times are on. */
  readonly engine: Engine
  /** Prefixed, as in a `TagSet`. */
  readonly tags: readonly string[]
  /** The keys of values, prefixed with `u`. */
  readonly names?: readonly string[]
  /** The entry may be fresh until this time at most. */
  readonly staleAt?: number
  /** The entry must not be served after this time, even as a stale copy. */
  readonly endsAt?: number
  /** True if it is one user's data. */
  readonly personal?: boolean
  readonly partitioned?: PartitionedCall
  /** Set if the run's result must reach nobody but its own caller. */
  readonly refusal?: Reason | undefined
}

/** Whatever takes note of the dependencies of the code that is running now. */
export interface Dependent {
  add(dependency: Dependency): void
}
