import { setImmediate } from 'node:timers'

/** Redis serves nobody else while a script runs, so one command takes a bounded amount of work. */
export const BATCH_ITEMS = 32
export const BATCH_BYTES = 2 ** 20

/** An item that has not been answered yet. */
export interface Queued<Item, Result> {
  readonly item: Item
  readonly resolve: (result: Result | Promise<Result>) => void
  readonly reject: (error: unknown) => void
}

/**
 * Collects the reads or the writes of one turn of the event loop, so that they share a command. A
 * command costs the client and Redis several times as much as one more item in it.
 */
export class Batch<Item, Result> {
  #queued: Queued<Item, Result>[] = []
  #bytes = 0
  #isScheduled = false

  /** `send` has to settle every item. `onTurnEnd` has to call `flush`. */
  constructor(
    private readonly send: (queued: Queued<Item, Result>[]) => void,
    private readonly onTurnEnd: () => void,
  ) {}

  add(item: Item, bytes = 0): Promise<Result> {
    if (this.#queued.length >= BATCH_ITEMS || this.#bytes + bytes > BATCH_BYTES) this.flush()
    this.#bytes += bytes
    if (!this.#isScheduled) {
      this.#isScheduled = true
      setImmediate(() => {
        this.#isScheduled = false
        this.onTurnEnd()
      })
    }
    return new Promise((resolve, reject) => this.#queued.push({ item, resolve, reject }))
  }

  flush(): void {
    const queued = this.#queued
    if (queued.length === 0) return
    this.#queued = []
    this.#bytes = 0
    this.send(queued)
  }
}
