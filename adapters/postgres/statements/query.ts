// Turns PostgreSQL's syntax tree of a query into the form that src/sql plans.
import type { FuncCall, Node, RangeVar, SelectStmt, WithClause } from 'libpg-query'
import {
  type Condition,
  type Expression,
  type Operand,
  type Output,
  type Query,
  renamed,
  type Side,
  type Source,
  type Span,
} from '../../../src/sql/statement.js'
import { columnIn, conjunctsOf, equalitiesIn, lastName, namesOf, operandsOf } from './operands.js'

class Unsupported extends Error {}

/** The common table expressions in reach. One is undefined inside itself, or if it writes. */
type Ctes = ReadonlyMap<string, Query | undefined>

const NOTHING: Expression = { kind: 'other', parts: [] }

/** The parts of a statement that matter here. A write gives its table as the first item of FROM. */
export type Select = SelectStmt & { readonly target?: RangeVar | undefined }

/** Undefined if it has something that is not understood. `offsets` is given its OFFSET values. */
export function queryOf(select: Select, offsets: Operand[] = []): Query | undefined {
  try {
    return new QueryBuilder(new Map(), offsets, true).build(select)
  } catch (error) {
    if (error instanceof Unsupported) return undefined
    throw error
  }
}

class QueryBuilder {
  readonly #sources: Source[] = []
  readonly #sides: Side[] = [{ parent: 0, isFull: false }]
  readonly #conditions: Condition[] = []

  constructor(
    private ctes: Ctes,
    private readonly offsets: Operand[],
    private readonly isTop = false,
  ) {}

  build(select: Select): Query {
    const { target, fromClause = [], distinctClause = [], groupClause = [], larg, rarg } = select
    if (select.withClause) this.#with(select.withClause)
    if (target) this.#table(target, 0, true)
    for (const item of fromClause) this.#from(item, 0)
    this.#where(select.whereClause, 0, [0, this.#sources.length])
    const outputs = (select.targetList ?? []).map((one) => this.#output(one))
    // The rows of a union or of VALUES have no table of their own.
    if (larg ?? select.valuesLists) {
      const sides = [larg, rarg].flatMap((side) => (side ? this.#subquery(side, 'all') : []))
      this.#sources.push({ name: '', side: 0, parts: [...sides, this.#other(select.valuesLists)] })
      outputs.push({ name: undefined, value: { kind: 'star', table: undefined } })
    }
    const distinctOn = distinctClause.filter((one) => Object.keys(one).length > 0)
    if (groupClause.some((one) => 'GroupingSet' in one)) throw new Unsupported()
    const sorted = (select.sortClause ?? []).map((one) => ('SortBy' in one ? one.SortBy.node : one))
    const { havingClause, windowClause, limitCount, limitOffset } = select
    return {
      sources: this.#sources,
      sides: this.#sides,
      conditions: this.#conditions,
      outputs,
      order: [...distinctOn, ...sorted].map((one) => this.#key(one)),
      groups: groupClause.map((one) => this.#key(one)),
      others: [this.#other([havingClause, windowClause, limitCount, limitOffset])],
      isGrouped: groupClause.length > 0 || havingClause !== undefined,
      isDistinct: distinctClause.length > distinctOn.length,
      hasLimit: limitCount !== undefined,
      offset: distinctOn.length > 0 || this.#offset(limitOffset),
    }
  }

  #offset(node: Node | undefined): Operand | boolean {
    const [operand] = operandsOf(node) ?? []
    if (operand) this.offsets.push(operand)
    return operand ?? node !== undefined
  }

  #with({ ctes = [], recursive }: WithClause): void {
    // Its body is planned where it is used, and there the outer names of a nested one could differ.
    if (!this.isTop) throw new Unsupported()
    const all = ctes.flatMap((node) => ('CommonTableExpr' in node ? node.CommonTableExpr : []))
    const known = new Map(recursive ? all.map(({ ctename = '' }) => [ctename, undefined]) : [])
    const built = new Map<string, Query | undefined>()
    for (const { ctename = '', ctequery, aliascolnames } of all) {
      if (!ctequery || !('SelectStmt' in ctequery)) throw new Unsupported()
      const body = new QueryBuilder(new Map([...known, ...built]), this.offsets).build(
        ctequery.SelectStmt,
      )
      built.set(ctename, recursive || aliascolnames ? renamed(body) : body)
    }
    // One recursive expression may use a later one, whose tables it would then lack.
    if (recursive && all.length > 1) throw new Unsupported()
    this.ctes = built
  }

  #from(item: Node | undefined, side: number): void {
    if (!item) return
    if ('RangeVar' in item) return this.#table(item.RangeVar, side)
    if ('RangeSubselect' in item) {
      const { alias, subquery, lateral = false } = item.RangeSubselect
      if (!subquery || !('SelectStmt' in subquery)) throw new Unsupported()
      const own = this.#query(subquery.SelectStmt)
      const query = alias?.colnames ? renamed(own) : own
      return void this.#sources.push({
        name: alias?.aliasname ?? '',
        side,
        query,
        isLateral: lateral,
      })
    }
    if ('RangeFunction' in item) {
      const { alias, functions } = item.RangeFunction
      return void this.#sources.push({
        name: alias?.aliasname ?? '',
        side,
        parts: [this.#other(functions)],
      })
    }
    if (!('JoinExpr' in item)) throw new Unsupported()
    const { jointype, larg, rarg, quals, usingClause, isNatural, alias, join_using_alias } =
      item.JoinExpr
    if (isNatural ?? alias ?? join_using_alias) throw new Unsupported()
    const isFull = jointype === 'JOIN_FULL'
    const sideFor = (type: string) =>
      isFull || jointype === type ? this.#sides.push({ parent: side, isFull }) - 1 : side
    const from = this.#sources.length
    const left = sideFor('JOIN_RIGHT')
    this.#from(larg, left)
    const middle = this.#sources.length
    const right = sideFor('JOIN_LEFT')
    this.#from(rarg, right)
    const among: Span = [from, this.#sources.length]
    // The condition of a full join limits neither side.
    const limited = isFull ? side : Math.max(left, right)
    this.#where(quals, limited, among, isFull)
    for (const name of namesOf(usingClause)) {
      const column = (span: Span) =>
        ({ kind: 'column', table: undefined, name, among: span }) as const
      const pair = [column([from, middle]), column([middle, among[1]])] as const
      const expression = { kind: 'other', parts: pair } as const
      this.#conditions.push({ expression, side: limited, among, equalities: isFull ? [] : [pair] })
    }
  }

  #table({ relname = '', schemaname, alias }: RangeVar, side: number, isTarget = false): void {
    if (alias?.colnames) throw new Unsupported()
    const name = alias?.aliasname ?? relname
    // Tables of one name from two schemas could be told apart only by those.
    if (this.#sources.some((source) => source.name === name)) throw new Unsupported()
    if (isTarget || schemaname !== undefined || !this.ctes.has(relname))
      return void this.#sources.push({ name, side, table: relname, schema: schemaname })
    const query = this.ctes.get(relname)
    this.#sources.push(query ? { name, side, query, isLateral: false } : { name, side, parts: [] })
  }

  #where(where: Node | undefined, side: number, among: Span, provesNothing = false): void {
    for (const one of conjunctsOf(where)) {
      const equalities = provesNothing ? [] : equalitiesIn(one)
      this.#conditions.push({ expression: this.#expression(one), side, among, equalities })
    }
  }

  #output(target: Node): Output {
    const { name, val } = 'ResTarget' in target ? target.ResTarget : {}
    // `(row).*` gives any number of columns.
    const indirection = val && 'A_Indirection' in val ? val.A_Indirection.indirection : undefined
    if (indirection?.some((one) => 'A_Star' in one)) throw new Unsupported()
    const called = val && 'FuncCall' in val ? lastName(val.FuncCall.funcname) : undefined
    return { name: name ?? columnIn(val)?.name ?? called, value: this.#expression(val) }
  }

  #key(node: Node | undefined): Expression | number {
    const position = node && 'A_Const' in node ? node.A_Const.ival?.ival : undefined
    return position === undefined ? this.#expression(node) : position - 1
  }

  #query(select: SelectStmt): Query {
    return new QueryBuilder(this.ctes, this.offsets).build(select)
  }

  #subquery(select: SelectStmt, use: 'value' | 'exists' | 'all'): Expression {
    return { kind: 'query', query: this.#query(select), use }
  }

  #expression(node: Node | undefined): Expression {
    if (!node || 'A_Const' in node || 'ParamRef' in node) return NOTHING
    if ('ColumnRef' in node) {
      // A name with a schema skips an inner table of that name from another schema.
      const names = namesOf(node.ColumnRef.fields)
      const isOwn = (one: Source) =>
        one.name === names.at(-2) && 'table' in one && one.schema === names.at(-3)
      const hidden = this.#sources.find((one) => one.name === names.at(-2) && !isOwn(one))
      if (names.length > 2 && hidden && !this.isTop) throw new Unsupported()
      return columnIn(node) ?? { kind: 'star', table: names.at(-2) }
    }
    if ('FuncCall' in node) return this.#call(node.FuncCall)
    if ('SubLink' in node) {
      const { subLinkType, subselect, testexpr } = node.SubLink
      if (!subselect || !('SelectStmt' in subselect)) throw new Unsupported()
      if (subLinkType === 'EXPR_SUBLINK') return this.#subquery(subselect.SelectStmt, 'value')
      const own = this.#subquery(
        subselect.SelectStmt,
        subLinkType === 'EXISTS_SUBLINK' ? 'exists' : 'all',
      )
      return { kind: 'other', parts: [own, this.#expression(testexpr)] }
    }
    if ('JsonArrayAgg' in node || 'JsonObjectAgg' in node) throw new Unsupported()
    if ('CoalesceExpr' in node) {
      const [first, fallback, more] = node.CoalesceExpr.args ?? []
      const value = !more && isEmptyList(fallback) ? this.#expression(first) : undefined
      if (value) return value.kind === 'list' ? value : { kind: 'other', parts: [value] }
    }
    return this.#other(Object.values(node))
  }

  /** Gathers the expressions in any part of a tree. */
  #other(part: unknown): Expression {
    const parts: Expression[] = []
    const gather = (one: unknown): void => {
      if (typeof one !== 'object' || one === null || 'A_Const' in one || 'ParamRef' in one) return
      if ('SelectStmt' in one || 'RangeVar' in one) throw new Unsupported()
      if (!OWN_KINDS.some((kind) => kind in one)) return Object.values(one).forEach(gather)
      parts.push(this.#expression(one as Node))
    }
    gather(part)
    return { kind: 'other', parts }
  }

  #call({
    funcname,
    args = [],
    agg_order,
    agg_filter,
    agg_distinct = false,
    over,
  }: FuncCall): Expression {
    const name = lastName(funcname)
    const parts = args.map((one) => this.#expression(one))
    const [first = NOTHING] = parts
    const [, json] = /^(?:jsonb?_(agg|build_array|build_object)|to_jsonb?|row_to_json)$/.exec(
      name,
    ) ?? [name, 'none']
    if (json === undefined) return { kind: 'json', value: first }
    if (json === 'agg' && !over && !agg_filter && !agg_distinct)
      return { kind: 'list', item: first, order: [this.#other(agg_order)] }
    const hasStar = parts.some(({ kind }) => kind === 'star')
    if (json === 'build_array' && !hasStar) return { kind: 'object', fields: [...parts.entries()] }
    const keys = args
      .filter((_, at) => at % 2 === 0)
      .map((one) => ('A_Const' in one ? one.A_Const.sval?.sval : undefined))
    if (
      json === 'build_object' &&
      keys.every((key) => key !== undefined) &&
      new Set(keys).size === keys.length
    )
      return { kind: 'object', fields: keys.map((key, at) => [key, parts[2 * at + 1] ?? NOTHING]) }
    return {
      kind: 'call',
      name,
      parts: [...parts, this.#other([agg_order, agg_filter, over])],
      isWindow: over !== undefined,
      ignoresDuplicates: agg_distinct || name === 'min' || name === 'max',
    }
  }
}

const OWN_KINDS = ['ColumnRef', 'FuncCall', 'SubLink', 'JsonArrayAgg', 'JsonObjectAgg']

function isEmptyList(node: Node | undefined): boolean {
  if (node && 'TypeCast' in node) return isEmptyList(node.TypeCast.arg)
  return node !== undefined && 'A_Const' in node && node.A_Const.sval?.sval === '[]'
}
