import { ANY_TABLE, DATABASE } from '../../../src/entry/sql-tags.js'
import { isRecord } from '../../../src/options/check.js'
import { type Control, opaqueStatement, type Statement } from '../statements/statement.js'
import type { Outcome, Result, Status } from './connection.js'
import { Effects, type Surroundings } from './effects.js'
import type { Reader } from './reader.js'
import { Transaction } from './transaction.js'

/** One call, once its text has been parsed. */
export interface Query {
  readonly statements: readonly Statement[]
  readonly parameters: readonly unknown[]
  readonly reader: Reader
  /** The invalidation log's position when it was sent. */
  readonly position: number
  /** It has not run yet, so its writes are not to be counted. */
  readonly isPreview?: boolean
}

export interface SessionHost {
  surroundings(temporary: ReadonlySet<string>): Surroundings
  /** The tags of the transactions that are prepared for two-phase commit. Any session may end them. */
  readonly prepared: Map<string, readonly string[]>
  schemaChangedSince(position: number): boolean
}

/** What a call leaves to be invalidated. */
export interface Committed {
  readonly tags: string[]
  /** The server may still be working on it, and commit later. */
  isInDoubt: boolean
}

const MAX_NAMES = 1000
const UNKNOWN_PREPARED = opaqueStatement('an EXECUTE whose PREPARE was not seen')

function remember<T>(names: Map<string, T>, name: string, value: T): void {
  if (names.size >= MAX_NAMES) names.clear()
  names.set(name, value)
}

/** True if the server said that the statement failed. A lost connection or a shutdown says nothing. */
const isDefinite = (error: unknown) =>
  isRecord(error) &&
  typeof error.severity === 'string' &&
  !/^(?:08|57P|58|XX|40003)/.test(String(error.code))

/** Under pg's `rows` option, `rowCount` is only that of the last page. */
const countOf = ({ rowCount, rows = [] }: Result = {}) =>
  typeof rowCount === 'number' ? Math.max(rowCount, rows.length) : undefined

const has = ({ statements }: Query, ...kinds: Control['kind'][]) =>
  statements.some(({ control }) => control && kinds.includes(control.kind))

/** Follows one connection's transactions. Command tags mislead, so it goes by the statements. */
export class Session {
  #transaction: Transaction | undefined
  /** True between BEGIN and its end. Other statements commit when their call ends. */
  #isExplicit = false
  readonly #temporary = new Set<string>()
  readonly #statements = new Map<string, Statement>()
  readonly #cursors = new Map<string, { tags: Set<string>; since: number; isUntracked: boolean }>()

  constructor(private readonly host: SessionHost) {}

  /** Tells the reader early of what a stream reads, since its rows come before its end. */
  preview(query: Query, status: Status | undefined): void {
    if (status === 'I') this.#isExplicit = false
    for (const statement of query.statements)
      this.#execute(statement, { ...query, isPreview: true }, undefined)
  }

  /** Tells the reader what a call read, and returns what it committed. */
  apply(query: Query, outcome: Outcome): Committed {
    const committed: Committed = { tags: [], isInDoubt: false }
    this.#catchUp(query, outcome, committed)
    if (outcome.failure) this.#failed(query, outcome.failure.error, committed)
    else {
      const { results, before, after } = outcome
      const isAligned = results.length === query.statements.length
      query.statements.forEach((statement, at) => {
        const result = isAligned ? results[at] : undefined
        this.#execute(statement, query, result)
        // PostgreSQL answers the COMMIT of a failed transaction with ROLLBACK, and no error.
        const hasFailed = result ? result.command === 'ROLLBACK' : at === 0 && before === 'E'
        if (statement.control) this.#control(statement.control, hasFailed, query, committed)
      })
      // A statement that was not understood may have been a COMMIT, or a BEGIN.
      if (after === 'I') this.#commit(committed)
      else this.#isExplicit = true
      if (query.statements.some(({ opaque }) => opaque) && after !== 'I') this.#doubt(committed)
    }
    return committed
  }

  /** Makes up for whatever happened on the connection unseen. */
  #catchUp(query: Query, { before, after }: Outcome, committed: Committed): void {
    const wasOpen = before
      ? before !== 'I'
      : !has(query, 'begin') && ((after ?? 'I') !== 'I' || has(query, 'commit'))
    if (!wasOpen) return this.#commit(committed)
    if (!this.#isExplicit && !this.#transaction) this.#open(query).add([DATABASE])
    this.#isExplicit = true
  }

  #open({ position }: Query): Transaction {
    return (this.#transaction ??= new Transaction(position))
  }

  #execute(given: Statement, query: Query, result: Result | undefined): void {
    const { control } = given
    const { reader } = query
    if (control?.kind === 'fetch') return this.#fetch(control.name, query)
    const inner = control?.kind === 'declare' ? control.inner : undefined
    if (control?.kind === 'execute') {
      // The arguments of EXECUTE are not followed, so the statement counts for its whole tables.
      const prepared = this.#statements.get(control.name) ?? UNKNOWN_PREPARED
      this.#execute(
        { ...prepared, calls: new Set([...prepared.calls, ...given.calls]) },
        { ...query, parameters: [] },
        undefined,
      )
      return
    }
    const effects = new Effects(
      inner ?? given,
      {
        parameters: query.parameters,
        rowCount: countOf(result),
        isCoarse: reader.isCoarse,
      },
      this.host.surroundings(this.#temporary),
    )
    if (effects.writes.size > 0 && !query.isPreview) this.#open(query).add(effects.writes)
    const transaction = this.#isExplicit ? this.#transaction : undefined
    if (control?.kind === 'declare') {
      const since = transaction?.position ?? query.position
      const isUntracked = effects.readsTemporary
      remember(this.#cursors, control.name, { tags: effects.reads, since, isUntracked })
    } else if (given.returnsRows && effects.reads.size > 0)
      this.#read(reader, effects.reads, transaction?.position, effects.readsTemporary)
    if (effects.isWrite) reader.wrote()
  }

  #fetch(name: string, { reader }: Query): void {
    const cursor = this.#cursors.get(name)
    // A function can open a cursor too, and it then ends with the transaction.
    if (cursor) this.#read(reader, cursor.tags, cursor.since, cursor.isUntracked)
    else this.#read(reader, [DATABASE, ANY_TABLE], this.#transaction?.position, !this.#isExplicit)
  }

  #read(reader: Reader, tags: Iterable<string>, since: number | undefined, isUntracked: boolean) {
    if (!reader.exists) return
    const transaction = this.#isExplicit ? this.#transaction : undefined
    if (transaction?.hasWritten) {
      transaction.wasExposed ||= reader.isBatched
      return reader.read(tags, since, 'uncommitted-read')
    }
    if (transaction?.hasForeignSnapshot) return reader.refuse('old-snapshot')
    reader.read(tags, since, isUntracked ? 'untracked-read' : undefined)
  }

  #control(control: Control, hasFailed: boolean, query: Query, committed: Committed): void {
    const { prepared } = this.host
    switch (control.kind) {
      case 'commit':
      case 'rollback':
        if (control.kind === 'commit' && !hasFailed) this.#commit(committed)
        else this.#rollBack(committed)
        if (!control.chains) return
      // falls through
      case 'begin':
        this.#isExplicit = true
        return void this.#open(query)
      case 'import-snapshot':
        return void (this.#open(query).hasForeignSnapshot = true)
      case 'savepoint':
        return this.#open(query).savepoint(control.name)
      case 'release':
        return this.#open(query).release(control.name)
      case 'rollback-to':
        return this.#open(query).rollBackTo(control.name)
      case 'prepare-commit':
        remember(prepared, control.name, this.#open(query).tags)
        return this.#rollBack(committed)
      case 'commit-prepared':
        committed.tags.push(...(prepared.get(control.name) ?? [DATABASE]))
        return void prepared.delete(control.name)
      case 'rollback-prepared':
        return void prepared.delete(control.name)
      case 'prepare':
        return remember(this.#statements, control.name, control.inner)
      case 'create-temporary':
        if (this.#temporary.size >= MAX_NAMES) this.#temporary.clear()
        return void this.#temporary.add(control.name)
    }
  }

  #failed(query: Query, error: unknown, committed: Committed): void {
    const { statements } = query
    const wasExplicit = this.#isExplicit
    const commits = has(query, 'commit', 'commit-prepared')
    const isSure = isDefinite(error)
    // A handler may answer with what the error says, and that can depend on the rows too.
    for (const statement of statements) this.#execute(statement, query, undefined)
    if (isSure && statements.length === 1) {
      // A syntax error is why most statements cannot be parsed, and it means that nothing ran.
      const ran = (error as { code?: unknown }).code !== '42601'
      if (!wasExplicit && ran && statements[0]?.mayCommit) this.#commit(committed)
      else if (!wasExplicit || has(query, 'commit', 'prepare-commit')) this.#rollBack(committed)
      return
    }
    // It is not known which of the statements ran.
    if (has(query, 'commit-prepared')) this.#open(query).add([DATABASE])
    const mayHaveCommitted =
      commits || statements.some((one) => one.mayCommit) || (!wasExplicit && !isSure)
    if (mayHaveCommitted) this.#doubt(committed)
    committed.isInDoubt = mayHaveCommitted && !isSure
    if (has(query, 'begin')) this.#isExplicit = Boolean(this.#open(query))
    else if (!wasExplicit) this.#rollBack(committed)
    if (statements.length > 1 || statements[0]?.control) this.#transaction?.forgetSavepoints()
  }

  /** Invalidates what may have been committed, and keeps it in case it was not. */
  #doubt(committed: Committed): void {
    committed.tags.push(...(this.#transaction?.tags ?? []))
  }

  #commit(committed: Committed): void {
    const transaction = this.#transaction
    // Its writes were expanded by a catalog that is no longer true.
    if (
      this.#isExplicit &&
      transaction?.hasWritten &&
      this.host.schemaChangedSince(transaction.position)
    )
      transaction.add([DATABASE])
    this.#doubt(committed)
    this.#transaction = undefined
    this.#isExplicit = false
  }

  #rollBack(committed: Committed): void {
    if (this.#transaction?.wasExposed) this.#doubt(committed)
    this.#transaction = undefined
    this.#isExplicit = false
  }
}
