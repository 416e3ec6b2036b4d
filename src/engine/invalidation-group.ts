import type { Invalidation } from '../entry/invalidation.js'
import { InvalidationLog } from './invalidation-log.js'

interface Member {
  /** The ledger has a new line. */
  onInvalidated(invalidation: Invalidation): void
}

/** Caches that share a ledger, and so hear each other's invalidations. */
export class InvalidationGroup {
  readonly log = new InvalidationLog()
  // Weak, so that a mount that was thrown away takes its entries with it.
  readonly #members = new Set<WeakRef<Member>>()

  add(member: Member): void {
    this.#members.add(new WeakRef(member))
  }

  record(invalidation: Invalidation, at: number): void {
    this.log.record(invalidation, at)
    for (const reference of this.#members) {
      const member = reference.deref()
      if (member) member.onInvalidated(invalidation)
      else this.#members.delete(reference)
    }
  }
}
