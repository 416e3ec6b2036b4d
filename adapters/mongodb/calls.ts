// Tells the observers of one command, from when it is sent until its caller has the answer.
import { SqlTags } from '../../src/entry/sql-tags.js'
import type { Call, CallWatch, Dialect, Failure, Result } from '../../src/sql/driver.js'
import { type Control, emptyStatement, type Statement } from '../../src/sql/statement.js'
import { followBatch } from './batches.js'
import { type Command, describe, type Described, fetchOf, nameOf } from './commands/command.js'
import { inertCopyOf } from './inert.js'
import { DatabaseLink, type Description, linkOf, type Session, transactionOf } from './links.js'
import { failureOf, resultsOf } from './reply.js'

export const MONGO: Dialect = {
  tags: new SqlTags('mongo'),
  setUp: 'trackMongo()',
  observers: new Set(),
  hasNoSideWrites: true,
}

/** A command as it is about to be sent. */
export interface Sending {
  readonly command: Command
  readonly database: string
  readonly session: Session
  readonly server: Description
  readonly connection: object | undefined
  readonly options: {
    readonly timeoutMS?: number | undefined
    readonly readPreference?: { readonly mode?: string } | undefined
  }
}

const control = (one: Control): Statement => ({ ...emptyStatement(), control: one })
const BEGIN = control({ kind: 'begin' })
const OLD_SNAPSHOT = control({ kind: 'import-snapshot' })
const COMMIT = control({ kind: 'commit', chains: false })
const ROLLBACK = control({ kind: 'rollback', chains: false })
const ENDS: Partial<Record<string, Statement>> = {
  committransaction: COMMIT,
  aborttransaction: ROLLBACK,
}

const UNANSWERED: Failure = { isDefinite: false, isSyntaxError: false }
const MAX_UNANSWERED = 1000

/** A server runs a connection's commands in order, so its next answer shows that these are done. */
const unanswered = new WeakMap<object, (() => void)[]>()
let hasSeenLocalWrite = false

const concernOf = ({ writeConcern }: Command) => (writeConcern as { w?: unknown } | undefined)?.w

function lagOf({ command, server, options }: Sending): string | undefined {
  const { mode = 'primary' } = options.readPreference ?? {}
  if (server.type === 'RSSecondary' || (server.type === 'Mongos' && mode !== 'primary'))
    return 'from a secondary'
  const { level } = (command.readConcern ?? {}) as { level?: string }
  return hasSeenLocalWrite && (level === 'majority' || level === 'snapshot')
    ? 'with a majority read concern, though not every write waits for a majority'
    : undefined
}

function watch(
  link: DatabaseLink,
  sending: Sending,
  statements: readonly Statement[],
  parameters: readonly unknown[] = [],
): CallWatch[] {
  const { session, connection, options, command } = sending
  const call: Call = {
    statements: () => statements,
    parameters: () => parameters,
    timeout: options.timeoutMS || undefined,
    isBatched: false,
    lag: statements[0]?.returnsRows ? lagOf(sending) : undefined,
    onceOver(listener) {
      if (!connection || concernOf(command) !== 0) return
      const waiting = unanswered.get(connection) ?? []
      if (waiting.length < MAX_UNANSWERED) waiting.push(listener)
      unanswered.set(connection, waiting)
    },
  }
  const watches: CallWatch[] = []
  for (const observer of MONGO.observers) {
    const one = observer.watch(link, session.client, call)
    if (one) watches.push(one)
  }
  return watches
}

function linkInTransaction(sending: Sending, database: string): DatabaseLink {
  const { session, server } = sending
  const transaction = transactionOf(session)
  const { links, own } = transaction
  const known = links.get(database)
  if (known) return known
  const link = new DatabaseLink(session.client, server, database, 'open', transaction)
  // A link that was never begun counts as having written anything, as it may have before tracking.
  if (own.isStarting || links.size > 0) {
    const begin = links.size > 0 ? [BEGIN, OLD_SNAPSHOT] : [BEGIN]
    for (const one of watch(link, sending, begin))
      void one.ended({ failure: undefined, results: [], before: 'idle', after: 'open' })
  }
  links.set(database, link)
  return link
}

type Part = readonly [DatabaseLink, CallWatch[], Described?]

function partsOf(name: string, sending: Sending): Part[] {
  const { command, database, session, server } = sending
  const end = ENDS[name]
  if (end) {
    const { links } = transactionOf(session)
    const all = links.size > 0 ? [...links.values()] : [linkInTransaction(sending, database)]
    return all.map((link) => [link, watch(link, sending, [end])])
  }
  return describe(name, command, database).map((described): Part => {
    const { statements, parameters } = described
    const link = session.inTransaction()
      ? linkInTransaction(sending, described.database)
      : linkOf(session.client, server, described.database)
    const { atClusterTime } = (command.readConcern ?? {}) as Command
    if (!session.snapshotEnabled && !atClusterTime)
      return [link, watch(link, sending, statements, parameters), described]
    return [link, watch(link, sending, [BEGIN, OLD_SNAPSHOT, ...statements, COMMIT], parameters)]
  })
}

/** One command that is being followed. */
export class Running {
  readonly #name: string
  readonly #parts: Part[]
  private readonly sending: Sending

  constructor(given: Sending) {
    const sending = (this.sending = { ...given, command: inertCopyOf(given.command) })
    this.#name = nameOf(sending.command)
    this.#parts = partsOf(this.#name, sending)
    hasSeenLocalWrite ||= typeof concernOf(sending.command) === 'number'
  }

  /** Gives what the caller has to wait for. Its connection is back in the pool by now. */
  ended(
    failed: { readonly error: unknown } | undefined,
    response?: unknown,
  ): Promise<unknown> | undefined {
    const { command, connection } = this.sending
    const name = this.#name
    const isAnswered = concernOf(command) !== 0
    if (connection && isAnswered && !failed)
      for (const listener of unanswered.get(connection)?.splice(0) ?? []) listener()
    // The server aborts a transaction by itself if the command to do so is lost.
    const known = failed && ENDS[name] !== ROLLBACK ? failureOf(name, failed.error) : undefined
    const failure = known ?? (isAnswered ? undefined : UNANSWERED)
    const [waits, confirmations]: [Promise<unknown>[], Promise<unknown>[]] = [[], []]
    for (const [link, watches, described] of this.#parts) {
      const before = link.status
      if (ENDS[name] && failure?.isDefinite !== false) link.status = 'idle'
      const results = described && !failed && isAnswered ? this.#results(response, described) : []
      if (watches.length > 0) this.#followBatch(link, response, results[0])
      for (const one of watches) {
        const outcome = { failure, results, before, after: link.status }
        const wait = one.ended(outcome, (confirmed) => void confirmations.push(confirmed))
        if (wait) waits.push(wait)
      }
    }
    if (waits.length + confirmations.length === 0) return undefined
    return Promise.allSettled(waits).then(() => Promise.allSettled(confirmations))
  }

  delivering(): void {
    for (const [, watches] of this.#parts) for (const one of watches) one.delivering()
  }

  /** Another run that takes from the batch counts as fetching from its cursor, if that is still known. */
  #followBatch(link: DatabaseLink, response: unknown, result: Result | undefined): void {
    const { sending } = this
    followBatch(response, () => {
      const { getMore } = sending.command as { getMore?: bigint }
      for (const one of watch(link, sending, [fetchOf(String(result?.cursor ?? getMore))]))
        one.streaming()
    })
  }

  #results(response: unknown, described: Described): Result[] {
    try {
      return resultsOf(this.#name, response, described)
    } catch {
      // With no results, the command counts for all that it might have read or written.
      return []
    }
  }
}
