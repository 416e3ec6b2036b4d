// Says where each field of the documents in a pipeline comes from.
import type { Expression, Query } from '../../../src/sql/statement.js'
import { headOf } from '../values.js'

/** The documents that a `$lookup` put in a field. */
export interface Joined {
  readonly kind: 'joined'
  /** How they are chosen. */
  readonly query: Query
  readonly shape: Shape
  readonly isList: boolean
}

export type Value = Expression | Joined

export interface Shape {
  /** The fields that a stage has set or removed. */
  readonly fields: ReadonlyMap<string, Value>
  /** The other fields are those of this source, or are made of this expression. */
  readonly rest: string | Expression
}

export const NOTHING: Expression = { kind: 'other', parts: [] }

export const shapeOf = (rest: Shape['rest']): Shape => ({ fields: new Map(), rest })

const keyOf = (part: Expression) =>
  part.kind === 'column' ? `${part.table}.${part.name}` : part.kind === 'star' ? part.table : part

/** A value that is computed from these. It is kept flat, or a long pipeline would multiply it. */
export function madeOf(...values: readonly Value[]): Expression {
  const parts = new Map<unknown, Expression>()
  for (const value of values) {
    const one = expressionOf(value)
    for (const part of one.kind === 'other' ? one.parts : [one]) parts.set(keyOf(part), part)
  }
  return { kind: 'other', parts: [...parts.values()] }
}

export function subquery(query: Query, value: Expression): Expression {
  return { kind: 'query', query: { ...query, outputs: [{ name: undefined, value }] }, use: 'value' }
}

export function expressionOf(value: Value): Expression {
  if (value.kind !== 'joined') return value
  const item = wholeOf(value.shape)
  return subquery(value.query, value.isList ? { kind: 'list', item, order: [] } : item)
}

export const objectOf = (fields: Iterable<readonly [string, Value]>): Expression => ({
  kind: 'object',
  fields: Array.from(fields, ([name, value]) => [name, expressionOf(value)]),
})

/** The source's whole document, or what the other fields are made of. */
export const restOf = ({ rest }: Shape): Expression =>
  typeof rest === 'string' ? { kind: 'json', value: { kind: 'star', table: rest } } : rest

export function wholeOf(shape: Shape): Expression {
  const { fields } = shape
  if (fields.size === 0) return restOf(shape)
  // No field has an empty name, and nothing is looked for in a computed value.
  return objectOf([['_id', valueIn(shape, '_id')], ...fields, ['', madeOf(restOf(shape))]])
}

export function valueIn({ fields, rest }: Shape, path: string): Value {
  const name = headOf(path)
  const value: Value =
    fields.get(name) ?? (typeof rest === 'string' ? { kind: 'column', table: rest, name } : rest)
  if (name === path) return value
  const inner = path.slice(name.length + 1)
  // A number may be a position in the list.
  if (value.kind !== 'joined' || /^\d/.test(inner)) return madeOf(value)
  return madeOf(subquery(value.query, madeOf(valueIn(value.shape, inner))))
}

export const withField = ({ fields, rest }: Shape, name: string, value: Value): Shape => ({
  fields: new Map(fields).set(name, value),
  rest,
})

/** Sets a field by its path. What is set inside a field leaves the rest of that field as it was. */
export function withPath(shape: Shape, path: string, value: Value): Shape {
  const name = headOf(path)
  return withField(shape, name, name === path ? value : madeOf(valueIn(shape, name), value))
}
