// Reads what `$project`, `$set` and the projection of a `find` make of a document.
import { type Fields, fieldsIn, fieldsOf, headOf, keyOf } from '../values.js'
import {
  madeOf,
  NOTHING,
  type Shape,
  shapeOf,
  type Value,
  valueIn,
  withField,
  withPath,
} from './documents.js'
import { computed, type Context } from './filter.js'

const operatorOf = (value: unknown) => fieldsIn(value)?.[0]?.[0]

/** Turns nested documents into dotted paths. */
function flattened(specification: unknown): Fields {
  return fieldsOf(specification).flatMap(([path, value]): Fields => {
    if (operatorOf(value)?.startsWith('$') !== false) return [[path, value]]
    return flattened(value).map(([inner, one]) => [`${path}.${inner}`, one])
  })
}

/** True or false for a field that is kept or removed, and undefined for anything else. */
function flagOf(value: unknown): boolean | undefined {
  const key = keyOf(value)
  return typeof key === 'string' || typeof key === 'object' || key === undefined
    ? undefined
    : Boolean(key)
}

function assigned(value: unknown, shape: Shape, context: Context): Value {
  const [[name, operand] = []] = fieldsIn(value) ?? []
  const [list, position = 0] = Array.isArray(operand) ? (operand as unknown[]) : [operand]
  // This is how a `$lookup` of one document is usually taken out of its list.
  if ((name === '$first' || name === '$arrayElemAt') && position === 0) {
    const joined = computed(list, shape, context)
    if (joined.kind === 'joined' && joined.isList) return { ...joined, isList: false }
  }
  return computed(value, shape, context)
}

export function withAdded(shape: Shape, specification: unknown, context: Context): Shape {
  return flattened(specification).reduce(
    (made, [path, value]) => withPath(made, path, assigned(value, shape, context)),
    shape,
  )
}

export function without(shape: Shape, path: string): Shape {
  const name = headOf(path)
  const value = valueIn(shape, name)
  if (name === path) return withField(shape, name, NOTHING)
  if (value.kind !== 'joined') return withField(shape, name, madeOf(value))
  return withField(shape, name, {
    ...value,
    shape: without(value.shape, path.slice(name.length + 1)),
  })
}

function only(shape: Shape, paths: readonly string[]): Shape {
  const fields = new Map<string, Value>()
  for (const name of new Set(paths.map(headOf))) {
    const value = valueIn(shape, name)
    const inner = paths.filter((one) => one.startsWith(`${name}.`))
    const within = inner.map((one) => one.slice(name.length + 1))
    if (inner.length === 0) fields.set(name, value)
    else if (value.kind !== 'joined') fields.set(name, madeOf(value))
    else fields.set(name, { ...value, shape: only(value.shape, within) })
  }
  return { ...shapeOf(NOTHING), fields }
}

export function projected(shape: Shape, specification: unknown, context: Context): Shape {
  const paths = flattened(specification)
  // In doubt the other fields count as kept, which can only add dependencies.
  const leavesOthersOut = ([path, value]: Fields[number]) =>
    flagOf(value) === undefined
      ? typeof value === 'string' || !/^(?:\$slice|\$meta|)$/.test(operatorOf(value) ?? '')
      : flagOf(value) === true && (path !== '_id' || paths.length === 1)
  const kept = paths.filter(([, value]) => flagOf(value) === true).map(([path]) => path)
  const hasId = paths.some(([path]) => headOf(path) === '_id')
  let made = paths.some(leavesOthersOut) ? only(shape, hasId ? kept : ['_id', ...kept]) : shape
  for (const [path, value] of paths) {
    const flag = flagOf(value)
    if (flag === false) made = without(made, path)
    if (flag !== undefined) continue
    const name = headOf(path)
    const own = assigned(value, shape, context)
    const isNew = name === path && !/^(?:\$slice|\$elemMatch|)$/.test(operatorOf(value) ?? '')
    const isReplaced = isNew || (name === path && typeof value === 'string')
    const earlier = made.fields.get(name) ?? NOTHING
    made = withField(made, name, isReplaced ? own : madeOf(valueIn(shape, name), earlier, own))
  }
  return made
}
