import { Readable, Stream, Writable } from 'node:stream'
import { currentOwner, runFor, STORE_CALL } from '../../../src/flight/run-context.js'
import type { Call, CallWatch } from '../../../src/sql/driver.js'
import type { Statement } from '../../../src/sql/statement.js'
import { POSTGRES } from '../dialect.js'
import { withoutLiterals } from '../statements/literals.js'
import { statementsIn } from '../statements/parser.js'
import type { Answer, Connection, Sent, Version } from './connection.js'
import {
  type Callback,
  delayFinish,
  intercept,
  type Query,
  type Query4,
  type Sql,
} from './internals.js'

const { observers } = POSTGRES

const isThenable = (value: unknown): value is { then: Callback } =>
  typeof (value as { then?: unknown } | null | undefined)?.then === 'function'

/** A tracked instance of postgres.js. */
export interface Instance {
  readonly sql: Sql
  readonly version: Version
  /** The answers that are being held back. */
  readonly held: Set<Promise<void>>
}

/** Follows one query, from when the app awaits it until the app has its answer. */
export class FollowedQuery implements Sent {
  statements: readonly Statement[] = []
  isStream = false
  /** A query is lazy, and may then wait for a connection. It counts for the run that set it off. */
  readonly #owner = currentOwner()
  #connection: Connection | undefined
  readonly #watches: CallWatch[] = []
  #hasEnded = false
  #isSettled = false
  #waits: Promise<unknown>[] = []
  /** The invalidations that other processes have yet to confirm, while the pool has the connection. */
  readonly #confirmations: Promise<unknown>[]
  /** Lets a stream end. It is set if the stream got there before the call did. */
  #endStream: (() => void) | undefined
  /** What the app's callback for rows has thrown. */
  #thrown: unknown
  readonly #parts: readonly FollowedQuery[] | undefined

  constructor(
    readonly query: Query,
    private readonly instance: Instance,
    private readonly batch?: FollowedQuery,
  ) {
    this.#confirmations = batch ? batch.#confirmations : []
    let { state } = query
    intercept(
      query,
      'state',
      () => state,
      (value) => {
        state = value
        // The driver sets it again when it retries a statement, or fetches more rows.
        if (!this.#connection) runFor(this.#owner, () => this.#begin())
      },
    )
    const [resolve, reject] = instance.version.settlers
    this.#replace(resolve, (value) => ({ value }))
    this.#replace(reject, (error) => ({ error }))
    this.#parts = (query as Query4).parts?.map((part) => new FollowedQuery(part, instance, this))
  }

  #replace(name: string, answerOf: (given: unknown) => Answer): void {
    const fields = this.query as unknown as Record<string, Callback>
    let settle = fields[name] as Callback
    const own = (given: unknown) => this.#answered(answerOf(given), () => void settle(given))
    // A cursor's iterator puts a new function here for each batch of rows.
    if (!this.query.cursorFn) fields[name] = own
    else
      intercept(
        fields,
        name,
        () => own,
        (value) => (settle = value),
      )
  }

  #begin(): void {
    const { query, instance } = this
    const connection = (this.#connection = instance.version.connectionOf(query, this.batch?.query))
    if (!connection) return
    const text = query.onlyDescribe ? undefined : connection.textOf(query)
    if (text !== undefined) {
      const general = withoutLiterals(text)
      this.statements = connection.countedAs(statementsIn(general?.text ?? text))
      const call: Call = {
        statements: () => this.statements,
        parameters: () => general?.values ?? connection.parametersOf(query),
        timeout: 1000 * (instance.sql.options.query_timeout ?? 0) || undefined,
        isBatched: false,
        onceOver: (listener) => connection.onceOver(query, listener),
      }
      if (this.#owner !== STORE_CALL)
        for (const observer of observers) {
          const watch = observer.watch(connection, instance.sql, call)
          if (watch) this.#watches.push(watch)
        }
    }
    if (query.cursorFn) query.cursorFn = this.#givingRows(query.cursorFn)
    if (query.forEachFn) query.forEachFn = this.#givingRows(query.forEachFn)
    connection.add(this)
  }

  /** The driver calls these in the context of whichever run opened the connection. */
  #givingRows(callback: Callback): Callback {
    let isFirst = true
    return (...args) => {
      // The run may answer from its first rows, so it needs its tags now.
      if (isFirst) this.#preview()
      isFirst = false
      let result: unknown
      try {
        result = runFor(this.#owner, () => callback.apply(this.query, args))
      } catch (error) {
        throw (this.#thrown = error)
      }
      if (!isThenable(result)) return result
      // The callback may return a lazy query, which is set off by the driver's `await`.
      const then = (resolve: Callback, reject: Callback) =>
        runFor(this.#owner, () =>
          result.then(resolve, (error: unknown) => reject((this.#thrown = error))),
        )
      return { then }
    }
  }

  /** A callback may throw the server's error for another query, while this one goes on to commit. */
  #own(answer: Answer): Answer {
    return 'error' in answer && answer.error === this.#thrown ? { error: undefined } : answer
  }

  #preview(): void {
    // A call that has ended may still be waiting for the catalog.
    if (!this.#hasEnded || this.#waits.length > 0)
      for (const watch of this.#watches) watch.streaming()
  }

  #answered(answer: Answer, settle: () => void): void {
    const connection = this.#connection
    if (!connection) return this.#answeredUnsent(answer, settle)
    if ('value' in answer && answer.value instanceof Stream) {
      this.#followStream(answer.value)
      this.#isSettled = true
      // A stream that was held back could fail before the app listens, which ends the process.
      return settle()
    }
    if (this.#hasEnded) connection.answeredAgain?.(this, this.#own(answer))
    else this.end(answer)
    // Version 3 can settle a query twice, and the second must not overtake a first that is held.
    if (this.#isSettled) return
    this.#isSettled = true
    this.#deliver(connection, () => {
      if ('value' in answer) for (const watch of this.#watches) watch.delivering()
      this.query.active = false
      settle()
    })
  }

  #answeredUnsent(answer: Answer, settle: () => void): void {
    const { query, instance } = this
    const parts = this.#parts
    const connection = parts?.[0] && parts[0].#connection
    // A batch is answered after its queries, and shares their confirmations.
    if (connection) return this.#deliver(connection, settle)
    if ('value' in answer && !parts && !query.onlyDescribe && !this.#isSettled)
      runFor(this.#owner, () => observers.forEach((observer) => observer.missed(instance.sql)))
    this.#isSettled = true
    settle()
  }

  end(answer: Answer): void {
    const connection = this.#connection
    if (this.#hasEnded || !connection) return
    this.#hasEnded = true
    const isGivenBack = connection.isGivenBack(this.query)
    const outcome = connection.outcomeOf(this, this.#own(answer))
    const later = (confirmed: Promise<unknown>) => void this.#confirmations.push(confirmed)
    this.#waits = runFor(undefined, () =>
      this.#watches
        .map((watch) => watch.ended(outcome, isGivenBack ? later : undefined))
        .filter((wait) => wait !== undefined),
    )
    if (this.#endStream) this.#deliver(connection, this.#endStream)
  }

  /** Waiting for other processes holds up no other answer, since the connection serves other requests. */
  #deliver(connection: Connection, tell: () => void): void {
    let release: (() => void) | undefined
    let isTold = false as boolean
    const finish = () => {
      isTold = true
      tell()
      release?.()
    }
    connection.inTurn(this.#owner, this.#waits, () => {
      if (this.#confirmations.length === 0) finish()
      else void Promise.allSettled(this.#confirmations).then(finish)
    })
    if (isTold) return
    connection.holding(this.query)
    const { held } = this.instance
    const told = new Promise<void>((resolve) => (release = () => (held.delete(told), resolve())))
    held.add(told)
  }

  /** A COPY commits after its query has resolved, so the end of its stream waits in the query's place. */
  #followStream(stream: Stream): void {
    this.isStream = true
    this.#preview()
    const afterCall = (finish: () => void) => {
      if (this.#hasEnded && this.#connection) this.#deliver(this.#connection, finish)
      else this.#endStream = finish
    }
    if (stream instanceof Readable) {
      const push = stream.push.bind(stream)
      const writes = this.statements.some((one) => one.writes.length + one.calls.size > 0)
      stream.push = (chunk: unknown) => {
        if (chunk !== null || !writes) return runFor(this.#owner, () => push(chunk))
        afterCall(() => push(null))
        return false
      }
    } else if (stream instanceof Writable) delayFinish(stream, afterCall)
  }
}
