import type { ServerResponse } from 'node:http'
import type { Clock } from '../time/clock.js'
import { OutputHold } from '../wire/hold.js'

/**
 * A commit waits until the other processes have its invalidation, and holds its connection meanwhile.
 * Where that is slow, it goes on, and the write requests that are under way wait in its place.
 */
export class LateWrites {
  /** How many confirmations are overdue. */
  count = 0
  /** The confirmations that no commit waits for. */
  readonly #unawaited = new Set<Promise<unknown>>()
  /** The responses to write requests that are not held yet. */
  readonly #responses = new Set<ServerResponse>()

  constructor(private readonly clock: Clock) {}

  readonly follow = (outgoing: ServerResponse): void => {
    if (this.#responses.has(outgoing) || outgoing.destroyed) return
    this.#responses.add(outgoing)
    outgoing.once('close', () => this.#responses.delete(outgoing))
  }

  /** Counts a confirmation as late after `ms`, and calls `onLate` then. */
  time(confirmed: Promise<unknown>, ms: number, onLate?: () => void): void {
    let isLate = false
    const cancel = this.clock.after(ms, () => {
      isLate = true
      this.count++
      onLate?.()
    })
    const done = () => void (isLate ? this.count-- : cancel())
    confirmed.then(done, done)
  }

  /** Gives what the commit is to wait for. That is nothing while earlier ones are known to be late. */
  wait(confirmed: Promise<unknown>, ms: number): Promise<unknown> | undefined {
    if (this.count > 0) return void this.handOver(confirmed, ms)
    return new Promise((resolve) => {
      confirmed.then(resolve, resolve)
      this.time(confirmed, ms, () => resolve(this.#holdResponses(confirmed)))
    })
  }

  handOver(confirmed: Promise<unknown>, ms: number): void {
    this.time(confirmed, ms)
    this.#holdResponses(confirmed)
  }

  /** Which request made the write is not known, so all that could have wait. */
  #holdResponses(confirmed: Promise<unknown>): void {
    const unawaited = this.#unawaited.add(confirmed)
    const done = () => unawaited.delete(confirmed)
    confirmed.then(done, done)
    const all = () => (unawaited.size > 0 ? Promise.allSettled(unawaited) : undefined)
    for (const outgoing of this.#responses) {
      if (outgoing.writableEnded && outgoing.writableFinished) continue
      // The commit is over, so bytes that complete a known length must wait even before `end`.
      new OutputHold(outgoing, all).endReturned()
    }
    this.#responses.clear()
  }
}
