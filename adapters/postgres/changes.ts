import {
  type Invalidation,
  invalidationOf,
  NOTHING,
  tagPattern,
} from '../../src/entry/invalidation.js'
import { isRecord } from '../../src/options/check.js'
import type { Watched } from './tables.js'

// Stay well below 1,024 characters. A longer pattern would invalidate the whole cache.
const LONGEST_PATTERN = 900
const LONGEST_PAYLOAD = 8000

/** An invalidation of every tag that these tables' rules could produce. */
export function wholeTables(tables: readonly Watched[], soft = false): Invalidation {
  const templates = tables.flatMap((table) => table.templates)
  const tags = templates.flatMap(({ names, literals }) => (names.length === 0 ? literals : []))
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
export function changeIn(payload: string | undefined, tables: readonly Watched[]): Invalidation {
  // PostgreSQL never sends a payload this long, and JSON.parse is slow on very deep nesting.
  if (payload === undefined || payload.length > LONGEST_PAYLOAD) return wholeTables(tables)
  let message: unknown
  try {
    message = JSON.parse(payload)
  } catch {
    return wholeTables(tables)
  }
  if (!isRecord(message) || typeof message.table !== 'string') return wholeTables(tables)
  const { table: name, rows } = message
  const table = tables.find((one) => one.name === name)
  if (!table) return NOTHING
  const isRow = (row: unknown): row is Record<string, string | null> =>
    isRecord(row) &&
    table.columns.every((column) => row[column] === null || typeof row[column] === 'string')
  if (!Array.isArray(rows) || !rows.every(isRow)) return wholeTables([table])
  const tags = rows.flatMap((row) =>
    table.templates
      .filter(({ names }) => names.every((column) => row[column] !== null))
      .map(({ names, literals }) =>
        String.raw({ raw: literals }, ...names.map((column) => row[column])),
      ),
  )
  return invalidationOf({ tags })
}
