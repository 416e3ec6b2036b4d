import { listed } from './format.js'
import type { HistoryItem } from './history.js'

const SQL_TARGET = /^tag (?:pg|mysql|mongo)(?::([^:]*)(?::([^/]*)(?:\/(.*))?)?)?$/s

const unescaped = (label: string) =>
  label.replace(/%([\da-f]{2})/g, (_, hex: string) => String.fromCharCode(parseInt(hex, 16)))

const named = (noun: string, names: Set<string>) =>
  names.size > 0 && `${noun}${names.size > 1 ? 's' : ''} ${listed([...names])}`

/**
 * An invalidation's targets, as an operator would name them. One tracked write has a dozen tags, so
 * those are summed up by table. docs/internals/sql.md has their grammar.
 */
export function readableTargets({ cause, targets }: HistoryItem): readonly string[] {
  if (cause !== 'sql' && cause !== 'watch') return targets
  const tables = new Map<string, { rows: Set<string>; columns: Set<string> }>()
  const others: string[] = []
  for (const target of targets) {
    const [isSql, table, rows = '', event = ''] = SQL_TARGET.exec(target) ?? []
    if (!isSql) others.push(target)
    else if (table === undefined) others.unshift('every table')
    else if (table !== '' && table !== '*') {
      const own = tables.get(table) ?? { rows: new Set(), columns: new Set() }
      tables.set(table, own)
      if (/^[^=!#*+][^=!]*$/.test(rows)) own.rows.add(rows)
      if (!['', '+', '-'].includes(event)) own.columns.add(unescaped(event))
    }
  }
  const summed = Array.from(tables, ([table, { rows, columns }]) => {
    const details = [named('row', rows), named('column', columns)].filter(Boolean).join('; ')
    return `table ${unescaped(table)}${details && ` (${details})`}`
  })
  return summed.length + others.length > 0 ? [...summed, ...others] : targets
}
