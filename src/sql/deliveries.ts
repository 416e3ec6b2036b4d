import type { EventEmitter } from 'node:events'
import { setImmediate as nextTurn } from 'node:timers/promises'

/**
 * Keeps all that a client tells the app in the order in which its driver gave it, while one result is held
 * back. An `error` event that overtook a result would find the client not yet back in its pool, and
 * so with no listener, which ends the process.
 */
export class Deliveries {
  #held: Promise<unknown> | undefined
  /** The client's own `emit`, once it has been replaced. */
  #emit: EventEmitter['emit'] | undefined
  /** The delivery that is last in line. */
  #last = { drains: false }

  constructor(
    private readonly client: EventEmitter,
    private readonly isDrained: () => boolean,
  ) {}

  /** Stands for the delivery that is last in line. Undefined if none is held back. */
  get last(): object | undefined {
    return this.#held
  }

  /** Calls `deliver` once `waits` have settled, and all earlier deliveries have been made. */
  after(waits: readonly Promise<unknown>[], deliver: () => unknown): void {
    if (waits.length === 0 && !this.#held) return void deliver()
    this.#holdEvents()
    const own = (this.#last = { drains: false })
    // Each gets a turn of its own, so that the code that awaits it has run before the next is made.
    const turn = Promise.allSettled([this.#held, ...waits]).then(() => nextTurn())
    const held = turn.then(() => {
      if (this.#held === held) this.#held = undefined
      try {
        deliver()
        // As in pg, `drain` comes in the turn of the result, unless its callback has sent a query.
        if (own.drains && this.isDrained()) this.#emit?.('drain')
      } catch (error) {
        // An error from a callback is uncaught, as it is without tracking.
        process.nextTick(() => {
          throw error
        })
      }
    })
    this.#held = held
  }

  #holdEvents(): void {
    if (this.#emit) return
    const { client } = this
    const emit = (this.#emit = client.emit.bind(client))
    const value = (event: string | symbol, ...args: unknown[]): boolean => {
      if (!this.#held || event === 'newListener' || event === 'removeListener')
        return emit(event, ...args)
      if (event === 'drain') this.#last.drains = true
      else this.after([], () => emit(event, ...args))
      return client.listenerCount(event) > 0
    }
    Object.defineProperty(client, 'emit', { value, configurable: true, writable: true })
  }
}
