import type { Position } from '../entry/codec.js'
import type { Clock } from '../time/clock.js'
import type { InvalidationRecord, Renewal } from './coordinator.js'

export interface LogListener {
  /** Applies the next log records. The last of them is at `position`. */
  apply(lines: readonly InvalidationRecord[], position: Position): void
  /** Log records were missed, so anything may have been invalidated. That is always so on joining. */
  missed(isJoining: boolean): void
  /** Called when the log was lost, though nobody has seen a record in it that this process missed. */
  doubted(): void
  /** The coordinator's clock was set back, so the entries that it holds look younger than they are. */
  clockWentBack(): void
}

// A smaller step back, such as a leap second, is not worth emptying the cache for.
const STEP_TOLERANCE = 1000
// Other processes have this long to say how far they saw a lost log go.
const HEARING_MS = 60_000

/** Tracks how much of the shared invalidation log this process has applied. */
export class LogReader {
  applied: Position | undefined
  /** The coordinator's time at the last renewal. */
  #lastTime = -Infinity
  #lost: { readonly applied: Position; readonly at: number } | undefined

  constructor(
    private readonly clock: Clock,
    private readonly listener: LogListener,
  ) {}

  hasReached({ epoch, counter }: Position): boolean {
    return this.applied?.epoch === epoch && this.applied.counter >= counter
  }

  /** Applies a broadcast record, unless it is out of sequence. */
  receive(line: InvalidationRecord, position: Position): boolean {
    const { applied } = this
    if (applied?.epoch !== position.epoch || applied.counter + 1 !== position.counter) return false
    this.applied = position
    this.listener.apply([line], position)
    return true
  }

  follow(renewal: Renewal): void {
    const { applied, listener } = this
    const { position, lines, time, continues, previous } = renewal
    const sameEpoch = applied?.epoch === position.epoch
    if (this.#lost && this.clock.monotonic() - this.#lost.at > HEARING_MS) this.#lost = undefined

    if (!this.hasReached(position)) {
      this.applied = position
      const behind = position.counter - (sameEpoch ? applied.counter : 0)
      if (continues && lines) listener.apply(lines, position)
      else if (!applied || !lines || behind > lines.length) this.#miss(!applied)
      else if (sameEpoch) listener.apply(lines.slice(-behind), position)
      else if (this.#lost) this.#miss()
      else {
        this.#lost = { applied, at: this.clock.monotonic() }
        listener.doubted()
        listener.apply(lines, position)
      }
    }

    const own = this.#lost?.applied
    if (own && (previous?.epoch !== own.epoch || previous.counter > own.counter)) this.#miss()
    if ((sameEpoch || continues) && time < this.#lastTime - STEP_TOLERANCE) listener.clockWentBack()
    this.#lastTime = time
  }

  #miss(isJoining = false): void {
    this.#lost = undefined
    this.listener.missed(isJoining)
  }
}
