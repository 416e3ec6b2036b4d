import { freeze } from './freeze.js'
import type { ValueContext, ValueEnv } from './context.js'
import type { ValueEntry } from './pack.js'
import type { ValueRule } from './rule.js'
import { BUILT_IN } from './serializers.js'

/** The decoded value that is cached on an entry. */
export interface Decoded {
  /** The frozen value, which all callers can share. Undefined if part of it cannot be frozen. */
  readonly value: unknown
  readonly promise: Promise<unknown> | undefined
  /** A rule under which `promise` answers a call for as long as the entry is fresh. */
  plainFor: ValueRule | undefined
}

const DECODED_OVERHEAD = 150

export function decode(
  { defaults }: ValueEnv,
  rule: ValueRule,
  { meta, body }: ValueEntry,
): unknown {
  const known = [rule.serializer, defaults.serializer, BUILT_IN.json, BUILT_IN.v8]
  const serializer = known.find(({ name }) => name === meta.format)
  if (!serializer) throw new TypeError(`a value needs the ${meta.format} serializer`)
  // Copy the body first. Binary formats return views of their input, through which a caller could
  // modify the cached entry.
  return serializer.deserialize(serializer === BUILT_IN.json ? body : Buffer.from(body))
}

/** Returns an entry's value for one caller. If decoding fails, reports it and returns undefined. */
export function unpack(env: ValueEnv, rule: ValueRule, entry: ValueEntry): unknown {
  const decoded = entry.derived as Decoded | undefined
  if (decoded?.promise && !rule.copy) return decoded.value
  const { reporter } = env.engine
  const { local } = env.engine.entries
  try {
    const value = decode(env, rule, entry)
    if (decoded || rule.copy) return value
    const bytes = value === undefined ? undefined : freeze(value)
    if (bytes === undefined)
      entry.derived = { value: undefined, promise: undefined, plainFor: undefined }
    else if (entry.localKey === undefined || local?.grow(entry, DECODED_OVERHEAD + bytes))
      entry.derived = {
        value,
        promise: Promise.resolve(value),
        plainFor: undefined,
      } satisfies Decoded
    return value
  } catch (error) {
    reporter.callbackFailed(`reading a value of ${rule.name}`, error)
    return undefined
  }
}

export const valueIn = (ctx: ValueContext, entry: ValueEntry) => unpack(ctx, ctx.rule, entry)
