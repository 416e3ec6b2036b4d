import { bindOwner, runFor } from '../../../src/flight/run-context.js'
import type { Call, CallWatch, Failure, Outcome, Status } from '../../../src/sql/driver.js'
import type { Statement } from '../../../src/sql/statement.js'
import { Bytes, LONGEST_KEY } from '../bytes.js'
import { anything } from '../statements/analyse.js'
import { type Read, read } from '../statements/read.js'
import type { Mode } from '../statements/scan.js'
import type { Connection } from './connection.js'
import type { Client, Command, Packet } from './internals.js'
import { Response } from './response.js'

const NO_TEXT: Read = { statements: [anything('a query whose `sql` is no string')], values: [] }
const NOT_SENT: Failure = { isDefinite: true, isSyntaxError: true }
const UNANSWERED: Failure = { isDefinite: false, isSyntaxError: false }
const SYNTAX_ERROR = 1064
/** A shutdown, a broken or killed connection, a commit that failed halfway, and the errors of proxies. */
const UNCERTAIN = /^(?:1053|115[2-9]|116[01]|1180|1927|2\d{3}|310[01]|4031|9\d{3})$/
/** These can run other statements, and so meet a syntax error after they have written. */
const RUNS_MORE = /\b(?:call|execute)\b|;\s*\S/i
/** What a greeting tells, unless it is set for only the next transaction. */
const CHANGES_GREETING = /sql_mode|sql_select_limit|_isolation|(?:session|local)\s+transaction/i

/** These give what the statement before them left behind, so no query of ours may come between. */
const LOOKS_BACK =
  /\b(?:(?:row_count|found_rows)\s*\(|show\b[^;]{0,40}\b(?:warnings|errors)\b|(?:warning|error)_count\b|diagnostics\b)/i
const PRIMES = /\bset\s+transaction\b|@@(?:tx|transaction)_/i

/** A parameter as the server gets it. mysql2 sends a bigint as text. */
function sent(value: unknown): unknown {
  if (typeof value === 'bigint') return String(value)
  if (!Buffer.isBuffer(value))
    return typeof value === 'object' && value !== null ? undefined : value
  return value.length > LONGEST_KEY ? undefined : new Bytes(value.toString('hex'))
}

const parametersOf = ({ parameters }: Command) =>
  Array.isArray(parameters) ? parameters.map(sent) : []

/** One query or execution, from when it is queued until the app has been told how it ended. */
export class WatchedCall implements Call {
  readonly isBatched = false
  readonly watches: CallWatch[] = []
  #given: readonly unknown[]
  #read: (Read & { readonly text: unknown; readonly mode: Mode }) | undefined
  #response: Response | undefined
  #before: Status | undefined
  #isSent = false
  #isEnded = false
  #whenOver: (() => void) | undefined
  /** The confirmations that its callback waits for, once its connection is back in the pool. */
  readonly #later: Promise<unknown>[] = []
  /** The events that are held back as one delivery, and what was last in line when they joined it. */
  #batch: { readonly events: (() => unknown)[]; last: object | undefined } | undefined

  constructor(
    private readonly connection: Connection,
    private readonly command: Command,
    private readonly isPrepared: boolean,
    /** True if it came from the `query` or `execute` of a pool, which releases the connection. */
    private readonly isPooled: boolean,
  ) {
    this.#given = isPrepared ? parametersOf(command) : []
  }

  get timeout(): number | undefined {
    return this.command.timeout || undefined
  }

  get looksBack(): boolean {
    return LOOKS_BACK.test(this.#text())
  }

  statements(): readonly Statement[] {
    return this.#current().statements
  }

  parameters(): readonly unknown[] {
    return this.#current().values
  }

  onceOver(listener: () => void): void {
    const earlier = this.#whenOver
    this.#whenOver = () => (earlier?.(), listener())
  }

  /** Puts itself between the command and the app. `isUngreeted` means that a greeting is overdue. */
  attach(isUngreeted: boolean): void {
    const { command, connection } = this
    const { onResult } = command
    const execute = command.execute.bind(command)
    const emit = bindOwner(command.emit.bind(command))
    connection.calls.add(this.#lost)
    if (this.#isSetting() && CHANGES_GREETING.test(this.#text())) connection.needsGreeting = true
    command.execute = (packet: Packet | null | undefined, client: Client) => {
      if (packet) {
        if (isUngreeted && !this.#response) connection.doubtGreeting()
        this.#take(packet)
        return execute(packet, client)
      }
      this.#start()
      try {
        return execute(packet, client)
      } finally {
        connection.sent(command)
      }
    }
    command.emit = (event: string | symbol, ...args: unknown[]) => {
      if (event === 'newListener' || event === 'removeListener') return emit(event, ...args)
      if (event === 'error' || event === 'end') this.#cutShort(args[0])
      this.#inTurn(() => emit(event, ...args))
      return command.listenerCount(event) > 0
    }
    if (!onResult) return
    const callback = bindOwner(onResult.bind(command))
    command.onResult = (...answer) => {
      const [error] = answer
      if (error) this.#cutShort(error)
      const tell = () => {
        if (!error) for (const watch of this.watches) watch.delivering()
        callback(...answer)
      }
      connection.deliveries.after([], () => {
        if (error || this.#later.length === 0) return tell()
        void Promise.allSettled(this.#later).then(() => process.nextTick(tell))
      })
    }
  }

  #text(): string {
    const { statement, sql } = this.command
    const text = statement?.query ?? sql
    return typeof text === 'string' ? text : ''
  }

  /** The text and the mode can change while it is queued, and no longer once it is being answered. */
  #current(): Read {
    const last = this.#read
    if (last && this.#response) return last
    const [text, { mode }] = [this.#text(), this.connection]
    if (last?.text === text && last.mode === mode) return last
    const isText = text !== '' || this.command.sql === ''
    this.#read = { ...(isText ? read(text, mode, this.#given) : NO_TEXT), text, mode }
    return this.#read
  }

  #isSetting(): boolean {
    const isQuery = ({ returnsRows, writes, settings }: Statement) =>
      (returnsRows || writes.length > 0) && settings.length === 0
    return this.statements().some((one) => one.opaque !== undefined || !isQuery(one))
  }

  /** mysql2 reads the parameters now, which may be after the caller has reused them. */
  #start(): void {
    this.#isSent = !this.isPrepared || this.command.statement !== undefined
    if (!this.isPrepared) return
    const now = parametersOf(this.command)
    if (now.length === this.#given.length && now.every((value, at) => value === this.#given[at]))
      return
    this.#given = now
    this.#read = undefined
  }

  #take(packet: Packet): void {
    const { connection, command } = this
    if (!this.#response) {
      this.#current()
      this.#before = connection.status
      const keepsRows = command.onResult !== undefined && connection.greeting?.cutsResults !== true
      this.#response = new Response(this.isPrepared, keepsRows)
      if (!command.onResult && !this.#isEnded) for (const watch of this.watches) watch.streaming()
      if (this.#isSetting() && /\bread\s+uncommitted|read-uncommitted/i.test(this.#text()))
        connection.isDirtyOnce = true
      if (this.#isSetting() && PRIMES.test(this.#text())) connection.isPrimed = true
    }
    const response = this.#response
    if (!response.take(packet)) return
    const { flags, errno } = response
    if (flags !== undefined) connection.heard(flags)
    if (errno !== undefined) connection.heardError()
    if (this.#isEnded) return this.#whenOver?.()
    const isSyntaxError = errno === SYNTAX_ERROR && !RUNS_MORE.test(this.#text())
    this.#end(
      errno === undefined
        ? undefined
        : { isDefinite: !UNCERTAIN.test(String(errno)), isSyntaxError },
    )
  }

  /** For an end that no packet brought: a timeout, a lost connection, or a fault before it was sent. */
  #cutShort(error: unknown): void {
    const { code, fatal } = (error ?? {}) as { code?: unknown; fatal?: unknown }
    // One that times out in the queue is still sent later.
    const mayRun =
      code === 'PROTOCOL_SEQUENCE_TIMEOUT' ||
      (this.#isSent && (fatal === true || this.#response !== undefined || code !== undefined))
    this.#end(mayRun ? UNANSWERED : NOT_SENT)
  }

  readonly #lost = () => this.#end(this.#isSent ? UNANSWERED : NOT_SENT)

  #end(failure: Failure | undefined): void {
    if (this.#isEnded) return
    this.#isEnded = true
    const { connection, command } = this
    connection.calls.delete(this.#lost)
    while (connection.whenEnded.length > 0) connection.whenEnded.pop()?.()
    const outcome = this.#outcomeOf(failure)
    const later =
      this.isPooled && command.onResult
        ? (one: Promise<unknown>) => void this.#later.push(one)
        : undefined
    // mysql2 calls this in the context of whichever run opened the connection.
    runFor(undefined, () => {
      const waits = this.watches.flatMap((watch) => watch.ended(outcome, later) ?? [])
      if (waits.length > 0) connection.deliveries.after(waits, () => {})
    })
  }

  #outcomeOf(given: Failure | undefined): Outcome {
    const { connection } = this
    const { status, greeting } = connection
    const statements = this.statements()
    let results = this.#response?.resultsFor(statements, given !== undefined) ?? []
    // If the server has split the text in another way, nothing is known of what each part did.
    const isMisread = !given && results.length !== statements.length
    if (isMisread) results = []
    else if (greeting?.cutsResults) results = results.map((one) => ({ ...one, count: undefined }))
    const isDirty = connection.isDirtyOnce || greeting?.readsUncommitted === true
    const isUsedUp = ({ query, control }: Statement) =>
      Boolean(query?.sources.length) || /^(?:commit|rollback)$/.test(control?.kind ?? '')
    if (
      (connection.isDirtyOnce || connection.isPrimed) &&
      !given &&
      status === 'idle' &&
      statements.slice(-1).some(isUsedUp)
    )
      connection.isDirtyOnce = connection.isPrimed = false
    const before = this.#response ? this.#before : status
    return { failure: isMisread ? UNANSWERED : given, results, before, after: status, isDirty }
  }

  /** Rows can come faster than one for each turn of the event loop, so held events go together. */
  #inTurn(event: () => unknown): void {
    const { deliveries } = this.connection
    if (!deliveries.last) return void event()
    if (this.#batch?.last === deliveries.last) return void this.#batch.events.push(event)
    const batch = (this.#batch = { events: [event], last: undefined as object | undefined })
    deliveries.after([], () => {
      batch.last = undefined
      for (const one of batch.events) one()
    })
    batch.last = deliveries.last
  }
}
