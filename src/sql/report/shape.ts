import type { Statement, Write } from '../statement.js'

const LONGEST = 200
const shapes = new WeakMap<Statement, string>()

function shapeOfWrite({ table, change, columns, query }: Write): string {
  if (change === 'insert') return `INSERT INTO ${table}`
  if (change === 'truncate') return `TRUNCATE ${table}`
  const conditions = query?.conditions ?? []
  const terms = conditions.map(({ equalities: [first] }) => (first ? `${first[0].name} = ?` : '…'))
  const where = terms.length > 0 ? ` WHERE ${[...new Set(terms)].join(' AND ')}` : ''
  if (change === 'delete') return `DELETE FROM ${table}${where}`
  return `UPDATE ${table} SET ${columns?.join(', ') ?? '…'}${where}`
}

function shapeOfStatement(statement: Statement): string {
  const { writes, opaque, schema, calls } = statement
  const other = opaque ?? (schema ? 'a change of schema' : `a call of ${[...calls].join(', ')}`)
  const shape = shapes.get(statement) ?? (writes.map(shapeOfWrite).join('; ') || other)
  shapes.set(statement, shape)
  return shape
}

/** Says what some statements write, for the history of invalidations. It has none of their values. */
export function shapeOf(statements: readonly Statement[]): string | undefined {
  const [first, second] = statements
  if (!first) return undefined
  const text = second
    ? [...new Set(statements.map(shapeOfStatement))].join('; ')
    : shapeOfStatement(first)
  return text.length > LONGEST ? `${text.slice(0, LONGEST)}…` : text
}
