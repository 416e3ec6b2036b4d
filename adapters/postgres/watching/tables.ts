import { splitBraces } from '../../../src/options/braces.js'
import {
  type Check,
  fields,
  invalid,
  isRecord,
  listOf,
  oneOf,
  text,
} from '../../../src/options/check.js'

export type TableChange = 'insert' | 'update' | 'delete'

export interface TableRule {
  /**
   * The tags to invalidate. `{name}` is replaced by that column of the changed row, with both its
   * old and its new value. Default: only the tags that `trackPostgres` gives.
   */
  tags?: readonly string[]
  /**
   * The columns of the primary key, and of any foreign keys. With them, a change invalidates only
   * what `trackPostgres` saw read for those values. Default: the columns in `tags`.
   */
  key?: readonly string[]
  /**
   * The changes that invalidate. `TRUNCATE` always does. Default: `['insert', 'update', 'delete']`.
   */
  on?: readonly TableChange[]
}

/** Rules keyed by `'table'` or `'schema.table'`. The names are case-sensitive. */
export type TableRules = Readonly<Record<string, TableRule>>

/** A table's rule after validation. */
export interface Watched {
  readonly name: string
  readonly on: readonly TableChange[]
  readonly templates: readonly ReturnType<typeof splitBraces>[]
  readonly columns: readonly string[]
}

const CHANGES = ['insert', 'update', 'delete'] as const

const template: Check<ReturnType<typeof splitBraces>> = (value, name) => {
  const parts = splitBraces(text(value, name), name)
  if (parts.names.includes('') || (value as string).includes('\0')) {
    throw invalid(name, value, "Name a column in each pair of braces, as in 'product:{id}'.")
  }
  return parts
}

const checkRule = fields({
  tags: listOf(template, "['products', 'product:{id}']"),
  key: listOf(text, "['id']"),
  on: listOf(oneOf(...CHANGES), "['update', 'delete']"),
})

export const checkTables: Check<Watched[]> = (value, option) => {
  if (!isRecord(value) || Object.keys(value).length === 0) {
    throw invalid(option, value, "Use rules by table: { products: { tags: ['product:{id}'] } }.")
  }
  return Object.entries(value).map(([name, given]) => {
    const at = `${option}['${name}']`
    if (!/^[^.\0]+(?:\.[^\0]+)?$/.test(name))
      throw invalid(`a key of ${option}`, name, "Use 'table' or 'schema.table'.")
    const { tags, key = [], on = [...CHANGES] } = checkRule(given, at)
    if (tags?.length === 0)
      throw invalid(`${at}.tags`, tags, 'Give at least one tag, or leave it out.')
    const templates = tags ?? []
    if (on.length === 0) throw invalid(`${at}.on`, on, 'Give at least one change, or leave it out.')
    const columns = [...new Set([...key, ...templates.flatMap(({ names }) => names)])].sort()
    return { name, on: CHANGES.filter((change) => on.includes(change)), templates, columns }
  })
}
