import {
  type Invalidation,
  invalidationOf,
  NOTHING,
  tagPattern,
} from '../../../src/entry/invalidation.js'
import { labelFor, POSTGRES_TAGS } from '../../../src/entry/sql-tags.js'
import { isRecord } from '../../../src/options/check.js'
import { bareName, type Catalog } from '../../../src/sql/catalog/catalog.js'
import { canonical } from '../../../src/sql/values.js'
import { type Known, WriteTags } from '../../../src/sql/write-tags.js'
import type { Watched } from './tables.js'

// Stay well below 1,024 characters. A longer pattern would invalidate the whole cache.
const LONGEST_PATTERN = 900
const LONGEST_PAYLOAD = 8000

type Row = Record<string, string | null>

/** The tags that `trackPostgres` would invalidate for these rows, or for any if none are given. */
function sqlTags({ name }: Watched, catalog: Catalog | undefined, rows?: readonly Row[]): string[] {
  const relation = catalog?.relation(bareName(name))
  if (!relation || !rows) {
    const label = relation?.label ?? labelFor(bareName(name))
    return [POSTGRES_TAGS.anyWrite(label), POSTGRES_TAGS.anyRead(label), POSTGRES_TAGS.anyTable]
  }
  const known: Known = (column) => {
    const type = relation.columns.get(column)?.type
    const values = rows.map((row) => type && canonical(row[column], type))
    return values.every((one) => one !== undefined) ? [...new Set(values)] : undefined
  }
  // A notification has the rows before and after, and does not say which columns changed.
  const tags = new Set<string>()
  new WriteTags(relation, POSTGRES_TAGS, tags).updated(undefined, known, known)
  return [...tags]
}

const withSql = (own: Invalidation, tags: readonly string[]) => ({
  ...own,
  tags: [...new Set([...own.tags, ...tags])],
})

/** PostgreSQL gives a trigger null for these. */
export function virtualColumnsOf({ name, columns }: Watched, catalog: Catalog | undefined) {
  const relation = catalog?.relation(bareName(name))
  return columns.filter((column) => relation?.columns.get(column)?.generated === 'virtual')
}

/** An invalidation of every tag that these tables' rules could produce. */
export function wholeTables(
  tables: readonly Watched[],
  catalog: Catalog | undefined,
  soft = false,
): Invalidation {
  const templates = tables.flatMap((table) => table.templates)
  const tags = templates.flatMap(({ names, literals }) => (names.length === 0 ? literals : []))
  const groups: string[][] = []
  for (const { names, literals } of templates) {
    if (names.length === 0) continue
    const [glob, last] = [literals.join('*'), groups.at(-1)]
    if (last && last.join().length + glob.length < LONGEST_PATTERN) last.push(glob)
    else groups.push([glob])
  }
  const own = { ...invalidationOf({ tags, soft }), patterns: groups.map(tagPattern) }
  return withSql(
    own,
    tables.flatMap((table) => sqlTags(table, catalog)),
  )
}

/** Turns a notification into an invalidation. A malformed one invalidates more, never less. */
export function changeIn(
  payload: string | undefined,
  tables: readonly Watched[],
  catalog: Catalog | undefined,
): Invalidation {
  // PostgreSQL never sends a payload this long, and JSON.parse is slow on very deep nesting.
  if (payload === undefined || payload.length > LONGEST_PAYLOAD) return wholeTables(tables, catalog)
  let message: unknown
  try {
    message = JSON.parse(payload)
  } catch {
    return wholeTables(tables, catalog)
  }
  if (!isRecord(message) || typeof message.table !== 'string') return wholeTables(tables, catalog)
  const { table: name, rows } = message
  const table = tables.find((one) => one.name === name)
  if (!table) return NOTHING
  const isRow = (row: unknown): row is Row =>
    isRecord(row) &&
    table.columns.every((column) => row[column] === null || typeof row[column] === 'string')
  if (!Array.isArray(rows) || !rows.every(isRow) || virtualColumnsOf(table, catalog).length > 0)
    return wholeTables([table], catalog)
  const tags = rows.flatMap((row) =>
    table.templates
      .filter(({ names }) => names.every((column) => row[column] !== null))
      .map(({ names, literals }) =>
        String.raw({ raw: literals }, ...names.map((column) => row[column])),
      ),
  )
  return withSql(invalidationOf({ tags }), sqlTags(table, catalog, rows))
}
