import { setImmediate as turn } from 'node:timers/promises'

const START = Date.UTC(2030, 0, 1)

/** Time that moves from one event to the next. An event for a paused process waits for it. */
export class World {
  time = 0
  /** Orders what happens within one millisecond. */
  #moments = 0
  /** The latest first. */
  #events = []

  get now() {
    return START + this.time
  }

  moment() {
    return ++this.#moments
  }

  after(ms, action, owner) {
    const event = { at: this.time + Math.max(0, ms), action, owner }
    this.#events.splice(this.#events.findLastIndex(({ at }) => at > event.at) + 1, 0, event)
    return () => (event.action = undefined)
  }

  /** With `suspended`, the owner's monotonic clock and its timers stand still too. */
  pause(owner, ms, suspended = false) {
    const from = Math.max(owner.pausedUntil, this.time)
    owner.pausedUntil = Math.max(from, this.time + ms)
    if (suspended) owner.slept = (owner.slept ?? 0) + owner.pausedUntil - from
  }

  clockOf(owner, skew = 0) {
    const monotonic = () => this.time - (owner.slept ?? 0)
    const after = (ms, action) => {
      const due = monotonic() + ms
      let cancel
      const wait = () => (cancel = this.after(due - monotonic(), wake, owner))
      const wake = () => (monotonic() + 1e-6 < due ? wait() : action())
      wait()
      return () => cancel()
    }
    return { now: () => this.now + skew, monotonic, after }
  }

  /** Runs for `ms`, or until `afterStep` gives true. */
  async run(ms, afterStep = () => false) {
    const end = this.time + ms
    while (this.#events.at(-1)?.at <= end) {
      const event = this.#events.pop()
      if (!event.action) continue
      this.time = event.at
      const wait = (event.owner?.pausedUntil ?? 0) - this.time
      if (wait > 0) {
        this.after(wait, () => event.action?.(), event.owner)
        continue
      }
      event.action()
      // All that it set off, promises and immediates alike, happens at this moment.
      await turn()
      await turn()
      if (afterStep()) return
    }
    this.time = end
  }
}
