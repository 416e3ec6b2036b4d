import type { Fleet } from '../fleet/fleet.js'
import type { Clock } from '../time/clock.js'

/** What the layers above the engine may do with the other processes of a fleet. */
export class Peers {
  constructor(private readonly fleet: Fleet) {}

  /** The clock of the fleet's timers. It keeps running when a test replaces the cache's clock. */
  get clock(): Clock {
    return this.fleet.coordinator.clock
  }

  /** Joins the fleet, or renews the lease. It never rejects. */
  sync(): Promise<void> {
    return this.fleet.lease.sync()
  }

  /** Tells the others to drop their copy of `key` from memory, since a newer one is stored. */
  announceReplaced(key: string): void {
    this.fleet.announceReplaced(key)
  }

  /** Returns each process's answer, or undefined if the store cannot be reached. */
  ask(question: unknown): Promise<Map<string, unknown> | undefined> {
    return this.fleet.peers.ask(question)
  }

  /** Sets how this process answers the others' questions. */
  answerWith(describe: (question: unknown) => unknown): void {
    this.fleet.peers.answerWith(describe)
  }
}
