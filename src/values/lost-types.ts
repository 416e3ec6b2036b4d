import { types } from 'node:util'
import type { Reporter } from '../telemetry/reporter.js'
import type { Serializer } from './options.js'

/** Gets each part of a value that will come back as another type. */
export type OnLoss = (part: object | number) => void

type Serialize = (value: unknown, onLoss?: OnLoss) => Uint8Array | string

// An app's own `serialize` never gets a second argument, which `JSON.stringify` would misread.
const reporting = new WeakMap<Serializer, Serialize>()

/** Makes one of the package's own serializers, which know what they do not preserve. */
export function ownSerializer(
  name: string,
  serialize: Serialize,
  deserialize: Serializer['deserialize'],
): Serializer {
  const serializer = { name, serialize: (value: unknown) => serialize(value), deserialize }
  reporting.set(serializer, serialize)
  return serializer
}

function adviceFor(part: object | number): string {
  if (typeof part === 'number')
    return "NaN or Infinity, which callers get as null. Use serializer: 'v8' to keep it, or return null."
  if (types.isDate(part))
    return "a Date, which callers get as a string. Use serializer: 'v8' to keep it, or return the string."
  return (
    `an instance of ${part.constructor?.name || 'a class'}, which callers get as plain data, without ` +
    'its methods and getters. Return plain data, or give a serializer that restores the class.'
  )
}

/** Serializes a value, and warns if a part of it will come back as another type. */
export function serializeFor(
  rule: { readonly name: string; readonly serializer: Serializer },
  value: unknown,
  reporter: Reporter,
): unknown {
  const serialize = reporting.get(rule.serializer)
  if (!serialize) return rule.serializer.serialize(value)
  // One part of each class is enough, since a list of rows may hold thousands.
  let lost: Map<unknown, object | number> | undefined
  const bytes = serialize(value, (part) => void (lost ??= new Map()).set(part.constructor, part))
  for (const part of lost?.values() ?? [])
    reporter.warn(`a value of ${rule.name} holds ${adviceFor(part)}`)
  return bytes
}
