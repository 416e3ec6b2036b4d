import { createHash } from 'node:crypto'
import type { Filter, KeyType, Operand } from '../statements/statement.js'
import type { Key } from './catalog.js'

/** A statement that names more rows than this counts for its whole table. */
export const MAX_ROWS = 500

// A key may be a secret, such as a session's id, and tags are shown and stored.
const digest = (text: string) => createHash('sha256').update(text).digest('base64url').slice(0, 12)

/** One text for all the spellings of a value. Undefined if PostgreSQL might read it another way. */
function canonical(value: unknown, type: KeyType): string | undefined {
  if (type === 'integer' && Number.isSafeInteger(value)) return String(value)
  if (typeof value !== 'string' && typeof value !== 'number' && typeof value !== 'bigint')
    return undefined
  const text = String(value)
  if (type === 'integer') return /^[+-]?\d{1,30}$/.test(text) ? String(BigInt(text)) : undefined
  // A varchar column silently drops the spaces that do not fit.
  if (type === 'text') return text.endsWith(' ') ? undefined : digest(text)
  const hex = text.toLowerCase().replace(/[-{}]/g, '')
  return /^[\da-f]{32}$/.test(hex) ? digest(hex) : undefined
}

function valuesOf(operand: Operand, parameters: readonly unknown[]): readonly unknown[] {
  if ('constant' in operand) return [operand.constant]
  const value = parameters[operand.parameter]
  if (!operand.isList) return [value]
  return Array.isArray(value) ? value : [undefined]
}

/** The keys of all the rows that pass a filter, or undefined if it does not hold them to a few. */
export function rowKeys(
  key: Key | undefined,
  filter: Filter | undefined,
  parameters: readonly unknown[],
): string[] | undefined {
  if (!key || !filter) return undefined
  let keys: string[] | undefined
  for (const [column, type] of key) {
    const operands = filter.get(column)
    if (!operands) return undefined
    const parts = new Set<string>()
    for (const operand of operands) {
      if (operand.cast && operand.cast !== type) return undefined
      for (const value of valuesOf(operand, parameters)) {
        const part = canonical(value, type)
        if (part === undefined || parts.add(part).size * (keys?.length ?? 1) > MAX_ROWS)
          return undefined
      }
    }
    keys = keys?.flatMap((start) => Array.from(parts, (part) => `${start},${part}`)) ?? [...parts]
  }
  return keys
}

/** The key of one row, from its columns as text. */
export function keyOfRow(key: Key | undefined, row: Record<string, unknown>): string | undefined {
  const parts = key?.map(([column, type]) => canonical(row[column], type))
  return parts?.every((part) => part !== undefined) ? parts.join() : undefined
}
