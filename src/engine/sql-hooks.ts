import type { Entry } from '../entry/entry.js'
import type { Invalidation, Origin, TagSet } from '../entry/invalidation.js'

/** What the rest of the cache asks of the tracking of SQL, which lies above it and may not be loaded. */
export interface SqlHooks {
  /** How many writes have been committed and have long waited for the other processes to confirm. */
  readonly lateWrites: number
  /** True while a transaction of this process has written something and is still open. */
  readonly hasUncommitted: boolean
  /** `kind` is the prefix of a database's tags, such as `pg`. */
  tracks(kind: string): boolean
  /** True if such a transaction will invalidate these tags when it commits. */
  isUncommitted(tagSet: Pick<TagSet, 'tags'>): boolean
  /** A loader is about to run in this scope. Call the result when it has ended. */
  loading(scope: object): (() => void) | undefined
  /** A run has made an entry, whether or not that was stored. `isSplit` if it is not for all callers. */
  ran(key: string, entry: Entry, scope: object, isSplit: boolean): void
  /** Another process has made this invalidation. */
  heard(invalidation: Invalidation, by: Origin | undefined): void
}
