import type { Failure, Result } from '../../src/sql/driver.js'
import type { Rows } from '../../src/sql/values.js'
import { type Document, documentIn } from './bson.js'
import type { Described } from './commands/command.js'

const NAMES: readonly string[] = ['', '']
const NOT_KNOWN: Result = { count: undefined, isRolledBack: false, rows: undefined, skipped: 0 }

function rowsOf(documents: readonly Document[], { hidden }: Described): Rows {
  const isShown = (name: string) =>
    typeof hidden === 'string' ? hidden === 'all but _id' && name === '_id' : !hidden.includes(name)
  const stored = (document: Document) =>
    hidden.length === 0
      ? document
      : new Proxy({}, { get: (_, name: string) => (isShown(name) ? document[name] : undefined) })
  return { names: NAMES, rows: documents.map((one) => [one, stored(one)]) }
}

const counted = (count: unknown, rows?: Rows): Result => ({
  ...NOT_KNOWN,
  count: typeof count === 'number' ? count : undefined,
  rows,
})

function cursorResult(cursor: Document, described: Described): Result {
  const documents = cursor.firstBatch as Document[]
  if (cursor.id !== 0n) return { ...NOT_KNOWN, cursor: String(cursor.id) }
  return counted(documents.length, rowsOf(documents, described))
}

/** Gives one result for each statement, or none if the reply does not tell. */
export function resultsOf(name: string, response: unknown, described: Described): Result[] {
  const bytes = (response as { toBytes?(): Uint8Array } | undefined)?.toBytes?.()
  const reply = bytes ? documentIn(bytes) : (response as Document)
  // An update of many documents that fails midway reports none of those that it changed.
  if (reply.writeErrors) return []
  switch (name) {
    case 'find':
    case 'aggregate':
    case 'listcollections':
    case 'listindexes':
      return bytes && reply.cursor ? [cursorResult(reply.cursor as Document, described)] : []
    case 'insert':
    case 'delete':
      return [counted(reply.n)]
    case 'update':
      return [
        counted(reply.nModified),
        counted((reply.upserted as unknown[] | undefined)?.length ?? 0),
      ]
    case 'findandmodify': {
      const { n, upserted } = (reply.lastErrorObject ?? {}) as Document
      if (upserted !== undefined) return [counted(0), counted(1)]
      const rows = bytes && reply.value ? rowsOf([reply.value as Document], described) : undefined
      return [counted(n, rows), counted(0)]
    }
    case 'createindexes': {
      const { numIndexesBefore: before, numIndexesAfter: after } = reply
      return [{ ...NOT_KNOWN, skipped: Number(typeof before === 'number' && before === after) }]
    }
    default:
      return []
  }
}

const [NO_SUCH_COMMAND, NO_SUCH_TRANSACTION] = [59, 251]

/** Undefined if the write was made, and only its replication is in doubt. */
export function failureOf(name: string, error: unknown): Failure | undefined {
  const { name: kind, code } = error as { name?: string; code?: unknown }
  if (kind === 'MongoWriteConcernError') return undefined
  // The driver repeats a commit that failed for any other reason, as it may yet take effect.
  const isDefinite =
    kind === 'MongoServerError' && (name !== 'committransaction' || code === NO_SUCH_TRANSACTION)
  return { isDefinite, isSyntaxError: isDefinite && code === NO_SUCH_COMMAND }
}
