// What an adapter gives the tracker: its dialect, its connections, and the calls on them.
import type { SqlTags } from '../entry/sql-tags.js'
import type { KnownSchemas, News } from './catalog/facts.js'
import type { Statement } from './statement.js'
import type { Rows } from './values.js'

export interface Dialect {
  readonly tags: SqlTags
  /** The function that turns tracking on, for messages. */
  readonly setUp: string
  /** Where the driver's adapter looks for those who are to be told of its calls. */
  readonly observers: Set<Observer>
  /** True if a table may keep its writes after a rollback, unless the catalog says that none does. */
  readonly mayLackRollback?: boolean
  /** True if it has no triggers, cascades or functions that write, so that a write stays in its table. */
  readonly hasNoSideWrites?: boolean
}

/** Outside a transaction, in one, or in one that has failed. */
export type Status = 'idle' | 'open' | 'failed'

/** One connection to a database, or whatever else has at most one transaction at a time. */
export interface Link {
  /** How it was reached. It is only a guess at which database it is, until the server has said so. */
  readonly address: string
  /** The role, the database and the settings that it was opened with. */
  readonly login: string
  /** Undefined if the server has not told it. */
  readonly status: Status | undefined
  /** True if a query sent now would run at once, and outside any transaction of the app's. */
  readonly isIdle: boolean
  /** True if its own questions go over other connections, so that no call has to wait for them. */
  readonly asksAside?: boolean
  /** True if a read of the catalog that is due should go ahead of the call that is being sent. */
  readonly asksAhead?: boolean
  /** True if the catalog cannot be read now, though the database's name can be had. */
  readonly defersCatalog?: boolean
  /** Gives the name that tells its database from all others. It takes at most about `ms`. */
  askName(ms: number): Promise<string>
  askCatalog(known: KnownSchemas, ms: number): Promise<News>
  /** The same, with no limit that the app would feel. Undefined if that cannot be done. */
  askCatalogApart(known: KnownSchemas): Promise<News> | undefined
  onceClosed(listener: () => void): void
}

/** One call of the driver, which may hold several statements. */
export interface Call {
  /**
   * Equal texts should give the same objects, since plans are remembered by those. It is asked again
   * when the call ends, by when the adapter may know better how the server read the text.
   */
  statements(): readonly Statement[]
  /** Returns the parameters, or none if the caller has changed them since. */
  parameters(): readonly unknown[]
  /** After this many milliseconds the driver fails it. */
  readonly timeout: number | undefined
  /** True if its sender is known to make the calls of several callers in the context of one. */
  readonly isBatched: boolean
  /** Says why it may read rows that lack a committed write, if it may. */
  readonly lag?: string | undefined
  /** For a call whose outcome is not known: tells when the server is certain to be done with it. */
  onceOver(listener: () => void): void
}

export interface Result {
  readonly count: number | undefined
  /** The server answered a COMMIT with a rollback. */
  readonly isRolledBack: boolean
  /** Undefined if there are too many, or they are not text. */
  readonly rows: Rows | undefined
  /** How many of its parts the server skipped, because there was nothing to do. */
  readonly skipped: number
  /** The name under which the rest of its rows can be fetched, if it has left some. */
  readonly cursor?: string | undefined
  /** The number that the database gave to the one row that it inserted. */
  readonly insertId?: string | undefined
  /** The status after this statement, where those of one call are committed one by one. */
  readonly status?: Status | undefined
}

export interface Failure {
  /** The server said that it failed. A lost connection or a shutdown says nothing. */
  readonly isDefinite: boolean
  /** The server could not parse it, so none of it ran. */
  readonly isSyntaxError: boolean
}

/** How a call ended. A status is undefined if the server has not told it. */
export interface Outcome {
  readonly failure: Failure | undefined
  /** One for each statement, where they are known. After a failure, for those that are done and stand. */
  readonly results: readonly Result[]
  readonly before: Status | undefined
  readonly after: Status | undefined
  /** It may have read what other transactions have not committed. */
  readonly isDirty?: boolean
}

/** Follows one call. No method throws. */
export interface CallWatch {
  /** A cursor or a stream is about to be sent, and will give rows before it ends. */
  streaming(): void
  /**
   * The caller is not told until the returned promise settles. Give `later` if the caller can be made
   * to wait for the other processes once its connection is back in the pool.
   */
  ended(
    outcome: Outcome,
    later?: (confirmed: Promise<unknown>) => void,
  ): Promise<unknown> | undefined
  /** Call this just before the caller is told. */
  delivering(): void
}

export interface Observer {
  /** Returns undefined for a connection that is none of its business. It does not throw. */
  watch(link: Link, client: object, call: Call): CallWatch | undefined
  /** A pool has answered a query without any connection that is watched. */
  missed(pool: object): void
}
