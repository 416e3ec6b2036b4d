import {
  type Invalidation,
  invalidationOf,
  NOTHING,
  tagPattern,
} from '../../../src/entry/invalidation.js'
import { ANY_TABLE, rowTag, scanTag, tableTag } from '../../../src/entry/sql-tags.js'
import { isRecord } from '../../../src/options/check.js'
import { bareName, type Catalog, labelFor } from '../catalog/catalog.js'
import { keyOfRow } from '../catalog/row-keys.js'
import type { Watched } from './tables.js'

// Stay well below 1,024 characters. A longer pattern would invalidate the whole cache.
const LONGEST_PATTERN = 900
const LONGEST_PAYLOAD = 8000

type Row = Record<string, string | null>

/** The tags that `trackPostgres` would invalidate for these rows, or for any if none are given. */
function sqlTags({ name }: Watched, catalog: Catalog | undefined, rows?: readonly Row[]): string[] {
  const bare = bareName(name)
  const { label = labelFor(bare), key } = catalog?.relation(bare) ?? {}
  const keys = rows?.map((row) => keyOfRow(key, row))
  const own = keys?.every((one) => one !== undefined)
    ? keys.map((one) => rowTag(label, one))
    : [tableTag(label)]
  return [...own, scanTag(label), ANY_TABLE]
}

/** An invalidation of every tag that these tables' rules could produce. */
export function wholeTables(
  tables: readonly Watched[],
  catalog: Catalog | undefined,
  soft = false,
): Invalidation {
  const templates = tables.flatMap((table) => table.templates)
  const tags = templates.flatMap(({ names, literals }) => (names.length === 0 ? literals : []))
  tags.push(...tables.flatMap((table) => sqlTags(table, catalog)))
  const groups: string[][] = []
  for (const { names, literals } of templates) {
    if (names.length === 0) continue
    const [glob, last] = [literals.join('*'), groups.at(-1)]
    if (last && last.join().length + glob.length < LONGEST_PATTERN) last.push(glob)
    else groups.push([glob])
  }
  return { ...invalidationOf({ tags, soft }), patterns: groups.map(tagPattern) }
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
  if (!Array.isArray(rows) || !rows.every(isRow)) return wholeTables([table], catalog)
  const tags = rows.flatMap((row) =>
    table.templates
      .filter(({ names }) => names.every((column) => row[column] !== null))
      .map(({ names, literals }) =>
        String.raw({ raw: literals }, ...names.map((column) => row[column])),
      ),
  )
  return invalidationOf({ tags: [...tags, ...sqlTags(table, catalog, rows)] })
}
