// The app's parsers and transforms can make anything of a row. So each value's text is noted on its
// way to them, through copies of the columns that no result ever shows.
import { BoundedMap } from '../../../src/eviction/bounded-map.js'
import type { Result } from '../../../src/sql/driver.js'
import {
  type Column,
  type Exchange,
  intercept,
  type Options,
  type Query3,
  type RowList,
  type RowReader,
} from './internals.js'

const MAX_ROWS = 2000
const MAX_NAMES = 5000

type Row = (string | null)[]

/** Notes the rows that arrive on one connection. */
export class RowRecorder {
  #row: Row = []
  /** The rows of each result. Version 3 does not show a result early, so its columns stand for it. */
  readonly #rows = new WeakMap<object, Row[]>()
  readonly #copies = new WeakMap<object, readonly Column[]>()

  constructor(private readonly nameOf: (column: Column) => string) {}

  /** Call this for each statement's result, once. */
  resultOf(list: RowList, key: object | null, skipped = 0): Result {
    const { count, command, columns } = list
    const rows = (key && this.#rows.get(key)) ?? []
    this.forget(key)
    const isWhole = columns?.length && rows.length === count && count <= MAX_ROWS
    return {
      count: count ?? undefined,
      isRolledBack: command === 'ROLLBACK',
      rows: isWhole ? { names: columns.map(this.nameOf), rows } : undefined,
      skipped,
    }
  }

  forget(key: object | null | undefined): void {
    if (key) this.#rows.delete(key)
  }

  /** Version 3 reads `isRaw` as it begins a row, and `forEachFn` when it has all the values. */
  tapQuery(query: Query3): () => void {
    let { isRaw, forEachFn } = query
    let real: readonly Column[] | undefined
    let latest: object | undefined
    const endRow = () => {
      if (real) query.statement.columns = real
      real = undefined
    }
    const beginRow = () => {
      const { columns } = query.statement
      if (real || !columns) return
      // A prepared statement keeps its columns, so they may have the rows of a run that failed.
      if (latest !== columns) this.forget(columns)
      latest = columns
      if (isRaw === true) return
      real = columns
      this.#begin(columns, columns.length)
      query.statement.columns = this.#copies.get(columns) ?? this.#withParsers(columns)
    }
    intercept(
      query,
      'isRaw',
      () => (beginRow(), isRaw),
      (value) => (isRaw = value),
    )
    intercept(
      query,
      'forEachFn',
      () => (endRow(), forEachFn),
      (value) => (forEachFn = value),
    )
    return endRow
  }

  /** Version 4 sets an exchange's `reader` for the first row of a result, and gets it for the others. */
  tapExchange(exchange: Exchange): void {
    let { reader } = exchange
    const beginRow = () => {
      if (reader && exchange.query?.isRaw !== true)
        this.#begin(exchange.result, reader.columns.length)
    }
    intercept(
      exchange,
      'reader',
      () => (beginRow(), reader),
      (value) => {
        reader = value
        if (value && !this.#copies.has(value)) this.#useDecoders(value, exchange.formats)
        beginRow()
      },
    )
  }

  #begin(key: object, length: number): void {
    const rows = this.#rows.get(key) ?? []
    if (rows.length === 0) this.#rows.set(key, rows)
    // No parser is called for a null.
    this.#row = new Array<null>(length).fill(null)
    if (rows.length <= MAX_ROWS) rows.push(this.#row)
  }

  #withParsers(columns: readonly Column[]): readonly Column[] {
    const copies = columns.map((column, at): Column => {
      const { parser } = column
      // The parser of an array is given only a part of the text, and no tag comes from an array.
      if (parser?.array) return column
      const note = (text: string) => {
        this.#row[at] = text
        return parser ? parser.call(column, text) : text
      }
      return { ...column, parser: note }
    })
    this.#copies.set(columns, copies)
    return copies
  }

  #useDecoders(reader: RowReader, formats: Exchange['formats']): void {
    reader.columns = reader.columns.map((column, at): Column => {
      // Only arrays and bytes come in binary, and no tag comes from those.
      if (formats?.[at] === 1) return column
      const { parser, decode } = column
      const note = (bytes: Buffer, start: number, end: number) => {
        const text = (this.#row[at] = bytes.toString('utf8', start, end))
        if (decode) return decode.call(column, bytes, start, end)
        return parser ? parser.call(column, text) : text
      }
      return { ...column, decode: note }
    })
    reader.object = reader.array = null
    this.#copies.set(reader, reader.columns)
  }
}

/** Version 3 keeps only what `transform.column` made of a name, so this remembers what it was given. */
export function rememberNames({ transform }: Options): (column: Column) => string {
  const { from } = transform.column
  if (!from) return ({ name }) => name
  const given = new BoundedMap<string>(MAX_NAMES)
  transform.column.from = (name) => {
    const shown = from(name)
    // An empty name matches none in the catalog, which is right for one that has two sources.
    given.set(shown, (given.get(shown) ?? name) === name ? name : '')
    return shown
  }
  return ({ name }) => given.get(name) ?? ''
}
