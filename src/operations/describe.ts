import { inspect } from 'node:util'
import { expiryOf } from '../entry/entry.js'
import { nameOf, namesIn } from '../entry/invalidation.js'
import { sqlTagsIn, type TableRead, tablesIn } from '../entry/sql-tags.js'
import type { Asked, ResponseMeta } from '../mount/stored/response-entry.js'
import type { ValueMeta } from '../values/pack.js'
import { BUILT_IN } from '../values/serializers.js'
import type { ScannedEntry } from './scan.js'

/** An entry's metadata. It never includes the content. */
export interface EntryInfo {
  /** The entry's id, which is the same in every tier. */
  readonly id: string
  readonly kind: 'response' | 'value'
  /** A response's path and query, or a value's key. */
  readonly name: string
  readonly host: string | undefined
  /** `http` or `https`, as a proxy reported it or else as the connection was. */
  readonly scheme: string | undefined
  /** The host that a proxy reported. */
  readonly forwardedHost: string | undefined
  /** A short digest of the user's id, for a per-user response. */
  readonly user: string | undefined
  /** The request headers, and the body of a safe POST, that tell it from the others for its URL. */
  readonly variant: string | undefined
  /** True if it was stored in shadow mode, and so is never served. */
  readonly shadow: boolean
  /** A value's key, or the name that a rule's `key` option gave the response. */
  readonly key: string | undefined
  readonly route: string | undefined
  readonly status: number | undefined
  readonly tags: readonly string[]
  /** The keys of the cached values that it was built from, and the tables that its run read. */
  readonly dependsOn: { readonly values: readonly string[]; readonly tables: readonly TableRead[] }
  /** The response's own `Vary`. */
  readonly vary: string | undefined
  /** True if the entry belongs to one user. */
  readonly private: boolean
  readonly tier: string
  readonly bytes: number
  readonly ageMs: number
  /** How much longer the entry stays fresh. Negative once it is stale. */
  readonly freshMs: number
  /** How much longer the entry is kept, including its stale windows. */
  readonly keptMs: number
}

export interface Content {
  readonly headers: readonly (readonly [name: string, value: string])[]
  /** The body as text, or undefined if it is binary. */
  readonly text: string | undefined
  readonly truncated: boolean
}

type Meta = ResponseMeta | ValueMeta

const MAX_TEXT_BYTES = 64 * 2 ** 10

export const isPrivate = ({ meta }: ScannedEntry['entry']) => (meta as Meta).personal

export function isShadow(entry: ScannedEntry['entry']): boolean {
  const meta = entry.meta as Meta
  return (meta.kind === 'value' ? meta.shadow : meta.asked?.shadow) === true
}

/** True if a response is kept apart for what its run read about the caller, such as `user.id`. */
export function isSplitByCaller(entry: ScannedEntry['entry']): boolean {
  const meta = entry.meta as Meta
  return meta.kind === 'response' && (meta.inputs ?? meta.scopes) !== undefined
}

const headersOf = (meta: Meta) =>
  meta.kind === 'value'
    ? []
    : [...meta.fields.set, ...meta.fields.appended].map(
        ([name, value]) => [name, [value].flat().join(', ')] as const,
      )

export function labelOf(entry: ScannedEntry['entry']): string {
  const meta = entry.meta as Meta
  return meta.kind === 'response' ? meta.target : (nameOf(entry)?.slice(1) ?? '')
}

function variantIn({ variant = [], body }: Asked): string | undefined {
  const parts = variant.map(([name, value]) =>
    value === null ? `no ${name}` : `${name}: ${value}`,
  )
  return [...parts, ...(body ? [`body ${body}`] : [])].join('; ') || undefined
}

export function infoOf({ id, tier, entry, bytes }: ScannedEntry, now: number): EntryInfo {
  const meta = entry.meta as Meta
  const response = meta.kind === 'response' ? meta : undefined
  const tags = namesIn(entry.tags, 't')
  const fromSql = new Set(sqlTagsIn(entry.tags))
  const asked = response?.asked ?? {}
  return {
    id,
    kind: meta.kind,
    name: labelOf(entry),
    host: response?.host,
    // Release 0.1.0 kept no scheme, and its entries have no owner.
    scheme:
      response?.owner && response.host !== undefined
        ? (asked.proto?.toLowerCase() ?? (asked.https ? 'https' : 'http'))
        : undefined,
    forwardedHost: asked.host,
    user: asked.user,
    variant: variantIn(asked),
    shadow: isShadow(entry),
    key: namesIn(entry.names, 'k')[0],
    route: entry.source.route,
    status: response?.status,
    tags: tags.filter((tag) => !fromSql.has(`t${tag}`)),
    dependsOn: { values: namesIn(entry.names, 'u'), tables: tablesIn(entry.tags) },
    vary: headersOf(meta).find(([name]) => name.toLowerCase() === 'vary')?.[1],
    private: meta.personal,
    tier,
    bytes,
    ageMs: Math.round(now - entry.createdAt),
    freshMs: Math.round(entry.staleAt - now),
    keptMs: Math.round(expiryOf(entry) - now),
  }
}

function textIn(bytes: Buffer): string | undefined {
  try {
    // Decode in stream mode, so that a character cut in half by truncation is not an error.
    const text = new TextDecoder('utf-8', { fatal: true }).decode(bytes, { stream: true })
    return text.includes('\0') ? undefined : text
  } catch {
    return undefined
  }
}

export function contentOf({ meta: given, body }: ScannedEntry['entry']): Content {
  const meta = given as Meta
  let bytes = body
  if (meta.kind === 'value' && meta.format === 'v8' && body.length <= MAX_TEXT_BYTES) {
    try {
      bytes = Buffer.from(
        inspect(BUILT_IN.v8.deserialize(body), { depth: 8, maxArrayLength: 1000 }),
      )
    } catch {
      // A newer version of Node may have written the value. Fall back to the raw bytes.
    }
  }
  return {
    headers: headersOf(meta),
    text: textIn(bytes.subarray(0, MAX_TEXT_BYTES)),
    truncated: bytes.length > MAX_TEXT_BYTES,
  }
}
