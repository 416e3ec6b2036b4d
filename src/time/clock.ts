// The global `performance` is a getter, and calling it costs more than reading the clock does.
import { performance } from 'node:perf_hooks'

/** A cache's source of time. Pass your own to `createCache` to test without waiting. */
export interface Clock {
  /** Wall time in milliseconds since 1970, for ages and expiry. */
  now(): number
  /** Milliseconds that never run backwards, for timeouts and leases. */
  monotonic(): number
  /** Calls `callback` once after `ms`. Returns a function that cancels the call. */
  after(ms: number, callback: () => void): () => void
}

// Node fires a timer almost immediately if its delay is longer than this.
const LONGEST_TIMER = 2 ** 31 - 1

export const systemClock: Clock = {
  now: () => Date.now(),
  monotonic: () => performance.now(),
  after(ms, callback) {
    const timer = setTimeout(callback, Math.min(ms, LONGEST_TIMER)).unref()
    return () => clearTimeout(timer)
  },
}
