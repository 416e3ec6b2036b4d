import { bounded, boundsOf } from '../dependencies/bounds.js'
import type { RunScope } from '../dependencies/scope.js'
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
import { serializeFor } from './lost-types.js'

export interface ValueMeta {
  readonly kind: 'value'
  /** The name of the serializer that wrote the value. */
  readonly format: string
  /** For a sliding expiry, the lifetime in milliseconds that each hit renews. */
  readonly slide: number | undefined
  /** The absolute expiry, in milliseconds after `createdAt`. */
  readonly endsIn: number | undefined
  readonly personal: boolean
  /** The `author` of the rule that stored it. */
  readonly author?: string | undefined
  /** For display only. It is the id that keeps a shadow value from live calls. */
  readonly shadow?: true | undefined
}

export type ValueEntry = Entry<ValueMeta>

const MAX_KEY_BYTES = 8 * 2 ** 10
const MAX_TAGS = 256

/** An entry, and the reason why it cannot be stored as far as that does not change with time. */
export interface Packed {
  readonly entry: ValueEntry
  readonly reason: Reason | undefined
}

/**
 * Serializes a value into an entry. `scope` is that of the loader's run, if there was one. Throws if
 * serializing fails, or if a callback in the rule throws.
 */
export function pack(
  ctx: ValueContext,
  value: unknown,
  readVersion: ReadVersion,
  source: Provenance,
  scope?: RunScope,
): Packed {
  const { engine, rule } = ctx
  if (value instanceof Error) throw new TypeError('an error is not stored')
  const serialized = serializeFor(rule, value, engine.reporter)
  const bytes = typeof serialized === 'string' ? Buffer.from(serialized) : serialized
  if (!(bytes instanceof Uint8Array)) {
    throw new TypeError(
      `the ${rule.serializer.name} serializer returned no bytes for this ${typeof value}`,
    )
  }
  const now = engine.now()
  const whole = typeof rule.ttl === 'function' ? rule.ttl(value) : rule.ttl
  const ttl = rule.jitter && whole < Infinity ? whole - Math.random() * rule.jitter(whole) : whole
  const end = typeof rule.expiresAt === 'function' ? rule.expiresAt(value) : rule.expiresAt
  const ownEnd = end === undefined ? Infinity : now + end - engine.clock.wall()
  const tags = returnedTags(rule.tagsFrom?.(value), 'the result of tagsFrom')
  const own = joinTagSets(ctx.tagSet, tagSetOf({ tags }))
  const bounds = scope && boundsOf(scope, own, readVersion)
  const { staleWhileRevalidate, staleIfError } = rule
  const staleAt = Math.min(now + ttl, ownEnd)
  const ownTimes = { staleAt, staleWhileRevalidate, staleIfError, revalidateFor: 0 }
  const times = bounds ? bounded(ownTimes, bounds) : ownTimes
  // Hits must not slide a value past the lifetime of what it was built from.
  const endsAt = Math.min(ownEnd, (rule.sliding ? bounds?.staleAt : bounds?.endsAt) ?? Infinity)
  const tagSet = bounds?.tagSet ?? own
  const entry = makeEntry<ValueMeta>({
    tags: tagSet.tags,
    names: tagSet.names,
    meta: {
      kind: 'value',
      format: rule.serializer.name,
      slide: rule.sliding ? ttl : undefined,
      endsIn: endsAt === Infinity ? undefined : endsAt - now,
      personal: rule.private || bounds?.personal === true,
      author: rule.author,
    },
    metaLength: 0,
    body: ownedCopy([bytes]),
    createdAt: now,
    softened: false,
    ...times,
    readVersion,
    source,
  })
  const digested = own.tags.filter((tag) => tag.startsWith('#'))
  if (namesIn(own.tags, 't').length + digested.length > MAX_TAGS)
    return { entry, reason: 'too-many-tags' }
  if (Math.min(expiryOf(ownTimes), ownEnd) <= now) return { entry, reason: 'no-lifetime' }
  return { entry, reason: Math.min(expiryOf(entry), endsAt) <= now ? bounds?.cause : undefined }
}

/** Returns the reason why the entry cannot be stored, or undefined if it can. */
export function obstacleTo(
  { engine, id, key, rule }: ValueContext,
  { entry, reason }: Packed,
): Reason | undefined {
  if (rule.lacksPartition) return 'scope'
  // A mirror has no way to get a value but from the cache.
  if (!engine.isEnabled && !rule.isScheduled) return 'disabled'
  if (engine.invalidations.invalidatedAt(entry, entry.readVersion) !== Infinity)
    return 'invalidated'
  if (Buffer.byteLength(key) > MAX_KEY_BYTES) return 'key-too-long'
  if (entry.body.length > rule.maxBytes) return 'too-large'
  const misfit = engine.entries.sizeRefusal(bytesOf(id, entry)) ?? reason
  return misfit ?? (expiryOf(entry) <= engine.now() ? 'no-lifetime' : undefined)
}
