import { shorten } from '../entry/digest.js'
import { BoundedMap } from '../eviction/bounded-map.js'
import type { Clock } from '../time/clock.js'
import { sharesTraits, type Traits } from './traits.js'

const UNSHAREABLE_MS = 10_000
const FIRST_BACKOFF_MS = 1000
const MAX_BACKOFF_MS = 60_000

interface Hint {
  /** Until when requests skip the queue, indexed by the traits of the leader that was refused. */
  readonly unshareable: number[]
  failures: number
  retryAt: number
  slow: boolean
}

/**
 * Remembers which keys were lately uncacheable (hit-for-pass), failing or slow, until a shareable
 * result clears them. Losing a hint is harmless.
 */
export class KeyHints {
  readonly #hints: BoundedMap<Hint>

  constructor(
    limit: number,
    private readonly clock: Clock,
  ) {
    this.#hints = new BoundedMap(limit)
  }

  markUnshareable(key: string, traits: Traits): void {
    this.#ensure(key).unshareable[traits] = this.clock.monotonic() + UNSHAREABLE_MS
  }

  /** The caller's traits are worked out only if the key has a hint. */
  isUnshareable(key: string, caller: { readonly traits: Traits }): boolean {
    const until = this.#get(key)?.unshareable
    if (!until) return false
    const [own, now] = [caller.traits, this.clock.monotonic()]
    return until.some((time, traits) => sharesTraits(own, traits as Traits) && time > now)
  }

  backOff(key: string): void {
    const hint = this.#ensure(key)
    const pause = Math.min(FIRST_BACKOFF_MS * 2 ** hint.failures++, MAX_BACKOFF_MS)
    hint.retryAt = this.clock.monotonic() + pause
  }

  isBackingOff(key: string): boolean {
    return (this.#get(key)?.retryAt ?? -Infinity) > this.clock.monotonic()
  }

  /** The source passed its timeout, so callers with a stale copy need not wait for it again. */
  markSlow(key: string): void {
    this.#ensure(key).slow = true
  }

  isSlow(key: string): boolean {
    return this.#get(key)?.slow ?? false
  }

  clear(key: string): void {
    if (this.#hints.size > 0) this.#hints.delete(shorten(key))
  }

  #get(key: string): Hint | undefined {
    return this.#hints.size > 0 ? this.#hints.get(shorten(key)) : undefined
  }

  #ensure(key: string): Hint {
    const hint = this.#get(key) ?? { unshareable: [], failures: 0, retryAt: -Infinity, slow: false }
    this.#hints.set(shorten(key), hint)
    return hint
  }
}
