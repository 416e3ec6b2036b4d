// Finds the values in a tree, and the equalities that a condition proves.
import type { ColumnRef, Condition, Operand } from '../../../src/sql/statement.js'
import { MAX_VALUES } from '../../../src/sql/values.js'
import type { Pin } from './rewrite.js'
import { type Expr, nameOf } from './syntax.js'
import type { Token } from './tokens.js'

type Equalities = Condition['equalities']

// A constant is text, which a column of text would take for a string. This keeps it to integers.
const flag = (isSet: boolean): Operand => ({ constant: isSet ? '1' : '0', cast: 'integer' })

export const bare = (node: Expr): Expr => (node.Nested ? bare(node.Nested) : node)

export const isDefault = ({ Identifier: name }: Expr) =>
  nameOf(name) === 'default' && name?.quote_style === undefined

/** Undefined for anything but a plain column. A schema in its name is left out. */
export function columnIn(given: Expr): ColumnRef | undefined {
  const node = bare(given)
  const names =
    node.CompoundIdentifier ?? (node.Identifier && !isDefault(node) && [node.Identifier])
  if (!names) return undefined
  const table = names.length > 1 ? nameOf(names.at(-2)) : undefined
  return { kind: 'column', table, name: nameOf(names.at(-1)) }
}

export function conjunctsOf(given: Expr | undefined): Expr[] {
  if (!given) return []
  const node = bare(given)
  const { op, left, right } = node.BinaryOp ?? {}
  if (op === 'And') return [...conjunctsOf(left), ...conjunctsOf(right)]
  return typeof node.Value?.value === 'object' && node.Value.value.Boolean ? [] : [node]
}

/** The values of one statement. */
export class Operands {
  constructor(
    private readonly values: readonly Token[],
    private readonly pin: Pin,
  ) {}

  /** Undefined unless each node is a plain value. */
  of(nodes: readonly (Expr | undefined)[]): Operand[] | undefined {
    const all: Operand[] = []
    for (const node of nodes) {
      const value = node && bare(node).Value?.value
      const slots = node && this.#tokenOf(node)?.slots
      if (value === 'Null') all.push({ constant: null, cast: undefined })
      else if (value?.Boolean !== undefined) all.push(flag(value.Boolean))
      else if (!slots || all.length + slots.length > 2 * MAX_VALUES) return undefined
      else for (const parameter of slots) all.push({ parameter, cast: undefined, isList: false })
    }
    return all
  }

  /** The value that the text has here, where the meaning of the statement depends on it. */
  literal(node: Expr): unknown {
    const token = this.#tokenOf(node)
    return token?.text === "'" ? this.pin(token) : undefined
  }

  isParameter(node: Expr): boolean {
    return this.#tokenOf(node)?.text === '?'
  }

  /** What holds in every row that passes `condition`. */
  equalitiesIn(condition: Expr): Equalities {
    const { BinaryOp: binary, In: among } = condition
    if (among?.target.List && !among.negated) return this.#inList(among.expr, among.target.List)
    if (binary?.op === 'Or') return this.#inBoth(binary.left, binary.right)
    if (binary?.op !== 'Eq') return []
    const { left, right } = binary
    return [
      ...equality(left, columnIn(right) ?? this.of([right])),
      ...equality(right, this.of([left])),
    ]
  }

  #inList(tested: Expr, list: readonly Expr[]): Equalities {
    if (!tested.Tuple) return equality(tested, this.of(list))
    return tested.Tuple.flatMap((one, at) =>
      equality(one, this.of(list.map(({ Tuple }) => Tuple?.[at]))),
    )
  }

  #inBoth(...branches: [Expr, Expr]): Equalities {
    const [first = [], second = []] = branches.map((branch) =>
      conjunctsOf(branch).flatMap((one) => this.equalitiesIn(one)),
    )
    return first.flatMap(([column, own]) => {
      const isSame = ([{ table, name }, values]: Equalities[number]) =>
        table === column.table && name === column.name && 'length' in values
      const other = second.find(isSame)?.[1]
      return 'length' in own && other && 'length' in other
        ? [[column, [...own, ...other]] as const]
        : []
    })
  }

  #tokenOf(node: Expr): Token | undefined {
    const value = bare(node).Value?.value
    const placeholder = typeof value === 'object' ? value.Placeholder : undefined
    return placeholder === undefined ? undefined : this.values[Number(placeholder.slice(1))]
  }
}

function equality(left: Expr, right: ColumnRef | Operand[] | undefined): Equalities {
  const column = columnIn(left)
  return column && right ? [[column, right]] : []
}
