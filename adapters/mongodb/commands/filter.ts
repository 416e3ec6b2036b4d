// Reads filters and aggregation expressions.
import type { ColumnRef, Condition, Operand, Statement } from '../../../src/sql/statement.js'
import { fieldsIn, fieldsOf, itemsOf, type Key, keyOf } from '../values.js'
import { madeOf, NOTHING, type Shape, type Value, valueIn, wholeOf } from './documents.js'

/** What gives another result with no write. The catalog lists each of them as a function. */
export const DRIFTING = [
  ...['$$NOW', '$$CLUSTER_TIME', '$rand', '$sample', '$sampleRate'],
  ...['$where', '$function', '$accumulator'],
  ...['$search', '$searchMeta', '$vectorSearch', '$collStats', '$indexStats', '$changeStream'],
]

/** These reach fields by other means than a `$path`. */
const USES_ANY_FIELD = /^\$(?:getField|meta|top|topN|bottom|bottomN|toJSON)$/

/** Where the parts of one statement are gathered. */
export interface Context {
  readonly statement: Statement
  readonly parameters: unknown[]
  /** False if a collation that the catalog does not know of may be comparing strings. */
  readonly comparesStrings: boolean
  /** True if each parameter will be replaced with a list of values. */
  readonly takesLists?: boolean
  /** The variables of the `$lookup`s around it. */
  readonly variables: ReadonlyMap<string, Value>
}

export function operandFor({ parameters, takesLists }: Context, value: unknown): Operand {
  const isList = takesLists === true || Array.isArray(value)
  return { parameter: parameters.push(value) - 1, cast: undefined, isList }
}

export function noteDrift({ statement }: Context, name: string): void {
  if (DRIFTING.includes(name)) statement.calls.add(name)
}

function referenceTo(text: string, shape: Shape, context: Context): Value {
  if (!text.startsWith('$$')) return valueIn(shape, text.slice(1))
  const [name = '', ...path] = text.split('.')
  noteDrift(context, name)
  if (name === '$$ROOT' || name === '$$CURRENT')
    return path.length > 0 ? valueIn(shape, path.join('.')) : madeOf(wholeOf(shape))
  const value = context.variables.get(name.slice(2)) ?? NOTHING
  return path.length > 0 ? madeOf(value) : value
}

/** What an aggregation expression is made of. A bare `$field` gives that field itself. */
export function computed(value: unknown, shape: Shape, context: Context): Value {
  if (typeof value === 'string')
    return value.startsWith('$') ? referenceTo(value, shape, context) : NOTHING
  if (Array.isArray(value)) return madeOf(...value.map((one) => computed(one, shape, context)))
  const parts: Value[] = []
  for (const [name, operand] of fieldsIn(value) ?? []) {
    if (name === '$literal') continue
    noteDrift(context, name)
    if (USES_ANY_FIELD.test(name)) parts.push(wholeOf(shape))
    parts.push(computed(operand, shape, context))
  }
  return madeOf(...parts)
}

/** The values that a field's condition holds it to, if it is certain which values those equal. */
export function keysIn(condition: unknown, { comparesStrings }: Context): Key | Key[] | undefined {
  const certain = (value: unknown) => {
    const key = keyOf(value)
    return comparesStrings || typeof key !== 'string' ? key : undefined
  }
  const operators = fieldsIn(condition)
  if (!operators) return certain(condition)
  // Without a `$` at its start, it is a document to be matched whole.
  for (const [name, operand] of operators[0]?.[0].startsWith('$') ? operators : []) {
    if (name === '$eq') return certain(operand)
    if (name !== '$in' || !Array.isArray(operand)) continue
    const keys = Array.from(operand, certain)
    return keys.every((key) => key !== undefined) ? keys : undefined
  }
  return undefined
}

export const conditionOn = (
  parts: Value[],
  equalities: Condition['equalities'] = [],
): Condition => ({
  expression: madeOf(...parts),
  side: 0,
  among: [0, 1],
  equalities,
})

/** A condition that two values are equal, which proves something if both are stored fields. */
export function equalityOf(left: Value, right: Value): Condition {
  const isJoin = left.kind === 'column' && right.kind === 'column'
  return conditionOn([left, right], isJoin ? [[left, right]] : [])
}

function expressionConditions(given: unknown, shape: Shape, context: Context): Condition[] {
  const [[name, operands] = [], other] = fieldsIn(given) ?? []
  const items = Array.isArray(operands) && !other ? (operands as unknown[]) : []
  if (name === '$and' && items.length > 0)
    return items.flatMap((one) => expressionConditions(one, shape, context))
  if (name !== '$eq' || items.length !== 2) return [conditionOn([computed(given, shape, context)])]
  const [left, right] = items.map((one) => computed(one, shape, context)) as [Value, Value]
  return [equalityOf(left, right)]
}

/** Gives one condition for each part of a filter that a document has to meet. */
export function conditionsOf(filter: unknown, shape: Shape, context: Context): Condition[] {
  return fieldsOf(filter).flatMap(([name, value]): Condition | Condition[] => {
    if (!name.startsWith('$')) {
      const field = valueIn(shape, name)
      const keys = field.kind === 'column' ? keysIn(value, context) : undefined
      context.statement.hasList ||= fieldsIn(value)?.some(([one]) => one === '$in') === true
      if (keys === undefined) return conditionOn([field])
      return conditionOn([field], [[field as ColumnRef, [operandFor(context, keys)]]])
    }
    if (name === '$expr') return expressionConditions(value, shape, context)
    if (name === '$comment') return []
    noteDrift(context, name)
    if (!['$and', '$or', '$nor'].includes(name)) return conditionOn([wholeOf(shape)])
    const inner = itemsOf(value).flatMap((one) => conditionsOf(one, shape, context))
    if (name === '$and') return inner
    context.statement.hasList = true
    return conditionOn(inner.map(({ expression }) => expression))
  })
}
