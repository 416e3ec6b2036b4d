// How far the rows of each part of a query can affect its result. docs/internals/sql.md has the reasoning.
import type { Expression } from '../statement.js'
import type { Demands } from './demand.js'
import type { Branch, Level, LevelOutput, Node } from './tree.js'

const usersOf = (branch: Branch): (Branch | undefined)[] => [
  ...branch.users,
  ...branch.children.flatMap(usersOf),
]

export class Reach {
  readonly #attached = new Map<Branch, boolean>()

  constructor(private readonly demands: Demands) {}

  /** True if it only adds to rows that the rest of the query chooses. */
  isAttached(branch: Branch): boolean {
    let is = this.#attached.get(branch)
    if (is !== undefined) return is
    // Two branches that depend on each other both choose rows.
    this.#attached.set(branch, false)
    const { kind, level } = branch
    const isJoined = kind === 'left' || kind === 'key'
    is =
      (kind === 'subquery' || (isJoined && (this.#isToOne(branch) || !this.#counts(level)))) &&
      usersOf(branch).every((user) => !user || this.#isHarmless(user, branch))
    this.#attached.set(branch, is)
    return is
  }

  /** True if the rows of `start` matter only for those rows of `other` that are returned. */
  hangsOn(start: Branch, other: Node): boolean {
    for (let branch: Branch | undefined = start; branch; branch = branch.parent) {
      if (branch.contains(other.branch)) return false
      if (this.isAttached(branch)) return true
    }
    return false
  }

  /** True if none of the node's rows can change the result, as under a join that nothing uses. */
  isUnused({ branch }: Node): boolean {
    return this.#isWithinUnused(branch)
  }

  /** True if the result stays the same when a row that it was not made from goes away. */
  isPlain(node: Node): boolean {
    let isCut = false
    for (let branch: Branch | undefined = node.branch; branch; branch = branch.parent) {
      const { kind, level }: Branch = branch
      const isAttached = this.isAttached(branch)
      if (kind !== 'rows' && kind !== 'key' && !isAttached) return false
      // A row that was within an inner LIMIT and is dropped further out still kept another one out.
      if (isCut && !this.#keepsAll(branch)) return false
      if (branch === level.root) {
        if (level.skipsRows || level.hasWindow || level.choosesByAggregate) return false
        isCut ||= level.query.hasLimit
      }
      if (kind === 'left' || kind === 'subquery') isCut = false
    }
    return true
  }

  /** True if a condition on one of its outputs could just as well stand inside it. */
  takesConditions({ query, skipsRows, hasWindow }: Level): boolean {
    return !query.hasLimit && !skipsRows && !hasWindow
  }

  aggregates(level: Level): boolean {
    return level.query.isGrouped || this.demands.shapeOf(level).aggregates > 0
  }

  /** True if each row of its result stands for one row of its join. */
  isRowByRow(level: Level): boolean {
    return !this.aggregates(level) && !this.demands.shapeOf(level).returnsSets
  }

  #isHarmless(user: Branch, used: Branch): boolean {
    if (used.contains(user)) return true
    if (user.contains(used)) return false
    let highest = user
    while (highest.parent && !highest.parent.contains(used)) highest = highest.parent
    return this.isAttached(highest)
  }

  #isWithinUnused(branch: Branch | undefined): boolean {
    if (!branch) return false
    const isIdle =
      branch.kind !== 'subquery' &&
      this.isAttached(branch) &&
      (this.#isToOne(branch) || this.#ignoresDuplicates(branch.level)) &&
      usersOf(branch).every((user) => branch.contains(user))
    return isIdle || this.#isWithinUnused(branch.parent)
  }

  #keepsAll(branch: Branch): boolean {
    const { level, nodes, children, isFiltered } = branch
    const isCut = level.query.hasLimit || this.demands.shapeOf(level).returnsSets
    const joins = children.filter(({ kind }) => kind === 'key')
    return (
      !isFiltered &&
      nodes.length === 1 &&
      (branch !== level.root || !isCut) &&
      joins.every((one) => this.isAttached(one))
    )
  }

  /** True if it gives at most one row for each row that it is joined to. */
  #isToOne(branch: Branch, whole = branch): boolean {
    const { nodes, children } = branch
    const [node, other] = nodes
    if (other) return false
    const joined = children.filter(({ level }) => level === branch.level)
    if (!joined.every((child) => child.kind !== 'full' && this.#isToOne(child))) return false
    if (!node) return joined.length === 0
    const { inner, relation, equals } = node
    const isFixed = (column: string) =>
      equals.get(column)?.some((to) => {
        if (!('operands' in to)) return !whole.contains(to[0].branch)
        return to.operands.length === 1 && !to.operands.some((one) => 'isList' in one && one.isList)
      })
    if (inner) {
      const { query, outputs, scope } = inner
      const isKeyFixed = (key: Expression | number) => {
        const place =
          typeof key === 'number' ? undefined : key.kind === 'column' && scope.resolve(key)
        const isIt = ({ place: own }: LevelOutput) =>
          place && own?.[0] === place[0] && own[1] === place[1]
        return outputs.some((one) => isIt(one) && isFixed(one.name ?? ''))
      }
      const isOneGroup = this.aggregates(inner) && query.groups.every(isKeyFixed)
      return (
        !this.demands.shapeOf(inner).returnsSets && (isOneGroup || this.#isToOne(inner.root, whole))
      )
    }
    return relation?.selectors.some((one) => one.isUnique && one.columns.every(isFixed)) ?? false
  }

  /** True if repeating a row of its join can change which other rows are returned. */
  #counts(level: Level): boolean {
    if (level.hasWindow) return true
    if (this.#ignoresDuplicates(level)) return false
    if (this.aggregates(level)) return level.choosesByAggregate
    if (level.skipsRows) return true
    if (!level.root.parent) return false
    return level.query.hasLimit || (level.host !== undefined && this.#counts(level.host.level))
  }

  #ignoresDuplicates(level: Level): boolean {
    if (level.hasWindow) return false
    if (this.aggregates(level)) return this.demands.shapeOf(level).ignoresDuplicates
    if (level.query.isDistinct) return true
    const { host } = level
    return host !== undefined && this.takesConditions(level) && this.#ignoresDuplicates(host.level)
  }
}
