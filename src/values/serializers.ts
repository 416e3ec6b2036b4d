import { types } from 'node:util'
import { type Check, invalid, isRecord } from '../options/check.js'
import { refuseHidden, refuseHiddenParts } from './hidden-content.js'
import { type OnLoss, ownSerializer } from './lost-types.js'
import type { Serializer } from './options.js'
import { isPlainObject } from './plain.js'

const LOST_IN_JSON = [
  types.isMap,
  types.isSet,
  types.isRegExp,
  types.isNativeError,
  types.isPromise,
  types.isAnyArrayBuffer,
  types.isArrayBufferView,
]

/**
 * Makes a replacer that throws for types that JSON would silently turn into `{}` or a list of
 * numbers, and reports those whose content survives as another type.
 */
const replacerFor = (onLoss: OnLoss | undefined) =>
  function (this: Record<string, unknown>, key: string, value: unknown): unknown {
    const given = this[key]
    if (typeof given === 'number' && !Number.isFinite(given)) onLoss?.(given)
    if (typeof given === 'object' && given !== null) {
      if (LOST_IN_JSON.some((is) => is(given)))
        throw new TypeError(`JSON cannot hold a ${given.constructor.name}. Use serializer: 'v8'.`)
      if (!Array.isArray(given) && !isPlainObject(given)) onLoss?.(given)
    }
    if (typeof value === 'object' && value !== null) refuseHidden(value)
    return value
  }

const json = ownSerializer(
  'json',
  (value, onLoss) => JSON.stringify(value, replacerFor(onLoss)),
  (bytes) => JSON.parse(bytes.toString()) as unknown,
)

const v8 = ownSerializer(
  'v8',
  (value, onLoss) => {
    refuseHiddenParts(value, onLoss)
    return process.getBuiltinModule('node:v8').serialize(value)
  },
  (bytes) => process.getBuiltinModule('node:v8').deserialize(bytes) as unknown,
)

export const BUILT_IN = { json, v8 }

export const serializer: Check<Serializer> = (value, name) => {
  if (value === 'json' || value === 'v8') return BUILT_IN[value]
  const isPair =
    isRecord(value) &&
    typeof value.name === 'string' &&
    typeof value.serialize === 'function' &&
    typeof value.deserialize === 'function'
  if (isPair) return value as unknown as Serializer
  const fix =
    "Use 'json', 'v8', msgpack from herdless/msgpack, or { name, serialize, deserialize }."
  throw invalid(name, value, fix)
}
