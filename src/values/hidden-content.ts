import { Stream } from 'node:stream'
import { types } from 'node:util'
import { isPlainObject } from './plain.js'

const UNDERSTOOD = [
  Array.isArray,
  types.isDate,
  types.isMap,
  types.isSet,
  types.isRegExp,
  types.isNativeError,
  types.isBoxedPrimitive,
  types.isAnyArrayBuffer,
  types.isArrayBufferView,
]

const keepsType = (value: object) => isPlainObject(value) || UNDERSTOOD.some((is) => is(value))

/** Throws for an object that would come back empty, because its content is not in its fields. */
export function refuseHidden(value: object): void {
  if (keepsType(value)) return
  const isPlatform =
    value instanceof Stream || value instanceof EventTarget || Symbol.toStringTag in value
  if (!isPlatform && Object.keys(value).length > 0) return
  const kind = value.constructor?.name || Object.prototype.toString.call(value).slice(8, -1)
  throw new TypeError(`the content of a ${kind} cannot be serialized. Return plain data from it.`)
}

/**
 * Applies `refuseHidden` to every part of a value, except those that `isHandled` accepts. `onLoss`
 * gets the instances of classes, which a binary format stores as plain data.
 */
export function refuseHiddenParts(
  value: unknown,
  onLoss: ((part: object) => void) | undefined,
  isHandled?: (part: object) => boolean,
): void {
  const parts = new Set([value])
  for (const part of parts) {
    if (typeof part !== 'object' || part === null) continue
    const isKept = keepsType(part)
    if (!isKept) onLoss?.(part)
    if (isHandled?.(part) || types.isArrayBufferView(part)) continue
    if (!isKept) refuseHidden(part)
    const isCollection = types.isMap(part) || types.isSet(part)
    const inner: unknown[] = isCollection ? [...part.keys(), ...part.values()] : Object.values(part)
    for (const one of inner) if (typeof one === 'object') parts.add(one)
  }
}
