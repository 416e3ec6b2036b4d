import type { Statement } from '../../../src/sql/statement.js'
import { tableName } from '../dialect.js'
import { onlyArgumentOf } from './expressions.js'
import {
  childrenOf,
  type Expr,
  type Factor,
  lastName,
  type QueryNode,
  Unsupported,
} from './syntax.js'

/** Adds the tables and functions in a tree to a statement. `ctes` look like tables, and are not. */
export function walk(part: object, statement: Statement, ctes: readonly string[] = []): void {
  const { Table: table, Function: call, Value: value, Identifier: name } = part as Factor & Expr
  if (value ?? name) return
  if ('body' in part) return walkQuery(part as QueryNode, statement, ctes)
  if (call) {
    const called = lastName(call.name)
    statement.calls.add(called === 'unix_timestamp' && !onlyArgumentOf(call) ? 'now' : called)
  }
  if (table) {
    if (!('partitions' in table) || table.args) throw new Unsupported()
    const [own, schema] = table.name.map(({ Identifier }) => Identifier).reverse()
    const text = own?.value ?? ''
    if (!schema && (ctes.includes(text) || (/^dual$/i.test(text) && !own?.quote_style))) return
    const read = tableName(text, schema?.value)
    // Whether that means the expression or a table depends on the server.
    if (!schema && ctes.some((one) => one.toLowerCase() === read)) throw new Unsupported()
    if (!statement.reads.includes(read)) statement.reads.push(read)
    return
  }
  for (const child of childrenOf(part)) walk(child, statement, ctes)
}

function walkQuery(
  { with: clause, ...rest }: QueryNode,
  statement: Statement,
  outer: readonly string[],
): void {
  const all = clause?.cte_tables ?? []
  const names = all.map(({ alias }) => alias.name.value)
  // An expression sees only the earlier ones, and without RECURSIVE its own name means a table.
  all.forEach(({ query }, at) =>
    walk(query, statement, [...outer, ...names.slice(0, clause?.recursive ? at + 1 : at)]),
  )
  // A write after WITH is given as the body of a query.
  if (['Insert', 'Update', 'Delete'].some((kind) => kind in rest.body)) throw new Unsupported()
  for (const child of childrenOf(rest)) walk(child, statement, [...outer, ...names])
}
