import type { A_Expr, Node, RangeVar } from 'libpg-query'
import type { Filter, KeyType, Operand } from './statement.js'

/** A condition that holds a column to some values. */
export interface Term {
  /** The parts of the column's name before the last. */
  readonly qualifiers: readonly string[]
  readonly column: string
  readonly operands: readonly Operand[]
}

export const KEY_TYPES: Readonly<Record<string, KeyType | undefined>> = {
  int2: 'integer',
  int4: 'integer',
  int8: 'integer',
  text: 'text',
  varchar: 'text',
  uuid: 'uuid',
}

export const namesOf = (nodes: readonly Node[] = []): string[] =>
  nodes.map((node) => ('String' in node ? (node.String.sval ?? '') : '*'))

export const lastName = (nodes: readonly Node[] | undefined) => namesOf(nodes).at(-1) ?? ''

/** The values that `node` stands for. With `isList` it is an array of them. */
export function operandsOf(
  node: Node | undefined,
  isList = false,
  cast?: KeyType,
): Operand[] | undefined {
  if (!node) return undefined
  if ('ParamRef' in node) return [{ parameter: (node.ParamRef.number ?? 0) - 1, cast, isList }]
  if ('TypeCast' in node) {
    const { typeName, arg } = node.TypeCast
    const type = KEY_TYPES[lastName(typeName?.names)]
    // A cast to a length, or from one kind of key to another, can change the value.
    if (!type || typeName?.typmods || (cast && cast !== type)) return undefined
    return operandsOf(arg, isList, type)
  }
  if (isList)
    return 'A_ArrayExpr' in node ? allOperands(node.A_ArrayExpr.elements, cast) : undefined
  if (!('A_Const' in node)) return undefined
  const { sval, ival, fval } = node.A_Const
  if (sval) return [{ constant: sval.sval ?? '', cast }]
  const number = ival ? String(ival.ival ?? 0) : fval?.fval
  if (number === undefined || (cast && cast !== 'integer')) return undefined
  return [{ constant: number, cast: 'integer' }]
}

export function allOperands(nodes: readonly (Node | undefined)[] = [], cast?: KeyType) {
  const all: Operand[] = []
  for (const node of nodes) {
    const operands = operandsOf(node, false, cast)
    if (!operands) return undefined
    for (const operand of operands) all.push(operand)
  }
  return all
}

function termOf(column: Node | undefined, operands: Operand[] | undefined): Term[] {
  if (!operands || !column || !('ColumnRef' in column)) return []
  const names = namesOf(column.ColumnRef.fields)
  return [{ qualifiers: names.slice(0, -1), column: names.at(-1) ?? '', operands }]
}

function comparisonTerms({ kind, name, lexpr, rexpr }: A_Expr): Term[] {
  if (namesOf(name).join() !== '=') return []
  if (kind === 'AEXPR_OP_ANY') return termOf(lexpr, operandsOf(rexpr, true))
  if (kind === 'AEXPR_IN' && rexpr && 'List' in rexpr)
    return termOf(lexpr, allOperands(rexpr.List.items))
  if (kind !== 'AEXPR_OP') return []
  return [...termOf(lexpr, operandsOf(rexpr)), ...termOf(rexpr, operandsOf(lexpr))]
}

/** The conditions that every row must meet to pass `where`. */
export function termsIn(where: Node | undefined): Term[] {
  if (!where) return []
  if ('A_Expr' in where) return comparisonTerms(where.A_Expr)
  if (!('BoolExpr' in where)) return []
  const { boolop, args = [] } = where.BoolExpr
  if (boolop === 'AND_EXPR') return args.flatMap(termsIn)
  if (boolop !== 'OR_EXPR') return []
  const branches = args.map(termsIn)
  const nameOf = ({ qualifiers, column }: Term) => [...qualifiers, column].join('\0')
  return (branches[0] ?? []).flatMap((term) => {
    const same = branches.map((terms) => terms.find((one) => nameOf(one) === nameOf(term)))
    if (!same.every((one) => one !== undefined)) return []
    return [{ ...term, operands: same.flatMap(({ operands }) => operands) }]
  })
}

/** The name by which a query refers to a table. */
export const labelOf = ({ alias, relname }: RangeVar) => alias?.aliasname ?? relname

/**
 * The terms that concern one table. A column without a qualifier is this table's if it has one of
 * that name, since PostgreSQL rejects an ambiguous one. `USING` breaks that, and sets `qualifiedOnly`.
 */
export function filterFor(range: RangeVar, terms: readonly Term[], qualifiedOnly: boolean): Filter {
  const filter = new Map<string, readonly Operand[]>()
  if (range.alias?.colnames) return filter
  for (const { qualifiers, column, operands } of terms) {
    const isOwn =
      qualifiers.length === 0
        ? !qualifiedOnly
        : qualifiers.at(-1) === labelOf(range) &&
          (qualifiers.length === 1 || (!range.alias && qualifiers.at(-2) === range.schemaname))
    if (isOwn && !filter.has(column)) filter.set(column, operands)
  }
  return filter
}
