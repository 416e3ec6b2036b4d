import type { Result, Status } from '../../../src/sql/driver.js'
import type { Statement } from '../../../src/sql/statement.js'
import type { Packet } from './internals.js'
import { Cursor, SentRows } from './rows.js'

/** The bits of the status that comes with each result. */
export const [IN_TRANSACTION, AUTOCOMMIT, HAS_MORE, NO_BACKSLASH_ESCAPES] = [1, 2, 8, 512]

const [OK, ASKS_FOR_FILE, END, ERROR] = [0, 0xfb, 0xfe, 0xff]
const MAX_ROWS = 2000

export const statusIn = (flags: number): Status => (flags & IN_TRANSACTION ? 'open' : 'idle')

interface Sent extends Result {
  readonly hasRows: boolean
}

/** Follows the packets that answer one query or execution. */
export class Response {
  /** The server's status after the latest result. */
  flags: number | undefined
  /** The server's number for the error that ended it. */
  errno: number | undefined
  readonly #sent: Sent[] = []
  #rows: SentRows | undefined
  /** How many definitions of columns are still to come, and one more for the packet after them. */
  #heading = 0
  /** Undefined between results. */
  #count: number | undefined

  constructor(
    private readonly isPrepared: boolean,
    private readonly keepsRows: boolean,
  ) {}

  /** True if this packet was its last. */
  take({ buffer, offset, end }: Packet): boolean {
    const first = buffer[offset]
    if (first === ERROR) this.errno = buffer.readUInt16LE(offset + 1)
    else if (this.#count === undefined) return this.#begin(buffer, offset, end)
    else if (this.#heading > 0) {
      if (--this.#heading > 0) this.#rows?.definitions.push({ buffer, offset, end })
    } else if (first === END && end - offset < 9) {
      // A warning may say that a JSON list was cut short.
      const rows = buffer.readUInt16LE(offset + 1) > 0 ? undefined : this.#rows
      return this.#end(buffer.readUInt16LE(offset + 3), { count: this.#count, rows, hasRows: true })
    } else if (++this.#count > MAX_ROWS) this.#rows = undefined
    else this.#rows?.packets.push({ buffer, offset, end })
    return first === ERROR
  }

  /** The rows of its last result, where all are text or integers. */
  get texts(): (string | null)[][] | undefined {
    return this.#rows?.rows.map((row) =>
      row.map((one) => (typeof one === 'bigint' ? String(one) : (one as string | null))),
    )
  }

  /** One for each statement that is done. A procedure gives any number of results, and then an OK. */
  resultsFor(statements: readonly Statement[], hasFailed: boolean): Result[] {
    const sent = this.#sent
    const results: Result[] = []
    let next = 0
    for (const [at, statement] of statements.entries()) {
      const isLast = at === statements.length - 1
      if (isLast && hasFailed) break
      const from = next
      if (isLast) next = sent.length - 1
      else if (statement.mayCommit) while (sent[next]?.hasRows) next++
      const result = next < from ? undefined : sent[next++]
      if (!result) break
      const isOwn = next === from + 1 && !statement.opaque
      results.push(isOwn ? result : { ...result, count: undefined, rows: undefined, skipped: 0 })
    }
    return results
  }

  #begin(buffer: Buffer, offset: number, end: number): boolean {
    const first = buffer[offset]
    if (first === ASKS_FOR_FILE) return false
    const cursor = new Cursor(buffer, offset)
    if (first !== OK) {
      this.#heading = cursor.number() + 1
      this.#count = 0
      this.#rows = this.keepsRows ? new SentRows(this.isPrepared) : undefined
      return false
    }
    cursor.skip(1)
    const [count, id, at] = [cursor.number(), cursor.number(), cursor.skip(4)]
    // An insert of several rows comes with a text that counts them, and its id may be any one's.
    const isSingle = count === 1 && (cursor.at === end || buffer[cursor.at] === 0)
    const insertId = isSingle && id > 0 && Number.isSafeInteger(id) ? String(id) : undefined
    // Each part that is skipped for an IF EXISTS gives a note.
    const skipped = buffer.readUInt16LE(at + 2)
    return this.#end(buffer.readUInt16LE(at), { count, insertId, skipped, hasRows: false })
  }

  #end(flags: number, own: Pick<Sent, 'count' | 'hasRows'> & Partial<Sent>): boolean {
    this.#sent.push({
      rows: undefined,
      skipped: 0,
      isRolledBack: false,
      status: statusIn(flags),
      ...own,
    })
    this.flags = flags
    this.#count = undefined
    return (flags & HAS_MORE) === 0
  }
}
