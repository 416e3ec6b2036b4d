import { followOutsideCalls } from '../dependencies/outside-calls.js'
import type { RunScope } from '../dependencies/scope.js'
import type { Engine, EngineListener } from '../engine/engine.js'
import type { SqlHooks } from '../engine/sql-hooks.js'
import type { Entry } from '../entry/entry.js'
import type { Invalidation, Origin, TagSet } from '../entry/invalidation.js'
import { reserveTags } from '../entry/sql-tags.js'
import { markStoreCalls } from '../flight/run-context.js'
import { writeListeners } from '../wire/hold.js'
import { borrowing, prepareForBatches } from './batches.js'
import type { Dialect } from './driver.js'
import { LateWrites } from './late-writes.js'
import { BlindSpots } from './report/blind-spots.js'
import { HotTables } from './report/hot-tables.js'
import { type Registration, Tracker } from './tracker.js'

/** Has the cache follow the calls that `registration` covers, until the result is called. */
export function startTracking(
  engine: Engine,
  dialect: Dialect,
  registration: Registration,
): () => void {
  if (engine.closing) throw new Error('herdless: the cache is closed')
  followOutsideCalls()
  markStoreCalls()
  prepareForBatches()
  reserveTags(dialect.tags)
  const tracking = engine.sql instanceof Tracking ? engine.sql : new Tracking(engine)
  tracking.add(dialect, registration)
  return () => tracking.remove(dialect, registration)
}

/** All the tracking of one cache, which may use several kinds of database. */
class Tracking implements EngineListener, SqlHooks {
  readonly #trackers = new Map<Dialect, Tracker>()
  readonly #late: LateWrites
  readonly #blindSpots: BlindSpots
  readonly #hotTables: HotTables

  constructor(private readonly engine: Engine) {
    this.#late = new LateWrites(engine.clock)
    this.#blindSpots = new BlindSpots(engine, () => this.#trackers.keys())
    this.#hotTables = new HotTables(engine)
    engine.subscribe(this)
    engine.sql = this
    if (engine.entries.remote) writeListeners.add(this.#late.follow)
  }

  add(dialect: Dialect, registration: Registration): void {
    const tracker =
      this.#trackers.get(dialect) ?? new Tracker(this.engine, dialect, this.#late, this.#blindSpots)
    this.#trackers.set(dialect, tracker)
    tracker.registrations.add(registration)
    dialect.observers.add(tracker)
  }

  remove(dialect: Dialect, registration: Registration): void {
    const tracker = this.#trackers.get(dialect)
    if (!tracker?.registrations.delete(registration) || tracker.registrations.size > 0) return
    dialect.observers.delete(tracker)
    this.#trackers.delete(dialect)
    if (this.#trackers.size === 0) void this.close()
  }

  close(): Promise<void> {
    for (const [{ observers }, tracker] of this.#trackers) observers.delete(tracker)
    this.#trackers.clear()
    this.engine.unsubscribe(this)
    this.engine.sql = undefined
    writeListeners.delete(this.#late.follow)
    return Promise.resolve()
  }

  tracks(kind: string): boolean {
    return [...this.#trackers.keys()].some(({ tags }) => tags.prefix === kind)
  }

  get lateWrites(): number {
    return this.#late.count
  }

  get hasUncommitted(): boolean {
    for (const tracker of this.#trackers.values()) if (tracker.hasUncommitted) return true
    return false
  }

  isUncommitted({ tags }: Pick<TagSet, 'tags'>): boolean {
    for (const tracker of this.#trackers.values()) if (tracker.isUncommitted(tags)) return true
    return false
  }

  loading(scope: RunScope): (() => void) | undefined {
    return borrowing(this.engine, scope)
  }

  ran(key: string, entry: Entry, scope: RunScope, isSplit: boolean): void {
    let isTracked = false
    for (const { tags } of this.#trackers.keys()) isTracked ||= entry.tags.includes(tags.database)
    this.#blindSpots.ran(entry, scope, isSplit, isTracked)
    if (isTracked && this.engine.reporter.statistics) this.#hotTables.ran(key, entry)
  }

  heard(invalidation: Invalidation, by: Origin | undefined): void {
    for (const tracker of this.#trackers.values()) tracker.heard(invalidation, by)
  }
}
