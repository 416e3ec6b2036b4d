import type {
  DeleteStmt,
  FuncCall,
  InsertStmt,
  MergeStmt,
  Node,
  RangeVar,
  SelectStmt,
  TypeCast,
  UpdateStmt,
  WithClause,
} from 'libpg-query'
import type { Statement, Write, Written } from '../../../src/sql/statement.js'
import { allOperands, columnIn, lastName, namesOf, operandsOf } from './operands.js'
import { queryOf } from './query.js'

/** The names of the common table expressions in reach, which look like tables. */
type Ctes = readonly string[]

const targetsIn = (targets: readonly Node[] = []) =>
  targets.map((target) => ('ResTarget' in target ? target.ResTarget : {}))

const columnsSetBy = (targets?: readonly Node[]) => targetsIn(targets).map(({ name = '' }) => name)

/** The column of `EXCLUDED.column`. */
function excludedIn(value: Node | undefined): string | undefined {
  const column = columnIn(value)
  return column?.table === 'excluded' ? column.name : undefined
}

function insertedValues({ cols, selectStmt, override }: InsertStmt): Written[] | undefined {
  if (!selectStmt) return []
  const lists = 'SelectStmt' in selectStmt && selectStmt.SelectStmt.valuesLists
  if (!lists || override === 'OVERRIDING_USER_VALUE') return undefined
  const rows = lists.map((list) => ('List' in list ? (list.List.items ?? []) : []))
  // A `t.*` or a `(t).*` among the values would shift the positions.
  const mayShift = (one: Node) => 'ColumnRef' in one || 'A_Indirection' in one
  if (rows.some((row) => row.some(mayShift))) return undefined
  const targets = targetsIn(cols)
  return rows[0]?.map((_, at) =>
    targets[at]?.indirection ? undefined : allOperands(rows.map((row) => row[at])),
  )
}

/** Finds the tables and functions in a syntax tree, and adds them to a statement. */
export class Walker {
  /** The result of `top` is the statement's. */
  constructor(
    private readonly statement: Statement,
    private readonly top?: Node,
  ) {}

  visit(part: unknown, ctes: Ctes = []): void {
    if (typeof part !== 'object' || part === null) return
    if (Array.isArray(part)) {
      for (const item of part) this.visit(item, ctes)
      return
    }
    const node = part as Node
    const { statement } = this
    const { calls, mentions } = statement
    if ('A_Const' in node) return void (node.A_Const.sval?.sval === 'now' && calls.add('now'))
    // `FOR UPDATE OF p` names aliases as if they were tables.
    if ('ParamRef' in node || 'String' in node || 'LockingClause' in node) return
    if ('ColumnRef' in node)
      return void (node.ColumnRef.fields?.[1] && mentions.add(lastName(node.ColumnRef.fields)))
    if ('RangeVar' in node) return this.#read(node.RangeVar, ctes)
    if ('SelectStmt' in node) return this.#select(node.SelectStmt, ctes)
    const isTop = node === this.top
    if ('InsertStmt' in node) return this.#insert(node.InsertStmt, ctes, isTop)
    if ('UpdateStmt' in node) return this.#update(node.UpdateStmt, ctes, isTop)
    if ('DeleteStmt' in node) return this.#delete(node.DeleteStmt, ctes, isTop)
    if ('MergeStmt' in node) return this.#merge(node.MergeStmt, ctes)
    if ('FuncCall' in node) this.#call(node.FuncCall)
    else if ('TypeCast' in node) this.#cast(node.TypeCast)
    else if ('A_Indirection' in node)
      for (const name of namesOf(node.A_Indirection.indirection)) mentions.add(name)
    else if ('SQLValueFunction' in node && /DATE|TIME/.test(node.SQLValueFunction.op ?? ''))
      calls.add('now')
    else if ('SubLink' in node && node.SubLink.operName) calls.add(lastName(node.SubLink.operName))
    else if ('SortBy' in node && node.SortBy.useOp) calls.add(lastName(node.SortBy.useOp))
    else if ('BoolExpr' in node) statement.hasList ||= node.BoolExpr.boolop === 'OR_EXPR'
    else if ('A_Expr' in node) {
      const { kind = '', name } = node.A_Expr
      if (!kind.includes('BETWEEN')) calls.add(lastName(name))
      statement.hasList ||= kind === 'AEXPR_IN' || kind === 'AEXPR_OP_ANY'
    }
    for (const inner of Object.values(part)) this.visit(inner, ctes)
  }

  #call({ funcname, args = [] }: FuncCall): void {
    const name = lastName(funcname)
    const { calls, mentions, settings } = this.statement
    calls.add(name)
    // A cast can be written as a call of its type.
    mentions.add(name)
    if (name === 'age' && args.length === 1) calls.add('now')
    if (name !== 'set_config') return
    const [setting, value, scope] = args.map((one) => operandsOf(one)?.[0])
    const unknown = { constant: 'custom.setting', cast: undefined }
    const isLocal = !scope || !('constant' in scope) || scope.constant !== 'false'
    settings.push({ name: setting ?? unknown, value: value ?? unknown, isLocal })
  }

  #cast({ typeName, arg }: TypeCast): void {
    const type = lastName(typeName?.names)
    const text = arg && 'A_Const' in arg ? arg.A_Const.sval?.sval : undefined
    this.statement.mentions.add(type)
    if (/^(?:date|time)/.test(type) && /today|tomorrow|yesterday/i.test(text ?? ''))
      this.statement.calls.add('now')
  }

  #select({ withClause, larg, rarg, ...rest }: SelectStmt, outer: Ctes): void {
    const ctes = this.#with(withClause, outer)
    for (const side of [larg, rarg]) if (side) this.#select(side, ctes)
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

  #read({ relname = '', schemaname }: RangeVar, ctes: Ctes = []): void {
    const { reads } = this.statement
    if ((schemaname !== undefined || !ctes.includes(relname)) && !reads.includes(relname))
      reads.push(relname)
  }

  /** Says which rows a write concerns. An expression of that name in reach would be taken for a table. */
  #rowsOf(target: RangeVar, select: SelectStmt, ctes: Ctes) {
    this.#read(target)
    const mayMistake = ctes.length > 0 && select.fromClause !== undefined
    return queryOf({
      target,
      ...select,
      ...(mayMistake && { fromClause: [], whereClause: undefined, targetList: [] }),
    })
  }

  #insert(insert: InsertStmt, outer: Ctes, isTop: boolean): void {
    const { withClause, relation = {}, ...rest } = insert
    const table = relation.relname ?? ''
    const query = this.#rowsOf(
      relation,
      { targetList: isTop ? rest.returningClause?.exprs : [] },
      [],
    )
    const columns = rest.cols && columnsSetBy(rest.cols)
    const own: Write = { table, change: 'insert', query, columns, values: insertedValues(insert) }
    this.statement.writes.push(own)
    const { action, infer, targetList } = rest.onConflictClause ?? {}
    if (action === 'ONCONFLICT_UPDATE') {
      const conflict = (infer?.indexElems ?? []).flatMap((one) =>
        'IndexElem' in one && !one.IndexElem.collation ? (one.IndexElem.name ?? []) : [],
      )
      // ORMs write `SET id = EXCLUDED.id`, which changes nothing in a row that conflicts on `id`.
      const changing = targetsIn(targetList).filter(
        ({ name = '', val }) => excludedIn(val) !== name || !conflict.includes(name),
      )
      this.statement.writes.push({
        table,
        change: 'update',
        query,
        columns: changing.map(({ name = '' }) => name),
        values: changing.map(({ val, indirection }) => (indirection ? undefined : operandsOf(val))),
        conflict: { insert: own, columns: conflict },
      })
    }
    this.visit(rest, this.#with(withClause, outer))
  }

  #update({ withClause, relation = {}, ...rest }: UpdateStmt, outer: Ctes, isTop: boolean): void {
    const ctes = this.#with(withClause, outer)
    const { fromClause, whereClause, returningClause } = rest
    const targetList = isTop ? returningClause?.exprs : []
    this.statement.writes.push({
      table: relation.relname ?? '',
      change: 'update',
      query: this.#rowsOf(relation, { fromClause, whereClause, targetList }, ctes),
      columns: columnsSetBy(rest.targetList),
      values: targetsIn(rest.targetList).map(({ val, indirection }) =>
        indirection ? undefined : operandsOf(val),
      ),
    })
    this.visit(rest, ctes)
  }

  #delete({ withClause, relation = {}, ...rest }: DeleteStmt, outer: Ctes, isTop: boolean): void {
    const ctes = this.#with(withClause, outer)
    const { usingClause: fromClause, whereClause, returningClause } = rest
    const targetList = isTop ? returningClause?.exprs : []
    const query = this.#rowsOf(relation, { fromClause, whereClause, targetList }, ctes)
    this.statement.writes.push({ table: relation.relname ?? '', change: 'delete', query })
    this.visit(rest, ctes)
  }

  #merge({ withClause, relation = {}, ...rest }: MergeStmt, outer: Ctes): void {
    const table = relation.relname ?? ''
    this.#read(relation)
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
