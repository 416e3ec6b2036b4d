import { EventEmitter } from 'node:events'
import { runFor } from '../../../src/flight/run-context.js'
import type { KnownSchemas, News } from '../../../src/sql/catalog/facts.js'
import { Deliveries } from '../../../src/sql/deliveries.js'
import type { Link, Outcome, Status } from '../../../src/sql/driver.js'
import type { Statement } from '../../../src/sql/statement.js'
import { systemClock } from '../../../src/time/system-clock.js'
import { catalogQuery, nameQuery, newsIn } from '../catalog.js'
import type { Callback, Query, RowList, Sql } from './internals.js'

const APART_MS = 60_000
const NEXT_TURN = Promise.resolve()

/** The library's own queries, where they go through the pool. */
export const ownQueries = new WeakSet<Query>()

/** What the driver settles a query with. */
export type Answer = { readonly value: unknown } | { readonly error: unknown }

/** A query that has been given to a connection. */
export interface Sent {
  readonly query: Query
  readonly statements: readonly Statement[]
  /** True for a COPY, once its stream has been handed to the app. */
  readonly isStream: boolean
  /** Ends the call, if the driver will not settle the query when the server has answered. */
  end(answer: Answer): void
}

/** What differs between the versions of postgres.js, apart from their connections. */
export interface Version {
  /** The fields of a query that the driver calls to settle it. */
  readonly settlers: readonly [resolve: string, reject: string]
  /** Undefined if the connection is not as this version is known to make them. */
  connectionOf(query: Query, batch: Query | undefined): Connection | undefined
  /** Takes the id that the driver gives to `onclose`. */
  withId(id: unknown): Connection | undefined
  /** Makes a query the library's own: it calls back with its one value, past the app's transforms. */
  ownQuery(query: Query, resolve: (text: string) => void, reject: Callback): void
}

/** The results of a query's statements. The driver gives a list of them only if there are several. */
export const listsIn = (value: unknown) =>
  (Array.isArray(value) && !('command' in value) ? value : [value]) as readonly RowList[]

/** True if a query ends soon and by itself, and leaves no transaction open. */
const isPlain = ({ query, statements }: Sent) =>
  !(query.cursorFn || query.streaming || query.onlyDescribe) &&
  statements.every(({ control, opaque }) => !control && !opaque)

/** One connection of postgres.js, from when it opens until it closes. */
export abstract class Connection implements Link {
  readonly login: string
  abstract readonly address: string
  abstract readonly status: Status | undefined
  /** False if a query of the library's own could not be sent, or would upset the driver. */
  protected abstract readonly isUsable: boolean
  /** The queries that the server may still be working on. */
  protected readonly running = new Map<Query, Sent>()
  protected isClosed = false
  /** Each sends a query of the library's own that is waiting for its place in the pipeline. */
  readonly #unsent = new Set<() => void>()
  readonly #events = new EventEmitter().setMaxListeners(0)
  readonly #deliveries = new Deliveries(this.#events, () => false)
  /** Whom a result was last handed to, until the code that awaits it has had its turn. */
  #served: { readonly owner: object | undefined } | undefined

  constructor(
    protected readonly sql: Sql,
    private readonly version: Version,
  ) {
    const { user, database, connection } = sql.options
    this.login = JSON.stringify([user, database, connection])
  }

  /** A busy pool pipelines its queries, so a connection may never be without one. See `#ask`. */
  get isIdle(): boolean {
    if (this.status !== 'idle' || this.isClosed || !this.isUsable) return false
    for (const sent of this.running.values()) if (!isPlain(sent)) return false
    return true
  }

  /** Undefined if the driver could not build the query. */
  abstract textOf(query: Query): string | undefined
  /** The parameters as they were sent. There are none until then. */
  abstract parametersOf(query: Query): readonly unknown[]
  /** Call this once for each query, at its first answer. */
  abstract outcomeOf(sent: Sent, answer: Answer): Outcome
  /** True if the pool owns the connection once this query has ended. */
  abstract isGivenBack(query: Query): boolean
  /** Leaves the driver as it would be if the app had the answer that is now held back. */
  abstract holding(query: Query): void
  /** Sends a query of the library's own, behind all that has been sent. */
  protected abstract send(query: Query, text: string): void

  /** The statements that a query counts as, given those of its text. */
  countedAs(statements: readonly Statement[]): readonly Statement[] {
    return statements
  }

  add(sent: Sent): void {
    this.#sendUnsent()
    this.running.set(sent.query, sent)
  }

  /** Is told of each answer to a query whose call has ended. */
  answeredAgain?(sent: Sent, answer: Answer): void

  /** Calls `listener` when the server is certain to be done with a query. */
  onceOver(query: Query, listener: () => void): void {
    if (this.isClosed) return
    if (!this.running.has(query)) return queueMicrotask(listener)
    const check = () => {
      if (this.running.has(query)) return
      this.#events.off('over', check)
      listener()
    }
    this.#events.on('over', check)
  }

  protected remove(query: Query): void {
    this.running.delete(query)
    if (this.running.size === 0) this.#sendUnsent()
    if (!this.isClosed) this.#events.emit('over')
  }

  #sendUnsent(): void {
    for (const send of this.#unsent) send()
  }

  /** Calls `deliver` once `waits` have settled, in the order in which the driver gave its answers. */
  inTurn(owner: object | undefined, waits: readonly Promise<unknown>[], deliver: () => void): void {
    // Pipelined results come in one chunk. Runs that wake together would be taken for one batch.
    const isCrowded = this.#served !== undefined && this.#served.owner !== owner
    if (!this.#served && owner) {
      this.#served = { owner }
      queueMicrotask(() => (this.#served = undefined))
    }
    this.#deliveries.after(isCrowded ? [...waits, NEXT_TURN] : waits, deliver)
  }

  close(): void {
    if (this.isClosed) return
    this.isClosed = true
    this.#sendUnsent()
    // The driver has settled the query of a stream already, and does not tell it of this.
    for (const sent of [...this.running.values()])
      if (sent.isStream) sent.end({ error: new Error('The connection was closed') })
    this.#deliveries.after([], () => this.#events.emit('closed'))
  }

  onceClosed(listener: () => void): void {
    this.#events.once('closed', listener)
  }

  askName(ms: number): Promise<string> {
    return this.#ask(nameQuery(ms), ms)
  }

  askCatalog(known: KnownSchemas, ms: number): Promise<News> {
    return this.#ask(catalogQuery(known, ms), ms).then(newsIn)
  }

  /** An instance cannot open a connection outside its pool. A transaction has one of those to itself. */
  askCatalogApart(known: KnownSchemas): Promise<News> | undefined {
    if (Number(this.sql.options.max) === 1) return undefined
    const read = (sql: Pick<Sql, 'unsafe'>) =>
      new Promise<string>((resolve, reject) => {
        const query = sql.unsafe(catalogQuery(known, APART_MS))
        this.version.ownQuery(query, resolve, reject)
        ownQueries.add(query)
        query.handle()
      })
    return runFor(undefined, () => this.sql.begin(read)).then(newsIn)
  }

  /**
   * Gives the one value of a query as text. It is sent when the running queries have ended, or else
   * ahead of the next one. At any other time it could land inside a query that takes two round
   * trips, or keep the driver from retrying the last one.
   */
  #ask(text: string, ms: number): Promise<string> {
    return new Promise<string>((resolve, reject) => {
      const fail = (error: Error) => {
        cancel()
        this.#unsent.delete(send)
        reject(error)
      }
      const send = () => {
        this.#unsent.delete(send)
        if (this.isIdle) this.sendOwn(text, (value) => (cancel(), resolve(value)), fail as Callback)
        else fail(new Error('The connection was closed'))
      }
      const cancel = systemClock.after(2 * ms, () => fail(new Error('The server did not answer')))
      if (this.running.size === 0) send()
      else this.#unsent.add(send)
    })
  }

  protected sendOwn(text: string, resolve: (value: string) => void, reject: Callback): void {
    const { options } = this.sql
    const { debug } = options
    const query = this.sql.unsafe(text)
    query.executed = true
    this.version.ownQuery(query, resolve, reject)
    // The app's log of queries is to be the same as without tracking.
    options.debug = false
    try {
      this.send(query, text)
    } finally {
      options.debug = debug
    }
  }
}
