import { shorten } from '../entry/digest.js'
import { type Invalidation, NOTHING, type TagSet, tagSetOf } from '../entry/invalidation.js'
import type { Environment } from '../read-through/environment.js'
import type { ValueRule } from './rule.js'

/** What all the values of one cache share. */
export interface ValueEnv extends Environment {
  readonly defaults: ValueRule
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

export const keyIn = (id: string) => id.slice(id.indexOf('v') + 1)

// Unlike the tag of a key, these two never cover a response.
const ownTag = (key: string) => shorten(`v${key}`)
const groupTag = (group: string) => shorten(`f${group}`)

const only = (tag: string): Invalidation => ({ ...NOTHING, tags: [tag] })
export const ofValue = (key: string) => only(ownTag(key))
export const ofGroup = (group: string) => only(groupTag(group))

export function contextOf(
  env: ValueEnv,
  id: string,
  rule: ValueRule,
  tags = rule.tags,
  group?: string,
): ValueContext {
  const key = keyIn(id)
  const named = tagSetOf({ keys: [key], tags })
  const own = group === undefined ? [ownTag(key)] : [ownTag(key), groupTag(group)]
  const tagSet = { names: named.names, tags: named.tags.concat(own) }
  return {
    engine: env.engine,
    defaults: env.defaults,
    hints: env.hints,
    id,
    key,
    rule,
    tagSet,
  }
}
