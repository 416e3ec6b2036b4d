import type { Reason } from '../http/cache-status.js'
import { BoundedMap } from '../eviction/bounded-map.js'

/** `no-rule`: a rule of `false` keeps the cache out. */
export type Refused = Reason | 'no-rule'

export interface Refusal {
  readonly path: string
  readonly reason: Refused
  readonly count: number
  /** Of the last time. */
  readonly at: number
}

const MAX_REFUSALS = 1000
const LONGEST_PATH = 512

/** The paths that were lately not cached, and why. A query may hold secrets, and is left out. */
export class UncachedPaths {
  readonly #recent = new BoundedMap<{ -readonly [Field in keyof Refusal]: Refusal[Field] }>(
    MAX_REFUSALS,
  )

  note(whole: string, reason: Refused, at: number): void {
    const key = `${reason} ${whole.slice(0, LONGEST_PATH)}`
    const known = this.#recent.get(key)
    // Cut from the key, since a slice of the URL would keep all of that in memory.
    if (!known)
      return this.#recent.set(key, { path: key.slice(reason.length + 1), reason, count: 1, at })
    known.count++
    known.at = at
  }

  of(whole: string): Refusal[] {
    const path = whole.slice(0, LONGEST_PATH)
    return Array.from(this.#recent.entries(), ([, one]) => one).filter((one) => one.path === path)
  }
}
