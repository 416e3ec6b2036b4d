import { digest, shorten } from '../entry/digest.js'
import { type Invalidation, NOTHING, type TagSet, tagSetOf } from '../entry/invalidation.js'
import type { Environment } from '../read-through/environment.js'
import type { ValueRule } from './rule.js'

/** What all the values of one cache share. */
export interface ValueEnv extends Environment {
  readonly defaults: ValueRule
  readonly observesValues: boolean
}

/** One value that someone asks for or sets. */
export interface ValueContext extends ValueEnv {
  /** Its key in the engine. It cannot clash with a response's, which begins with a digit. */
  readonly id: string
  readonly key: string
  readonly rule: ValueRule
  /** The tags that are known without the value. */
  readonly tagSet: TagSet
}

export const idOf = (key: string) => `v${key}`

/** An id for a key that other arguments could give too. `lengths` tells them apart. */
export const distinctId = (key: string, lengths: readonly number[]) => `w${lengths.join()}v${key}`

/**
 * Splits an id by `qualifier`. The key stays the same, so one invalidation covers all such ids. The
 * letter v is escaped because the key begins after the first one.
 */
export const qualifiedId = (id: string, qualifier: string) =>
  `q${JSON.stringify(qualifier).replaceAll('v', '\\u0076')}${id}`

const LONGEST_FORM = 128

/**
 * Splits an id by the `form` of its arguments. The key stays the same here too, so an invalidation
 * covers every order of the fields, even one from a release that kept a single value for them all.
 */
export const formedId = (id: string, form: string) =>
  form.length > LONGEST_FORM ? qualifiedId(id, `o${digest(form)}`) : `o${form}${id}`

export const keyIn = (id: string) => id.slice(id.indexOf('v') + 1)

// Unlike the tag of a key, these two never cover a response.
const ownTag = (key: string) => shorten(`v${key}`)
const groupTag = (group: string) => shorten(`f${group}`)

export const ofValues = (...keys: string[]): Invalidation => ({
  ...NOTHING,
  tags: keys.map(ownTag),
})
export const BY_VALUE = { cause: 'value' } as const
export const ofGroup = (group: string): Invalidation => ({ ...NOTHING, tags: [groupTag(group)] })

export function contextOf(
  env: ValueEnv,
  id: string,
  rule: ValueRule,
  tags = rule.tags,
  group?: string,
  /** Other keys whose invalidation covers the value. */
  aliases: readonly string[] = [],
): ValueContext {
  const key = keyIn(id)
  const named = tagSetOf({ keys: [key], tags })
  const own = group === undefined ? [ownTag(key)] : [ownTag(key), groupTag(group)]
  const tagSet = { names: named.names, tags: named.tags.concat(own, aliases.map(ownTag)) }
  return {
    engine: env.engine,
    defaults: env.defaults,
    observesValues: env.observesValues,
    hints: env.hints,
    id,
    key,
    rule,
    tagSet,
  }
}
