import type { Catalog } from '../catalog/catalog.js'
import type { Relation } from '../catalog/relation.js'
import type { Operand, Query } from '../statement.js'
import type { Path } from '../values.js'
import { Demands } from './demand.js'
import { Reach } from './reach.js'
import { ALL, Irregular, isForeignKey, Level, type Node, type Place } from './tree.js'

/** Where some values of a column come from: the statement's text and parameters, or its result. */
export type Origin =
  | { readonly operands: readonly Operand[] }
  /** With `pin`, it holds only if those operands are one value and the result has a row. */
  | { readonly path: Path; readonly pin?: readonly Operand[] }

/** What a query makes of one table, at one place in its text. */
export interface Use {
  readonly relation: Relation
  /** Undefined means all columns. */
  readonly deciding: readonly string[] | undefined
  readonly shown: readonly string[] | undefined
  /** For some columns, the values that a row must have if it is to matter at all. */
  readonly limits: ReadonlyMap<string, readonly Origin[]>
  /** For some columns, the values of the rows that were returned, and maybe of a few more. */
  readonly returned: ReadonlyMap<string, readonly Origin[]>
  /** Where the result has the table's own columns. */
  readonly exposed: ReadonlyMap<string, Path>
  /** The columns that are matched with a foreign key, so that no row can be missing. */
  readonly referenced: ReadonlySet<string>
  /** A row that was not returned can go away unnoticed. */
  readonly isPlain: boolean
  /** With `some`, any result shows that a row exists. With `each`, every result is another row. */
  readonly proves: 'some' | 'each' | undefined
}

export interface Plan {
  readonly uses: readonly Use[]
  /** The use of the query's first source, which for a write is its table. */
  readonly first: Use | undefined
  /** Its order leaves some rows tied, or it has none. */
  readonly mayTie: boolean
}

/** For each catalog, the plans that skip no rows and those that do. */
const plans = new WeakMap<Catalog, readonly WeakMap<Query, Plan | null>[]>()

/** Undefined for a query that has to count for its whole tables. */
export function planOf(query: Query, catalog: Catalog, skipsRows: boolean): Plan | undefined {
  if (!plans.has(catalog)) plans.set(catalog, [new WeakMap(), new WeakMap()])
  const known = plans.get(catalog)?.[Number(skipsRows)]
  const last = known?.get(query)
  if (last !== undefined) return last ?? undefined
  let plan: Plan | undefined
  try {
    plan = new Planner(new Level({ catalog, nodes: [], skipsRows }, query, undefined)).plan()
  } catch (error) {
    if (!(error instanceof Irregular)) throw error
  }
  known?.set(query, plan ?? null)
  return plan
}

class Planner {
  readonly #reach: Reach

  constructor(private readonly top: Level) {
    this.#reach = new Reach(new Demands(top))
  }

  plan(): Plan {
    const { top } = this
    const nodes = top.tree.nodes.filter((node) => node.relation && !this.#reach.isUnused(node))
    const uses = nodes.map((node) => this.#useOf(node, node.relation as Relation))
    const first = nodes[0] === top.nodes[0] ? uses[0] : undefined
    const levels = new Set(nodes.map(({ level }) => level))
    return { uses, first, mayTie: [...levels].some((level) => this.#mayTie(level)) }
  }

  #useOf(node: Node, relation: Relation): Use {
    const columns = [...new Set(relation.selectors.flatMap((selector) => selector.columns))]
    const origins = (isLimit: boolean) =>
      new Map(columns.map((column) => [column, this.#originsOf(node, column, isLimit)]))
    const isReferenced = (column: string) =>
      this.#sourcesOf([node, column]).some(
        (to) => !('operands' in to) && isForeignKey(to, [node, column]),
      )
    // A row policy may look at any column, and an update of any may move a row into a partition.
    const isAnyDeciding =
      relation.hasRowSecurity || ('table' in node.source && node.source.table !== relation.root)
    const [deciding, shown] = [new Set(node.deciding), new Set(node.shown)]
    // A post's `author_id` that only finds its author matters in the returned posts alone.
    for (const [column, by] of node.tested)
      (this.#reach.hangsOn(by, node) ? shown : deciding).add(column)
    const listed = (names: Set<string>) => (names.has(ALL) ? undefined : [...names])
    return {
      relation,
      deciding: isAnyDeciding ? undefined : listed(deciding),
      shown: listed(shown),
      limits: origins(true),
      returned: origins(false),
      exposed: node.exposed,
      referenced: new Set(columns.filter(isReferenced)),
      isPlain: this.#reach.isPlain(node),
      proves: this.#proofOf(node),
    }
  }

  #proofOf({ level, source }: Node): Use['proves'] {
    if (level !== this.top || source.side !== 0 || !this.#reach.isRowByRow(level)) return undefined
    return level.nodes.length === 1 ? 'each' : 'some'
  }

  /** What a column equals: by a condition of its own level, or by one on its subquery's output. */
  #sourcesOf([node, column]: Place) {
    const found = [...(node.equals.get(column) ?? [])]
    const { level } = node
    const { host } = level
    if (!host || !this.#reach.takesConditions(level)) return found
    for (const { name = '' } of level.outputs) {
      const [own, passed] = host.passedOn(name) ?? []
      if (own === node && passed === column) found.push(...this.#sourcesOf([host, name]))
    }
    return found
  }

  /** Follows the equalities from a column to all the values and results that it must be among. */
  #originsOf(node: Node, column: string, isLimit: boolean): Origin[] {
    const own = node.exposed.get(column)
    const origins: Origin[] = own && !isLimit ? [{ path: own }] : []
    const queue: Place[] = [[node, column]]
    const visit = (place: Place | undefined) => {
      if (!place || queue.some(([one, name]) => one === place[0] && name === place[1])) return
      queue.push(place)
      const path = place[0].exposed.get(place[1])
      const pin = isLimit ? pinOf(place[0]) : undefined
      if (path && (!isLimit || this.#reach.hangsOn(node.branch, place[0]))) origins.push({ path })
      else if (pin && (path ?? own)) origins.push({ path: (path ?? own) as Path, pin })
    }
    for (const place of queue) {
      for (const to of this.#sourcesOf(place)) {
        if ('operands' in to) origins.push(to)
        else visit(to)
      }
      visit(place[0].passedOn(place[1]))
    }
    return origins
  }

  #mayTie(level: Level): boolean {
    if (this.#reach.aggregates(level) && !level.query.isGrouped) return false
    const isKey = (place: Place | undefined) =>
      place?.[0].relation?.selectors.some((one) => one.isUnique && one.columns.join() === place[1])
    const [driver] = level.nodes
    if (level.nodes.length === 1 && driver && pinOf(driver)?.length === 1) return false
    const ordered = level.query.order.map((item) =>
      typeof item === 'object' && item.kind === 'column' ? level.scope.resolve(item) : undefined,
    )
    return !level.nodes.every(
      (node) =>
        ordered.some((place) => place?.[0] === node && isKey(place)) || node.branch.kind === 'key',
    )
  }
}

/** The operands that a unique column of the node is compared with. */
function pinOf({ relation, equals }: Node): readonly Operand[] | undefined {
  for (const { isUnique, columns } of relation?.selectors ?? []) {
    const conditions = isUnique && columns.length === 1 ? equals.get(columns.join()) : undefined
    for (const to of conditions ?? []) if ('operands' in to) return to.operands
  }
  return undefined
}
