import type {
  DeleteStmt,
  InsertStmt,
  MergeStmt,
  Node,
  RangeVar,
  SelectStmt,
  UpdateStmt,
  WithClause,
} from 'libpg-query'
import { allOperands, filterFor, labelOf, lastName, namesOf, termsIn } from './filters.js'
import type { Filter, Operand, Read, Statement } from './statement.js'

/** The names of the common table expressions in reach, which look like tables. */
type Ctes = readonly string[]

const NO_FILTER: Filter = new Map()

/** True if a part of a query may hold an aggregate, which gives a result even for no rows. */
function mayAggregate(part: unknown): boolean {
  if (typeof part !== 'object' || part === null || 'ColumnRef' in part) return false
  if ('FuncCall' in part || 'JsonArrayAgg' in part || 'JsonObjectAgg' in part) return true
  return Object.values(part).some(mayAggregate)
}

const columnsSetBy = (targets: readonly Node[] = []) =>
  targets.map((target) => ('ResTarget' in target ? (target.ResTarget.name ?? '') : ''))

/** ORMs write `SET id = EXCLUDED.id`, which changes nothing in a row that conflicts on `id`. */
function isCopyOfExcluded(target: Node): boolean {
  const { name, val } = 'ResTarget' in target ? target.ResTarget : {}
  return (
    val !== undefined &&
    'ColumnRef' in val &&
    namesOf(val.ColumnRef.fields).join() === `excluded,${name}`
  )
}

function insertedValues({ cols, selectStmt, override }: InsertStmt): Filter {
  const filter = new Map<string, Operand[]>()
  const lists = selectStmt && 'SelectStmt' in selectStmt && selectStmt.SelectStmt.valuesLists
  if (!lists || override === 'OVERRIDING_USER_VALUE') return filter
  const rows = lists.map((list) => ('List' in list ? (list.List.items ?? []) : []))
  // A `t.*` among the values would shift the positions.
  if (rows.some((row) => row.length !== cols?.length)) return filter
  columnsSetBy(cols).forEach((column, at) => {
    const operands = allOperands(rows.map((row) => row[at]))
    if (operands) filter.set(column, operands)
  })
  return filter
}

/** Finds the tables and functions in a query's syntax tree, and adds them to a statement. */
export class Walker {
  constructor(private readonly statement: Statement) {}

  /** Walks any part of a tree. A table that turns up in a place not known here counts as scanned. */
  visit(part: unknown, ctes: Ctes = []): void {
    if (typeof part !== 'object' || part === null) return
    if (Array.isArray(part)) {
      for (const item of part) this.visit(item, ctes)
      return
    }
    const node = part as Node
    const { calls, fields } = this.statement
    if ('A_Const' in node || 'ParamRef' in node || 'String' in node) return
    // `FOR UPDATE OF p` names aliases as if they were tables.
    if ('LockingClause' in node) return
    if ('ColumnRef' in node) {
      if (node.ColumnRef.fields?.[1]) fields.add(lastName(node.ColumnRef.fields))
      return
    }
    if ('RangeVar' in node) return this.#read(node.RangeVar, ctes, {})
    if ('SelectStmt' in node) return this.select(node.SelectStmt, ctes)
    if ('InsertStmt' in node) return this.#insert(node.InsertStmt, ctes)
    if ('UpdateStmt' in node) return this.#update(node.UpdateStmt, ctes)
    if ('DeleteStmt' in node) return this.#delete(node.DeleteStmt, ctes)
    if ('MergeStmt' in node) return this.#merge(node.MergeStmt, ctes)
    if ('FuncCall' in node) calls.add(lastName(node.FuncCall.funcname))
    if ('A_Expr' in node && !node.A_Expr.kind?.includes('BETWEEN'))
      calls.add(lastName(node.A_Expr.name))
    for (const inner of Object.values(part)) this.visit(inner, ctes)
  }

  /** `isWhole` means that its rows are the statement's result. */
  select(query: SelectStmt, outer: Ctes, isWhole = false): void {
    const { withClause, larg, rarg, fromClause = [], ...rest } = query
    const ctes = this.#with(withClause, outer)
    for (const side of [larg, rarg]) if (side) this.select(side, ctes)
    const givesRows =
      isWhole &&
      !rest.groupClause &&
      !rest.havingClause &&
      !mayAggregate([rest.targetList, rest.sortClause])
    const isSingle = fromClause.length === 1 && fromClause.every((item) => 'RangeVar' in item)
    const proves = givesRows ? (isSingle ? 'each' : 'some') : undefined
    this.#from(fromClause, rest.whereClause, ctes, proves)
    this.visit(rest, ctes)
  }

  #with(clause: WithClause | undefined, outer: Ctes): Ctes {
    if (!clause?.ctes) return outer
    const all = clause.ctes.flatMap((node) =>
      'CommonTableExpr' in node ? node.CommonTableExpr : [],
    )
    const names = all.map(({ ctename = '' }) => ctename)
    // Without RECURSIVE, an expression sees only the earlier ones, and its own name means a table.
    all.forEach(({ ctequery }, at) =>
      this.visit(ctequery, [...outer, ...(clause.recursive ? names : names.slice(0, at))]),
    )
    return [...outer, ...names]
  }

  /** Records the tables of a FROM list. It returns the filter of `target`, the table being written. */
  #from(
    items: readonly Node[],
    where: Node | undefined,
    ctes: Ctes,
    proves?: Read['proves'],
    target?: RangeVar,
  ): Filter {
    const ranges: RangeVar[] = target ? [target] : []
    let mergesColumns = false
    const gather = (item: Node | undefined): void => {
      if (item && 'RangeVar' in item) return void ranges.push(item.RangeVar)
      // An alias for a join hides the names inside it.
      if (!item || !('JoinExpr' in item) || item.JoinExpr.alias) return this.visit(item, ctes)
      const { larg, rarg, quals, usingClause, isNatural } = item.JoinExpr
      mergesColumns ||= usingClause !== undefined || isNatural === true
      gather(larg)
      gather(rarg)
      this.visit(quals, ctes)
    }
    items.forEach(gather)
    const terms = termsIn(where)
    const filterOf = (range: RangeVar) =>
      ranges.some((other) => other !== range && labelOf(other) === labelOf(range))
        ? NO_FILTER
        : filterFor(range, terms, mergesColumns)
    for (const range of ranges)
      this.#read(range, range === target ? [] : ctes, { filter: filterOf(range), proves })
    return target ? filterOf(target) : NO_FILTER
  }

  #read({ relname = '', schemaname }: RangeVar, ctes: Ctes, rest: Omit<Read, 'table'>): void {
    if (schemaname !== undefined || !ctes.includes(relname))
      this.statement.reads.push({ table: relname, ...rest })
  }

  #insert(insert: InsertStmt, outer: Ctes): void {
    const { withClause, relation = {}, ...rest } = insert
    const { writes, reads } = this.statement
    const [table, filter] = [relation.relname ?? '', insertedValues(insert)]
    writes.push({ table, change: 'insert', filter })
    const { action, infer, targetList = [] } = rest.onConflictClause ?? {}
    reads.push(action ? { table } : { table, filter })
    if (action === 'ONCONFLICT_UPDATE') {
      const conflict = (infer?.indexElems ?? []).map((one) =>
        'IndexElem' in one ? (one.IndexElem.name ?? '') : '',
      )
      const changing = targetList.filter(
        (target) => !isCopyOfExcluded(target) || !conflict.includes(columnsSetBy([target]).join()),
      )
      writes.push({ table, change: 'update', filter, conflict, columns: columnsSetBy(changing) })
    }
    this.visit(rest, this.#with(withClause, outer))
  }

  #update({ withClause, relation = {}, fromClause = [], ...rest }: UpdateStmt, outer: Ctes): void {
    const ctes = this.#with(withClause, outer)
    const filter = this.#from(fromClause, rest.whereClause, ctes, undefined, relation)
    const columns = columnsSetBy(rest.targetList)
    this.statement.writes.push({ table: relation.relname ?? '', change: 'update', filter, columns })
    this.visit(rest, ctes)
  }

  #delete({ withClause, relation = {}, usingClause = [], ...rest }: DeleteStmt, outer: Ctes): void {
    const ctes = this.#with(withClause, outer)
    const filter = this.#from(usingClause, rest.whereClause, ctes, undefined, relation)
    this.statement.writes.push({ table: relation.relname ?? '', change: 'delete', filter })
    this.visit(rest, ctes)
  }

  #merge({ withClause, relation = {}, ...rest }: MergeStmt, outer: Ctes): void {
    const table = relation.relname ?? ''
    this.statement.reads.push({ table })
    for (const clause of rest.mergeWhenClauses ?? []) {
      const { commandType, targetList } = 'MergeWhenClause' in clause ? clause.MergeWhenClause : {}
      const change = (['insert', 'update', 'delete'] as const).find(
        (one) => commandType === `CMD_${one.toUpperCase()}`,
      )
      if (change) this.statement.writes.push({ table, change, columns: columnsSetBy(targetList) })
    }
    this.visit(rest, this.#with(withClause, outer))
  }
}
