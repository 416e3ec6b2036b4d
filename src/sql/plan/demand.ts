// Follows a query from its result down to its tables, and notes what each column is needed for.
import type { ColumnRef, Expression, Query } from '../statement.js'
import type { Path } from '../values.js'
import {
  ALL,
  type Branch,
  Irregular,
  Level,
  type LevelOutput,
  type Node,
  type Scope,
} from './tree.js'

interface Demand {
  /**
   * True if it matters in rows that are not returned, or whose keys are not. For a condition, that
   * depends on whether `by` turns out to be attached.
   */
  readonly decides: boolean | 'condition'
  /** The branch whose choice of rows it affects. */
  readonly by: Branch | undefined
  /** Where the result has the value unchanged. */
  readonly path?: Path | undefined
}

/** What the functions in a level's own expressions do to its rows. */
export interface Shape {
  readonly aggregates: number
  /** None of its aggregates would notice if a row were repeated. */
  readonly ignoresDuplicates: boolean
  /** A function in its outputs gives any number of rows. */
  readonly returnsSets: boolean
}

const MAX_STEPS = 50_000

const opaque = ({ decides, by }: Demand): Demand => ({ decides, by })

const stepping = (demand: Demand, ...steps: (string | number | null)[]): Demand => {
  const { path } = demand
  return { ...demand, path: path && { ...path, steps: [...(path.steps ?? []), ...steps] } }
}

function partsOf(expression: Expression): readonly Expression[] {
  if ('parts' in expression) return expression.parts
  if (expression.kind === 'json') return [expression.value]
  if (expression.kind === 'list') return [expression.item, ...expression.order]
  return expression.kind === 'object' ? expression.fields.map(([, value]) => value) : []
}

const refsIn = (expression: Expression): ColumnRef[] =>
  expression.kind === 'column' ? [expression] : partsOf(expression).flatMap(refsIn)

export class Demands {
  readonly #shapes = new Map<Level, Shape>()
  readonly #subqueries = new Map<Level, Map<Query, Level>>()
  #steps = 0

  constructor(top: Level) {
    this.#enter(top)
    const isExpanded = top.outputs.some(({ value }) => !value)
    const names = isExpanded ? top.outputs.map(({ name }) => name) : undefined
    const isPlaced = top.unexpanded.length === 0
    this.#allOutputs(top, { decides: false, by: undefined })
    if (!isPlaced) return
    top.outputs.forEach((output, at) =>
      this.#output(top, output, { decides: false, by: undefined, path: { at, names } }),
    )
  }

  shapeOf(level: Level): Shape {
    return this.#shapes.get(level) as Shape
  }

  /** Notes all that chooses a level's rows. */
  #enter(level: Level): void {
    const { query, scope, root } = level
    const shape = this.#measure(level)
    this.#shapes.set(level, shape)
    for (const { inner } of level.nodes) if (inner) this.#enter(inner)
    for (const { expression, scope: own, branch } of level.conditions)
      this.#need(expression, own, { decides: 'condition', by: branch })
    const choosing = { decides: true, by: root }
    // Where the result has every row, its order depends only on the rows that are returned.
    const isWhole = !root.parent && !query.hasLimit && !level.skipsRows
    const ordering = isWhole ? { decides: false, by: undefined } : choosing
    for (const item of query.order) this.#key(level, item, ordering, false)
    for (const item of query.groups) this.#key(level, item, choosing, true)
    for (const expression of query.others) this.#need(expression, scope, choosing)
    if (query.isDistinct || shape.returnsSets) this.#allOutputs(level, choosing)
  }

  #measure({ query, tree }: Level): Shape {
    const shape = { aggregates: 0, ignoresDuplicates: true, returnsSets: false }
    const visit = (expression: Expression | number): void => {
      if (typeof expression === 'number') return
      const call = expression.kind === 'call' ? expression : undefined
      const routine = call && tree.catalog.routine(call.name)
      if (call && !routine) throw new Irregular()
      shape.returnsSets ||= routine?.returnsSet === true
      if (expression.kind === 'list' || (routine?.isAggregate && !call?.isWindow)) {
        shape.aggregates++
        shape.ignoresDuplicates &&= call?.ignoresDuplicates === true
      }
      partsOf(expression).forEach(visit)
    }
    for (const { value } of query.outputs) visit(value)
    for (const item of [...query.order, ...query.groups, ...query.others]) visit(item)
    return shape
  }

  /** An item of ORDER BY or GROUP BY. Only the latter prefers a column to an output of that name. */
  #key(level: Level, item: Expression | number, demand: Demand, prefersColumn: boolean): void {
    if (typeof item === 'number') {
      const isCounted = level.query.outputs.every(({ value }) => value.kind !== 'star')
      const output = isCounted && level.outputs[item]
      return output ? this.#output(level, output, demand) : this.#allOutputs(level, demand)
    }
    if (item.kind !== 'column' || item.table !== undefined)
      return this.#need(item, level.scope, demand)
    const named = level.outputs.filter(({ name }) => name === item.name)
    const possible = named.length > 0 ? named : level.outputs.filter(({ name }) => !name)
    for (const output of possible) this.#output(level, output, demand)
    const isColumn = level.scope.candidates(item).length + level.scope.named(item.name).length > 0
    if (possible.length === 0 || (isColumn && (prefersColumn || named.length === 0)))
      this.#need(item, level.scope, demand)
  }

  #allOutputs(level: Level, demand: Demand): void {
    for (const output of level.outputs) this.#output(level, output, demand)
    for (const node of level.unexpanded) this.#use(node, ALL, demand)
    // The table may have a column that the catalog does not know yet.
    for (const { value, place } of level.outputs)
      if (!value && place && place[1] === place[0].columns?.[0]) this.#use(place[0], ALL, demand)
  }

  #output(level: Level, { value, place }: LevelOutput, demand: Demand): void {
    if (value) this.#need(value, level.scope, demand)
    else if (place) this.#use(...place, demand)
  }

  #need(expression: Expression, scope: Scope, demand: Demand): void {
    if (++this.#steps > MAX_STEPS) throw new Irregular()
    const { level } = scope
    switch (expression.kind) {
      case 'column':
        return this.#column(expression, scope, demand)
      case 'star':
        return this.#rows(expression.table, scope, demand)
      case 'query':
        return this.#subquery(expression.query, expression.use, scope, demand)
      case 'json':
        return this.#need(expression.value, scope, stepping(demand))
      case 'object':
        for (const [key, value] of expression.fields)
          this.#need(value, scope, stepping(demand, key))
        return
      case 'list':
        // Beside another aggregate, the list's items need not be all the rows that were used.
        if (this.shapeOf(level).aggregates > 1) return this.#aggregate(expression, scope, demand)
        this.#noteAggregate(expression, scope, demand)
        this.#need(expression.item, scope, stepping(demand, null))
        for (const key of expression.order) this.#need(key, scope, opaque(demand))
        return
      case 'call':
        if (expression.isWindow) {
          level.hasWindow = true
          demand = { decides: true, by: level.root }
        } else if (level.tree.catalog.routine(expression.name)?.isAggregate)
          return this.#aggregate(expression, scope, demand)
    }
    for (const part of expression.parts) this.#need(part, scope, opaque(demand))
  }

  #aggregate(expression: Expression, scope: Scope, demand: Demand): void {
    this.#noteAggregate(expression, scope, demand)
    const deciding = { decides: true, by: demand.by }
    for (const part of partsOf(expression)) this.#need(part, scope, deciding)
  }

  #noteAggregate(expression: Expression, scope: Scope, { by }: Demand): void {
    scope.level.choosesByAggregate ||= by !== undefined
    // An aggregate of only outer columns belongs to the outer query.
    const isOuter = (ref: ColumnRef) =>
      scope.candidates(ref).some(({ level }) => level !== scope.level)
    const refs = refsIn(expression)
    if (refs.length > 0 && refs.every(isOuter)) throw new Irregular()
  }

  #subquery(query: Query, use: 'value' | 'exists' | 'all', scope: Scope, demand: Demand): void {
    const known = this.#subqueries.get(scope.level) ?? new Map<Query, Level>()
    this.#subqueries.set(scope.level, known)
    let level = known.get(query)
    if (!level) {
      known.set(query, (level = new Level(scope.level.tree, query, scope, scope.level.root)))
      this.#enter(level)
    }
    level.root.users.add(demand.by)
    const [first] = level.outputs
    if (use === 'value' && first?.value) this.#output(level, first, demand)
    else if (use !== 'exists') this.#allOutputs(level, { decides: true, by: demand.by })
  }

  #column(ref: ColumnRef, scope: Scope, demand: Demand): void {
    const nodes = scope.candidates(ref)
    const place = scope.resolve(ref)
    if (place) return this.#use(...place, place[0].level === scope.level ? demand : opaque(demand))
    // A name that is no column may be a system column, or a function of the whole row.
    for (const node of nodes)
      this.#use(node, node.has(ref.name) === false ? ALL : ref.name, opaque(demand))
    if (ref.table === undefined && scope.named(ref.name).length > 0)
      this.#rows(ref.name, scope, nodes.length > 0 ? opaque(demand) : demand)
    else if (nodes.length === 0)
      for (let one: Scope | undefined = scope; one; one = one.outer)
        for (const node of one.nodes) this.#use(node, ALL, opaque(demand))
  }

  #rows(table: string | undefined, scope: Scope, demand: Demand): void {
    const nodes = table === undefined ? scope.nodes : scope.named(table)
    for (const node of nodes) this.#use(node, ALL, opaque(demand))
    const [only, other] = nodes
    if (!demand.path?.steps || other || only?.level !== scope.level) return
    const columns = only.relation?.isOpen ? only.relation.columns.keys() : only.columns
    for (const column of columns ?? []) this.#use(only, column, stepping(demand, column))
  }

  #use(node: Node, column: string, demand: Demand): void {
    const { inner } = node
    if (demand.decides === 'condition') node.tested.push([column, demand.by as Branch])
    else node[demand.decides ? 'deciding' : 'shown'].add(column)
    node.branch.users.add(demand.by)
    if (demand.path && !node.exposed.has(column)) node.exposed.set(column, demand.path)
    if (!inner) return
    if (column === ALL) return this.#allOutputs(inner, opaque(demand))
    const named = inner.outputs.filter(({ name }) => name === column)
    if (named.length === 1) this.#output(inner, named[0] as LevelOutput, demand)
    const possible = named.length > 0 ? named : inner.outputs.filter(({ name }) => !name)
    for (const output of named.length === 1 ? [] : possible)
      this.#output(inner, output, opaque(demand))
    for (const one of inner.unexpanded)
      if (one.has(column) !== false) this.#use(one, column, opaque(demand))
  }
}
