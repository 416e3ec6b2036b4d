// Without tracking, only a write rule can tell the cache that a route's data has changed.
import type { MountNote, RuleNote } from '../telemetry/route-notes.js'
import { type Options, union } from './pasted-rule.js'

export type Mounts = Readonly<Record<string, MountNote>>

/** A read and a write may name a parameter differently. What a function returns is not known. */
const shapesOf = (tags: unknown) =>
  union(tags, []).flatMap((tag) => (typeof tag === 'string' ? tag.replace(/{.*?}/g, '{}') : []))

function isNamedBy(written: string, tag: string): boolean {
  const parts = written.split('*').map((part) => part.replace(/\W/g, '\\$&'))
  return new RegExp(`^${parts.join('.*')}$`).test(tag)
}

/** True if a write rule in the options of some mount invalidates one of this rule's tags. */
export function hasWriteRule({ own, mount = '' }: RuleNote, mounts: Mounts): boolean {
  const tags = [own?.tags, mounts[mount]?.tags].flatMap(shapesOf)
  return Object.values(mounts)
    .flatMap((one) => [
      one,
      ...Object.values((one.routes ?? {}) as Record<string, Options | false>),
    ])
    .flatMap((rule) => (rule ? [rule.invalidates, rule.softInvalidates].flatMap(shapesOf) : []))
    .some((written) => tags.some((tag) => isNamedBy(written, tag)))
}
