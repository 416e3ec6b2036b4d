import type { A_Expr, Node } from 'libpg-query'
import type { ColumnRef, Condition, KeyType, Operand } from '../../../src/sql/statement.js'
import { MAX_VALUES } from '../../../src/sql/values.js'

export const KEY_TYPES: Readonly<Record<string, KeyType | undefined>> = {
  int2: 'integer',
  int4: 'integer',
  int8: 'integer',
  text: 'text',
  varchar: 'text',
  uuid: 'uuid',
  bool: 'boolean',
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
  const { sval, ival, fval, boolval, isnull } = node.A_Const
  if (sval ?? isnull) return [{ constant: sval ? (sval.sval ?? '') : null, cast }]
  const type = boolval ? 'boolean' : 'integer'
  const constant = boolval
    ? String(boolval.boolval ?? false)
    : ival
      ? String(ival.ival ?? 0)
      : fval?.fval
  return constant === undefined || (cast ?? type) !== type ? undefined : [{ constant, cast: type }]
}

export function allOperands(nodes: readonly (Node | undefined)[] = [], cast?: KeyType) {
  const all: Operand[] = []
  for (const node of nodes) {
    const operands = operandsOf(node, false, cast)
    if (!operands || all.push(...operands) > 2 * MAX_VALUES) return undefined
  }
  return all
}

/** Undefined for anything but a plain column. A schema in its name is left out. */
export function columnIn(node: Node | undefined): ColumnRef | undefined {
  const fields = node && 'ColumnRef' in node ? node.ColumnRef.fields : undefined
  if (!fields?.every((field) => 'String' in field)) return undefined
  const names = namesOf(fields)
  return { kind: 'column', table: names.at(-2), name: names.at(-1) ?? '' }
}

type Equalities = Condition['equalities']

function equality(left: Node | undefined, right: ColumnRef | Operand[] | undefined): Equalities {
  const column = columnIn(left)
  return column && right ? [[column, right]] : []
}

function comparisonOf({ kind, name, lexpr, rexpr }: A_Expr): Equalities {
  if (namesOf(name).join() !== '=') return []
  if (kind === 'AEXPR_OP_ANY') return equality(lexpr, operandsOf(rexpr, true))
  if (kind === 'AEXPR_IN' && rexpr && 'List' in rexpr)
    return equality(lexpr, allOperands(rexpr.List.items))
  if (kind !== 'AEXPR_OP') return []
  return [
    ...equality(lexpr, columnIn(rexpr) ?? operandsOf(rexpr)),
    ...equality(rexpr, operandsOf(lexpr)),
  ]
}

export function conjunctsOf(where: Node | undefined): Node[] {
  if (!where) return []
  if ('BoolExpr' in where && where.BoolExpr.boolop === 'AND_EXPR')
    return (where.BoolExpr.args ?? []).flatMap(conjunctsOf)
  return 'A_Const' in where && where.A_Const.boolval?.boolval ? [] : [where]
}

/** What holds in every row that passes `condition`. */
export function equalitiesIn(condition: Node): Equalities {
  if ('A_Expr' in condition) return comparisonOf(condition.A_Expr)
  if (!('BoolExpr' in condition) || condition.BoolExpr.boolop !== 'OR_EXPR') return []
  const branches = (condition.BoolExpr.args ?? []).map((one) =>
    conjunctsOf(one).flatMap(equalitiesIn),
  )
  const valuesOf = (branch: Equalities, { table, name }: ColumnRef) =>
    branch.find(
      ([one, other]) => one.table === table && one.name === name && 'length' in other,
    )?.[1]
  return (branches[0] ?? []).flatMap(([column]) => {
    const all = branches.map((branch) => valuesOf(branch, column) as Operand[] | undefined)
    return all.every((one) => one !== undefined) ? [[column, all.flat()] as const] : []
  })
}
