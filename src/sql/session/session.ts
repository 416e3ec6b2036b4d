import type { Reason } from '../../entry/reasons.js'
import type { SqlTags } from '../../entry/sql-tags.js'
import type { Failure, Outcome, Result, Status } from '../driver.js'
import { Effects, type Surroundings } from '../effects.js'
import { type Control, opaqueStatement, type Statement } from '../statement.js'
import { ResultValues } from '../values.js'
import type { Reader } from './reader.js'
import { Settings } from './settings.js'
import { Transaction } from './transaction.js'

/** One call, once its text has been parsed. */
export interface Query {
  readonly statements: readonly Statement[]
  readonly parameters: readonly unknown[]
  readonly reader: Reader
  /** The invalidation log's position when it was sent. */
  readonly position: number
}

export interface SessionHost {
  readonly tags: SqlTags
  surroundings(temporary: ReadonlySet<string>): Surroundings
  /** Is told of each statement that gave rows and changed none. */
  read(statement: Statement, effects: Effects, reader: Reader, settings: Settings): void
  /** Is told of each statement that changed the database. */
  wrote(statement: Statement, reader: Reader): void
  /** The tags of the transactions that are prepared for two-phase commit. Any session may end them. */
  readonly prepared: Map<string, readonly string[]>
  schemaChangedSince(position: number): boolean
}

/** What a call leaves to be invalidated. */
export interface Committed {
  tags: readonly string[]
  /** The statements that wrote. */
  readonly writers: Statement[]
  /** The server may still be working on it, and commit later. */
  isInDoubt: boolean
}

/** What the rows of a read depend on. */
interface Source {
  readonly tags: Iterable<string>
  /** The invalidation log's position before their snapshot was taken. */
  readonly since: number | undefined
  readonly isUntracked: boolean
  readonly freshFor?: number | undefined
}

const MAX_NAMES = 1000
const MAX_WRITERS = 4
const UNKNOWN_PREPARED = opaqueStatement('an EXECUTE whose PREPARE was not seen')

function remember<T>(names: Map<string, T>, name: string, value: T): void {
  if (names.size >= MAX_NAMES) names.clear()
  names.set(name, value)
}

const has = ({ statements }: Query, ...kinds: Control['kind'][]) =>
  statements.some(({ control }) => control && kinds.includes(control.kind))

/** Follows one connection's transactions. Command tags mislead, so it goes by the statements. */
export class Session {
  #transaction: Transaction | undefined
  /** True between BEGIN and its end. Other statements commit when their call ends. */
  #isExplicit = false
  readonly temporary = new Set<string>()
  readonly #settings = new Settings()
  /** The first few statements that have written since the last commit. */
  #writers: Statement[] = []
  readonly #statements = new Map<string, Statement>()
  readonly #cursors = new Map<string, Source>()

  constructor(private readonly host: SessionHost) {}

  /** The open transaction, if it has written something that is not committed yet. */
  get uncommitted(): Transaction | undefined {
    return this.#transaction?.hasWritten ? this.#transaction : undefined
  }

  /** Tells the reader early of what a stream reads, since its rows come before its end. */
  preview(query: Query, status: Status | undefined): void {
    if (status === 'idle') this.#isExplicit = false
    for (const statement of query.statements) this.#execute(statement, query, undefined, undefined)
  }

  /** What a call that has not ended yet may invalidate. */
  mayWrite({ statements, parameters }: Query): Set<string> {
    const around = this.host.surroundings(this.temporary)
    const execution = {
      parameters,
      result: undefined,
      rowCount: undefined,
      isCoarse: false,
      isWanted: false,
    }
    return new Set(statements.flatMap((one) => [...new Effects(one, execution, around).writes]))
  }

  /** Tells the reader what a call read, and returns what it committed. */
  apply(query: Query, outcome: Outcome): Committed {
    const committed: Committed = { tags: [], writers: [], isInDoubt: false }
    this.#catchUp(query, outcome, committed)
    const { statements, reader } = query
    const { failure, results, before, after } = outcome
    const done = failure ? statements.slice(0, results.length) : statements
    const isAligned = results.length === done.length
    done.forEach((statement, at) => {
      const result = isAligned ? results[at] : undefined
      this.#execute(statement, query, result, committed)
      // A server may answer the COMMIT of a failed transaction with ROLLBACK, and no error.
      const hasFailed = result ? result.isRolledBack : at === 0 && before === 'failed'
      if (statement.control) this.#control(statement.control, hasFailed, query, committed)
      if (result?.status) this.#follow(result.status, query, committed)
      if (statement.mayCommitOpen) this.#doubt(committed)
    })
    if (failure) {
      this.#failed({ ...query, statements: statements.slice(done.length) }, failure, committed)
      if (after === 'open') this.#follow(after, query, committed)
    } else {
      // A statement that was not understood may have been a COMMIT, or a BEGIN.
      this.#follow(after, query, committed)
      if (statements.some(({ opaque }) => opaque) && after !== 'idle') this.#doubt(committed)
    }
    if (outcome.isDirty && reader.reads.length > 0) reader.refuse('uncommitted-read')
    return committed
  }

  /** Goes by what the server says. With autocommit off, a transaction begins with no BEGIN. */
  #follow(status: Status | undefined, query: Query, committed: Committed): void {
    if (status === 'idle') return this.#commit(committed)
    this.#isExplicit = true
    this.#open(query)
  }

  /** Makes up for whatever happened on the connection unseen. */
  #catchUp(query: Query, { before, after }: Outcome, committed: Committed): void {
    const wasOpen = before
      ? before !== 'idle'
      : !has(query, 'begin') && ((after ?? 'idle') !== 'idle' || has(query, 'commit'))
    if (!wasOpen) return this.#commit(committed)
    if (!this.#isExplicit && !this.#transaction) this.#open(query).add([this.host.tags.database])
    this.#isExplicit = true
  }

  #open({ position }: Query): Transaction {
    return (this.#transaction ??= new Transaction(position, this.host.tags))
  }

  /** Without `committed` it has not run yet, so its writes are not counted. */
  #execute(
    given: Statement,
    query: Query,
    result: Result | undefined,
    committed: Committed | undefined,
  ): void {
    const { control } = given
    const { reader } = query
    if (control?.kind === 'fetch') return this.#fetch(control.name, query)
    const inner = control?.kind === 'declare' ? control.inner : undefined
    const cursor = control?.kind === 'declare' ? control.name : result?.cursor
    if (control?.kind === 'execute') {
      // The arguments of EXECUTE are not followed, so the statement counts for its whole tables.
      const prepared = this.#statements.get(control.name) ?? UNKNOWN_PREPARED
      this.#execute(
        {
          ...prepared,
          calls: new Set([...prepared.calls, ...given.calls]),
          mentions: new Set([...prepared.mentions, ...given.mentions]),
          variables: [...(prepared.variables ?? []), ...(given.variables ?? [])],
        },
        { ...query, parameters: [] },
        undefined,
        committed,
      )
      return
    }
    const effects = new Effects(
      inner ?? given,
      {
        parameters: query.parameters,
        rowCount: result?.count,
        result: result?.rows && new ResultValues(result.rows),
        skipped: result?.skipped,
        insertId: result?.insertId,
        isCoarse: reader.isCoarse,
        isWanted: reader.exists || cursor !== undefined,
      },
      this.host.surroundings(this.temporary),
    )
    if (effects.writes.size > 0 && committed) {
      this.#open(query).add(effects.writes)
      if (this.#writers.length < MAX_WRITERS) this.#writers.push(given)
      if (effects.lacksRollback) {
        committed.tags = [...new Set([...committed.tags, ...effects.writes])]
        committed.writers.push(given)
      }
    }
    // There is no telling what a variable was made from, if someone else left it on the connection.
    const isForeign = given.variables?.some((one) => !this.#settings.isSetBy(one, reader.run))
    if (isForeign) effects.reads.add(this.host.tags.database)
    for (const setting of given.settings)
      this.#settings.apply(setting, query.parameters, reader.run)
    const transaction = this.#isExplicit ? this.#transaction : undefined
    const { reads: tags, readsTemporary, freshFor } = effects
    const isUntracked = readsTemporary || isForeign === true
    const source = { tags, since: transaction?.position ?? query.position, isUntracked, freshFor }
    if (cursor !== undefined) remember(this.#cursors, cursor, source)
    if (!inner && given.returnsRows && tags.size > 0) this.#read(reader, source, given.hasList)
    if (effects.isWrite) this.host.wrote(given, reader)
    else if (given.returnsRows || inner)
      this.host.read(inner ?? given, effects, reader, this.#settings)
  }

  #fetch(name: string, { reader }: Query): void {
    const { database, anyTable } = this.host.tags
    // A function can open a cursor too, and it then ends with the transaction.
    const since = this.#transaction?.position
    const unknown = { tags: [database, anyTable], since, isUntracked: !this.#isExplicit }
    this.#read(reader, this.#cursors.get(name) ?? unknown)
  }

  #read(reader: Reader, { tags, since, isUntracked, freshFor }: Source, hasList = false): void {
    if (!reader.exists) return
    const transaction = this.#isExplicit ? this.#transaction : undefined
    let refusal: Reason | undefined = isUntracked ? 'untracked-read' : undefined
    if (transaction?.hasWritten) {
      transaction.wasExposed ||= reader.isForAll
      refusal = 'uncommitted-read'
    } else if (transaction?.hasForeignSnapshot) refusal = 'old-snapshot'
    reader.read({ tags: [...tags], since, refusal, hasList }, freshFor)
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
        committed.tags = committed.tags.concat(
          prepared.get(control.name) ?? this.host.tags.database,
        )
        return void prepared.delete(control.name)
      case 'rollback-prepared':
        return void prepared.delete(control.name)
      case 'prepare':
        return remember(this.#statements, control.name, control.inner)
      case 'create-temporary':
        if (this.temporary.size >= MAX_NAMES) this.temporary.clear()
        return void this.temporary.add(control.name)
    }
  }

  #failed(query: Query, failure: Failure, committed: Committed): void {
    const { statements } = query
    const wasExplicit = this.#isExplicit
    const commits = has(query, 'commit', 'commit-prepared')
    const isSure = failure.isDefinite
    // A handler may answer with what the error says, and that can depend on the rows too.
    const earlier = committed.tags
    for (const statement of statements) this.#execute(statement, query, undefined, committed)
    // Something new can make a read succeed, as an index does for a search.
    if (query.reader.reads.some(({ tags }) => tags.length > 0))
      query.reader.read({
        tags: [this.host.tags.schema],
        since: undefined,
        refusal: undefined,
        hasList: false,
      })
    const mayEnd = !failure.isSyntaxError && statements.some((one) => one.mayCommitOpen)
    if (mayEnd) this.#doubt(committed)
    committed.isInDoubt = !isSure && committed.tags !== earlier
    if (isSure && statements.length === 1) {
      // A syntax error is why most statements cannot be parsed, and it means that nothing ran.
      const ran = !failure.isSyntaxError
      if (!wasExplicit && ran && statements[0]?.mayCommit) this.#commit(committed)
      else if (!wasExplicit || has(query, 'commit', 'prepare-commit')) this.#rollBack(committed)
      return
    }
    // It is not known which of the statements ran.
    if (has(query, 'commit-prepared')) this.#open(query).add([this.host.tags.database])
    const mayHaveCommitted =
      commits ||
      statements.some((one) => one.mayCommit) ||
      (!isSure && (!wasExplicit || (statements.length > 1 && has(query, 'rollback'))))
    if (mayHaveCommitted) this.#doubt(committed)
    committed.isInDoubt ||= mayHaveCommitted && !isSure
    if (has(query, 'begin')) this.#isExplicit = Boolean(this.#open(query))
    else if (!wasExplicit) this.#rollBack(committed)
    if (statements.length > 1 || statements[0]?.control) this.#transaction?.forgetSavepoints()
  }

  /** Invalidates what may have been committed, and keeps it in case it was not. */
  #doubt(committed: Committed): void {
    if (!this.#transaction?.hasWritten) return
    const { tags } = this.#transaction
    committed.tags = committed.tags.length > 0 ? [...new Set([...committed.tags, ...tags])] : tags
    committed.writers.push(...this.#writers)
  }

  #commit(committed: Committed): void {
    const transaction = this.#transaction
    // Its writes were expanded by a catalog that is no longer true.
    if (
      this.#isExplicit &&
      transaction?.hasWritten &&
      this.host.schemaChangedSince(transaction.position)
    )
      transaction.add([this.host.tags.database])
    this.#doubt(committed)
    this.#end()
  }

  #rollBack(committed: Committed): void {
    if (this.#transaction?.wasExposed) this.#doubt(committed)
    this.#end()
  }

  #end(): void {
    this.#transaction = undefined
    this.#isExplicit = false
    if (this.#writers.length > 0) this.#writers = []
    this.#settings.endTransaction()
  }
}
