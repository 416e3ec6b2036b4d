// Turns the parser's tree of an INSERT, REPLACE, UPDATE or DELETE into the writes that it makes.
import { DEFAULT, type Write, type Written } from '../../../src/sql/statement.js'
import { tableName } from '../dialect.js'
import { onlyArgumentOf } from './expressions.js'
import { columnIn, isDefault, type Operands } from './operands.js'
import { queryOf } from './query.js'
import {
  type Assignment,
  type Delete,
  type Expr,
  type Factor,
  type Insert,
  type Item,
  type Joined,
  lastName,
  nameOf,
  type ObjectName,
  partsOf,
  Unsupported,
  type Update,
} from './syntax.js'

const tableOf = (name: ObjectName) => tableName(lastName(name), partsOf(name).at(-2))

/** Of two assignments to one column, the later one holds. */
const byColumn = (assignments: readonly Assignment[]) =>
  new Map(assignments.map(({ target, value }) => [lastName(target.ColumnName), value]))

function written(nodes: readonly (Expr | undefined)[], operands: Operands): Written {
  return nodes.every((one) => one && isDefault(one)) ? [DEFAULT] : operands.of(nodes)
}

/** The tables of a write, and the conditions that every row of it meets. */
class Targets {
  readonly factors: Factor[] = []
  #conditions: Expr[] = []
  #hasOuterJoin = false

  constructor(
    from: readonly Joined[],
    where: Expr | undefined,
    private readonly operands: Operands,
  ) {
    for (const joined of from) this.#add(joined)
    if (this.#hasOuterJoin) this.#conditions = []
    if (where) this.#conditions.push(where)
  }

  /** The tables that go by this name, or with none all of them. */
  named(name: string | undefined): Factor[] {
    const found = this.factors.filter(({ Table: table }) => {
      const own = table && (table.alias ? nameOf(table.alias.name) : lastName(table.name))
      return own !== undefined && (name ?? own) === own
    })
    if (found.length === 0) throw new Unsupported()
    return found
  }

  write(target: Factor, change: Write['change'], projection: readonly Item[] = []): Write {
    const factors = [target, ...this.factors.filter((one) => one !== target)]
    const from = factors.map((relation) => ({ relation, joins: [] }))
    const selection = this.#conditions.reduce<Expr | undefined>(
      (left, right) => (left ? { BinaryOp: { left, op: 'And', right } } : right),
      undefined,
    )
    const query = queryOf({ body: { Select: { projection, from, selection } } }, this.operands)
    return { table: tableOf(target.Table?.name ?? []), change, query }
  }

  #add({ relation, joins }: Joined): void {
    for (const factor of [relation, ...joins.map((join) => join.relation)]) {
      if (factor.NestedJoin) this.#add(factor.NestedJoin.table_with_joins)
      else this.factors.push(factor)
    }
    for (const [kind, constraint] of joins.flatMap((join) => Object.entries(join.join_operator))) {
      this.#hasOuterJoin ||= /Left|Right/.test(kind)
      if (typeof constraint === 'object' && constraint.On) this.#conditions.push(constraint.On)
    }
  }
}

export function updating({ table, assignments, selection }: Update, operands: Operands): Write[] {
  const targets = new Targets([table], selection, operands)
  const sets = new Map<Factor, Assignment[]>()
  // A column with no table's name may be that of any.
  for (const one of assignments)
    for (const target of targets.named(partsOf(one.target.ColumnName).at(-2)))
      sets.set(target, [...(sets.get(target) ?? []), one])
  return Array.from(sets, ([target, own]) => {
    const columns = byColumn(own)
    const values = Array.from(columns.values(), (value) => operands.of([value]))
    return { ...targets.write(target, 'update'), columns: [...columns.keys()], values }
  })
}

export function deleting(
  { tables, from, using, selection, returning }: Delete,
  operands: Operands,
): Write[] {
  const targets = new Targets(using ?? from.WithFromKeyword, selection, operands)
  const listed = using
    ? from.WithFromKeyword.map(({ relation }) => relation.Table?.name ?? [])
    : tables
  const names = listed.length > 0 ? listed.map(lastName) : [undefined]
  return names
    .flatMap((name) => targets.named(name))
    .map((one) => targets.write(one, 'delete', returning))
}

export function inserting(insert: Insert, operands: Operands): Write[] {
  const { source, assignments, on, insert_alias: alias, replace_into: replaces, returning } = insert
  const { TableName: name } = insert.table
  const table = tableOf(name)
  const set = byColumn(assignments)
  const rows = source ? source.body.Values?.rows.map(({ content }) => content) : [[...set.values()]]
  const listed = source ? insert.columns.map(lastName) : [...set.keys()]
  const relation = { Table: { name, partitions: [] } }
  // What an upsert returns may be an old row or a new one.
  const projection = on ? [] : returning
  const own: Write = {
    ...new Targets([{ relation, joins: [] }], undefined, operands).write(
      relation,
      'insert',
      projection,
    ),
    columns: listed.length > 0 ? listed : undefined,
    values: rows?.[0]?.map((_, at) =>
      written(
        rows.map((row) => row[at]),
        operands,
      ),
    ),
  }
  const conflict = { insert: own, columns: undefined }
  if (replaces) return [own, { table, change: 'delete', conflict }]
  if (!on) return [own]
  /** The column of `VALUES(column)`, or of the new row by its alias. */
  const copiedIn = (value: Expr) => {
    const isValues = value.Function && /^values?$/.test(lastName(value.Function.name))
    const column = columnIn((isValues && onlyArgumentOf(value.Function)) || value)
    const isNew = alias && !alias.col_aliases?.length && column?.table === lastName(alias.row_alias)
    return isValues || isNew ? column?.name : undefined
  }
  const changes = byColumn(on.DuplicateKeyUpdate)
  // `id = id` is the usual way to do nothing about a conflict.
  const isSame = (column: string, value: Expr) =>
    columnIn(value)?.name === column && (columnIn(value)?.table ?? table) === table
  const isOnce = changes.size === on.DuplicateKeyUpdate.length
  const changing = [...changes].filter(
    ([column, value]) => !(isOnce && rows && isSame(column, value)),
  )
  const copies = changing
    .filter(([column, value]) => copiedIn(value) === column)
    .map(([one]) => one)
  const columns = changing.map(([column]) => column)
  const values = changing.map(([, value]) => operands.of([value]))
  return [own, { table, change: 'update', columns, values, conflict: { ...conflict, copies } }]
}
