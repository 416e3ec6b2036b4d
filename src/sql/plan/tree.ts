// A query with its names resolved: one level for each SELECT, and one node for each item of FROM.
import type { Catalog } from '../catalog/catalog.js'
import type { Relation } from '../catalog/relation.js'
import {
  type ColumnRef,
  type Condition,
  type Expression,
  type Operand,
  type Query,
  type Source,
  typeName,
} from '../statement.js'
import type { Path } from '../values.js'

/** Thrown for a query that these rules do not cover. It then depends on its whole tables. */
export class Irregular extends Error {}

/** Stands for every column of a node. No column has this name. */
export const ALL = ''

// A common table expression is copied at each use, which can multiply.
const MAX_NODES = 400

/** The nodes whose rows are joined to each other before they are joined to anything else. */
export class Branch {
  readonly nodes: Node[] = []
  readonly children: Branch[] = []
  /** The branches whose choice of rows depends on its columns. Undefined stands for the result. */
  readonly users = new Set<Branch | undefined>()
  /** A condition drops some of its rows. */
  isFiltered = false

  constructor(
    readonly level: Level,
    readonly parent: Branch | undefined,
    /**
     * `left` and `full` are sides of outer joins, and `key` is a table that is joined along a foreign
     * key. `subquery` and `rows` are all of a level, in an expression and elsewhere.
     */
    readonly kind: 'rows' | 'subquery' | 'left' | 'full' | 'key',
  ) {
    parent?.children.push(this)
  }

  contains(other: Branch | undefined): boolean {
    return other !== undefined && (other === this || this.contains(other.parent))
  }
}

export type Place = readonly [node: Node, column: string]

export class Node {
  /** Set for a table whose columns are known. */
  relation: Relation | undefined
  /** Set for a subquery. */
  inner: Level | undefined
  /** The columns that choose, order, group or count its rows. */
  readonly deciding = new Set<string>()
  /** The columns that matter only in the rows that are returned. */
  readonly shown = new Set<string>()
  /** The columns that a condition looks at, each with the branch whose rows that condition chooses. */
  readonly tested: [column: string, by: Branch][] = []
  /** Where the result has a column's value for every row that it was made from. */
  readonly exposed = new Map<string, Path>()
  /** What each column equals in every row that can matter. */
  readonly equals = new Map<string, (Place | { readonly operands: readonly Operand[] })[]>()

  constructor(
    readonly level: Level,
    readonly source: Source,
    public branch: Branch,
  ) {}

  /** Undefined if it is not known. */
  has(column: string): boolean | undefined {
    const { relation, inner } = this
    if (relation?.isOpen) return true
    if (relation) return relation.columns.has(column) || (relation.mayHave(column) && undefined)
    if (!inner) return undefined
    if (inner.outputs.some(({ name }) => name === column)) return true
    const mayHave =
      inner.outputs.some(({ name }) => name === undefined) ||
      inner.unexpanded.some((node) => node.has(column) !== false)
    return mayHave && undefined
  }

  /** Undefined if they are not known. */
  get columns(): readonly string[] | undefined {
    const { relation, inner } = this
    if (!inner) return relation?.order
    const names = inner.outputs.map(({ name }) => name)
    const isPlain = inner.unexpanded.length === 0 && new Set(names).size === names.length
    return isPlain && names.every((name) => name !== undefined) ? names : undefined
  }

  /** For a subquery, the column inside that it passes on unchanged under this name. */
  passedOn(column: string): Place | undefined {
    const outputs = this.inner?.outputs.filter(({ name }) => name === column)
    return outputs?.length === 1 ? outputs[0]?.place : undefined
  }

  /** The column of a table that this one is, through any subqueries. */
  base(column: string): Place | undefined {
    if (this.relation) return [this, column]
    const [node, name = ''] = this.passedOn(column) ?? []
    return node?.base(name)
  }
}

/** The nodes that a name can refer to, the nearest first. */
export class Scope {
  constructor(
    readonly level: Level,
    readonly nodes: readonly Node[],
    readonly outer: Scope | undefined,
  ) {}

  /** Every node that may have the column. */
  candidates({ table, name, among }: ColumnRef): Node[] {
    if (table !== undefined) return this.named(table)
    if (among) return this.level.nodes.slice(...among).filter((node) => node.has(name) !== false)
    const own = this.nodes.filter((node) => node.has(name) !== false)
    if (!this.outer || own.some((node) => node.has(name))) return own
    return [...own, ...this.outer.candidates({ kind: 'column', table, name })]
  }

  named(table: string): Node[] {
    const own = this.nodes.filter(({ source }) => source.name === table)
    return own.length > 0 ? own : (this.outer?.named(table) ?? [])
  }

  /** Undefined unless it is certain which column is meant. */
  resolve(ref: ColumnRef): Place | undefined {
    const [node, other] = this.candidates(ref)
    return node?.has(ref.name) && !other ? [node, ref.name] : undefined
  }
}

export interface LevelOutput {
  readonly name: string | undefined
  /** Undefined if it came from a `*`. */
  readonly value: Expression | undefined
  /** Set if it is just a column of one of the level's own nodes. */
  readonly place: Place | undefined
}

/** What all the levels of a statement share. */
export interface Tree {
  readonly catalog: Catalog
  readonly nodes: Node[]
  /** False if every OFFSET is 0 this time. */
  readonly skipsRows: boolean
}

export class Level {
  readonly root: Branch
  readonly nodes: Node[] = []
  readonly scope: Scope
  readonly outputs: LevelOutput[] = []
  /** The nodes that a `*` covers, and whose columns are not known. */
  readonly unexpanded: Node[] = []
  readonly conditions: { expression: Expression; scope: Scope; branch: Branch }[] = []
  /** A window function of it is used. */
  hasWindow = false
  /** Its aggregates choose or order rows, here or further out. */
  choosesByAggregate = false

  constructor(
    readonly tree: Tree,
    readonly query: Query,
    outer: Scope | undefined,
    parent?: Branch,
    /** The node that it is the subquery of, if it is in FROM. */
    readonly host?: Node,
  ) {
    this.root = new Branch(this, parent, parent && !host ? 'subquery' : 'rows')
    this.scope = new Scope(this, this.nodes, outer)
    const sides = [this.root]
    for (const { parent: above, isFull } of query.sides.slice(1))
      sides.push(new Branch(this, sides[above], isFull ? 'full' : 'left'))
    for (const source of query.sources) this.#addNode(source, sides[source.side] as Branch, outer)
    for (const condition of query.conditions) this.#addCondition(condition, sides, outer)
    for (const node of this.nodes) node.branch.nodes.push(node)
    for (const { name, value } of query.outputs) this.#addOutput(name, value)
    if (query.picksRows) this.#hidePicked()
  }

  get skipsRows(): boolean {
    const { offset } = this.query
    return typeof offset === 'boolean' ? offset : this.tree.skipsRows
  }

  #addNode(source: Source, branch: Branch, outer: Scope | undefined): void {
    const node = new Node(this, source, branch)
    if (this.tree.nodes.push(node) > MAX_NODES) throw new Irregular()
    if ('table' in source) {
      const relation = this.tree.catalog.relation(source.table)
      if (relation && !relation.isReadWhole) node.relation = relation
    } else if ('query' in source) {
      const scope = source.isLateral ? new Scope(this, [...this.nodes], outer) : outer
      node.inner = new Level(this.tree, source.query, scope, branch, node)
    } else {
      const scope = new Scope(this, [...this.nodes], outer)
      this.conditions.push({ expression: { kind: 'other', parts: source.parts }, scope, branch })
    }
    this.nodes.push(node)
  }

  #addCondition(condition: Condition, sides: readonly Branch[], outer: Scope | undefined): void {
    const { expression, among, equalities } = condition
    const side = sides[condition.side] as Branch
    const scope = new Scope(this, this.nodes.slice(...among), outer)
    const limit = (place: Place | undefined, to: Place | { operands: readonly Operand[] }) => {
      const [node, column = ''] = place ?? []
      if (node?.level === this && side.contains(node.branch))
        node.equals.set(column, [...(node.equals.get(column) ?? []), to])
    }
    let key: Branch | undefined
    for (const [ref, other] of equalities) {
      const left = scope.resolve(ref)
      if (!('kind' in other)) {
        limit(left, { operands: other })
        continue
      }
      const right = scope.resolve(other)
      if (!left || !right || !typeOf(left) || typeOf(left) !== typeOf(right)) continue
      limit(left, right)
      limit(right, left)
      key = this.#joinByKey(left, right, side, sides) ?? this.#joinByKey(right, left, side, sides)
    }
    side.isFiltered ||= !key
    this.conditions.push({ expression, scope, branch: key ?? side })
  }

  /** An inner join along a foreign key finds one row for each, so the parent gets its own branch. */
  #joinByKey(from: Place, to: Place, side: Branch, sides: readonly Branch[]): Branch | undefined {
    const [[child, column], [parent]] = [from, to]
    if (child.level !== this || sides[child.source.side] !== side || parent.branch !== side) return
    if (child === parent || child.inner || !isForeignKey(from, to)) return
    // A row whose key is null is dropped by the join.
    if (child.relation?.columns.get(column)?.isNullable) {
      side.isFiltered = true
      const expression = { kind: 'column', table: undefined, name: column } as const
      this.conditions.push({ expression, scope: new Scope(this, [child], undefined), branch: side })
    }
    return (parent.branch = new Branch(this, side, 'key'))
  }

  /** A value from any one row of a group says nothing of the others, so it must not name or limit rows. */
  #hidePicked(): void {
    const { query, scope, outputs } = this
    const keys = query.groups.map((key) => {
      const given = typeof key === 'number' ? query.outputs.slice(0, key + 1) : [{ value: key }]
      const last = given.at(-1)?.value
      const isCounted = given.every(({ value }) => value.kind !== 'star')
      return isCounted && last?.kind === 'column' ? scope.resolve(last) : undefined
    })
    const isKey = (node: Node, column: string) =>
      keys.some((key) => key?.[0] === node && key[1] === column)
    const isOneRow = (node: Node) =>
      node.relation?.primary?.columns.every((column) => isKey(node, column))
    outputs.forEach(({ name, value, place }, at) => {
      if (place ? isKey(...place) || isOneRow(place[0]) : value?.kind === 'list') return
      const own: Expression = value ?? {
        kind: 'column',
        table: place?.[0].source.name,
        name: name ?? '',
      }
      outputs[at] = { name, value: { kind: 'other', parts: [own] }, place: undefined }
    })
  }

  #addOutput(name: string | undefined, value: Expression): void {
    if (value.kind !== 'star') {
      const place = value.kind === 'column' ? this.scope.resolve(value) : undefined
      this.outputs.push({ name, value, place: place?.[0].level === this ? place : undefined })
      return
    }
    const nodes = value.table === undefined ? this.nodes : this.scope.named(value.table)
    if (nodes.some(({ level }) => level !== this)) throw new Irregular()
    for (const node of nodes) {
      const { columns } = node
      if (!columns) this.unexpanded.push(node)
      for (const column of columns ?? [])
        this.outputs.push({ name: column, value: undefined, place: [node, column] })
    }
  }
}

export function typeOf([node, column]: Place) {
  const [base, name = ''] = node.base(column) ?? []
  return typeName(base?.relation?.columns.get(name)?.type)
}

/** True if each value of `from` is certain to be in `to`, in a row that the caller may see. */
export function isForeignKey([node, column]: Place, [parent, key]: Place): boolean {
  const [child, name = ''] = node.base(column) ?? []
  const { relation, source } = parent
  if (!child?.relation || !relation || relation.hasRowSecurity) return false
  // Tables of one name in other schemas, and single partitions, need not have the row.
  const isMeant =
    'table' in source &&
    'table' in child.source &&
    source.table === relation.root &&
    (source.schema === child.source.schema ||
      (relation.members.length === 1 && relation.members[0]?.schemas.length === 1))
  return isMeant && !relation.isInherited && child.relation.pointsAt(name, relation, key)
}
