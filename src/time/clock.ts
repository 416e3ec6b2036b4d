/** A cache's source of time. Pass your own to `createCache` to test without waiting. */
export interface Clock {
  /** Wall time in milliseconds since 1970. Moving it forward ages entries, and back renews none. */
  now(): number
  /** Milliseconds that never run backwards, for timeouts and leases. */
  monotonic(): number
  /** Calls `callback` once after `ms`. Returns a function that cancels the call. */
  after(ms: number, callback: () => void): () => void
}
