import { watchForHotTables } from '../dependencies/hot-tables.js'
import type { Entry, ReadVersion } from '../entry/entry.js'
import type { TagSet } from '../entry/invalidation.js'
import type { Run } from '../flight/flight.js'
import type { RunSlot } from '../flight/run-slot.js'
import type { Environment } from './environment.js'

/** One run of a handler or a loader. It decides whether the result is stored, and who gets it. */
export class SourceRun<Result extends { readonly entry?: Entry | undefined }> {
  readonly #startedAt: number

  constructor(
    protected readonly env: Environment,
    /** The key of its flight, and of its hints. */
    readonly flightKey: string,
    readonly readVersion: ReadVersion,
    /** Undefined for a caller that runs alone. */
    readonly run: Run<Result> | undefined,
    /** Its place under `maxConcurrentRuns`. */
    readonly slot?: RunSlot,
  ) {
    this.#startedAt = env.engine.now()
  }

  get waiting(): number {
    return this.run?.flight.waiting ?? 0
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
    const flight = this.run?.flight
    if (flight?.superseded || this.invalidatedAt(tagSet) !== Infinity) return false
    if (flight && !flight.ended) return true
    return (this.env.engine.entries.peek(key)?.createdAt ?? -Infinity) <= this.#startedAt
  }

  /**
   * Stores the entry if this run is still current, and returns undefined if it is not. `written`
   * settles when the remote tiers have the entry.
   */
  commit(
    key: string,
    entry: Entry,
    write: () => Promise<unknown> | undefined = () => this.env.engine.entries.write(key, entry),
  ): { readonly written: Promise<unknown> | undefined } | undefined {
    if (!this.isCurrent(key, entry)) return undefined
    const written = write()
    this.run?.flight.holdLockUntil(written)
    const { reporter } = this.env.engine
    reporter.emit('cache.set', { route: entry.source.route, bytes: entry.body.length })
    return { written }
  }

  /** Hands a good result to the waiters that arrived before any invalidation of it. */
  share(result: Result, tagSet: TagSet): void {
    if (result.entry) watchForHotTables(this.env.engine, this.flightKey, result.entry)
    this.env.hints.clear(this.flightKey)
    // Without a stale window, a result that a soft invalidation overtook is no use to later callers.
    const orSoft = result.entry?.staleWhileRevalidate === 0
    this.run?.flight.complete(result, this.invalidatedAt(tagSet, orSoft))
  }

  /** Lets later callers have the stale copy at once, until some run succeeds. */
  markSlow(): void {
    this.env.hints.markSlow(this.flightKey)
  }
}
