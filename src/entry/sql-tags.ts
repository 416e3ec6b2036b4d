// The tags that SQL gives. They are ordinary tags, so a user can invalidate them by hand, and so can
// a process that does not track SQL. docs/internals/sql.md has their grammar. Here they have the `t`
// that begins a tag in a `TagSet`.
import { shorten } from './digest.js'

/** The tags of one kind of database. */
export class SqlTags {
  /** Every run that read the database has this tag. */
  readonly database: string
  /** The tag of a run whose reads are not known. Every write invalidates it. */
  readonly anyTable: string
  /** All DDL invalidates this tag, which also tells other processes to read the catalog again. */
  readonly schema: string
  /** Nothing invalidates this tag. It marks a run whose rows may come in another order next time. */
  readonly ties: string

  constructor(readonly prefix: 'pg' | 'mysql' | 'mongo') {
    this.database = `t${prefix}`
    this.anyTable = `${this.database}:*`
    this.schema = `${this.database}::schema`
    this.ties = `${this.database}::ties`
  }

  /** What messages call a table of this kind of database. */
  get noun(): string {
    return this.prefix === 'mongo' ? 'collection' : 'table'
  }

  /** Every write to the table invalidates this tag. */
  anyWrite(table: string): string {
    return shorten(`${this.database}:${table}`)
  }

  /** Every run that read the table has this tag. */
  anyRead(table: string): string {
    return shorten(`${this.database}:${table}:*`)
  }
}

export const POSTGRES_TAGS = new SqlTags('pg')

const SQL_TAG = /^(t(?:pg|mysql|mongo))(?::([^:]*)(?::(.*))?)?$/s

/**
 * An app that does not track its database may have tags of its own that begin with `mysql:` or
 * `mongo:`. So those have a meaning for an entry only where such a database has been tracked.
 */
const tracked = new Set([POSTGRES_TAGS.database])

export const reserveTags = ({ database }: SqlTags) => void tracked.add(database)

/** For a tag as users write it. */
export const isSqlTag = (tag: string) => tracked.has(SQL_TAG.exec(`t${tag}`)?.[1] ?? '')

export const mayHaveTies = (tags: readonly string[]) =>
  tags.some((tag) => tag.endsWith('::ties') && SQL_TAG.test(tag))

/** Picks the tags that came from a database. Another process may have tracked it. */
export function sqlTagsIn(tags: readonly string[]): string[] {
  const databases = new Set([...tracked, ...tags.filter((tag) => !tag.includes(':'))])
  return tags.filter((tag) => databases.has(SQL_TAG.exec(tag)?.[1] ?? ''))
}

/** Escapes the characters that have a meaning in a tag, in the name of a table. */
export const labelFor = (name: string) => name.replace(/[%:*]/g, escaped)

/** The same for the name of a column. */
export const columnLabelFor = (name: string) => name.replace(/[%:*/=!?,#+-]/g, escaped)

const escaped = (one: string) => `%${one.charCodeAt(0).toString(16)}`
const unescaped = (label: string) =>
  label.replace(/%(..)/g, (_, hex: string) => String.fromCharCode(parseInt(hex, 16)))

/** A quick test that most tags fail. */
export const mayNameTable = (tag: string) =>
  tag.startsWith('pg:') || tag.startsWith('mysql:') || tag.startsWith('mongo:')

/**
 * What a tag that was given by hand stands for. A table's tag means all its reads when it is
 * invalidated, and all its writes when an entry has it.
 */
export function meantBy(tag: string, isOnEntry: boolean): string[] {
  const [, database = '', table, rows] = SQL_TAG.exec(`t${tag}`) ?? []
  if (!table || table === '*' || (isOnEntry && !tracked.has(database))) return []
  // MySQL's tables go by their names in lower case, since some servers ignore the case.
  const own = `${database}:${database === 'tmysql' ? table.toLowerCase() : table}`
  const whole = [shorten(own), shorten(`${own}:*`)]
  if (isOnEntry) return [...whole, database]
  return rows === undefined || rows === '*' || rows === '+' ? whole : [`${own}:${rows}/-`]
}

/** Replaces the tags of rows and columns with those of their whole tables. */
export function widened(tags: Iterable<string>): Set<string> {
  const wide = new Set<string>()
  let last = '\0'
  for (const tag of tags) {
    if (tag.startsWith(last)) continue
    const [, database = '', table, rows] = SQL_TAG.exec(tag) ?? []
    if (!table || rows === undefined || !tracked.has(database)) wide.add(tag)
    else {
      last = `${database}:${table}:`
      wide.add(shorten(`${database}:${table}`)).add(shorten(`${last}*`))
    }
  }
  return wide
}

/** A table that an entry was read from. The name `*` stands for every table. */
export interface TableRead {
  readonly table: string
  /** The primary keys of the rows, if it depends on no others. Text and UUID keys are digests. */
  readonly rows: readonly string[] | undefined
  /** The conditions on the rows that it depends on, such as `post_id = 7`, unless that is all rows. */
  readonly where?: readonly string[]
  /** The columns that it depends on, unless that is all of them. */
  readonly columns?: readonly string[]
}

class TableTags {
  readonly keys = new Set<string>()
  readonly values = new Map<string, Set<string>>()
  readonly columns = new Set<string>()
  hasAnyRow = false
  hasAnyColumn = false
  #wholeTags = 0

  add(rest: string | undefined): void {
    if (rest === '+' || rest?.startsWith('#')) return
    // In any release, only a run that depends on the whole table has both of its tags.
    if (rest === undefined || rest === '*') return void (++this.#wholeTags > 1 && this.add(''))
    const [rows = '', event] = rest.split('/')
    if (event === undefined) this.hasAnyColumn = true
    else if (event !== '+' && event !== '-') this.columns.add(unescaped(event))
    const [names = '', value] = rows.split('=')
    if (rows === '') this.hasAnyRow = true
    else if (rows.includes('!') || value === '?') return
    else if (value === undefined) this.keys.add(rows)
    else this.values.set(names, (this.values.get(names) ?? new Set<string>()).add(value))
  }

  describe(table: string): TableRead {
    const where = Array.from(this.values, ([names, values]) => {
      const tuple = (text: string) => (names.includes(',') ? `(${text})` : text)
      const list = Array.from(values, tuple).join(', ')
      return `${tuple(unescaped(names))} ${values.size > 1 ? `in (${list})` : `= ${list}`}`
    })
    const isByKey = !this.hasAnyRow && where.length === 0 && this.keys.size > 0
    return {
      table,
      rows: isByKey ? [...this.keys] : undefined,
      ...(!this.hasAnyRow && where.length > 0 && { where }),
      ...(!this.hasAnyColumn && this.columns.size > 0 && { columns: [...this.columns] }),
    }
  }
}

/** The table that one tag of a `TagSet` names, if it does. */
export const tableOf = (tag: string) =>
  (isSqlTag(tag.slice(1)) && SQL_TAG.exec(tag)?.[2]) || undefined

/** Lists the tables that the tags of a `TagSet` name. */
export function tablesIn(tags: readonly string[]): TableRead[] {
  const tables = new Map<string, TableTags>()
  for (const tag of sqlTagsIn(tags)) {
    const [, , table, rest] = SQL_TAG.exec(tag) ?? []
    if (!table) continue
    const own = tables.get(table) ?? new TableTags()
    tables.set(table, own)
    own.add(rest)
  }
  return Array.from(tables, ([table, own]) => own.describe(table))
}
