import { ownedCopy } from '../entry/bytes.js'
import {
  bytesOf,
  type Entry,
  expiryOf,
  makeEntry,
  type Provenance,
  type ReadVersion,
} from '../entry/entry.js'
import { joinTagSets, namesIn, tagSetOf } from '../entry/invalidation.js'
import type { Reason } from '../entry/reasons.js'
import { returnedTags } from '../options/tags.js'
import type { ValueContext } from './context.js'

export interface ValueMeta {
  readonly kind: 'value'
  /** The name of the serializer that wrote the value. */
  readonly format: string
  /** For a sliding expiry, the lifetime in milliseconds that each hit renews. */
  readonly slide: number | undefined
  /** The absolute expiry, in milliseconds after `createdAt`. */
  readonly endsIn: number | undefined
  readonly personal: boolean
}

export type ValueEntry = Entry<ValueMeta>

const MAX_KEY_BYTES = 8 * 2 ** 10
const MAX_TAGS = 256

/** Serializes a value into an entry. Throws if that fails, or if a callback in the rule throws. */
export function pack(
  ctx: ValueContext,
  value: unknown,
  readVersion: ReadVersion,
  source: Provenance,
): ValueEntry {
  const { engine, rule } = ctx
  if (value instanceof Error) throw new TypeError('an error is not stored')
  const serialized: unknown = rule.serializer.serialize(value)
  const bytes = typeof serialized === 'string' ? Buffer.from(serialized) : serialized
  if (!(bytes instanceof Uint8Array)) {
    throw new TypeError(
      `the ${rule.serializer.name} serializer gave no bytes for this ${typeof value}`,
    )
  }
  const now = engine.now()
  const whole = typeof rule.ttl === 'function' ? rule.ttl(value) : rule.ttl
  const ttl = rule.jitter && whole < Infinity ? whole - Math.random() * rule.jitter(whole) : whole
  const end = typeof rule.expiresAt === 'function' ? rule.expiresAt(value) : rule.expiresAt
  const endsIn = end === undefined ? undefined : end - engine.clock.wall()
  const tags = returnedTags(rule.tagsFrom?.(value), 'the result of tagsFrom')
  return makeEntry({
    ...joinTagSets(ctx.tagSet, tagSetOf({ tags })),
    meta: {
      kind: 'value',
      format: rule.serializer.name,
      slide: rule.sliding ? ttl : undefined,
      endsIn,
      personal: rule.private,
    },
    metaLength: 0,
    body: ownedCopy([bytes]),
    createdAt: now,
    staleAt: now + Math.min(ttl, endsIn ?? Infinity),
    softened: false,
    staleWhileRevalidate: rule.staleWhileRevalidate,
    staleIfError: rule.staleIfError,
    revalidateFor: 0,
    readVersion,
    source,
  })
}

/** Returns the reason why the entry cannot be stored, or undefined if it can. */
export function obstacleTo(
  { engine, id, key, rule }: ValueContext,
  entry: ValueEntry,
): Reason | undefined {
  if (engine.invalidations.invalidatedAt(entry, entry.readVersion) !== Infinity)
    return 'invalidated'
  if (Buffer.byteLength(key) > MAX_KEY_BYTES) return 'key-too-long'
  if (entry.body.length > rule.maxBytes) return 'too-large'
  const misfit = engine.entries.sizeRefusal(bytesOf(id, entry))
  if (misfit) return misfit
  const digested = entry.tags.filter((tag) => tag.startsWith('#'))
  if (namesIn(entry.tags, 't').length + digested.length > MAX_TAGS) return 'too-many-tags'
  const isOver = expiryOf(entry) <= engine.now() || (entry.meta.endsIn ?? 1) <= 0
  return isOver ? 'no-lifetime' : undefined
}
