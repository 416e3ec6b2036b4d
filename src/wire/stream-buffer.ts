import { ownedCopy } from '../entry/bytes.js'
import type { Clock } from '../time/clock.js'

// A stream that is being recorded waits this long in all for its client, before it is given up.
const LONGEST_WAIT_MS = 1000

/** The memory that the streamed responses of one mount may take together. */
export class StreamBudget {
  /** What has been recorded of the streams that have not ended. */
  recorded = 0
  /** What sources have written ahead of their clients. */
  unsent = 0

  constructor(
    readonly limits: { readonly bodyBytes: number; readonly captureBytes: number },
    readonly clock: Clock,
  ) {}
}

/**
 * Collects one streamed body. Its source may run ahead of a slow client, so that the requests which
 * wait for the entry are not held up, but only while the budget has room for the unsent bytes.
 */
export class StreamBuffer {
  #chunks: Buffer[] = []
  #merged = 0
  #recorded = 0
  #unsent = 0
  #waited = 0
  #stopWaiting: (() => void) | undefined

  /** `overflow` is called if the body cannot be recorded whole. */
  constructor(
    private readonly budget: StreamBudget,
    private readonly overflow: (reason: 'too-large' | 'capture-limit') => void,
  ) {}

  get size(): number {
    return this.#recorded
  }

  add(chunk: Buffer): void {
    const { budget } = this
    const { bodyBytes, captureBytes } = budget.limits
    if (this.#recorded + chunk.length > bodyBytes) return this.overflow('too-large')
    if (budget.recorded + chunk.length > captureBytes) return this.overflow('capture-limit')
    if (chunk.length === 0) return
    this.#chunks.push(chunk)
    this.#recorded += chunk.length
    budget.recorded += chunk.length
    // Every Buffer has a fixed overhead, so merge each run of 1024 chunks.
    if (this.#chunks.length - this.#merged >= 1024)
      this.#chunks.push(ownedCopy(this.#chunks.splice(this.#merged++)))
  }

  /** True if the source need not wait for its client to take `bytes` more. */
  mayRunAhead(bytes: number): boolean {
    return this.budget.unsent + bytes <= this.budget.limits.captureBytes
  }

  /** Call this when the client has not taken a chunk. Returns false if the source has to wait. */
  fellBehind(bytes: number): boolean {
    if (this.mayRunAhead(bytes)) {
      this.#unsent += bytes
      this.budget.unsent += bytes
      return true
    }
    if (this.#stopWaiting) return false
    const { clock } = this.budget
    const began = clock.monotonic()
    const cancel = clock.after(LONGEST_WAIT_MS - this.#waited, () => this.overflow('capture-limit'))
    this.#stopWaiting = () => {
      cancel()
      this.#waited += clock.monotonic() - began
      this.#stopWaiting = undefined
    }
    return false
  }

  /** Call this when the client has taken everything so far, or has left. */
  caughtUp(): void {
    this.#stopWaiting?.()
    this.budget.unsent -= this.#unsent
    this.#unsent = 0
  }

  take(): Buffer {
    const body = ownedCopy(this.#chunks)
    this.drop()
    return body
  }

  drop(): void {
    this.#stopWaiting?.()
    this.budget.recorded -= this.#recorded
    this.#chunks = []
    this.#merged = this.#recorded = 0
  }
}
