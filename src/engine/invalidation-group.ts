import type { Invalidation, Origin } from '../entry/invalidation.js'
import { InvalidationLog } from './invalidation-log.js'

interface Member {
  /** Called after a record is added to the invalidation log. */
  onInvalidated(invalidation: Invalidation): void
}

/** Caches that share one invalidation log, so that an invalidation in one applies to all. */
export class InvalidationGroup {
  readonly log = new InvalidationLog()
  // Members are held weakly, so that a discarded middleware and its entries can be collected.
  readonly #members = new Set<WeakRef<Member>>()

  add(member: Member): void {
    this.#members.add(new WeakRef(member))
  }

  record(
    invalidation: Invalidation,
    at: number,
    heardAt: number,
    origin?: Pick<Origin, 'cause' | 'detail'>,
  ): void {
    const { cause, detail } = origin ?? {}
    const by = {
      by: cause === 'write' ? detail : cause,
      statement: cause === 'sql' ? detail : undefined,
    }
    this.log.record(invalidation, at, heardAt, by)
    for (const reference of this.#members) {
      const member = reference.deref()
      if (member) member.onInvalidated(invalidation)
      else this.#members.delete(reference)
    }
  }
}
