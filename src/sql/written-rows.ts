import type { Catalog } from './catalog/catalog.js'
import type { Action, Bounds, Reference } from './catalog/facts.js'
import type { Relation } from './catalog/relation.js'
import { planOf, type Use } from './plan/plan.js'
import type { Reading } from './read-tags.js'
import { DEFAULT, typeName, type Write } from './statement.js'
import { NULL, operandValues, valueOf, type Values } from './values.js'
import type { Known } from './write-tags.js'

/** What is known of the rows that one write changed. */
export interface WrittenRows {
  /** The columns that an update changed. Undefined means any of them. */
  readonly columns: readonly string[] | undefined
  readonly before: Known
  readonly after: Known
}

/** What a parent's write says about the rows that a foreign key changes. */
export interface Cause {
  readonly reference: Reference
  readonly action: Action
  readonly parent: WrittenRows
}

/** The columns that triggers set, by what they fire on. Undefined means any of them. */
export type TriggerColumns = (change: Write['change']) => readonly string[] | undefined

/** The types whose equal values are also stored alike, which texts need not be. */
const SPELT_ONE_WAY = ['integer', 'uuid']

function remembered(find: Known): Known {
  const found = new Map<string, Values>()
  return (column) => {
    if (!found.has(column)) found.set(column, find(column))
    return found.get(column)
  }
}

/** NaN for anything but a text, or an adapter's own value with a length. */
const lengthOf = (value: unknown) => Number(Reflect.get(Object(value) as object, 'length'))

function fits(value: unknown, { of, least, most, takesNull }: Bounds): boolean {
  if (value === null) return takesNull
  const size = of === 'value' ? Number(value) : lengthOf(value)
  return size >= least && size <= most
}

/**
 * A name that the catalog does not know may stand for any column, as MySQL's `_rowid` does for the
 * key. A write that sets one is therefore taken to set unknown columns to unknown values.
 */
export function withKnownColumns(write: Write, catalog: Catalog): Write {
  const { table, columns, query, conflict } = write
  const relation = catalog.relation(table)
  if (!relation) return write
  // An update of several tables lists a bare name under each of them.
  const isAnothers = (column: string) =>
    query?.sources.some((one) => 'table' in one && catalog.relation(one.table)?.columns.has(column))
  const isKnown = columns?.every((one) => relation.knows(one) || isAnothers(one)) ?? true
  const insert = conflict && withKnownColumns(conflict.insert, catalog)
  if (isKnown && insert === conflict?.insert) return write
  return {
    ...write,
    ...(!isKnown && { columns: undefined, values: undefined }),
    ...(insert && { conflict: { insert, columns: conflict.columns } }),
  }
}

/** True if the database numbers every row of this insert in that column. */
export function isNumbered(
  { columns, values }: Write,
  relation: Relation,
  column: string,
  { parameters }: Reading,
): boolean {
  const names = columns ?? relation.order
  if (!relation.columns.get(column)?.isCounter || !names) return false
  const at = names.indexOf(column)
  if (at < 0 || values?.length === 0) return true
  return values?.[at]?.every((one) => one === DEFAULT || valueOf(one, parameters) === null) ?? false
}

/** Takes the values from the write's own WHERE, VALUES and SET, and from what it returned. */
export function writtenRows(
  write: Write,
  relation: Relation,
  catalog: Catalog,
  reading: Reading,
  setByTriggers: TriggerColumns,
  cause?: Cause,
): WrittenRows {
  const { parameters, result, insertId } = reading
  const { change, query, conflict } = write
  const use: Use | undefined = query && planOf(query, catalog, false)?.first
  const typeOf = (column: string) => relation.columns.get(column)?.type
  const isKept = (by: Write['change'], column: string) =>
    setByTriggers(by)?.includes(column) === false

  const returned: Known = (column) => {
    const [path, type] = [use?.exposed.get(column), typeOf(column)]
    return path && type && result?.at(path, type)
  }
  const assigned = ({ change: by, columns, values }: Write, column: string): Values => {
    const [known, names] = [relation.columns.get(column), columns ?? relation.order]
    if (!known?.type || known.generated || !values || !names || !isKept(by, column))
      return undefined
    const at = names.indexOf(column)
    if (at < 0 || at >= values.length) return known.hasDefault ? undefined : [NULL]
    const operands = values[at]
    const { bounds } = known
    if (bounds && operands?.some((one) => !fits(valueOf(one, parameters), bounds))) return undefined
    return operands && operandValues(operands, known.type, parameters)
  }
  const inherited: Known = (column) => {
    const key = cause?.reference.to[cause.reference.from.indexOf(column)]
    return key === undefined ? undefined : cause?.parent.before(key)
  }
  const cleared = ({ action, reference: { from } }: Cause, column: string): Values => {
    const isNull =
      action === 'set null' ||
      (action === 'set default' && relation.columns.get(column)?.hasDefault === false)
    if (!isNull || !from.includes(column)) return undefined
    // PostgreSQL can be told to clear only some columns of a key, and the others keep their values.
    return from.length === 1 ? [NULL] : inherited(column)?.concat(NULL)
  }
  const chosen: Known = (column) => {
    if (conflict)
      return conflict.columns?.includes(column) ? assigned(conflict.insert, column) : undefined
    const type = typeOf(column)
    for (const origin of use?.limits.get(column) ?? []) {
      const values =
        type && 'operands' in origin && operandValues(origin.operands, type, parameters)
      if (values) return values
    }
    return inherited(column)
  }

  if (change === 'insert') {
    const numbered: Known = (column) =>
      insertId && isNumbered(write, relation, column, reading) ? [insertId] : undefined
    const after: Known = (column) =>
      isKept(change, column)
        ? (returned(column) ?? assigned(write, column) ?? numbered(column))
        : undefined
    return { columns: undefined, before: () => [], after: remembered(after) }
  }
  if (change !== 'update') {
    const before = remembered((column) => returned(column) ?? chosen(column))
    return { columns: undefined, before, after: () => [] }
  }
  const byTriggers = setByTriggers(change)
  // A program that saves a whole record sets its key too, as in `SET id = 7 WHERE id = 7`.
  const isSetToItself = (column: string) => {
    if (conflict || !SPELT_ONE_WAY.includes(typeName(typeOf(column)) ?? '')) return false
    const old = chosen(column)
    const now = old?.length === 1 ? assigned(write, column) : undefined
    return now?.length === 1 && now[0] === old?.[0]
  }
  const own = write.columns?.filter((column) => !isSetToItself(column))
  const columns = own && byTriggers && [...new Set([...own, ...byTriggers, ...relation.generated])]
  const isUnchanged = (column: string) => columns?.includes(column) === false
  const before = remembered((column) => (isUnchanged(column) && returned(column)) || chosen(column))
  const after = remembered((column) => {
    if (isUnchanged(column)) return before(column)
    if (!isKept(change, column)) return undefined
    if (cause) return cleared(cause, column)
    if (conflict?.copies?.includes(column)) return assigned(conflict.insert, column)
    return returned(column) ?? (own?.includes(column) ? assigned(write, column) : undefined)
  })
  return { columns, before, after }
}
