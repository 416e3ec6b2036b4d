import type { Position } from '../../src/entry/codec.js'
import type { InvalidationRecord } from '../../src/fleet/coordinator.js'
import { wallTimeOf } from '../../src/time/pauses.js'
import { systemClock as clock } from '../../src/time/system-clock.js'

// Redis's clock may gain this much on ours between two replies without counting as set forward.
const DRIFT_MS = 100

export const moment = () => ({ monotonic: clock.monotonic(), wall: wallTimeOf(clock) })
type Moment = ReturnType<typeof moment>

/** By whichever clock has moved more, since either may stand still or be set back. */
function since(then: Moment, now = moment()): number {
  return Math.max(now.monotonic - then.monotonic, now.wall - then.wall)
}

/** The latest that this process has seen of Redis. Scripts tell by it whether writes were lost. */
export class Witness {
  #position: Position = { epoch: '', counter: 0 }
  /** Tells the record at that position from another that was later given the same counter. */
  #stamp = ''
  #renewals = 0
  #renewed: Moment | undefined
  #last: { readonly time: number; readonly sent: Moment } | undefined
  #jumpedAt = -Infinity

  get arguments(): (string | number)[] {
    const { epoch, counter } = this.#position
    const age = this.#renewed ? Math.ceil(since(this.#renewed)) : Number.MAX_SAFE_INTEGER
    return [epoch, counter, this.#stamp, this.#renewals, age]
  }

  /** A renewal that was sent at `sent` has succeeded. */
  renewed(sent: Moment): void {
    this.#renewed = sent
  }

  /** A broadcast may come from another server, so only a reply can change the epoch. */
  heard(position: Position, line: InvalidationRecord | undefined): void {
    if (position.epoch !== this.#position.epoch || position.counter <= this.#position.counter)
      return
    this.#position = position
    this.#stamp = line ? `"from":${JSON.stringify(line.from)},"at":${line.at}` : ''
  }

  replied(position: Position, line: InvalidationRecord | undefined, renewals = 0): void {
    if (position.epoch !== this.#position.epoch) {
      this.#position = { epoch: position.epoch, counter: -1 }
      this.#renewals = 0
    }
    this.heard(position, line)
    this.#renewals = Math.max(this.#renewals, renewals)
  }

  /** Takes note of Redis's `time` in the reply to a command that was sent at `sent`. */
  clocked(time: number, sent: Moment): void {
    const [last, now] = [this.#last, moment()]
    this.#last = { time, sent }
    if (!last) return
    if (time - last.time > since(last.sent, now) + DRIFT_MS) this.#jumpedAt = now.monotonic
  }

  /** A jump forward ends leases in Redis that their holders still rely on. They last this long. */
  quietAfterJump(lease: number): number {
    return this.#jumpedAt + lease - clock.monotonic()
  }
}
