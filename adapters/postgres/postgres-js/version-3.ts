// Relies on version 3's `canceller`, `onexecute`, `describeFirst`, `statement` and `parameters`, a
// connection's `execute`, `reserved` and `onclose`, that it builds a query before it sets `state`
// and settles it when the server is ready, and (in rows.ts) the order in which it reads a query's
// fields for a row. If that changes, every query counts as touching every table, or a write goes
// unnoticed.
import type { Outcome, Status } from '../../../src/sql/driver.js'
import { opaqueStatement, type Statement } from '../../../src/sql/statement.js'
import { failureOf } from '../outcomes.js'
import { type Answer, Connection, listsIn, type Sent, type Version } from './connection.js'
import type { Backend, Callback, Column, Connection3, Query, Query3, Sql } from './internals.js'
import { parametersOf } from './parameters.js'
import { rememberNames, RowRecorder } from './rows.js'
import { afterError, afterSuccess, beforeSuccess, endsTransaction } from './status.js'

const UNSURE = opaqueStatement('a query behind SQL that may have begun or ended a transaction')
const CONTROL_WORD = /\b(?:begin|start|commit|end|rollback|abort|prepare)\b/i
/** The two times are the same only in the first statement of a transaction. */
const IS_IDLE = 'SELECT pg_catalog.now() = pg_catalog.statement_timestamp()'
const IN_FAILED_TRANSACTION = '25P02'

const codeOf = (error: unknown) => (error as { code?: unknown } | undefined)?.code

/** The driver passes on the server's errors when the server is ready again, and its own at once. */
const isFinal = (answer: Answer) =>
  'value' in answer || (answer.error as { severity?: unknown } | undefined)?.severity === 'ERROR'

const revealed = new WeakMap<Backend, Connection3>()

/** Learns a connection before the app's first query, so that the catalog can go ahead of a first BEGIN. */
export function revealEarly(query: Query3): void {
  const onexecute = (driver: Connection3) => query.state && revealed.set(query.state, driver)
  query.options = { ...query.options, onexecute }
}

export class Version3 implements Version {
  readonly settlers = ['resolve', 'reject'] as const
  readonly nameOf: (column: Column) => string
  /** The driver has a fixed number of these, and uses each for one connection after another. */
  readonly #connections = new Map<Backend, ConnectionOf3>()

  constructor(private readonly sql: Sql) {
    this.nameOf = rememberNames(sql.options)
  }

  connectionOf(query: Query): Connection | undefined {
    const { state } = query
    if (!state || !('string' in query)) return undefined
    const earlier = this.#connections.get(state)
    if (earlier?.isStill(state)) return earlier
    earlier?.close()
    const driver = earlier?.driver ?? revealed.get(state)
    const connection = new ConnectionOf3(this.sql, this, state.pid, driver)
    this.#connections.set(state, connection)
    return connection
  }

  withId(id: unknown): Connection | undefined {
    return [...this.#connections.values()].find(({ driver }) => driver?.id === id)
  }

  ownQuery(given: Query, resolve: (text: string) => void, reject: Callback): void {
    const query = given as Query3
    const { row } = this.sql.options.transform
    const { from } = row
    const { resolve: settle } = query
    let text = ''
    const take = (values: unknown) => {
      row.from = from
      text = String((values as Buffer[])[0])
    }
    query.isRaw = true
    // The driver gets this just before it would transform the row, and calls it just after.
    Object.defineProperty(query, 'forEachFn', { get: () => ((row.from = undefined), take) })
    query.resolve = () => (settle(), resolve(text))
    query.reject = (error) => (settle(), reject(error))
  }
}

class ConnectionOf3 extends Connection {
  readonly address: string
  /** Undefined from SQL that could not be read, until the server has been asked. */
  status: Status | undefined = 'idle'
  #hasSeenBegin = false
  #isProbing = false
  /** False from when a query is about to be sent until one is answered. */
  #isAnswering = false
  /** One of the library's own queries has failed in a way that leaves the socket in doubt. */
  #isBroken = false
  readonly #rows: RowRecorder
  readonly #endRow = new WeakMap<Query, () => void>()
  /** The status before each query that the driver failed while the server went on with it. */
  readonly #unfinished = new WeakMap<Query, Status | undefined>()
  /** The running queries that may begin or end a transaction unseen. */
  readonly #unreadable = new Set<Query>()

  constructor(
    sql: Sql,
    version: Version3,
    private readonly pid: number | null,
    /** Undefined until a query has revealed it. */
    public driver: Connection3 | undefined,
  ) {
    super(sql, version)
    const { host, port, path, user, database } = sql.options
    this.address = JSON.stringify([host, port, path, user, database])
    this.#rows = new RowRecorder(version.nameOf)
  }

  isStill({ pid }: Backend): boolean {
    return !this.isClosed && pid === this.pid
  }

  protected get isUsable(): boolean {
    // With no room in the pipeline, the driver fails a BEGIN that is behind another query.
    const hasRoom = this.sql.options.max_pipeline > 1 || this.#isAnswering
    return this.#canSend && hasRoom
  }

  get #canSend(): boolean {
    return this.driver !== undefined && !this.isClosed && !this.#isBroken
  }

  textOf(query: Query): string {
    return (query as Query3).string
  }

  parametersOf(query: Query): readonly unknown[] {
    const { describeFirst, parameters, statement } = query as Query3
    return describeFirst ? [] : parametersOf(parameters, statement.types)
  }

  override countedAs(statements: readonly Statement[]): readonly Statement[] {
    this.#isAnswering = false
    return this.status && this.#unreadable.size === 0 ? statements : [...statements, UNSURE]
  }

  override add(sent: Sent): void {
    super.add(sent)
    const query = sent.query as Query3
    if (sent.statements.some(({ opaque }) => opaque) && CONTROL_WORD.test(query.string))
      this.#unreadable.add(query)
    this.#hasSeenBegin ||= sent.statements.some(({ control }) => control?.kind === 'begin')
    if (!query.cursorFn) this.#endRow.set(query, this.#rows.tapQuery(query))
    if (this.driver) this.#noticeEarlierBegin()
    else this.#reveal(query)
  }

  /** A transaction of `sql.begin` may have begun before tracking did. */
  #noticeEarlierBegin(): void {
    const reserved = this.driver?.reserved
    if (this.#hasSeenBegin || !reserved || reserved.release) return
    this.#hasSeenBegin = true
    this.status = 'open'
  }

  /**
   * The driver shows its connection only to an `onexecute` option, and skips that for a cursor and
   * for a query that it describes first. It has chosen what to send, so both can be off for a moment.
   */
  #reveal(query: Query3): void {
    const { options, describeFirst, cursorFn } = query
    const restore = () => {
      if (query.options !== options) Object.assign(query, { options, describeFirst, cursorFn })
    }
    const onexecute = (driver: Connection3) => {
      restore()
      this.driver = driver
      this.#noticeEarlierBegin()
      return !describeFirst && !cursorFn && (!options.onexecute || options.onexecute(driver))
    }
    Object.assign(query, {
      options: { ...options, onexecute },
      describeFirst: false,
      cursorFn: undefined,
    })
    queueMicrotask(restore)
  }

  outcomeOf(sent: Sent, answer: Answer): Outcome {
    const { query, statements } = sent
    this.#endRow.get(query)?.()
    this.#isAnswering = true
    const assumed = this.status
    if (!isFinal(answer)) {
      this.#unfinished.set(query, assumed)
      // If the connection is lost, the writes that were pipelined behind a COMMIT may have committed.
      if (statements.some(endsTransaction)) this.status = 'idle'
    } else this.#finish(sent, answer, assumed)
    if ('error' in answer)
      return { failure: failureOf(answer.error), results: [], before: assumed, after: undefined }

    const results = listsIn(answer.value).map((list) => this.#rows.resultOf(list, list.columns))
    // A cursor counts only its last rows. The driver also merges the results of statements that
    // give no rows, which is noticed only if each statement was parsed.
    const isWhole = !query.cursorFn && !statements.some((one) => one.isSkimmed || one.opaque)
    // A COMMIT with no BEGIN may end a transaction that began before tracking did.
    const isStray = assumed === 'idle' && !this.#hasSeenBegin && statements.some(endsTransaction)
    return {
      failure: undefined,
      results: isWhole && !sent.isStream ? results : [],
      before: isStray ? undefined : assumed && beforeSuccess(assumed, statements),
      after: this.status,
    }
  }

  override answeredAgain(sent: Sent, answer: Answer): void {
    const { query } = sent
    this.#endRow.get(query)?.()
    if (!this.isClosed && this.running.has(query) && isFinal(answer))
      this.#finish(sent, answer, this.#unfinished.get(query))
  }

  #finish({ query, statements }: Sent, answer: Answer, before: Status | undefined): void {
    const code = 'error' in answer ? codeOf(answer.error) : undefined
    const hasRun = 'value' in answer || !failureOf(answer.error).isSyntaxError
    if (code === IN_FAILED_TRANSACTION) this.status = 'failed'
    else if (!before || (hasRun && this.#unreadable.has(query))) this.status = undefined
    else if ('error' in answer) this.status = afterError(before, statements)
    else this.status = afterSuccess(beforeSuccess(before, statements), statements)
    this.#unreadable.delete(query)
    this.remove(query)
    if (!this.status) this.#probe()
  }

  #probe(): void {
    if (this.#isProbing || !this.#canSend || this.running.size > 0) return
    this.#isProbing = true
    const learned = new Promise<void>((resolve) => {
      const learn = (status: Status | undefined) => {
        this.#isProbing = false
        this.status = status
        resolve()
      }
      this.sendOwn(
        IS_IDLE,
        (isIdle) => learn(isIdle === 't' ? 'idle' : 'open'),
        (error) => learn(codeOf(error) === IN_FAILED_TRANSACTION ? 'failed' : undefined),
      )
    })
    // The app's next query would otherwise be sent before the answer is here.
    this.inTurn(undefined, [learned], () => {})
  }

  isGivenBack(query: Query): boolean {
    if (!this.driver) return false
    return this.driver.reserved ? this.#endsBegin(query) : Number(this.sql.options.max) !== 1
  }

  /** True for the COMMIT of `sql.begin`, after which the driver takes the connection back itself. */
  #endsBegin(query: Query): boolean {
    const reserved = this.driver?.reserved
    return Boolean(reserved && !reserved.release) && this.textOf(query) === 'commit'
  }

  holding(query: Query): void {
    // The query still looks active, so a cancel would hit whatever the connection does next.
    ;(query as Query3).canceller = null
    // A transaction that has committed must not fail because its connection closes afterwards.
    if (this.driver && this.#endsBegin(query)) this.driver.onclose = null
  }

  protected send(given: Query): void {
    const query = given as Query3
    const { reject } = query
    query.reject = (error) => {
      // The driver would write the next query to a socket that it no longer has.
      this.#isBroken ||= !isFinal({ error })
      reject(error)
    }
    this.driver?.execute(query)
  }
}
