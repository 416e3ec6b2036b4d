// The undocumented parts of postgres.js that tracking uses in every version: a query's `handle`,
// `state`, `executed`, `active` and `isRaw`, the functions that settle it, its callbacks for rows,
// and that `sql.options` is read at each use.
import type { Writable } from 'node:stream'

export type Callback = (...args: unknown[]) => unknown

export interface Column {
  readonly name: string
  readonly parser?: (((text: string) => unknown) & { readonly array?: boolean }) | null
  /** Version 4 prefers this to the parser. */
  readonly decode?: ((bytes: Buffer, start: number, end: number) => unknown) | null
  readonly _name?: string
}

/** The result of one statement. */
export interface RowList extends ReadonlyArray<unknown> {
  readonly count: number | null
  readonly command: string | null
  readonly columns: readonly Column[] | null
}

/** Stands for a connection. Version 3 keeps the object when it connects again. */
export interface Backend {
  readonly pid: number | null
}

export interface Query {
  executed: boolean
  active: boolean
  /** The driver sets this as it gives the query to a connection. */
  state: Backend | null
  isRaw?: boolean | 'values'
  readonly onlyDescribe?: boolean
  readonly streaming?: boolean
  cursorFn?: Callback
  forEachFn?: Callback
  handle(): unknown
}

export interface Query3 extends Query {
  /** All the queries of one instance have the same function here, until they are cancelled. */
  canceller: object | null | undefined
  options: { readonly onexecute?: ((connection: Connection3) => unknown) | undefined }
  readonly string: string
  /** The driver replaces each with its text as it sends them. */
  readonly parameters: readonly unknown[]
  readonly statement: { readonly types: readonly number[]; columns?: readonly Column[] | null }
  /** True until the server has told the types of the parameters, which are sent after that. */
  describeFirst: unknown
  resolve: Callback
  reject: Callback
}

export interface Connection3 {
  readonly id: number
  /** Set by `sql.begin`, and with `release` by `sql.reserve`. */
  readonly reserved?: { readonly release?: boolean } | null
  /** Rejects the promise of `sql.begin`. */
  onclose?: Callback | null
  execute(query: Query3): unknown
}

export interface Query4 extends Query {
  /** The handler of the statements that `sql.begin` itself sends has no `debug`. */
  readonly handler: { readonly options?: object; readonly debug?: unknown }
  readonly built: { readonly text: string; readonly oids: readonly number[] } | null
  readonly connection?: Connection4
  /** The queries of `sql.batch`. */
  readonly parts?: readonly Query4[]
  untransformed: boolean
  fulfil: Callback
  fail: Callback
}

/** How version 4 reads rows. It compiles `object` and `array` from the columns. */
export interface RowReader {
  columns: readonly Column[]
  object: unknown
  array: unknown
}

/** One round trip of version 4. */
export interface Exchange {
  readonly kind: string
  readonly query: Query4 | null
  readonly batch: { readonly query: Query4 } | null
  /** The parameters as they were sent. */
  readonly values: readonly unknown[] | null
  readonly params: readonly number[] | null
  readonly entry: { readonly oids: readonly number[] | null } | null
  /** Has 1 for each column that comes in binary. */
  readonly formats: readonly number[] | null
  readonly result: RowList
  readonly error: unknown
  reader: RowReader | null
}

export interface Connection4 {
  readonly id: number
  readonly host: string | null
  readonly port: number
  readonly sent: Exchange[]
  readonly closed: unknown
  readonly closing: boolean
  readonly lease: { readonly kind: string; release(): void } | null
  status: string
  simple(query: Query4, text: string): void
  ref(): void
}

export interface Options {
  readonly host: readonly string[]
  readonly port: readonly number[]
  readonly path?: string | false
  readonly user: unknown
  readonly database: string | null
  readonly connection: object
  readonly max: number | string
  readonly max_pipeline: number
  readonly query_timeout?: number
  readonly transform: {
    readonly column: { from?: ((name: string) => string) | undefined }
    readonly row: { from?: Callback | undefined }
  }
  debug: unknown
  onclose?: Callback | undefined
}

/** An instance of postgres.js. */
export interface Sql {
  (helper: object): object
  readonly options: Options
  unsafe(text: string): Query
  begin(work: (sql: Pick<Sql, 'unsafe'>) => Promise<string>): Promise<string>
  end(options?: { timeout?: number | null }): Promise<unknown>
}

export const isSql = (given: unknown): given is Sql =>
  typeof given === 'function' && ['options', 'unsafe', 'begin', 'end'].every((key) => key in given)

const hasAll = (object: object, keys: string) => keys.split(' ').every((key) => key in object)

/**
 * The package does not say its version, so this goes by queries that are never sent. Before 4.2, a
 * connection hides what it has sent. Before 3.4.10, it takes a query before it has built it, which
 * nothing shows; the nearest sign is that from 3.4.11 on, an object with `raw` is no template.
 */
export function versionOf(sql: Sql): 3 | 4 | undefined {
  const query = sql.unsafe('')
  if (!hasAll(query, 'handle executed active state')) return undefined
  if (hasAll(query, 'fulfil fail built connection parts') && instanceKeyOf(query) === sql.options)
    return 4
  const isThird = hasAll(query, 'canceller statement signature') && Object.hasOwn(query, 'resolve')
  return isThird && !('handle' in sql({ raw: [] })) ? 3 : undefined
}

/** An object that all the queries of one instance have, also inside its transactions. */
export const instanceKeyOf = (query: Query) =>
  (query as Query3).canceller ?? (query as Query4).handler.options

/** True for the query for the array types, which version 3 sends first on each new connection. */
export const isTypesQuery = (query: Query): query is Query3 =>
  'canceller' in query && query.canceller === undefined

export const isConnection4 = (connection: object) =>
  hasAll(connection, 'sent status lease simple ref')

/** A column's name before `transform.column` changed it. Only version 4 keeps that. */
export const serverNameOf = (column: Column) => column._name ?? column.name

/** Makes a stream wait for `until` before it finishes. */
export function delayFinish(stream: Writable, until: (finish: () => void) => void): void {
  const final = stream._final.bind(stream)
  stream._final = (done) => final((error) => (error ? done(error) : until(done)))
}

/** Replaces a field with accessors, which the driver then calls as it works. */
export function intercept<Target extends object, Key extends keyof Target>(
  target: Target,
  key: Key,
  get: () => Target[Key],
  set: (value: Target[Key]) => void,
): void {
  Object.defineProperty(target, key, { get, set, configurable: true, enumerable: true })
}
