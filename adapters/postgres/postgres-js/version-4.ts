// Relies on version 4's `built`, `connection` and `parts`, a connection's `status`, `sent`, `lease`
// and `simple`, an exchange's `values` and `reader`, and (in rows.ts) a column's `decode` and
// `_name`. If that changes, start-up fails, a query is reported as unseen, or reads depend on more
// rows.
import { subscribe, unsubscribe } from 'node:diagnostics_channel'
import type { Failure, Outcome, Status } from '../../../src/sql/driver.js'
import { failureOf, STATUSES } from '../outcomes.js'
import { statementsIn } from '../statements/parser.js'
import { type Answer, Connection, listsIn, type Sent, type Version } from './connection.js'
import {
  type Callback,
  type Connection4,
  type Exchange,
  intercept,
  isConnection4,
  type Query,
  type Query4,
  serverNameOf,
  type Sql,
} from './internals.js'
import { parametersOf } from './parameters.js'
import { RowRecorder } from './rows.js'
import { afterSuccess, endsTransaction } from './status.js'

const NOTICES = 'postgres:notice'

interface Notice {
  readonly notice: { readonly message?: string }
  readonly connection: number
  readonly port: number
  readonly database: string | null
}

export class Version4 implements Version {
  // The driver's `resolve` and `reject` also stop its timers and end its traces, which must not wait.
  readonly settlers = ['fulfil', 'fail'] as const
  readonly #connections = new Map<unknown, Connection>()

  constructor(private readonly sql: Sql) {}

  connectionOf(query: Query, batch: Query | undefined): Connection | undefined {
    const driver = ((batch ?? query) as Query4).connection
    if (!driver) return undefined
    let connection = this.#connections.get(driver.id)
    if (connection || driver.closed || !isConnection4(driver)) return connection
    connection = new ConnectionOf4(this.sql, this, driver)
    this.#connections.set(driver.id, connection)
    connection.onceClosed(() => this.#connections.delete(driver.id))
    return connection
  }

  withId(id: unknown): Connection | undefined {
    return this.#connections.get(id)
  }

  ownQuery(given: Query, resolve: (text: string) => void, reject: Callback): void {
    const query = given as Query4
    const { fulfil } = query
    query.isRaw = query.untransformed = true
    query.fulfil = (value) => {
      fulfil()
      resolve(String((listsIn(value).at(-1)?.[0] as Buffer[] | undefined)?.[0]))
    }
    query.fail = (error) => (fulfil(), reject(error))
  }
}

/** How the server's status changed over a query or a batch. */
interface Change {
  before: Status | undefined
  readonly after: Status | undefined
}

class ConnectionOf4 extends Connection {
  readonly address: string
  status: Status | undefined
  readonly #rows = new RowRecorder(serverNameOf)
  readonly #exchanges = new WeakMap<Query, Exchange>()
  readonly #changes = new WeakMap<Query, Change>()
  /** For each result, how many of its statement's parts the server said that it skipped. */
  readonly #skipped = new WeakMap<object, number>()
  /** The running queries that may skip something. Notices are heard only while there are some. */
  readonly #skipping = new Set<Query>()

  constructor(
    sql: Sql,
    version: Version4,
    private readonly driver: Connection4,
  ) {
    super(sql, version)
    const { path, user, database } = sql.options
    this.address = JSON.stringify([driver.host, driver.port, path, user, database])
    let { status } = driver
    this.status = STATUSES[status]
    intercept(
      driver,
      'status',
      () => status,
      (value) => this.#ready(STATUSES[(status = value)]),
    )
    const { sent } = driver
    const value = (exchange: Exchange) => {
      this.#rows.tapExchange(exchange)
      if (exchange.query && exchange.kind === 'query') this.#exchanges.set(exchange.query, exchange)
      return Array.prototype.push.call(sent, exchange)
    }
    Object.defineProperty(sent, 'push', { value })
  }

  /** The server is ready for the next query, and the driver is about to settle the one that it answered. */
  #ready(after: Status | undefined): void {
    const before = this.status
    this.status = after
    const exchange = this.driver.sent[0]
    if (!exchange?.query) return
    const { query, batch, error, result } = exchange
    this.#changes.set(batch?.query ?? query, { before, after })
    // The driver settles a stream's query before this, and a cursor's after other queries have ended.
    const sent = this.running.get(query)
    if (sent && (sent.isStream || query.cursorFn)) sent.end(error ? { error } : { value: result })
  }

  protected get isUsable(): boolean {
    return !this.driver.closed && !this.driver.closing
  }

  textOf(query: Query): string | undefined {
    return (query as Query4).built?.text
  }

  parametersOf(query: Query): readonly unknown[] {
    const { values, params, entry } = this.#exchanges.get(query) ?? {}
    const types = params ?? entry?.oids ?? (query as Query4).built?.oids
    return values && types ? parametersOf(values, types) : []
  }

  override add(sent: Sent): void {
    super.add(sent)
    if (!sent.statements.some(({ skippable }) => skippable !== undefined)) return
    if (this.#skipping.size === 0) subscribe(NOTICES, this.#noticed)
    this.#skipping.add(sent.query)
  }

  readonly #noticed = (message: unknown): void => {
    const { notice, connection, port, database } = message as Notice
    const { id, sent } = this.driver
    const isHere =
      connection === id && port === this.driver.port && database === this.sql.options.database
    const result = isHere && notice.message?.endsWith(', skipping') && sent[0]?.result
    if (result) this.#skipped.set(result, (this.#skipped.get(result) ?? 0) + 1)
  }

  outcomeOf({ query, statements, isStream }: Sent, answer: Answer): Outcome {
    const batch = this.#exchanges.get(query)?.batch?.query
    const change = this.#changes.get(batch ?? query) ?? { before: this.status, after: this.status }
    const { before } = change
    if (this.driver.closed) this.close()
    this.remove(query)
    if (this.#skipping.delete(query) && this.#skipping.size === 0)
      unsubscribe(NOTICES, this.#noticed)

    if ('error' in answer) {
      // The writes that were pipelined behind a COMMIT may have committed too.
      if (this.isClosed && statements.some(endsTransaction)) this.status = 'idle'
      const failure = this.#failureOf(answer.error, batch)
      return { failure, results: [], before, after: undefined }
    }
    let { after } = change
    if (batch && query !== batch.parts?.at(-1))
      after = change.before = before && afterSuccess(before, statements)
    const results = listsIn(answer.value).map((list) =>
      this.#rows.resultOf(list, list, this.#skipped.get(list)),
    )
    // A cursor counts only its last rows.
    return { failure: undefined, results: query.cursorFn || isStream ? [] : results, before, after }
  }

  #failureOf(error: unknown, batch: Query4 | undefined): Failure {
    const { code, cause } = (error ?? {}) as { code?: unknown; cause?: unknown }
    // All the queries of a batch get the error of one, though a COMMIT among them may have succeeded.
    const mayHaveCommitted = batch?.parts?.some(({ built }) =>
      statementsIn(built?.text ?? '').some((one) => one.mayCommit || endsTransaction(one)),
    )
    if (this.isClosed || mayHaveCommitted) return { isDefinite: false, isSyntaxError: false }
    return failureOf(code === 'QUERY_TIMEOUT' ? cause : error)
  }

  isGivenBack(query: Query): boolean {
    return this.driver.lease ? this.#endsBegin(query) : Number(this.sql.options.max) !== 1
  }

  /** True for the last statement of `sql.begin`, after which it has no more use for the connection. */
  #endsBegin(query: Query): boolean {
    const isOwn = !('debug' in (query as Query4).handler)
    return isOwn && this.driver.lease?.kind === 'transaction' && this.textOf(query) === 'commit'
  }

  holding(query: Query): void {
    // A cursor's iterator ends without its answer if the query is not active.
    if (query.cursorFn) query.active = true
    const { lease } = this.driver
    // This also keeps a transaction that has committed from failing if its connection now closes.
    if (this.#endsBegin(query)) queueMicrotask(() => lease?.release())
  }

  protected send(query: Query, text: string): void {
    // Under `unref_sockets`, an idle connection would let the process end while the app waits.
    this.driver.ref()
    this.driver.simple(query as Query4, text)
  }
}
