import type { Entry, ReadVersion } from '../entry/entry.js'
import type { TagSet } from '../entry/invalidation.js'
import type { Attempt } from '../flight/flight.js'
import type { RunPermit } from '../flight/run-permit.js'
import type { Environment } from './environment.js'

/** One run of a handler or a loader. It decides whether the result is stored, and who gets it. */
export class Commit<Result extends { readonly entry?: Entry | undefined }> {
  /** Settles when the remote tiers have the stored entry. */
  written: Promise<unknown> | undefined
  readonly #startedAt: number

  constructor(
    protected readonly env: Environment,
    /** The key of its flight, and of its hints. */
    readonly flightKey: string,
    readonly readVersion: ReadVersion,
    /** Undefined for a caller that runs alone. */
    readonly attempt: Attempt<Result> | undefined,
    /** Its place under `maxConcurrentRuns`. */
    readonly permit?: RunPermit,
  ) {
    this.#startedAt = env.engine.now()
  }

  get waiting(): number {
    return this.attempt?.flight.waiting ?? 0
  }

  /** The position of the first invalidation of `tagSet` since the run began, or Infinity. */
  invalidatedAt(tagSet: TagSet, orSoft = false): number {
    return this.env.engine.invalidations.invalidatedAt(tagSet, this.readVersion, orSoft)
  }

  /** A run that failed may not have given its tags yet, so any invalidation counts against it. */
  get failureInvalidatedAt(): number {
    return this.readVersion.position + 1
  }

  /** False if a write or a later run has overtaken this one, so that it must not touch `key`. */
  isCurrent(key: string, tagSet: TagSet): boolean {
    const flight = this.attempt?.flight
    if (flight?.superseded || this.invalidatedAt(tagSet) !== Infinity) return false
    if (flight && !flight.ended) return true
    return (this.env.engine.entries.peek(key)?.createdAt ?? -Infinity) <= this.#startedAt
  }

  /** Stores the entry, through `write` if that is given. False if this run is no longer current. */
  store(key: string, entry: Entry, write?: () => Promise<unknown> | undefined): boolean {
    if (!this.isCurrent(key, entry)) return false
    const { entries, reporter } = this.env.engine
    this.written = write ? write() : entries.write(key, entry)
    this.attempt?.flight.holdLockUntil(this.written)
    const { route } = entry.source
    const bytes = entry.body.length
    reporter.publish({ type: 'cache.set', cache: reporter.name, at: reporter.now(), route, bytes })
    return true
  }

  /** Hands a good result to the waiters that arrived before any invalidation of it. */
  share(result: Result, tagSet: TagSet): void {
    this.env.hints.clear(this.flightKey)
    // Without a stale window, a result that a soft invalidation overtook is no use to later callers.
    const orSoft = result.entry?.staleWhileRevalidate === 0
    this.attempt?.flight.complete(result, this.invalidatedAt(tagSet, orSoft))
  }

  /** Lets later callers have the stale copy at once, until some run succeeds. */
  markSlow(): void {
    this.env.hints.markSlow(this.flightKey)
  }
}
