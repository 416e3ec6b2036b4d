// Turns the parser's tree of a query into the form that src/sql plans.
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
import { tableName } from '../dialect.js'
import { Expressions, namesIn, NOTHING } from './expressions.js'
import { columnIn, conjunctsOf, type Operands } from './operands.js'
import {
  type Alias,
  type Body,
  type Expr,
  type Factor,
  type Item,
  type Joined,
  lastName,
  nameOf,
  partsOf,
  type QueryNode,
  type Select,
  type TableNode,
  Unsupported,
} from './syntax.js'

/** The common table expressions in reach. One is undefined inside itself. */
type Ctes = ReadonlyMap<string, Query | undefined>

/** What all the levels of a statement share. */
interface Shared {
  readonly operands: Operands
  readonly offsets: Operand[]
  /** How each source's name is spelled, and its schema. Columns are resolved with neither. */
  readonly spellings: Map<string, string>
}

const INNER = /^(?:Join|Inner|CrossJoin|StraightJoin)$/

/** Undefined if it has something that is not understood. `offsets` is given its OFFSET values. */
export function queryOf(
  node: QueryNode,
  operands: Operands,
  offsets: Operand[] = [],
): Query | undefined {
  try {
    return new QueryBuilder({ operands, offsets, spellings: new Map() }, new Map(), true).build(
      node,
    )
  } catch (error) {
    if (error instanceof Unsupported) return undefined
    throw error
  }
}

class QueryBuilder {
  readonly #sources: Source[] = []
  readonly #sides: Side[] = [{ parent: 0, isFull: false }]
  readonly #conditions: Condition[] = []
  readonly #expressions: Expressions

  constructor(
    private readonly shared: Shared,
    private ctes: Ctes,
    private readonly isTop = false,
  ) {
    this.#expressions = new Expressions(shared.operands, (node) => this.#query(node))
  }

  build(node: QueryNode): Query {
    const { body, order_by: sorting, limit_clause: paging, fetch } = node
    if (node.with) this.#with(node.with)
    if (body.Query && !sorting && !paging && !fetch) return this.#query(body.Query)
    const select: Partial<Select> = body.Select ?? {}
    const { projection = [], selection, having, named_window: windows } = select
    const expressions = this.#expressions
    for (const joined of select.from ?? []) this.#joined(joined, 0)
    const all: Span = [0, this.#sources.length]
    this.#where(selection, 0, all)
    const outputs = body.Select ? projection.map((one) => this.#output(one)) : [this.#union(body)]
    const [grouped = [], rollups = []] = select.group_by?.Expressions ?? []
    if (rollups.length > 0) throw new Unsupported()
    const sorted = sorting?.kind.Expressions?.map(({ expr }) => expr) ?? []
    // With no ORDER BY, rows come in the order of their window, which Drizzle relies on.
    const byWindows = sorted.length > 0 ? [] : expressions.windows.slice()
    const order = [...sorted.map((one) => this.#key(one)), ...byWindows]
    const groups = grouped.map((one) => this.#key(one))
    const chosen = expressions.within([having, windows])
    // HAVING with no groups is one more condition on the rows.
    if (having && groups.length === 0)
      this.#conditions.push({ expression: chosen, side: 0, among: all, equalities: [] })
    const computed = [...sorted, ...grouped].filter((one) => !columnIn(one))
    const { LimitOffset: plain, OffsetCommaLimit: withComma } = paging ?? {}
    return {
      sources: this.#sources,
      sides: this.#sides,
      conditions: this.#conditions,
      outputs,
      order,
      groups,
      others: [chosen, ...usedByAlias(projection, outputs, [having, windows, computed])],
      isGrouped: groups.length > 0,
      picksRows: groups.length > 0 || expressions.hasAggregate,
      isDistinct: select.distinct !== undefined && select.distinct !== 'All',
      hasLimit: Boolean(plain?.limit ?? withComma ?? fetch),
      offset: this.#offset(withComma?.offset ?? plain?.offset?.value),
    }
  }

  #offset(node: Expr | undefined): Operand | boolean {
    const [operand] = this.shared.operands.of([node]) ?? []
    if (operand) this.shared.offsets.push(operand)
    return operand ?? node !== undefined
  }

  #with({ cte_tables: all, recursive }: NonNullable<QueryNode['with']>): void {
    // A body is planned where it is used, and there the outer names of a nested one could differ.
    if (!this.isTop || (recursive && all.length > 1)) throw new Unsupported()
    const built = new Map<string, Query | undefined>()
    for (const { alias, query } of all) {
      const name = nameOf(alias.name)
      if (recursive) built.set(name, undefined)
      const body = new QueryBuilder(this.shared, new Map(built)).build(query)
      built.set(name, recursive || alias.columns.length > 0 ? renamed(body) : body)
    }
    this.ctes = built
  }

  /** The rows of a union or of VALUES have no table of their own. */
  #union({ SetOperation: set, Query: inner, Values: values }: Body): Output {
    if (!set && !inner && !values) throw new Unsupported()
    const sides = set ? [{ body: set.left }, { body: set.right }] : inner ? [inner] : []
    const parts = sides.map(
      (one) => ({ kind: 'query', query: this.#query(one), use: 'all' }) as const,
    )
    this.#sources.push({ name: '', side: 0, parts: [...parts, this.#expressions.within(values)] })
    return { name: undefined, value: { kind: 'star', table: undefined } }
  }

  /** Adds the first table with its first `count` joins, which are the left side of the next one. */
  #joined(joined: Joined, side: number, count = joined.joins.length): void {
    const join = joined.joins[count - 1]
    if (!join) return this.#factor(joined.relation, side)
    const [[kind = '', constraint] = []] = Object.entries(join.join_operator)
    const [isLeft, isRight] = [/^Left(?:Outer)?$/.test(kind), /^Right(?:Outer)?$/.test(kind)]
    if (!(isLeft || isRight || INNER.test(kind)) || constraint === 'Natural')
      throw new Unsupported()
    // After a join with no condition, the parser and the server can disagree on which join an ON is for.
    const isLoose = ({ join_operator: one }: Joined['joins'][number]) =>
      Object.values(one)[0] === 'None'
    if (
      isLoose(join)
        ? join.relation.NestedJoin
        : isRight && joined.joins.slice(0, count).some(isLoose)
    )
      throw new Unsupported()
    const outer = isLeft || isRight ? this.#sides.push({ parent: side, isFull: false }) - 1 : side
    const from = this.#sources.length
    this.#joined(joined, isRight ? outer : side, count - 1)
    const middle = this.#sources.length
    this.#factor(join.relation, isLeft ? outer : side)
    const among: Span = [from, this.#sources.length]
    if (typeof constraint !== 'object') return
    this.#where(constraint.On, outer, among)
    for (const name of (constraint.Using ?? []).map(lastName)) {
      const column = (span: Span) =>
        ({ kind: 'column', table: undefined, name, among: span }) as const
      const pair = [column([from, middle]), column([middle, among[1]])] as const
      const expression = { kind: 'other', parts: pair } as const
      this.#conditions.push({ expression, side: outer, among, equalities: [pair] })
    }
  }

  #factor({ Table, Derived, NestedJoin, JsonTable }: Factor, side: number): void {
    if (Table) return this.#table(Table, side)
    if (NestedJoin && !NestedJoin.alias) return this.#joined(NestedJoin.table_with_joins, side)
    if (JsonTable) {
      const parts = [this.#expressions.of(JsonTable.json_expr)]
      return void this.#sources.push({ name: this.#nameFor(JsonTable.alias), side, parts })
    }
    if (!Derived) throw new Unsupported()
    const { alias, subquery, lateral: isLateral } = Derived
    const own = this.#query(subquery)
    const query = alias?.columns.length ? renamed(own) : own
    this.#sources.push({ name: this.#nameFor(alias), side, query, isLateral })
  }

  #table({ name: path, alias, partitions }: TableNode, side: number): void {
    const last = path.at(-1)?.Identifier
    if (!last || partitions.length > 0) throw new Unsupported()
    const [table = '', schema] = partsOf(path).reverse()
    if (table === 'dual' && last.quote_style === undefined) return
    const name = this.#nameFor(alias ?? { name: last, columns: [] }, alias ? '' : schema)
    if (schema !== undefined || !this.ctes.has(table))
      return void this.#sources.push({ name, side, table: tableName(table, schema), schema })
    const query = this.ctes.get(table)
    this.#sources.push(query ? { name, side, query, isLateral: false } : { name, side, parts: [] })
  }

  #nameFor(alias: Alias | undefined, schema = ''): string {
    const [name, spelling] = [nameOf(alias?.name), `${schema}.${alias?.name.value}`]
    const { spellings } = this.shared
    const isTaken = this.#sources.some((source) => source.name === name)
    if (isTaken || (spellings.get(name) ?? spelling) !== spelling) throw new Unsupported()
    spellings.set(name, spelling)
    return name
  }

  #where(where: Expr | undefined, side: number, among: Span): void {
    for (const one of conjunctsOf(where)) {
      const equalities = this.shared.operands.equalitiesIn(one)
      this.#conditions.push({ expression: this.#expressions.of(one), side, among, equalities })
    }
  }

  #output({ UnnamedExpr, ExprWithAlias, QualifiedWildcard }: Item): Output {
    if (ExprWithAlias)
      return { name: nameOf(ExprWithAlias.alias), value: this.#expressions.of(ExprWithAlias.expr) }
    if (UnnamedExpr)
      return { name: columnIn(UnnamedExpr)?.name, value: this.#expressions.of(UnnamedExpr) }
    const table = QualifiedWildcard && lastName(QualifiedWildcard[0].ObjectName)
    return { name: undefined, value: { kind: 'star', table } }
  }

  #key(node: Expr): Expression | number {
    const { operands } = this.shared
    // Servers differ on whether a parameter here is a position.
    if (operands.isParameter(node)) throw new Unsupported()
    const position = operands.literal(node)
    if (typeof position !== 'number') return node.Value ? NOTHING : this.#expressions.of(node)
    if (node.Nested) throw new Unsupported()
    return position - 1
  }

  #query(node: QueryNode): Query {
    return new QueryBuilder(this.shared, this.ctes).build(node)
  }
}

/**
 * MySQL lets `clauses`, and the subqueries and windows of other outputs, use an output by its alias.
 * This gives the values of the outputs that may be used so, which then count as choosing rows.
 */
function usedByAlias(
  items: readonly Item[],
  outputs: readonly Output[],
  clauses: unknown,
): Expression[] {
  const inClauses = namesIn(clauses)
  const inItems = items.map((item) => namesIn(item, true))
  return outputs
    .filter(({ name = '' }, at) => {
      if (!items[at]?.ExprWithAlias) return false
      return inClauses.has(name) || inItems.some((names, other) => other !== at && names.has(name))
    })
    .map(({ value }) => value)
}
