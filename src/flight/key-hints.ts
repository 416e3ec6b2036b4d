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
  /** Its last run failed. */
  failing: boolean
  /** That failure came after the head, when no stale copy could stand in for it. */
  breaksOff: boolean
  /** Until when its runs count as streaming for longer than callers should wait. */
  streamsUntil: number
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
    const hint = this.#ensure(key)
    hint.unshareable[traits] = this.clock.monotonic() + UNSHAREABLE_MS
    hint.failing = false
  }

  /**
   * The mark lasts until a run is quick again, however long the entry lasts in between. A body of
   * known length has only stalled, which says little about the next one.
   */
  markStreaming(key: string, hasLength = false): void {
    this.#ensure(key).streamsUntil = hasLength ? this.clock.monotonic() + UNSHAREABLE_MS : Infinity
  }

  isStreaming(key: string): boolean {
    const hint = this.#get(key)
    return hint !== undefined && hint.streamsUntil > this.clock.monotonic()
  }

  /** The caller's traits are worked out only if the key has a hint. */
  isUnshareable(key: string, caller: { readonly traits: Traits }): boolean {
    const hint = this.#get(key)
    if (!hint) return false
    const until = hint.unshareable
    const [own, now] = [caller.traits, this.clock.monotonic()]
    return until.some((time, traits) => sharesTraits(own, traits as Traits) && time > now)
  }

  /** Several runs that fail together, or one that is reported twice, double the pause only once. */
  backOff(key: string, atLeast = 0): void {
    const [hint, now] = [this.#ensure(key), this.clock.monotonic()]
    if (hint.retryAt <= now)
      hint.retryAt = now + Math.min(FIRST_BACKOFF_MS * 2 ** hint.failures++, MAX_BACKOFF_MS)
    hint.retryAt = Math.max(hint.retryAt, now + atLeast)
  }

  /** The source failed, so callers with a stale copy get that, and only a refresh tries it again. */
  markFailing(key: string, retryAfter: number): void {
    this.backOff(key, retryAfter)
    this.#ensure(key).failing = true
  }

  /** The source broke off or stalled in the middle of its body. */
  markBroken(key: string): void {
    this.markFailing(key, 0)
    this.#ensure(key).breaksOff = true
  }

  breaksOff(key: string): boolean {
    return this.#get(key)?.breaksOff ?? false
  }

  isFailing(key: string): boolean {
    return this.#get(key)?.failing ?? false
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
    const hint = this.#get(key) ?? {
      unshareable: [],
      failures: 0,
      retryAt: -Infinity,
      slow: false,
      failing: false,
      breaksOff: false,
      streamsUntil: -Infinity,
    }
    this.#hints.set(shorten(key), hint)
    return hint
  }
}
